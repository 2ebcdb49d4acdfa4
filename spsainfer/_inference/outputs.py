"""The mean of any output at x, from the centres nearby."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.centres import Centres, event_size
from spsainfer._inference.level import Mean
from spsainfer._inference.outlook import DRAWS, normals, root
from spsainfer._models.block import Block
from spsainfer._models.contrasts import terms
from spsainfer._models.edge import output_model
from spsainfer._models.frame import Frame
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.sketched import Sketched
from spsainfer._search.survey import Survey


@attrs.frozen(eq=False)
class Outputs:
    """It fits an output only when asked, and holds nothing that cannot be pickled.

    Attributes:
        fitted: The centre and the frame of a quadratic model, if the survey has one.
        probes: Else its latest probes, if any, which show how fast an output changes.
    """

    blocks: Sequence[Block]
    x: Array
    sign: int
    crn: bool
    radii: Array
    fitted: tuple[Array, Frame] | None
    probes: Sequence[Block]
    known: dict[str | None, Mean] = attrs.Factory(dict)

    @classmethod
    def of(cls, survey: Survey, x: Array) -> Outputs:
        fitted = (
            (survey.fitted_centre, survey.fitted_frame) if isinstance(survey, SecondOrder) else None
        )
        probes = survey.latest.blocks if isinstance(survey, Sketched) else ()
        return cls(survey.observed, x, survey.sign, survey.crn, survey.radii, fitted, probes)

    def __call__(self, name: str | None) -> Mean:
        """None names the objective, whose mean has the sign for which lower is better."""
        if name not in self.known:
            self.known[name] = self._mean(name)
        return self.known[name]

    def _mean(self, name: str | None) -> Mean:
        sign = self.sign if name is None else 1
        blocks = [block if name is None else block.output(name) for block in self.blocks]
        seen = [block for block in reversed(blocks) if block.moments[0, 0]]
        places = np.array([*(block.places[0] for block in seen), self.x])
        z = normals(DRAWS, 1)
        if self.fitted is not None and seen:
            centre, frame = self.fitted
            model, misfit = output_model(blocks, sign, centre, frame, self.crn)
            u = (places - centre) @ frame.inverse.T
            apart = np.linalg.norm(u[:-1] - u[-1], axis=1)
            z = normals(DRAWS, len(model.beta) + 1)
            heights = (model.beta + z[:, 1:] @ root(model.cov)) @ (terms(u[:-1]) - terms(u[-1])).T
            heights += z[:, :1] * misfit * apart
        else:
            moves = (places[:-1] - self.x) / np.maximum(self.radii, 1e-150)
            apart = np.linalg.norm(moves.clip(-2, 2), axis=1)
            probes = [block if name is None else block.output(name) for block in self.probes]
            if probes and seen and probes[0].moments[0].any():
                n, means = probes[0].moments[:2]
                change = math.sqrt(n @ (means - seen[0].moments[1, 0]) ** 2 / n.sum())
                # A step goes along the gradient, which is steeper than a probe's direction.
                heights = z * change * apart * math.sqrt(np.count_nonzero(self.radii))
            else:
                heights, apart = 0 * z * apart, np.where(apart > 1e-9, np.inf, 0)
        if not len(
            near := np.flatnonzero(
                apart <= max(min(apart, default=0), 1) * (min(apart, default=2) < 1.5)
            )
        ):
            return Mean(None, z, z)
        heights = heights[:, near]
        doubts = np.abs(heights.mean(0)) / 2 + heights.std(0)
        centres = Centres.of([seen[i] for i in near], sign, heights.mean(0), doubts)
        if (age := (rounds := centres.rounds()).change()) is not None:
            centres, heights = centres.newest(max(age, 1)), heights[:, : max(age, 1)]
            rounds = centres.rounds()
        level, shares = centres.pooled(rounds, heights, 0.0, True, event_size(seen))
        shifts = -heights[:, : len(shares)] @ shares
        return Mean(level, shifts, shifts)
