"""Run the benchmarks, and write their tables into docs/benchmarks.md, each with its commit.

The page says which to run. A line `<!-- table: traps.py --runs 200 -->` opens the place for that
command's output, and a line `<!-- end -->` closes it.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
PLACE = re.compile(r"^<!-- table: (.*?) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def output(*command):
    """Return what a command prints. If it fails, that is shown and not lost."""
    done = subprocess.run(command, cwd=ROOT, check=False, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise SystemExit(f"{done.stdout}{' '.join(command)} failed.")
    return done.stdout


def commit():
    """Return the commit's name, if it is the code that will run."""
    if changed := output("git", "status", "--porcelain", "spsainfer", "benchmarks", "tests"):
        raise SystemExit(f"Commit these first, so that the tables can name their code:\n{changed}")
    return output("git", "rev-parse", "--short=7", "HEAD").strip()


def filled(page, command, table, name):
    """Return the page with this table in the place for this command."""
    source = f"From `python benchmarks/{command}` at commit {name}."
    text = f"<!-- table: {command} -->\n\n{table.strip()}\n\n{source}\n\n<!-- end -->"
    return PLACE.sub(lambda place: text if place[1] == command else place[0], page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="beginnings of the commands to run; by default all")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "benchmarks.md")
    args = parser.parse_args()
    commands = PLACE.findall(args.page.read_text())
    if unknown := [z for z in args.only if not any(each.startswith(z) for each in commands)]:
        parser.error(f"no command in {args.page} begins with {unknown[0]!r}")
    for command in [each for z in args.only or [""] for each in commands if each.startswith(z)]:
        name, began, (script, *options) = commit(), time.monotonic(), command.split()
        table = output(sys.executable, f"benchmarks/{script}", *options)
        args.page.write_text(filled(args.page.read_text(), command, table, name))
        print(f"{command}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
