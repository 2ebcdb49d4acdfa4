"""`Optimizer.run`: a loop over ask and tell that loses no finished observation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from spsainfer._checks import Array, Indices, show
from spsainfer._core.interrupts import deferred, interruptibly
from spsainfer._core.progress import ProgressBar
from spsainfer._core.told import NOT_RUN, error_for, judge
from spsainfer._results import Result, StopReason
from spsainfer.oracles import ExecutorOracle, Oracle, VectorizedOracle
from spsainfer.oracles._executor import as_oracle
from spsainfer.oracles._function import as_column

if TYPE_CHECKING:
    from collections.abc import Generator

    from spsainfer._core.optimizer import Optimizer
    from spsainfer._core.pool import Pool
    from spsainfer._core.run import Run

# This many failures with no success mean a broken oracle, whatever the policy.
HOPELESS = 100

_NUMBER = (float, int, np.floating, np.integer, np.bool_)


def fitted(source: Any, run: Run) -> Oracle | None:
    """The oracle for this run, from an oracle or a function."""
    if source is None:
        return None
    oracle = as_oracle(source)
    shared = isinstance(oracle, VectorizedOracle) and not oracle._seeds_each_row
    if run.ledger.engine.context.crn and (shared or not oracle.seeded):
        raise ValueError(
            "crn=True needs a simulator that takes its randomness from the trial: give it an "
            "argument named rng or seed, or seeds if it is vectorized"
        )
    return oracle if run.space is None else oracle.with_names(run.space.named)


def drive(
    optimizer: Optimizer,
    oracle: Oracle,
    callback: Callable[[Result], Any] | None,
    progress: bool | None,
) -> Result:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {show(callback)}")
    seen, reason = optimizer.nit, None
    try:
        with (
            deferred(),
            ProgressBar(optimizer, progress) as bar,
            closing(_turns(optimizer, oracle, bar)) as turns,
        ):
            for _ in turns:
                bar.refresh()
                if callback is not None and optimizer.nit != seen:
                    seen = optimizer.nit
                    if _wants_stop(callback, optimizer.result()):
                        reason = StopReason.CALLBACK
                        break
    except KeyboardInterrupt:
        reason = StopReason.INTERRUPTED
        warnings.warn(f"interrupted after {optimizer.nfev} observations", stacklevel=3)
    except Exception as error:
        setattr(error, "optimizer", optimizer)  # noqa: B010
        error.add_note(
            f"The {optimizer.nfev} observations so far are kept in this exception's `optimizer`: "
            "call its result(), save() or run()."
        )
        raise
    result = optimizer.result()
    return result if reason is None else attrs.evolve(result, stop_reason=reason)


def _wants_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = interruptibly(callback, result)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _turns(optimizer: Optimizer, oracle: Oracle, bar: ProgressBar) -> Generator[None]:
    """Yields whenever results have been told."""
    if not isinstance(oracle, ExecutorOracle):
        source = _at_once if isinstance(oracle, VectorizedOracle) else _one_by_one
        yield from _in_batches(optimizer, oracle, source, bar)
        return
    from spsainfer._core.pool import Pool

    with Pool(oracle) as pool:
        if oracle.synchronous:
            yield from _in_batches(optimizer, pool, Pool.map, bar)
        else:
            yield from _as_they_come(optimizer, pool)


def _one_by_one(oracle: Oracle, points: Array, seeds: Indices) -> Generator[tuple[int, Any]]:
    for row, seed in enumerate(seeds.tolist()):
        try:
            y: Any = interruptibly(oracle.observe, points[row], seed)
        except Exception as error:
            y = error
        yield row, y


def _at_once(oracle: VectorizedOracle, points: Array, seeds: Indices) -> Generator[tuple[int, Any]]:
    try:
        returned = interruptibly(oracle._call, points, seeds)
    except Exception as error:
        yield -1, [error] * len(points)
    else:
        yield -1, as_column(returned, len(points))


def _in_batches(
    optimizer: Optimizer, oracle: Any, source: Callable[..., Any], bar: ProgressBar
) -> Iterator[None]:
    """`source` yields (row, result), or (-1, the results of all rows)."""
    run = optimizer._run
    if run.ledger.asked is None:
        _release(run, list(run.ledger.trials))
    strict = run.ledger.on_failure == "raise"
    while not optimizer.done:
        points = optimizer.ask()
        seeds = optimizer.seeds if oracle.seeded else np.zeros(len(points), dtype=np.int64)
        ys: Any = [NOT_RUN] * len(points)
        try:
            with closing(source(oracle, points, seeds)) as results:
                for row, y in results:
                    if row < 0:
                        ys = y
                        break
                    ys[row] = y
                    if not (isinstance(y, _NUMBER) and math.isfinite(y)) and error_for(y, strict):
                        break
                    if bar.shown:
                        bar.refresh(1)
        finally:
            error = _tell(optimizer, ys, strict)
        if error is not None:
            raise error
        yield


def hopeless(run: Run) -> BaseException | None:
    tally = run.ledger.tally
    if tally.nfev < HOPELESS or sum(tally.failures.values()) < tally.nfev:
        return None
    return RuntimeError(
        f"all {tally.nfev} observations failed: {tally.last_failure or 'not finite'}"
    )


def _tell(optimizer: Optimizer, ys: Any, strict: bool) -> BaseException | None:
    """Tell what finished, and put the other rows back."""
    if isinstance(ys, np.ndarray):
        clean = bool(np.isfinite(ys).all())
    else:
        clean = all(isinstance(y, _NUMBER) for y in ys) and all(map(math.isfinite, ys))
    if clean:
        optimizer.tell(ys)
        return None
    with optimizer._lock:
        judged = [judge(y, x, strict) for y, x in zip(ys, optimizer.ask(), strict=True)]
        optimizer._run.tell_rows([outcomes for outcomes, _ in judged])
    return next((error for _, error in judged if error is not None), hopeless(optimizer._run))


def _release(run: Run, trials: list[int]) -> None:
    """Put back trials that nobody is working on, to be asked again with the same seeds."""
    for trial in trials:
        run.tell_trial(trial, [])


def _as_they_come(optimizer: Optimizer, pool: Pool) -> Iterator[None]:
    run = optimizer._run
    if run.ledger.asked is not None:
        _tell(optimizer, [NOT_RUN] * len(optimizer.ask()), strict=False)
    _release(run, list(run.ledger.trials))
    strict = run.ledger.on_failure == "raise"

    def settle(finished: list[tuple[Any, Any]]) -> BaseException | None:
        errors = []
        for trial, y in finished:
            outcomes, error = judge(y, trial.x, strict)
            with optimizer._lock:
                run.tell_trial(trial.id, outcomes)
            errors.append(error)
        return next((error for error in errors if error is not None), hopeless(run))

    try:
        while not optimizer.done:
            for trial in optimizer.ask_trials(pool.free):
                pool.submit(trial, trial.x, trial.seed)
            if (error := settle(pool.collect())) is not None:
                raise error
            yield
    finally:
        settle(pool.collect(wait=False))
        with optimizer._lock:
            _release(run, list(run.ledger.trials))
