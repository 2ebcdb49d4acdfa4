"""Earlier observations, settings that differ from those asked, and weighted summaries."""

import numpy as np
import pytest
from helpers import assert_rate, covers, q

import spsainfer as si


def informed(seed, n, shift=0.0):
    rng = np.random.default_rng(seed)
    start = rng.uniform(-2, 2, 5)
    opt = si.Optimizer(start, bounds=[(-2, 2)], budget=100, search="local", rng=seed)
    xs = rng.uniform(-2, 2, (n, 5))
    opt.add_observations(xs, rng.normal(q(xs - 0.5) + shift))
    while not opt.done:
        opt.tell(rng.normal(q(opt.ask() - 0.5)))
    return opt.result()


@pytest.mark.repeated
def test_earlier_data_speed_the_search_and_do_not_bias_the_interval():
    alone, helped = ([informed(seed, n, -5) for seed in range(20)] for n in (0, 500))
    assert np.median([q(r.x - 0.5) for r in helped]) < np.median([q(r.x - 0.5) for r in alone]) / 2
    assert_rate((r.nfev == 100 and covers(r.confidence_interval(), 0) for r in helped), 0.95)


SPACE = {"k": si.Categorical(["a", "b"]), "u": (-2, 2)}


@pytest.mark.extras
def test_a_dataframe_with_choices_and_more_columns():
    import pandas as pd

    u = np.linspace(-2, 2, 60)
    frame = pd.DataFrame(
        {"u": u, "k": ["a", "b"] * 30, "note": "x", "y": (u - 1) ** 2 + [2, 0] * 30}
    )
    (opt := si.Optimizer(SPACE, rng=0)).add_observations(frame, frame["y"])
    assert opt.result().params == {"k": "b", "u": pytest.approx(1, abs=0.01)}
    with pytest.raises(ValueError, match=r"lacks the parameter \['u'\]"):
        opt.add_observations(frame[["k"]], frame["y"])


@pytest.mark.parametrize(
    ("xs", "ys", "message"),
    [
        ([{"k": "c", "u": 0}], [1], "must be one of"),
        ([{"k": "a", "u": np.nan}], [1], "'u' in xs must be a finite number"),
        ([{"k": "a", "uu": 0}], [1], "did you mean 'u'"),
        ([{"k": "a", "u": 0}], [1, 2], "1 points, but ys has 2"),
        ([{"k": "a", "u": 0}], [np.nan], "must be finite"),
    ],
)
def test_bad_data_are_named_and_change_nothing(xs, ys, message):
    opt, twin = (si.Optimizer(SPACE, rng=0) for _ in "ab")
    with pytest.raises(ValueError, match=message):
        opt.add_observations(xs, ys)
    np.testing.assert_array_equal(opt.ask(), twin.ask())


def test_the_settings_really_used_are_what_is_fitted():
    def run(seed):
        rng, opt = (
            np.random.default_rng(seed),
            si.Optimizer([0, 0], bounds=[(-2, 2)], budget=400, rng=seed),
        )
        while trials := opt.ask_trials(20):
            for trial in trials:
                used = np.round(trial.x + rng.normal(0, 0.05, 2), 1)
                opt.tell_trial(trial.id, q(used - 0.73) + rng.normal(0, 0.02), x=used)
        return opt.result()

    results = [run(seed) for seed in range(15)]
    assert_rate((covers(r.confidence_interval(), 0) for r in results), 0.95)
    assert np.median([q(r.x - 0.73) for r in results]) < 1e-3


def summarised(seed, claimed):
    def simulate(x, rng):
        sem = rng.choice([0.1, 3.0])
        return si.Summary(q(x) + rng.normal(0, sem), claimed(sem, rng))

    return si.minimize(simulate, [1.0], bounds=[(-2, 2)], budget=300, rng=seed)


@pytest.mark.repeated
def test_summaries_are_weighted_by_their_precision():
    weighted, plain = (
        [summarised(s, claimed) for s in range(40)]
        for claimed in (lambda sem, _: sem, lambda *_: None)
    )
    assert_rate((covers(r.confidence_interval(), 0) for r in weighted), 0.95)
    assert (
        np.median([r.half_width for r in weighted]) < np.median([r.half_width for r in plain]) / 4
    )


def test_a_zero_or_tiny_error_gives_no_infinite_weight():
    results = [
        summarised(s, lambda _, rng: rng.choice([0, 1e-12, 1], p=[0.1, 0.01, 0.89]))
        for s in range(15)
    ]
    assert_rate((covers(r.confidence_interval(), 0) and r.half_width > 0.1 for r in results), 0.95)
