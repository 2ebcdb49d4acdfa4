"""The `spsainfer` command."""

from __future__ import annotations

import argparse
import json
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from spsainfer import ReliabilityWarning, __version__
from spsainfer._base.files import write_atomically
from spsainfer._study import running, sheets, status, telling
from spsainfer._study.description import STARTER, read_description
from spsainfer._study.store import Logged
from spsainfer._study.study import Study
from spsainfer._study.text import StudyError

MOST_ASKED = 100_000
INTERRUPTED = 130


def _open(args: argparse.Namespace, *, writing: bool) -> Study:
    return Study(read_description(args.study), writing=writing)


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _emit(text: str, args: argparse.Namespace) -> None:
    if args.output is None:
        sys.stdout.write(text)
        return
    if args.output.resolve() in (args.study.resolve(), args.study.with_suffix(".sqlite").resolve()):
        raise StudyError(f"{args.output} is the study's own file: choose another name")
    # Excel needs the mark to read anything beyond ASCII.
    encoding = "utf-8-sig" if args.output.suffix == ".csv" and not text.isascii() else "utf-8"
    write_atomically(args.output, text.encode(encoding))


def _init(args: argparse.Namespace) -> None:
    try:
        with open(args.study, "x", encoding="utf-8") as file:
            file.write(STARTER)
    except FileExistsError:
        raise StudyError(f"{args.study} exists already") from None
    _say(f"Wrote {args.study}. Edit it, then: spsainfer run {args.study}")


def _run(args: argparse.Namespace) -> None:
    before = signal.signal(
        signal.SIGTERM, signal.default_int_handler
    )  # a scheduler's stop acts as Ctrl-C
    try:
        with _open(args, writing=True) as study:
            running.run(study, args.workers or study.description.workers, args.progress)
    except KeyboardInterrupt:
        _status(args)
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
    _status(args)


def _row(logged: Logged) -> list[object]:
    return [logged.id, logged.seed, *logged.params.values()]


def _ask(args: argparse.Namespace) -> None:
    if args.output is not None and args.output.exists():
        raise StudyError(f"{args.output} exists, and may hold results: choose another name")
    with _open(args, writing=not args.pending) as study:
        with study.transaction():
            rows: list[list[object]]
            if args.pending:
                rows = [_row(logged) for logged in study.store.log("pending") if not logged.by_run]
            else:
                rows = [[t.id, t.seed, *(t.params or {}).values()] for t in study.ask(args.number)]
            header = ["id", "seed", *study.description.names, "y"]
            text = sheets.as_csv([header, *([*row, ""] for row in rows)])
        try:
            _emit(text, args)
        except OSError as error:
            raise StudyError(
                f"{error}. The trials are logged: `ask --pending` lists them."
            ) from None
    if not args.pending and len(rows) < args.number:
        _say(f"Only {len(rows)} trials were left to ask. Raise the budget or precision for more.")


def _tell(args: argparse.Namespace) -> None:
    with _open(args, writing=True) as study:
        mark = {None: None, "point": ".", "comma": ","}[args.decimal]
        try:
            counts = telling.tell(
                study, sheets.read_results(args.results, study.description.names, mark)
            )
        except StudyError as error:
            raise StudyError(f"{error}\nNothing from this file was recorded.") from None
    print(", ".join(f"{n} {what}" for what, n in sorted(counts.items())) or "The file has no rows.")


def _status(args: argparse.Namespace) -> None:
    with _open(args, writing=False) as study, study.transaction() as run:
        facts = run.result(), study.description.title, run.budget, len(run.trials)
    print(json.dumps(status.as_dict(*facts), indent=2) if args.json else status.as_text(*facts))


def _export(args: argparse.Namespace) -> None:
    with _open(args, writing=False) as study, study.store.transaction():
        header = ["id", "seed", *study.description.names, "y", "status", "detail", "asked", "told"]
        rows = [[*_row(r), r.y, r.status, r.detail, r.asked, r.told] for r in study.store.log()]
    _emit(sheets.as_csv([header, *rows]), args)


def _report(args: argparse.Namespace) -> None:
    from spsainfer.plots import report

    with _open(args, writing=False) as study:
        result = study.result()
    args.output = args.output or args.study.with_suffix(".html")
    _emit(report(result, title=study.description.title), args)
    _say(f"Wrote {args.output}")


def _positive(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= MOST_ASKED:
        raise argparse.ArgumentTypeError(
            f"must be a whole number from 1 to {MOST_ASKED}, got {text!r}"
        )
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spsainfer",
        description="Optimise a noisy program or experiment, with an interval for the optimum.",
    )
    parser.add_argument("--version", action="version", version=f"spsainfer {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    made = {}
    for name, action, text in [
        ("init", _init, "write a commented starter description"),
        ("run", _run, "drive the study's program; run it again to resume"),
        ("ask", _ask, "write trials as CSV, to be observed elsewhere"),
        ("tell", _tell, "read their results from CSV, with the columns id and y"),
        ("status", _status, "show the answer so far"),
        ("export", _export, "write the log of all trials as CSV"),
        ("report", _report, "write pictures and diagnostics as one HTML file"),
    ]:
        made[name] = command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(action=action)
        command.add_argument(
            "study", type=Path, nargs="?", default=Path("study.toml"), help="default: study.toml"
        )
    for name in "ask", "export", "report":
        made[name].add_argument("-o", "--output", type=Path, help="the file to write")
    for name in "run", "status":
        made[name].add_argument("--json", action="store_true", help="print the answer as JSON")
    made["run"].add_argument("--workers", type=_positive, help="instead of the description's")
    made["run"].add_argument("--progress", action=argparse.BooleanOptionalAction)
    made["ask"].add_argument("-n", "--number", type=_positive, default=20, help="default: 20")
    made["ask"].add_argument("--pending", action="store_true", help="list those still out instead")
    made["tell"].add_argument("results", type=Path, help="the CSV file, or - for standard input")
    made["tell"].add_argument("--decimal", choices=["point", "comma"], help="default: detect it")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # the output says it
            args.action(args)
    except (StudyError, OSError, ModuleNotFoundError, FloatingPointError) as error:
        _say(f"spsainfer: {error}")
        return 1
    except KeyboardInterrupt:
        _say("spsainfer: interrupted; every finished observation is in the study")
        return INTERRUPTED
    return 0
