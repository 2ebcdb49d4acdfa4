"""The fitted mean along one parameter, with the data behind it."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array

# A plot shows the curve at so many points, and the data in so many bins.
GRID, BINS = 81, 14


@attrs.frozen(eq=False)
class Profile:
    """All values are relative to the mean at the recommended point, in the user's sign.

    Attributes:
        grid, heights, errors: The fitted curve, with its standard errors.
        places, data, data_errors: The probes' means, less the fitted effect of the other
            parameters, averaged in bins.
    """

    grid: Array
    heights: Array
    errors: Array
    places: Array
    data: Array
    data_errors: Array

    def unlinked(self, mean_at_x: float, bound: float) -> Profile:
        """Return the profile of a mean, given this profile of `bound` times its logarithm."""
        means = max(mean_at_x, 0) * np.exp(np.minimum(self.heights / bound, 50))
        fitted, at_data = (np.interp(self.places, self.grid, z) for z in (self.heights, means))
        return attrs.evolve(
            self,
            heights=means - mean_at_x,
            errors=self.errors * means / bound,
            data=at_data * (1 + (self.data - fitted) / bound) - mean_at_x,
            data_errors=self.data_errors * at_data / bound,
        )


def binned(places: Array, data: Array, precisions: Array) -> tuple[Array, Array, Array]:
    """Return the mean place, the mean value and its standard error for each bin that has data."""
    bins = np.digitize(places, np.linspace(places.min(), places.max(), BINS + 1)[1:-1])
    total = np.bincount(bins, precisions).astype(float)
    places, data = (
        np.bincount(bins, precisions * z)[total > 0] / total[total > 0] for z in (places, data)
    )
    return places, data, total[total > 0] ** -0.5
