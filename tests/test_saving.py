import dataclasses
import hashlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, SQUARE, both_methods, fingerprint, finish, q, seeded_bowl

import spsainfer as si

SAMPLES = ROOT / "tests" / "samples"
RUNS = {
    "default": {"x0": [0, 0], "bounds": SQUARE, "history": 8},
    "crn": {"x0": [0, 0], "projection": si.Polytope([[1, 1]], [0.5]), "crn": True},
    "named": {"x0": {"n": si.Integer(-5, 9), "r": si.Real(0.1, 5, log=True)}, "tracking": 300},
    "wide": {"x0": np.zeros(33), "projection": si.Ball(np.zeros(33), 5)},
    "two-point": {"x0": [0, 1], "projection": si.Simplex(), "estimator": si.TwoPoint(2)},
    "forward": {"x0": [0, 0], "estimator": si.Forward()},
    "four-point": {"x0": [0], "estimator": si.FourPoint(), "tracker": si.MultiTimeScaleTracker()},
}


def halfway(name):
    """A run with 203 observations told and two trials out."""
    opt = si.Optimizer(**RUNS[name], budget=600, rng=0)
    for _ in range(29):
        for trial in opt.ask_trials(7):
            opt.tell_trial(trial.id, seeded_bowl(trial.x, trial.seed))
    opt.ask_trials(2)
    return opt


def to_the_end(opt):
    for trial in opt.pending:
        opt.tell_trial(trial.id, seeded_bowl(trial.x, trial.seed))
    return finish(opt)


def test_a_resumed_run_equals_an_unbroken_one_in_a_new_process(tmp_path):
    expected = []
    for name in RUNS:
        (opt := halfway(name)).save(tmp_path / name)
        expected.append(repr(fingerprint(to_the_end(opt))))
    code = (
        "import sys, spsainfer, test_saving as t\n"
        "for path in sys.argv[1:]:\n"
        "    print(t.fingerprint(t.to_the_end(spsainfer.Optimizer.load(path))))"
    )
    command = [sys.executable, "-c", code, *(tmp_path / name for name in RUNS)]
    assert subprocess.check_output(command, cwd=ROOT / "tests", text=True).splitlines() == expected


@pytest.mark.parametrize("name", RUNS)
def test_format_1_samples_open_whole_and_go_on(name):
    opt = si.Optimizer.load(SAMPLES / "format-1" / f"{name}.json")
    then = json.loads((SAMPLES / "format-1" / "answers.json").read_text())[name]
    assert (opt.nfev, len(opt.pending)) == (203, 2)
    assert opt.x.tolist() == pytest.approx(then["x"])
    assert [trial.seed for trial in opt.pending] == then["seeds"]
    assert to_the_end(opt).nfev == 600


@both_methods
def test_rows_asked_before_a_save_are_asked_again(parts, tmp_path):
    opt = si.Optimizer([0, 0], **parts)
    rows = opt.ask()
    opt.save(tmp_path / "run")
    np.testing.assert_array_equal(si.Optimizer.load(tmp_path / "run").ask(), rows)


@both_methods
def test_a_finished_budget_can_be_extended(parts, tmp_path):
    opt = si.Optimizer([0, 0], oracle=seeded_bowl, budget=1002, rng=0, **parts)
    first = opt.run()
    opt.save(tmp_path / "run")
    opt = si.Optimizer.load(tmp_path / "run", oracle=seeded_bowl)
    with pytest.raises(ValueError, match="budget"):
        opt.budget = 10
    opt.budget = 4000
    second = opt.run()
    assert second.nfev == 4000 and q(second.x - first.x) < 0.05
    if parts:  # the gains go on as if the budget had always been there
        unbroken = si.minimize(seeded_bowl, [0, 0], budget=4000, rng=0, **parts)
        assert fingerprint(second) == fingerprint(unbroken)
    else:
        assert second.half_width < first.half_width


@dataclasses.dataclass
class Velocity:
    value: np.ndarray


class Momentum(si.GradientEstimator):
    def __init__(self, keep):
        self.keep, self.inner = keep, si.TwoPoint()

    def start(self, context):
        return Velocity(0 * context.x)

    def design(self, context):
        return self.inner.design(context)

    def estimate(self, context, design, observations):
        found = self.inner.estimate(context, design, observations)
        velocity = self.keep * context.state.value + (1 - self.keep) * found.gradient
        return si.Estimate(velocity, found.value, Velocity(velocity))


def test_own_parts_are_saved_but_must_be_supplied(tmp_path):
    inside, weights = (lambda x: q(x) - 9), (lambda k: k / (k + 5))
    opt = si.Optimizer(
        [0, 0],
        projection=si.ConvexSet(inside),
        estimator=Momentum(0.7),
        tracker=si.ConstantGammaTracker(weights=weights),
        budget=100,
    )
    finish(opt, until=50)
    opt.save(tmp_path / "run")
    with pytest.raises(ValueError, match=r"your own 'Momentum'.*custom="):
        si.Optimizer.load(tmp_path / "run", custom=[inside, weights])
    loaded = si.Optimizer.load(tmp_path / "run", custom=[Momentum, Velocity, inside, weights])
    assert fingerprint(finish(loaded)) == fingerprint(finish(opt))


def resealed(data, old, new):
    header, body = data.splitlines()
    body = body.replace(old, new)
    header = json.loads(header) | {"sha256": hashlib.sha256(body).hexdigest()}
    return json.dumps(header).encode() + b"\n" + body


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data.replace(b'"nfev":0', b'"nfev":1'), "checksum"),
        (lambda data: data.replace(b'"version": 1', b'"version": 2'), "version 2, which is newer"),
        (lambda data: b"", "not a saved spsainfer run"),
        (lambda data: b"\x80\x04pickle", "not a saved spsainfer run"),
        (lambda data: resealed(data, b'"class":"Tally"', b'"class":"os.system"'), "damaged"),
        (lambda data: resealed(data, b'"class":"Tally"', b'"custom":"this"'), "your own 'this'"),
        (lambda data: resealed(data, b'"<f8"', b'"|O"'), "damaged"),
    ],
)
def test_bad_files_are_refused_with_the_reason(tmp_path, spoil, message):
    path = tmp_path / "run"
    si.Optimizer([0.0]).save(path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        si.Optimizer.load(path)
    assert "this" not in sys.modules


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("disk full")

    si.Optimizer([1.0]).save(tmp_path / "run")
    with open(os.devnull) as unsaveable, pytest.raises(TypeError, match=r"Momentum\.keep cannot"):
        si.Optimizer([2.0], estimator=Momentum(unsaveable)).save(tmp_path / "run")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        si.Optimizer([3.0]).save(tmp_path / "run")
    assert si.Optimizer.load(tmp_path / "run").x == 1 and os.listdir(tmp_path) == ["run"]
