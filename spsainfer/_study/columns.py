"""Which column of a table holds what."""

from __future__ import annotations

import re
from collections.abc import Sequence

import attrs

from spsainfer._study.cells import key
from spsainfer._study.description import Description
from spsainfer._study.settings import OWN

# The parts of a mean with its error. An export uses the first name of each.
PARTS = {
    "mean": ("mean", "avg", "average"),
    "sem": ("sem", "se", "stderr"),
    "sd": ("sd", "std", "stdev"),
    "n": ("n", "count"),
}


def _forms(name: str) -> list[str]:
    """As it is; without a unit or marks; and without what a code page may have spoilt."""
    exact = key(name)
    bare = re.sub(r"\s*(\([^()]*\)|\[[^\[\]]*\])$", "", exact).strip("#*:? ") or exact
    plain = re.sub(r"[\s_.-]+", "_", bare)
    return [exact, plain, re.sub(r"[^\0-\x7f]+", "?", plain)]


@attrs.frozen
class Columns:
    """Indices into the header.

    Attributes:
        named: Of the parameters and the study's own columns, such as id.
        values: For each output, its replicates by number.
        parts: For each output, any of "sem", "sd" and "n".
        twice: Names that more than one column has.
    """

    named: dict[str, int]
    values: dict[str, dict[int, int]]
    parts: dict[str, dict[str, int]]
    twice: list[str]

    @classmethod
    def of(cls, header: Sequence[str], description: Description) -> Columns:
        outputs, left = (
            description.outputs,
            {i: _forms(name) for i, name in enumerate(header) if name},
        )
        found: dict[str, int] = {}
        twice = []
        for looseness in range(3):
            by_form: dict[str, list[int]] = {}
            for i, forms in left.items():
                by_form.setdefault(forms[looseness], []).append(i)
            for name in (
                name for name in (*OWN, *description.columns, *outputs) if name not in found
            ):
                if (form := _forms(name)[looseness]).strip("?_") or not looseness:
                    matches = by_form.pop(form, [])
                    twice += [name] * (len(matches) > 1)
                    for i in matches:
                        found.setdefault(name, i)
                        del left[i]
        values = {name: {1: found.pop(name)} if name in found else {} for name in outputs}
        parts: dict[str, dict[str, int]] = {name: {} for name in outputs}
        for name in outputs:
            stems = [
                re.escape(_forms(name)[1]),
                *["y"] * (name == outputs[0] and "y" not in outputs),
            ]
            stem, alone = f"(?:{'|'.join(stems)})", len(outputs) == 1
            for i, (_, form, _) in list(left.items()):
                if replicate := re.fullmatch(rf"{stem}_?(\d{{0,3}})", form):
                    number = int(replicate[1] or 1)
                    values[name][number if number not in values[name] else -i - 1] = i
                    del left[i]
                for part, words in PARTS.items():
                    word = f"(?:{'|'.join(words)})"
                    if re.fullmatch(rf"{stem}_{word}|{word}_{stem}" + f"|{word}" * alone, form):
                        parts[name].setdefault(part, i)
            if (mean := parts[name].pop("mean", None)) is not None and not values[name]:
                values[name] = {1: mean}
            bare_count = (
                "n" in parts[name] and "_" not in left[parts[name]["n"]][1] and mean is None
            )
            if len(values[name]) != 1 or (bare_count and len(parts[name]) == 1):
                parts[name] = {}
            if "n" not in parts[name] or "sem" in parts[name]:
                parts[name].pop("sd", None)
        return cls(found, values, parts, twice)

    @property
    def used(self) -> set[int]:
        groups = [self.named, *self.values.values(), *self.parts.values()]
        return {i for group in groups for i in group.values()}  # type: ignore[attr-defined]
