"""What the paper's theory says against a set of parts, before any data."""

from __future__ import annotations

import itertools
import math

from spsainfer._core.parts import EstimatorTraits, Parts, TrackerTraits
from spsainfer._records import Diagnostic


def pairing_findings(
    parts: Parts, estimator: EstimatorTraits, tracker: TrackerTraits, follows_targets: bool
) -> list[Diagnostic]:
    """Return the findings. The step schedule is not judged in a run that follows targets."""
    found = []
    if tracker.averages and estimator.bias_order == 2:
        message = (
            "TwoPoint with AverageTracker gives an invalid interval: the probes' bias falls more "
            "slowly than the standard error. Use ConstantGammaTracker, or FourPoint."
        )
        found.append(Diagnostic("invalid_pairing", message))
    if tracker.averages and estimator.self_tuning:
        message = (
            "This estimator gives few values, so their plain average mostly describes the approach "
            "to the optimum, and not the optimum itself. Use PooledTracker."
        )
        found.append(Diagnostic("invalid_pairing", message))
    if estimator.bias_order is None or estimator.self_tuning or tracker.measures_gap:
        return found
    if follows_targets:
        biased = tracker.reads_values and estimator.bias_order < math.inf
        if biased and parts.perturbation.decay == 0:
            message = (
                "The perturbation is constant, so the bias of the estimator's values never falls. "
                "Use a falling perturbation, or PooledTracker."
            )
            found.append(Diagnostic("probe_bias", message))
    elif broken := _broken_conditions(parts, tracker):
        message = (
            f"With steps k^-eta and perturbations k^-nu, where eta = {parts.step.decay:g} and "
            f"nu = {parts.perturbation.decay:g}, the method needs {'; '.join(broken)}. "
            "Exponents eta = 1 and nu = 0.2 meet the conditions."
        )
        found.append(Diagnostic("step_conditions", message))
    return found


def _broken_conditions(parts: Parts, tracker: TrackerTraits) -> list[str]:
    eta, nu = parts.step.decay, parts.perturbation.decay
    if eta is None or nu is None:
        return []
    slack = 1e-12  # exponents such as 0.7 and 0.2 differ by exactly 1/2
    conditions = {
        "eta <= 1": eta <= 1,
        "nu > 0": nu > 0,
        "eta - nu > 1/2": eta - nu > 0.5 + slack,
        "eta + 2 nu > 1": eta + 2 * nu > 1 + slack,
    }
    known = [decay for decay in tracker.gain_decays if decay is not None]
    if known and len(known) == len(tracker.gain_decays):
        ordered = all(a < b for a, b in itertools.pairwise([0.5, *known, eta]))
        conditions["1/2 < zeta's exponent < gamma's exponent < eta"] = ordered
    return [text for text, holds in conditions.items() if not holds]
