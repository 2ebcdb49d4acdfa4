"""Ordinal and conditional parameters, forbidden combinations, and ranges of outputs."""

import numpy as np
import pytest
from helpers import ALGORITHM_1, covers, fingerprint
from studies import answer, cli, table

import spsainfer as si

SPACE = {
    "model": si.Categorical(["tree", "linear", "net"]),
    "depth": si.Integer(1, 12, when={"model": "tree"}),
    "rate": si.Real(1e-4, 1, log=True, when={"model": ["linear", "net"]}),
    "batch": si.Ordinal([8, 32, 48, 256]),
}
FORBIDDEN = [si.Forbidden({"model": "net", "batch": [8, 32]})]


def accuracy(model, depth, rate, batch):
    """It checks its arguments. Its best allowed value is 0.97, for a net with a batch of 48."""
    assert (depth is None, rate is None) == (model != "tree", model == "tree")
    assert batch in (8, 32, 48, 256) and not (model == "net" and batch < 48)
    if model == "tree":
        return 0.85 - 0.003 * (depth - 5) ** 2
    level = 0.8 if model == "linear" else 0.97 - 0.03 * np.log2(batch / 48)
    return level - 0.02 * (np.log10(rate) + 2.5) ** 2


def observe(seed, **params):
    return np.random.default_rng(seed).binomial(400, accuracy(**params)) / 400


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"budget": 60}, {"budget": 5000}, {"budget": 5000, "search": "global", "crn": True}],
    ids=str,
)
def test_only_allowed_points_are_asked_and_the_best_is_found(options):
    result = si.maximize(
        observe, SPACE, constraints=FORBIDDEN, output_range=(0, 1), rng=0, **options
    )
    assert result.params["batch"] == 48 and accuracy(**result.params) > 0.96
    assert result.reliable and covers(result.confidence_interval(0.999), 0.97)
    assert result.confidence_interval(1 - 1e-12).high <= 1 and "inactive" in str(result)
    assert all(accuracy(**each.params) for each in result.optima)


def test_such_a_space_is_saved_and_takes_earlier_rows_with_gaps(tmp_path):
    opt = si.Optimizer(SPACE, constraints=FORBIDDEN, maximize=True, budget=24, rng=0)
    rows = [{"model": "tree", "depth": 4, "batch": 8}, {"model": "net", "rate": 0.1, "batch": 48}]
    opt.add_observations(rows, [0.8, 0.9])
    opt.save(path := tmp_path / "run.json")
    ends = []
    for each in opt, si.Optimizer.load(path):
        while trials := each.ask_trials(8):
            for trial in trials:
                each.tell_trial(trial.id, observe(trial.seed, **trial.params))
        ends.append(fingerprint(each.result()))
    assert ends[0] == ends[1]
    with pytest.raises(ValueError, match="'depth' in xs must be given, as it is active"):
        opt.add_observations([{"model": "tree", "batch": 8}], [0.5])


def test_ordinal_values_need_not_be_numbers():
    sizes = ["tiny", "small", "medium", "large", "huge"]
    result = si.minimize(
        lambda size, rng: abs(sizes.index(size) - 3) + rng.normal(0, 0.1),
        {"size": si.Ordinal(sizes)},
        budget=30,
        rng=0,
    )
    assert result.params == {"size": "large"} and result.x == [3]


AB = si.Categorical(["a", "b"])


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ({"kind": AB, "u": si.Real(0, 1, when={"knid": "a"})}, {}, "did you mean 'kind'"),
        ({"k": AB, "u": si.Real(0, 1, when={"k": "c"})}, {}, "names the value 'c'"),
        ({"v": (0, 1), "u": si.Real(0, 1, when={"v": 0})}, {}, "neither a Categorical"),
        (
            {"j": si.Ordinal([1, 2], when={"k": 1}), "k": si.Ordinal([1, 2], when={"j": 1})},
            {},
            "make a circle",
        ),
        ({"k": AB}, {"constraints": [si.Forbidden({"k": ["a", "b"]})]}, "forbid them all"),
        ({"k": AB, "u": (0, 1)}, {"constraints": [si.Forbidden({"u": 0.5})]}, "cannot name 'u'"),
        (
            {"k": si.Categorical(["a", "b", "c"], start="b")},
            {"constraints": [si.Forbidden({"k": "b"})]},
            "is forbidden",
        ),
        ({"u": (0, 1)}, {"output_range": (1, 0)}, "low < high"),
        (
            {"n": si.Ordinal([1, 2]), "u": si.Real(0, 1, when={"n": 1})},
            ALGORITHM_1,
            "TwoPoint cannot honour",
        ),
    ],
)
def test_bad_spaces_are_named(space, options, message):
    with pytest.raises(ValueError, match=message):
        si.Optimizer(space, **options)


def test_an_observation_outside_its_range_changes_nothing():
    options = {"objective": "f", "output_range": {"f": (0, None), "g": (None, 1)}}
    (trial,) = (opt := si.Optimizer({"u": (0, 1)}, **options)).ask_trials(1)
    for told, message in [({"f": -1, "g": 0}, "is -1, outside"), ({"f": 1, "g": 2}, "'g' in")]:
        with pytest.raises(ValueError, match=message):
            opt.tell_trial(trial.id, told)
    opt.tell_trial(trial.id, {"f": 0, "g": 1})
    assert opt.nfev == 1 and opt.result().confidence_interval().low == 0


STUDY = """
goal = "maximize"
budget = 48
seed = 0
output_range = { low = 0, high = 1 }

[parameters]
model = { choices = ["tree", "linear", "net"] }
depth = { low = 1, high = 12, integer = true, when = { model = "tree" } }
rate = { low = 1e-4, high = 1, log = true, when = { model = ["linear", "net"] } }
batch = { values = [8, 32, 48, 256] }

[[forbidden]]
model = "net"
batch = [8, 32]
"""


def test_a_study_has_empty_cells_for_inactive_parameters_and_takes_corrections(tmp_path):
    (study := tmp_path / "study.toml").write_text(STUDY)
    (sheet := tmp_path / "old.csv").write_text("model,depth,batch,y\ntree,3,8,0.8\n")
    assert "1 added" in cli("add", study, sheet)
    sheet.write_text("model,depth,rate,batch,y\ntree,9,-,32,0.8\nlinear,n/a,0.1,256,0.75\n")
    assert "2 added" in cli("add", study, sheet)
    for _ in range(4):
        lines = ["id,depth,y"]
        for row in table(cli("ask", "-n", 12, study)):
            numbers = {
                key: float(row[key]) if row[key] else None for key in ("depth", "rate", "batch")
            }
            y = observe(int(row["seed"]), model=row["model"], **numbers)
            lines.append(f"{row['id']},{row['depth'] or '-'},{y}")
        sheet.write_text("\n".join([*lines[:-1], f"{row['id']},,1.5"]))
        assert "outside its output_range" in cli("tell", study, sheet, status=1)
        sheet.write_text("\n".join(lines))
        cli("tell", study, sheet)
    before = answer(study)
    assert before["params"]["depth"] is None and accuracy(**before["params"]) > 0.95
    sheet.write_text(f"id,y\n{row['id']},withdrawn\n")
    cli("tell", "--correct", study, sheet)
    after = answer(study)
    assert after["nfev"] == 47 and after["reliable"] and accuracy(**after["params"]) > 0.95
    assert after["x_interval"]["depth"] == [None, None]
