"""The permanent schema of a run: from a `Run` to its facts, and back.

Each key is spelt out here, so that renaming something in the core cannot change a file. A key
may be added, with a default on reading. docs/saving.md lists them.
"""

from __future__ import annotations

from typing import Any

import attrs

from spsainfer._core.batch import Batch, Progress
from spsainfer._core.diagnosis.path import Path, Sums
from spsainfer._core.diagnosis.positions import Positions
from spsainfer._core.diagnosis.tally import Tally
from spsainfer._core.iteration import Iteration
from spsainfer._core.ledger import Ledger
from spsainfer._core.parts import Parts
from spsainfer._core.run import Run
from spsainfer._core.stopping import Stopping
from spsainfer._models.kept import Block, Kept
from spsainfer._records import Context, Design
from spsainfer._results import Recorder, StopReason
from spsainfer._space import Space, View
from spsainfer._storage.codec import Slot
from spsainfer.projections import Region

Facts = dict[str, Any]


def _keys(*same: str, **renamed: str) -> dict[str, str]:
    """From each key in the file to the attribute that it holds."""
    return {key: key for key in same} | renamed


_PARTS = _keys("projection", "estimator", "step", "perturbation", "tracker")
_SETTINGS = _keys("maximize", "crn", "precision")
_POSITION = _keys(
    "x", "clearance", "perturbation", "designed", "requested", steps="k", generator="rng"
)
_ASKING = _keys("next_seed", "promised", "rounds", next_batch="opened")
_TRIALS = _keys("next_id", "newest_told", reviewed_step="reviewed")
_COUNTS = _keys(
    *("failures", "last_failure", "cancelled", "repeats", "varied", "shared_streams"),
    observations="nfev",
)
_POSITIONS = _keys("leads", "tosses", "unpaired")
_STOPPING = _keys("next_check", "next_review", "shortfall")
_PATH = _keys("n", "boundary", "descents", "value", "count", "gap", "diagnostics")
_SUMS = _keys("x", "n", "weight", "values", "jumps", "probes", "steps", "descents", "displaced")
_HISTORY = _keys("limit", "stride", "entries")
_DESIGN = _keys("points", "repeats", "displaced", "order", "streams")
_BATCH = _keys("sequence", "issued", "round", "given_seeds")
_RESULTS = _keys("unsettled", "rounds", "rows", "values", "lost", "again", "failures")
_KEPT = _keys("purpose", "total", "late")
_BLOCK = _keys(
    *("number", "points", "pairs", "moments", "contrasts", "span", "failed", "wild"),
    *("lags", "rounds", "after_probes", "failed_at_centre", "spent"),
)


def _out(keys: dict[str, str], source: Any) -> Facts:
    return {key: getattr(source, attribute) for key, attribute in keys.items()}


def _in(keys: dict[str, str], facts: Facts) -> dict[str, Any]:
    return {attribute: facts[key] for key, attribute in keys.items()}


def describe(run: Run) -> Facts:
    """All but the kept observations, which come to light when the states are encoded."""
    ledger, space = run.ledger, run.view.space
    iteration, tally = ledger.iteration, ledger.tally
    context, path, reason = iteration.context, iteration.path, run.stopping.reason
    current = ledger.current().context  # results that wait may already have moved the answer
    return {
        "settings": {
            **_out(_PARTS, iteration.parts),
            **_out(_SETTINGS, context),
            "x0": run.x0,
            "shape": list(run.view.shape),
            "parameters": space and space.parameters,
            "budget": ledger.budget,
            "on_failure": ledger.on_failure,
        },
        "position": _out(_POSITION, context),
        "recommended": {"x": current.x, "steps": current.k},
        "states": {
            "estimator": Slot(context.state),
            "tracker": Slot(iteration.tracked),
            "turn": iteration.turn,
            "waiting": [[number, Slot(each)] for number, each in iteration.waiting.items()],
        },
        "counts": {**_out(_COUNTS, tally), "positions": _out(_POSITIONS, tally.positions)},
        "stopping": {**_out(_STOPPING, run.stopping), "reason": reason and reason.value},
        "path": {**_out(_PATH, path), "blocks": [_out(_SUMS, sums) for sums in path.blocks]},
        "history": run.recorder and _out(_HISTORY, run.recorder),
        "asking": {
            **_out(_ASKING, ledger),
            **_out(_TRIALS, run),
            "batches": [_describe_batch(batch) for batch in ledger.batches.values()],
            "upcoming": ledger.upcoming and _describe_batch(ledger.upcoming),
            "asked": run.asked and {"batch": run.asked[0].number, "rows": run.asked[1]},
            "pending": [
                {"id": trial, "batch": batch.number, "row": row}
                for trial, (batch, row) in run.trials.items()
            ],
        },
    }


