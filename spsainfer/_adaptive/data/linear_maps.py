"""The blocks that linear functions of the observed outputs would have given."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._adaptive.data.block import Block
from spsainfer._adaptive.data.moments import COUNT, MEAN, of_weighted_sum
from spsainfer._base.validation import Array


def weighted_sum(block: Block, factors: Array, constant: float) -> Block:
    """Return the block of factors . (the objective, the limited outputs) + constant."""
    if not block.limited:  # it has no values
        return block
    blocks = [block, *map(block.output, block.limited)]
    each = np.array([z.moments for z in blocks])
    moments = of_weighted_sum(factors, each, block.cross_products)
    moments[MEAN] += constant * (moments[COUNT] > 0)
    differences, rounds, batches = None, block.rounds.copy(), block.batches.copy()
    if block.differences is not None:
        each = np.array([z.differences for z in blocks])
        differences = of_weighted_sum(factors, each, block.difference_products)
    rounds[-1] = factors @ np.array([z.rounds[-1] for z in blocks]) + constant
    batches[-1] = factors @ np.array([z.batches[-1] for z in blocks]) + constant
    count, total = block.after_probes[0], factors @ [z.after_probes[1] for z in blocks]
    noisiest = blocks[int((factors**2 * [z.squares[0] for z in blocks]).argmax())]
    return attrs.evolve(
        block,
        moments=moments,
        differences=differences,
        span=float(np.abs(factors) @ [z.span for z in blocks]),
        lag_products=noisiest.lag_products,
        rounds=rounds,
        batches=batches,
        after_probes=np.array([count, total + constant * count]),
    )


@np.errstate(over="ignore", invalid="ignore")
def rescaled(block: Block, name: str, factors: Array, shifts: Array) -> Block:
    """Return the block with a limited output's values times a factor plus a shift, by point.

    It is not for common random numbers, whose differences join several points.
    """
    if name not in block.limited or block.cross_products is None:
        return block
    output, factor, shift = block.others[name], factors[0], shifts[0]
    moments = output.moments * factors ** np.arange(5)[:, None]
    moments[MEAN] += shifts * (output.counts > 0)
    linear, constant = np.array([[1], [1], [factor]]), np.array([[0], [0], [shift]])
    count, total = output.after_probes
    output = attrs.evolve(
        output,
        moments=moments,
        span=output.span * factor,
        rounds=output.rounds * linear + constant,
        batches=output.batches * linear + constant,
        after_probes=np.array([count, total * factor + count * shift]),
    )
    each = np.where(np.array(["", *block.limited])[:, None] == name, factors, 1.0)
    products = block.cross_products * each * each[:, None]
    return attrs.evolve(block, others={**block.others, name: output}, cross_products=products)
