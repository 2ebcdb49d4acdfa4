from spsainfer._diagnostics import Diagnostic
NOTHING = Diagnostic("too_short", "x")
def of(state, fitted, level, wary):
    f=[]
    if state.travelling: f.append(Diagnostic("travelling",""))
    if wary.escaped.any(1).mean()>0.025: f.append(Diagnostic("no_curvature",""))
    if state.change and state.change.when > state.clock.total/8: f.append(Diagnostic("moved" if state.change.moved else "drift",""))
    return f
