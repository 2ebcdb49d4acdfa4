from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from spsainfer._checks import Array, Indices, count, show
from spsainfer._core import driver
from spsainfer._core.batch import Batch
from spsainfer._core.parts import Parts
from spsainfer._core.run import Run, begin
from spsainfer._core.told import outcomes_of, rows_of
from spsainfer._results import Result
from spsainfer.estimators import GradientEstimator
from spsainfer.oracles import Oracle
from spsainfer.projections import Projection
from spsainfer.schedules import StepSchedule
from spsainfer.trackers import PerformanceTracker

_FLOAT = np.dtype(float)


@attrs.frozen(eq=False)
class Trial:
    """One observation wanted.

    Attributes:
        id: Names it in `tell_trial` and `cancel_trial`.
        x: The point, shape (p,).
        seed: For the simulator's randomness, in range(2**31). With `crn=True`, trials
            that should share their randomness share it.
        params: The point as {name: value}, if the parameters are named.
    """

    id: int
    x: Array
    seed: int
    params: dict[str, float] | None = None


class Optimizer:
    """Optimises a noisy black box, and infers its optimal mean, through ask and tell.

    With no estimator, schedule or tracker it uses the default method, which needs no
    tuning. Otherwise each part left out gets a default that suits those given.
    Every method may be called from any thread.

    >>> opt = Optimizer([0.0], bounds=[(-2, 2)], budget=2000, rng=0)
    >>> noise = np.random.default_rng(1)
    >>> while not opt.done:
    ...     opt.tell([3 + (x[0] - 1) ** 2 + noise.normal() for x in opt.ask()])
    >>> low, high = opt.result().confidence_interval(0.99)
    >>> low < 3 < high
    True

    Args:
        x0: The start, shape (p,); or {name: Real(...) or Integer(...)} for named parameters.
        bounds: Short for a `Box`: (low, high) pairs that may hold None, or SciPy's `Bounds`.
        projection: The feasible set.
        estimator: Chooses the points and estimates the gradient.
        step: The gains a_k.
        perturbation: The probe sizes c_k.
        tracker: Infers the optimal mean.
        oracle: An `Oracle` or a function, for `run`.
        maximize: Whether larger is better.
        budget: The most observations to ask for. None leaves the run open-ended.
        rng: A seed, or a generator from which one is drawn.
        scale: The size of the default method's first step: a number, or one for each coordinate.
        tracking: Makes the default method follow a changing system, remembering about this
            many observations.
        precision: Stop once the 95% interval's half-width is at most this and the result is
            reliable.
        crn: Use common random numbers: points that are compared get the same seed.
        on_failure: What to do with NaN, an infinity, an exception or a time-out: "raise";
            "retry" the row, up to three times; or "skip" it. Failures use up budget.
        history: Keep up to this many evenly thinned snapshots of the run; True keeps 1,000.
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Any],
        *,
        bounds: Any = None,
        projection: Projection | None = None,
        estimator: GradientEstimator | None = None,
        step: StepSchedule | None = None,
        perturbation: StepSchedule | None = None,
        tracker: PerformanceTracker | None = None,
        oracle: Oracle | Callable[..., Any] | None = None,
        maximize: bool = False,
        budget: int | None = None,
        rng: Any = None,
        scale: ArrayLike | None = None,
        tracking: int | None = None,
        precision: float | None = None,
        crn: bool = False,
        on_failure: Literal["raise", "retry", "skip"] = "raise",
        history: bool | int = False,
    ) -> None:
        parts = {
            "projection": projection,
            "estimator": estimator,
            "step": step,
            "perturbation": perturbation,
            "tracker": tracker,
        }
        run = begin(
            x0,
            bounds,
            parts,
            {"scale": scale, "tracking": tracking},
            maximize=maximize,
            budget=budget,
            rng=rng,
            precision=precision,
            crn=crn,
            on_failure=on_failure,
            history=history,
        )
        self.__setstate__({"run": run, "oracle": driver.fitted(oracle, run)})

    def __getstate__(self) -> dict[str, Any]:
        return {"run": self._run, "oracle": self._oracle}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._run: Run = state["run"]
        self._oracle: Oracle | None = state["oracle"]
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        method = type(self.parts.estimator).__name__
        return f"<Optimizer {method} x={show(self.x)} nfev={self.nfev} budget={self.budget}>"

    @property
    def parts(self) -> Parts:
        """The `projection`, `estimator`, `step`, `perturbation` and `tracker` in use."""
        return self._run.ledger.engine.parts

    @property
    def x(self) -> Array:
        """A copy of the current iterate, shape (p,)."""
        return self._run.decode(self._run.ledger.engine.context.x.copy())

    @property
    def nfev(self) -> int:
        """Observations told, failed ones included."""
        return self._run.ledger.tally.nfev

    @property
    def nit(self) -> int:
        """Steps taken."""
        return self._run.ledger.engine.context.k

    @property
    def budget(self) -> int | None:
        """The most observations to ask for. Raise it to continue a finished run."""
        return self._run.ledger.budget

    @budget.setter
    def budget(self, budget: int | None) -> None:
        with self._lock:
            ledger = self._run.ledger
            ledger.budget = None if budget is None else count("budget", budget, ledger.promised)

    @property
    def precision(self) -> float | None:
        """The half-width to stop at. Change it to continue a run that reached it."""
        return self._run.precision

    @precision.setter
    def precision(self, precision: float | None) -> None:
        with self._lock:
            self._run.aim_for(precision)

    @property
    def done(self) -> bool:
        """True once nothing more will be asked and nothing is still out."""
        with self._lock:
            return self._run.finished()

    def ask(self) -> Array:
        """The points to observe, shape (n, p): one row for each observation wanted.

        Until `tell` is called, it returns the same rows again.
        """
        with self._lock:
            batch, rows = self._asked()
            order, space = batch.layout.order, self._run.space
            points = batch.design.points.take(order if rows is None else order[rows], 0)
            return points if space is None else space.decode(points)

    @property
    def seeds(self) -> Indices:
        """A seed for each row of `ask()`, shape (n,), as in `Trial.seed`."""
        with self._lock:
            batch, rows = self._asked()
            crn = self._run.ledger.engine.context.crn
            return batch.seeds(slice(None) if rows is None else rows, crn)

    def _asked(self) -> tuple[Batch, list[int] | None]:
        run = self._run
        ledger = run.ledger
        asked = ledger.ask(not run.precise)
        if asked is None:
            raise RuntimeError(
                f"there is nothing to ask: {ledger.tally.nfev} observations are told and "
                f"{len(ledger.trials)} are out, with budget={ledger.budget} and "
                f"precision={run.precision}. Check `done` first, or change those attributes."
            )
        return ledger.batches[asked[0]], asked[1]

    def tell(self, ys: ArrayLike | Iterable[Any]) -> None:
        """Give the results of the rows from `ask`, in their order. A refusal changes nothing.

        Args:
            ys: Shape (n,); or, if you chose to replicate rows, (n, r) or n lists of any length.
        """
        with self._lock:
            run = self._run
            ledger = run.ledger
            if ledger.asked is None:
                raise RuntimeError("tell(ys) needs an ask() first: no rows are waiting for results")
            number, rows = ledger.asked
            batch = ledger.batches[number]
            if rows is None and (plain := _plain(ys, batch.issued)) is not None:
                ledger.tell_whole(batch, plain)
            else:
                lenient = ledger.on_failure != "raise"
                run.tell_rows(rows_of(ys, len(rows or batch.layout.rows), lenient))
            if run.recorder or ledger.engine.context.precision:
                run.review()

    def ask_trials(self, n: int = 1) -> list[Trial]:
        """Up to n trials, to be told in any order. Fewer come only when the run is ending."""
        n = count("n", n, 0)
        with self._lock:
            trials = [self._trial(trial) for trial in self._run.issue(n)]
            self._run.review()
            return trials

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked and are neither told nor cancelled."""
        with self._lock:
            return [self._trial(trial) for trial in self._run.ledger.trials]

    def _trial(self, trial: int) -> Trial:
        run = self._run
        batch, row = run.find(trial)
        x = run.decode(batch.design.points[batch.layout.order[row]].copy())
        seed = int(batch.seeds([row], run.ledger.engine.context.crn)[0])
        return Trial(trial, x, seed, None if run.space is None else run.space.named(x))

    def tell_trial(self, id: int, y: ArrayLike | BaseException) -> None:
        """Give one trial's result: a number, a list of replicates, or the exception it raised."""
        with self._lock:
            run = self._run
            run.find(id)
            lenient = run.ledger.on_failure != "raise"
            run.tell_trial(id, outcomes_of(f"y of trial {id}", y, lenient))

    def cancel_trial(self, id: int) -> None:
        """Withdraw a trial that was not observed. It costs no budget and is asked again."""
        with self._lock:
            self._run.tell_trial(id, [])
            self._run.ledger.tally.cancelled += 1

    def result(self) -> Result:
        """The answer so far. It may be called at any time and does not disturb the run."""
        with self._lock:
            return self._run.result()

    def run(
        self,
        *,
        callback: Callable[[Result], Any] | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Ask, observe with the oracle and tell, until done. Ctrl-C returns the result so far.

        Trials that are still out are withdrawn and observed here instead.

        Args:
            callback: Gets the result after each step. It stops the run by returning True
                or raising `StopIteration`.
            progress: Show a progress bar. By default one appears after two seconds, in a
                terminal or a notebook.
        """
        if self._oracle is None:
            raise ValueError("run() needs an oracle: pass oracle= to Optimizer or to load")
        return driver.drive(self, self._oracle, callback, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run but its oracle to one file, atomically."""
        from spsainfer._storage import write

        with self._lock:
            write(self._run, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        oracle: Oracle | Callable[..., Any] | None = None,
        custom: Iterable[Any] = (),
    ) -> Optimizer:
        """Continue a saved run exactly. Nothing that the file names is imported or called.

        Args:
            path: A file that `save` wrote.
            oracle: For `run`.
            custom: Your own classes and functions that the run uses.
        """
        from spsainfer._storage import read

        return cls._resume(read(path, custom), oracle)

    @classmethod
    def _resume(cls, run: Run, oracle: Any = None) -> Optimizer:
        optimizer = cls.__new__(cls)
        optimizer.__setstate__({"run": run, "oracle": driver.fitted(oracle, run)})
        return optimizer


def _plain(ys: Any, n: int) -> Array | None:
    """`ys` as a new array if it is n finite numbers, which is the case worth making fast."""
    try:
        values = np.array(ys)
    except ValueError:
        return None
    if values.dtype is not _FLOAT and values.dtype.kind in "biuf":
        values = values.astype(float)
    if values.dtype is not _FLOAT or values.shape != (n,):
        return None
    finite = math.isfinite(sum(values.tolist())) if n < 64 else np.isfinite(values).all()
    return values if finite else None
