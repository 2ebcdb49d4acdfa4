"""Which column of a table holds what."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import attrs

from spsainfer._study.cells import clean, key
from spsainfer._study.description import Description
from spsainfer._study.settings import OWN

# The parts of a mean with its error. An export uses the first name of each.
PARTS = {
    "mean": ("mean", "avg", "average"),
    "sem": ("sem", "se", "stderr"),
    "sd": ("sd", "std", "stdev"),
    "n": ("n", "count"),
}


_BRACKET = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])$")


def unit_in(name: str) -> str:
    """Return what stands in the brackets at the end of a header, if anything does."""
    found = _BRACKET.search(name.strip())
    return (found[1] or found[2] or "").strip() if found else ""


def _plain(name: str) -> str:
    return re.sub(r"[\s_.-]+", "_", name.strip("#*:? ") or name)


def _bare(name: str) -> str:
    """Return a name without its unit, and with one kind of separator."""
    return _plain(_BRACKET.sub("", key(name)) or key(name))


def _form(header: str, output: str) -> str:
    """Return a header without its unit, unless that differs from the one in the output's name."""
    other = unit_in(output) and key(unit_in(header)) not in ("", key(unit_in(output)))
    return (
        _plain(key(header)) if other and not key(header).startswith(key(output)) else _bare(header)
    )


def _ascii(name: str) -> str:
    """Return it without what a code page may have spoilt."""
    return re.sub(r"[^\0-\x7f]+", "?", name)


# How a header and a name are written for comparison, from the strictest way on. A name loses its
# brackets only for a header that has none, so that `flow (in)` is never taken for `flow (out)`.
_LOOSENINGS: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (clean, clean),
    (key, key),
    (lambda header: _plain(key(header)), lambda name: _plain(key(name))),
    (_bare, lambda name: _plain(key(name))),
    (lambda header: _plain(key(header)), _bare),
    (lambda header: _ascii(_plain(key(header))), lambda name: _ascii(_plain(key(name)))),
    (lambda header: _ascii(_bare(header)), lambda name: _ascii(_plain(key(name)))),
]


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
        outputs, left = description.outputs, {i: name for i, name in enumerate(header) if name}
        found: dict[str, int] = {}
        twice = []
        for looseness, (of_header, of_name) in enumerate(_LOOSENINGS):
            by_form: dict[str, list[int]] = {}
            for i, text in left.items():
                by_form.setdefault(of_header(text), []).append(i)
            for name in (*OWN, *description.columns, *outputs):
                if (form := of_name(name)).strip("?_") or looseness < 2:
                    # A second column that differs only in case is as doubtful as an equal one.
                    if name in found and looseness > 1:
                        continue
                    for i in by_form.pop(form, []):
                        twice += [name] * (found.setdefault(name, i) != i)
                        del left[i]
        values = {name: {1: found.pop(name)} if name in found else {} for name in outputs}
        parts: dict[str, dict[str, int]] = {name: {} for name in outputs}
        for name in outputs:
            stems = [
                re.escape(_plain(key(name))),
                re.escape(_bare(name)),
                *["y"] * (name == outputs[0] and "y" not in outputs),
            ]
            stem, alone = f"(?:{'|'.join(stems)})", len(outputs) == 1
            for i, form in [(i, _form(text, name)) for i, text in left.items()]:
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
                "n" in parts[name] and "_" not in _bare(left[parts[name]["n"]]) and mean is None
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

    @property
    def results(self) -> set[int]:
        """The columns that hold the outputs' values."""
        return {i for replicates in self.values.values() for i in replicates.values()}
