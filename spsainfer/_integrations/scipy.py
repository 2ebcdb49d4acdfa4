"""The optimizer as a method of `scipy.optimize.minimize`, and so of Qiskit's VQE."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._base.validation import show
from spsainfer._minimize import minimize
from spsainfer._results import Interval, Result, StopReason
from spsainfer._space.linear import between
from spsainfer.projections import Polytope

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_REFUSED = {
    "jac": "the method uses function values only",
    "hess": "the method uses function values only",
    "hessp": "the method uses function values only",
    "tol": "to stop at a given half-width of the interval, use the option precision",
    "maxiter": "limit the observations with the option budget",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to SciPy's `minimize`, or as the optimizer of Qiskit's `VQE`.

    The options are the keywords of `spsainfer.minimize`. Besides SciPy's usual entries the
    result holds `confidence_interval` (95%), `reliable`, `diagnostics` and, as `result`, the
    whole `spsainfer.Result`. `success` is true if the run finished and is reliable.

    >>> from scipy import optimize
    >>> noise = np.random.default_rng(0)
    >>> found = optimize.minimize(
    ...     lambda x: x @ x + noise.normal(), [1.0], method=scipy_method, options={"budget": 500}
    ... )
    >>> found.nfev
    500
    """
    for name, reason in _REFUSED.items():
        given = options.pop(name, None)
        if given is not None and given is not False:
            raise ValueError(f"{name}={show(given)} cannot be honoured: {reason}")
    if "disp" in options:
        options["progress"] = bool(options.pop("disp"))
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if listed and constraints is not None:
        if options.get("projection") is not None:
            raise ValueError("give constraints or the option projection, not both")
        options["projection"], bounds = _polytope(listed, bounds, np.size(x0)), None
    objective = _with_args(fun, args) if args else fun
    result = minimize(objective, x0, bounds=bounds, callback=_adapted(callback), **options)
    return _converted(result)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    def bound(x: Any, **randomness: Any) -> Any:
        return fun(x, *args, **randomness)

    try:  # show the arguments that are left, so that a free `rng` or `seed` is still found
        signature = inspect.signature(fun)
        first, *rest = signature.parameters.values()
        setattr(bound, "__signature__", signature.replace(parameters=[first, *rest[len(args) :]]))  # noqa: B010
    except (TypeError, ValueError):
        pass
    return bound


def _polytope(constraints: list[Any], bounds: Any, p: int) -> Polytope:
    from scipy.optimize import LinearConstraint

    rows, lows, highs = [], [], []
    for constraint in constraints:
        if not isinstance(constraint, LinearConstraint):
            raise ValueError(
                f"constraints must be LinearConstraint objects, got {show(constraint)}. For a "
                "smooth convex h(x) <= 0, use the option projection=spsainfer.ConvexSet(h)."
            )
        matrix: Any = constraint.A
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.atleast_2d(matrix)
        if matrix.shape[1] != p:
            raise ValueError(f"a constraint has {matrix.shape[1]} columns but x0 has {p} entries")
        rows.append(matrix)
        lows.append(np.broadcast_to(constraint.lb, len(matrix)))
        highs.append(np.broadcast_to(constraint.ub, len(matrix)))
    return between(np.vstack(rows), np.concatenate(lows), np.concatenate(highs), bounds)


def _adapted(callback: Callable[..., Any] | None) -> Callable[[Result], None] | None:
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def call(result: Result) -> None:
        if wants_result:
            callback(intermediate_result=_converted(result))
        else:
            callback(result.x.copy())

    return call


def _converted(result: Result) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    if result.stop_reason in (StopReason.CALLBACK, StopReason.INTERRUPTED):
        status, message = 99, f"Stopped early: {result.stop_reason}."
    elif result.reliable:
        status, message = 0, "The interval looks reliable."
    else:
        status, message = 1, f"The interval is not reliable. {result.diagnostics[0]}"
    entries: Any = {
        "x": result.x,
        "fun": result.fun,
        "nfev": result.nfev,
        "nit": result.nit,
        "success": status == 0,
        "status": status,
        "message": message,
        "confidence_interval": Interval(*result._inference.interval(0.05)),
        "reliable": result.reliable,
        "diagnostics": result.diagnostics,
        "result": result,
    }
    return OptimizeResult(**entries)
