"""The observations that are kept, in bounded memory.

These are facts. They hold nothing that a method chose but the points, and a saved run stores
them in its permanent part.
"""

from __future__ import annotations

import attrs

from spsainfer._models.block import Block
from spsainfer.projections._region import Held

# Blocks grow by 15% each, so this many hold 98% of the observations.
KEPT = 28


@attrs.frozen(eq=False)
class Kept:
    """The latest blocks, oldest first.

    Attributes:
        purpose: "search", "probes", "level" or "looking". A search has at most one current set for
            each.
        total: All rows that were ever added.
        late: Values that came after their block was forgotten.
        lane: Which of a race's searches it belongs to.
        held: The coordinates that this search keeps fixed, with their values.
    """

    purpose: str
    blocks: tuple[Block, ...] = ()
    total: int = 0
    late: int = 0
    lane: int = 0
    held: Held = ()

    def find(self, number: int) -> Block | None:
        return next((block for block in reversed(self.blocks) if block.number == number), None)

    def holding(self, block: Block) -> Kept:
        """With this block, in place of any that has its number."""
        before = self.find(block.number)
        others = [each for each in self.blocks if each is not before]
        blocks = sorted([*others, block], key=lambda each: each.number)[-KEPT:]
        rows = max(block.size - (before.size if before else 0), 0)
        late = self.late + (block.size - block.failed) * (block not in blocks)
        return Kept(self.purpose, tuple(blocks), self.total + rows, late, self.lane, self.held)

    def merged(self, other: Kept) -> Kept:
        """Both, with the blocks of one number joined."""
        blocks = {block.number: block for block in self.blocks}
        for block in other.blocks:
            mine = blocks.get(block.number)
            blocks[block.number] = block if mine is None else mine.merged(block)
        latest = tuple(blocks[number] for number in sorted(blocks)[-KEPT:])
        total, late = self.total + other.total, self.late + other.late
        return attrs.evolve(self, blocks=latest, total=total, late=late)
