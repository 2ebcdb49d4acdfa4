"""Run the examples of the README and the tutorial, and write their output and picture."""

import re
from pathlib import Path

from spsainfer import plots

ROOT = Path(__file__).parents[1]
OUTPUT = re.compile(r"(?<=^```text\n).*?(?=\n```$)", re.MULTILINE | re.DOTALL)


def refreshed(page):
    """Put the `result` of the code that comes before a page's block of text into that block."""
    text, names = page.read_text(), {}
    place = OUTPUT.search(text)
    for code in re.findall(r"```python\n(.*?)```", text[: place.start()], re.DOTALL):
        exec(code, names)
    page.write_text(f"{text[: place.start()]}{names['result']}{text[place.end() :]}")
    return names["result"]


if __name__ == "__main__":
    refreshed(ROOT / "docs" / "tutorial.md")
    plots.profiles(refreshed(ROOT / "README.md")).savefig(ROOT / "docs" / "bakery.png", dpi=100)
