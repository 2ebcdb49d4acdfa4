"""The example that tunes a real engine. It is skipped without toga2 and python-chess."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

pytest.importorskip("chess")
pytestmark = [
    pytest.mark.extras,
    pytest.mark.skipif(not Path("/usr/games/toga2").exists(), reason="needs toga2"),
]


def test_a_short_tune_is_followed_by_a_match():
    command = [sys.executable, ROOT / "examples" / "chess_engine.py", "32"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Result of 32 observations" in printed and re.search(r"King Safety +\d+", printed)
    assert "The gain is" in printed and "A separate match of 8 games" in printed