def _describe_batch(batch: Batch) -> Facts:
    designs = {
        key: design and {**_out(_DESIGN, design), "memo": Slot(design.memo)}
        for key, design in (("design", batch.design), ("request", batch.request))
    }
    results = batch._progress and _out(_RESULTS, batch._progress)
    first = {"number": batch.number, "first_seed": batch.first_seed}
    return {**first, **_out(_BATCH, batch), **designs, "results": results}


def describe_kept(kept: Kept) -> Facts:
    return {**_out(_KEPT, kept), "blocks": [_out(_BLOCK, block) for block in kept.blocks]}


def restore_kept(facts: Facts) -> Kept:
    blocks = tuple(Block(**_in(_BLOCK, block)) for block in facts["blocks"])
    return Kept(**_in(_KEPT, facts), blocks=blocks)


def view_of(settings: Facts) -> View:
    return View(tuple(settings["shape"]), settings["parameters"] and Space(settings["parameters"]))


def region_of(settings: Facts) -> Region:
    return view_of(settings).region(settings["projection"], settings["x0"])


def restore(facts: Facts, region: Region, kept: list[Kept]) -> Run:
    """A part whose state is lost starts again, at the same x and from the kept observations."""
    settings, states, asking = facts["settings"], facts["states"], facts["asking"]
    counts, stopping, path = facts["counts"], facts["stopping"], facts["path"]
    tally = Tally(
        **_in(_COUNTS, counts), positions=Positions(**_in(_POSITIONS, counts["positions"]))
    )
    context = Context(
        **_in(_POSITION, facts["position"]),
        **_in(_SETTINGS, settings),
        region=region,
        state=states["estimator"].value,
        nfev=tally.nfev,
    )
    iteration = Iteration(
        Parts(**_in(_PARTS, settings)),
        context,
        Path([Sums(**_in(_SUMS, sums)) for sums in path["blocks"]], **_in(_PATH, path)),
        states["tracker"].value,
        {number: slot.value for number, slot in states["waiting"]},
        states["turn"],
    )
    batches = {each["number"]: _restore_batch(each, context.crn) for each in asking["batches"]}
    ledger = Ledger(
        iteration,
        settings["budget"],
        settings["on_failure"],
        **_in(_ASKING, asking),
        tally=tally,
        batches=batches,
        upcoming=asking["upcoming"] and _restore_batch(asking["upcoming"], context.crn),
    )
    context.remaining = ledger.remaining
    lost = {role: states[role].lost for role in ("estimator", "tracker")}
    if lost["estimator"]:
        context.x, context.k = facts["recommended"]["x"], facts["recommended"]["steps"]
        context.clearance = 0.0
    if any(lost.values()):
        iteration.start(_together(kept), **lost)
    return Run(
        ledger,
        settings["x0"],
        view_of(settings),
        facts["history"] and Recorder(**_in(_HISTORY, facts["history"])),
        Stopping(stopping["reason"] and StopReason(stopping["reason"]), **_in(_STOPPING, stopping)),
        asked=asking["asked"] and (batches[asking["asked"]["batch"]], asking["asked"]["rows"]),
        trials={each["id"]: (batches[each["batch"]], each["row"]) for each in asking["pending"]},
        **_in(_TRIALS, asking),
    )


def _restore_batch(facts: Facts, crn: bool) -> Batch:
    design, request = (
        facts[key] and Design(**_in(_DESIGN, facts[key]), memo=facts[key]["memo"].value)
        for key in ("design", "request")
    )
    batch = Batch.of(facts["number"], design, request, facts["first_seed"], crn)
    results = facts["results"] and Progress(**_in(_RESULTS, facts["results"]))
    return attrs.evolve(batch, **_in(_BATCH, facts), progress=results)


def _together(kept: list[Kept]) -> Kept:
    """The latest set for each purpose, as one. A state may also hold on to earlier ones."""
    latest = {each.purpose: each for each in sorted(kept, key=lambda each: each.total)}
    together = Kept("search")
    for purpose in sorted(latest, reverse=True):
        together = together.merged(latest[purpose])
    return together
