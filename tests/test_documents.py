"""The examples, and the code in the README and the docs, run as written."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, covers

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_ask_tell_example():
    assert covers(example("ask_tell.py")["opt"].result().confidence_interval(0.999), 3)


def test_custom_estimator_example():
    assert covers(example("custom_estimator.py")["result"].confidence_interval(0.999), 0)


def test_custom_tracker_example():
    assert covers(example("custom_tracker.py")["result"].confidence_interval(0.999), 0)


def test_clinic_example(capsys):
    example("clinic.py")
    assert re.search(r"Minimal mean +3\.9\d+ +\[3\.\d+, \d\.\d+\]", capsys.readouterr().out)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_in_pages_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec("\n".join(blocks(page)), {"__name__": "page"})
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_the_readme_outside_the_checkout(source, tmp_path):
    def call(*command, **options):
        return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout

    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "spsainfer", copy / "spsainfer")
    for name in "pyproject.toml", "setup.cfg", "README.md", "LICENSE":
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
        (target,) = (copy / "dist").iterdir()
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]:
            call(*git, *command, cwd=copy)
        target = f"git+{copy.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, target)
    code = "\n".join([*blocks(ROOT / "README.md"), "print(si.__file__)"])
    printed = call(
        sys.executable, "-c", code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}
    )
    assert "Minimal mean" in printed and str(site) in printed
    assert (site / "spsainfer" / "py.typed").exists() and (site / "bin" / "spsainfer").exists()
