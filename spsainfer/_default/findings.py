from spsainfer._diagnostics import Diagnostic
NOTHING = Diagnostic("too_short", "x")
def of(state, fitted, level, wary):
    f=[]
    if state.travelling: f.append(Diagnostic("travelling",""))
    if wary.escaped.any(1).mean()>0.025: f.append(Diagnostic("no_curvature",""))
    if state.change and state.change.when > state.clock.total/8: f.append(Diagnostic("moved" if state.change.moved else "drift",""))
    from spsainfer._default.kinks import kink_evidence
    k=kink_evidence(state,fitted)
    f.append(Diagnostic("dbg",repr(k),False))
    if (k[0][0]>25 and k[0][1]>-1.5) or (k[1][0]>25 and k[1][1]>-1.5): f.append(Diagnostic("kink",""))
    return f
