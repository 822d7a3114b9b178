"""Rival models, against the closed forms of linear Gaussian ones."""

from pathlib import Path

import numpy as np
import pytest
from known_gains import linear_rivals, rivals_gains
from scipy import stats
from support import shipped, step, write_points

import hpcoed

BOTH = [{"d": 0}, {"d": 1}]
ODDS = [1 / 3, 2 / 3]


def scans(**keys):
    return [
        step(
            f"on {goal}",
            "scan",
            goal=goal,
            designs={"it": BOTH},
            estimator={"tolerance": 0.02},
            **keys,
        )
        for goal in ("model", "parameters", "both")
    ]


def assert_gains(steps, laws, odds):
    for goal, truth in rivals_gains(laws, odds).items():
        best = steps[f"on {goal}"]["best"].get("on_model", steps[f"on {goal}"]["best"])
        assert (
            best["lower"] - 0.005 <= truth <= best["upper"] + 0.005
            and best["upper"] - best["lower"] < 0.25
        ), goal


@pytest.mark.parametrize("sizes", [(1, 2), pytest.param((10, 4), marks=pytest.mark.slow)])
def test_gains_evidences_and_what_follows_them(sizes):
    y = np.array([0.4, 0.3])
    write_points("data.csv", {"d": [0, 1], "y": y})
    study, laws = linear_rivals(
        sizes, step("fit", "infer", data="data.csv", samples=200 * sum(sizes) + 1000), *scans()
    )
    steps = hpcoed.run(study | {"figures": sizes == (1, 2)}).steps
    assert_gains(steps, laws, ODDS)
    now = np.array([p * law.pdf(y) for p, law in zip(ODDS, laws, strict=True)])
    for law, chance, found in zip(
        laws, now / now.sum(), steps["fit"]["rivals"].values(), strict=True
    ):
        assert abs(found["log_evidence"] - law.logpdf(y)) < 3.5 * found["se"] < 0.15
        assert found["probability"] == pytest.approx(chance, abs=0.02)

    after = []
    for law in laws:
        signal = law.cov - 0.09 * np.eye(2)
        pull = signal @ np.linalg.inv(law.cov)
        after.append(
            stats.multivariate_normal(law.mean + pull @ (y - law.mean), law.cov - pull @ signal)
        )
    study["steps"][1:] = scans(prior="fit")
    assert_gains(hpcoed.run(study).steps, after, now / now.sum())


def test_surrogates_and_a_search():
    study, laws = linear_rivals(
        (1, 2),
        step("pc", "surrogate", at=BOTH, max_evaluations=60),
        *scans(using="pc"),
        step("best", "optimize", goal="model", members=2),
    )
    steps = hpcoed.run(study).steps
    assert_gains(steps, laws, ODDS)
    assert steps["best"]["best"]["design"][0]["d"] > 0.95


def test_it_says_when_none_fits():
    write_points("data.csv", {"d": [0, 0, 0], "y": [2, -2, 0]})
    study = linear_rivals((1, 1), step("fit", "infer", data="data.csv", samples=300))[0]
    assert "None of the rivals fits" in hpcoed.run(study).steps["fit"]["warnings"][0]


def test_rivals_with_nothing_uncertain():
    write_points("data.csv", {"d": [1], "y": [0.2]})
    study = linear_rivals(
        (1, 1),
        step("fit", "infer", data="data.csv"),
        step("best", "optimize", goal="model", members=2),
    )[0]
    Path("model.py").write_text("f0 = lambda d: {'y': 0 * d}\nf1 = lambda d: {'y': d}")
    for table in (study, *study["rivals"].values()):
        table["parameters"] = {}
    steps = hpcoed.run(study).steps
    assert steps["fit"]["rivals"]["m1"]["log_evidence"] == pytest.approx(
        stats.norm.logpdf(0.2, 1, 0.3)
    )
    assert steps["best"]["best"]["design"] == [{"d": 1}]


def test_rivals_must_predict_the_same_observables():
    study = linear_rivals((1, 1), *scans())[0]
    head, _, tail = Path("model.py").read_text().rpartition("'y'")
    Path("model.py").write_text(f"{head}'z'{tail}")
    with pytest.raises(hpcoed.InputError, match="rivals.m1: its output lacks 'y'"):
        hpcoed.run(study)


@pytest.mark.slow
def test_the_shipped_study_tells_two_mechanisms_apart():
    study = shipped("rivals")
    study["steps"].append(
        step("hot", "scan", goal="model", designs={"it": {"T0": 1400, "P": 1, "phi": 1}})
    )
    steps = hpcoed.run(study).steps
    assert steps["hot"]["best"]["upper"] < steps["which"]["best"]["lower"] < np.log(2)
