"""The TOML file that describes a study."""

from __future__ import annotations

import difflib
import inspect
import re
import tomllib
from pathlib import Path
from typing import Any

import attrs

import spsainfer as si
from spsainfer._base.validation import choice, count, real, show
from spsainfer._study.text import StudyError, read_text
from spsainfer.oracles._command import PLACEHOLDER

MOST_MEGABYTES = 1
# Columns of the CSV files, and the command's placeholder.
RESERVED = ("id", "seed", "y", "status", "detail", "asked", "told")
PARTS: dict[str, tuple[type, ...]] = {
    "estimator": (si.TwoPoint, si.Forward, si.FourPoint),
    "step": (si.PowerSchedule, si.ConstantSchedule),
    "perturbation": (si.PowerSchedule, si.ConstantSchedule),
    "tracker": (si.ConstantGammaTracker, si.AverageTracker, si.MultiTimeScaleTracker),
}
_TOP = ["title", "goal", "budget", "precision", "seed", "crn", "on_failure", "tracking"]


@attrs.frozen(eq=False)
class Description:
    """A checked description.

    Attributes:
        fixed: What defines the run, as plain values. It cannot change once trials exist.
        options: The keywords of `Optimizer`, `x0` among them.
    """

    path: Path
    title: str
    fixed: dict[str, Any]
    options: dict[str, Any]
    command: si.CommandOracle | None
    workers: int

    @property
    def names(self) -> list[str]:
        return list(self.options["x0"])


def _table(given: Any, where: str, known: list[str]) -> dict[str, Any]:
    """`given` with its keys in lower case, once they are all known."""
    if not isinstance(given, dict):
        raise ValueError(f"{where} must be a table, got {show(given)}")
    table = {key.strip().lower(): value for key, value in given.items()}
    if len(table) < len(given):
        raise ValueError(f"{where} has a key twice, in different case")
    for key in table.keys() - known:
        near = difflib.get_close_matches(key, known, 1)
        hint = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(known)}"
        raise ValueError(f"{where} has the unknown key {key!r}; {hint}")
    return table


def _parameters(given: Any) -> dict[str, si.Real]:
    if not isinstance(given, dict) or not given:
        raise ValueError("[parameters] must name at least one parameter")
    found: dict[str, si.Real] = {}
    for name, entry in given.items():
        taken = [*RESERVED, *(other.casefold() for other in found)]
        if (
            name.casefold() in taken
            or name != name.strip()
            or not re.fullmatch(r"[^{}\0-\x1f]+", name)
        ):
            raise ValueError(
                f"a parameter cannot be named {name!r}: names must differ from each other and from "
                f"{', '.join(RESERVED)}, and have no braces or outer spaces"
            )
        where = f"parameter {name!r}"
        table = _table(entry, where, ["low", "high", "start", "log", "integer"])
        try:
            choice("integer", whole := table.pop("integer", False), (False, True))
            found[name] = (si.Integer if whole else si.Real)(**table)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{where}: {error}") from None
    return found


def _part(role: str, given: Any) -> Any:
    classes = {cls.__name__.lower(): cls for cls in PARTS[role]}
    kind = given.get("kind") if isinstance(given, dict) else None
    if str(kind).lower() not in classes:
        names = ", ".join(cls.__name__ for cls in PARTS[role])
        raise ValueError(f"method.{role} needs a kind, one of {names}; got {show(kind)}")
    cls = classes[str(kind).lower()]
    table = _table(given, f"method.{role}", ["kind", *inspect.signature(cls).parameters])
    return cls(**{key: value for key, value in table.items() if key != "kind"})


def _command(table: dict[str, Any], names: list[str], folder: Path) -> si.CommandOracle | None:
    if "command" not in table:
        return None
    oracle = si.CommandOracle(table["command"], timeout=table.get("timeout"), cwd=folder)
    used = {name for argument in oracle.command for name in PLACEHOLDER.findall(argument)}
    for name in names:
        if name not in used:
            raise ValueError(f"run.command never passes the parameter {name!r}: add {{{name}}}")
    return oracle


def _described(path: Path, raw: dict[str, Any]) -> Description:
    top = _table(raw, "the study", [*_TOP, "parameters", "run", "method"])
    goal = str(top.get("goal", "minimize")).strip().lower().replace("ise", "ize")
    choice("goal", goal, ("minimize", "maximize"))
    parameters = _parameters(top.get("parameters"))
    method = _table(top.get("method", {}), "[method]", list(PARTS))
    parts = {role: _part(role, given) for role, given in method.items()}
    run = _table(top.get("run", {}), "[run]", ["command", "timeout", "workers"])
    settings = {
        "maximize": goal == "maximize",
        "rng": count("seed", top["seed"], 0) if "seed" in top else None,
        "crn": top.get("crn", False),
        "tracking": top.get("tracking"),
    }
    limits = {
        "budget": count("budget", top["budget"]) if "budget" in top else None,
        "precision": real("precision", top["precision"], 0) if "precision" in top else None,
        "on_failure": top.get("on_failure", "raise"),
    }
    options = {"x0": parameters, "history": 200, **settings, **limits, **parts}
    si.Optimizer(**options)  # every remaining check
    fixed = {
        "goal": goal,
        "seed": settings["rng"],
        "crn": settings["crn"],
        "tracking": settings["tracking"],
        "method": {
            role: {k.lower(): v for k, v in given.items()} for role, given in method.items()
        },
        "parameters": [
            [name, isinstance(p, si.Integer), p.low, p.high, p.start, p.log]
            for name, p in parameters.items()
        ],
    }
    command = _command(run, list(parameters), path.parent)
    if settings["crn"] and command is not None and not command.seeded:
        raise ValueError("crn = true needs {seed} in run.command")
    workers = count("run.workers", run.get("workers", 1))
    return Description(path, str(top.get("title", path.stem)), fixed, options, command, workers)


def read_description(path: Path) -> Description:
    text = read_text(path, MOST_MEGABYTES)
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in line and not line.lstrip().startswith("#"):
            raise StudyError(f"{path}, line {number}: this is not UTF-8; save the file as UTF-8")
    try:
        raw = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:200] if found else ""
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = " Write numbers with a decimal point and no thousands separator."
        elif re.search("[\u2018\u2019\u201c\u201d]", line):
            hint = " Use straight quotes."
        elif "\\" in line:
            hint = " Put text with backslashes in single quotes."
        raise StudyError(f"{path} is not valid TOML: {error}: {line!r}.{hint}") from None
    try:
        return _described(path, raw)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{path}: {error}") from None


STARTER = """\
# A spsainfer study. Its observations go into a file beside this one, ending in .sqlite.

title = "My study"
goal = "minimize"      # or "maximize"
budget = 1000          # observations; raise it later to go on
# precision = 0.01     # stop early, once the 95% interval's half-width is this small
seed = 0
on_failure = "raise"   # stop at a failed observation; or "retry" it; or "skip" it
# crn = true           # common random numbers: points that are compared get the same {seed}

# Each parameter takes low, high, start, log = true and integer = true.
# Give both bounds, or a start.
[parameters]
rate = { low = 0.01, high = 10, log = true }
staff = { low = 1, high = 30, start = 10, integer = true }

# Only `spsainfer run` needs this part. Without it, use `spsainfer ask` and `spsainfer tell`.
[run]
# The program and its arguments, run without a shell in this file's folder.
# It must print one number as its last line.
command = ["./simulate", "--rate={rate}", "--staff={staff}", "--seed={seed}"]
workers = 1            # programs running at once
# timeout = 600        # seconds
"""
