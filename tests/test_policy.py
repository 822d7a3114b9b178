"""Policies, on problems whose best campaign is known."""

from pathlib import Path

import numpy as np
import pytest
from known_gains import boxes, source_finding
from support import NORMAL, cli, python_study, step, succeeded, uniform

import hpcoed


def holds(entry, truth, slack=0.1):
    return entry["lower"] - slack <= truth <= entry["upper"] + slack


def test_it_takes_a_poor_experiment_now_for_a_better_one_later():
    run = hpcoed.run(boxes(campaigns=48) | {"figures": True})
    result, policy = run.steps["plan"], hpcoed.load(run.folder).policy("plan")
    assert result["first"] == policy.next([]) == {"d": 0}
    assert holds(result, 5.991) and holds(result["greedy"], 3.429) and holds(result["fixed"], 3.342)
    assert policy.next([{"d": 0, "y": 2.003}]) == {"d": 3}
    assert policy.next([{"d": 2, "y": 10.5}]) == {"d": 2}  # not as advised
    with pytest.warns(UserWarning, match="round 1: the model cannot explain"):
        assert policy.next([{"d": 0, "y": 7}])["d"] != 0

    Path("so_far.csv").write_text("d;y\n0;0,99\n")
    assert succeeded(cli("next", run.folder, "plan", "--data", "so_far.csv")).stdout == "d = 2\n"
    Path("so_far.csv").write_text("d,y\n0,1\n2,10\n2,10\n")
    done = cli("next", run.folder, "plan", "--data", "so_far.csv")
    assert done.returncode == 2 and "plans 2 rounds" in done.stderr


@pytest.mark.slow
def test_it_paces_its_budget():
    """The precision bought is d / 0.01, of another parameter in each of three places."""
    body = "return {'y': np.sqrt(d) * np.choose(place.astype(int), [a, b, c])}"
    design = {"d": {"low": 0, "high": 3}, "place": {"values": [0, 1, 2]}}
    plan = step("plan", "policy", rounds=3, cost="d", max_cost=3, campaigns=40)
    run = hpcoed.run(
        python_study(
            body, dict.fromkeys("abc", NORMAL), {"y": {"absolute": 0.3}}, plan, design=design
        )
    )
    result, campaigns = run.steps["plan"], run.table("plan", "campaigns")
    assert (
        holds(result, 1.5 * np.log(1 + 1 / 0.09), 0.2)
        and result["greedy"]["eig"] < result["eig"] - 1
    )
    assert np.bincount(campaigns["campaign"].astype(int), campaigns["d"]).max() <= 3 + 1e-6


@pytest.mark.slow
def test_it_travels_within_its_moves():
    """One end tells of a and the other of b, with nothing between."""
    body = "return {'y': a * (x < 0.1) + b * (x > 0.9)}"
    plan = step("plan", "policy", rounds=5, max_move={"x": 0.3}, campaigns=12)
    run = hpcoed.run(
        python_study(
            body,
            dict.fromkeys("ab", NORMAL),
            {"y": {"absolute": 0.2}},
            plan,
            design={"x": {"low": 0, "high": 1}},
        )
    )
    result, x = run.steps["plan"], run.table("plan", "campaigns")["x"].reshape(-1, 5)
    assert np.abs(np.diff(x)).max() <= 0.3 + 1e-6 and (np.ptp(x, axis=1) > 0.8).all()
    assert result["eig"] > result["greedy"]["eig"] + 0.5


@pytest.mark.slow
def test_a_callable_on_a_surrogate_after_data():
    fit = step(
        "fit", "infer", using="pc", synthetic={"at": {"d": 0.1}, "truth": {"a": 0.5}}, samples=2000
    )
    plan = step("plan", "policy", using="pc", prior="fit", rounds=2, campaigns=16)
    study = python_study(
        "pass",
        {"a": uniform(-9, 9)},
        {"y": {"absolute": 0.1}},
        step("pc", "surrogate", max_evaluations=50),
        fit,
        plan,
    )
    study["model"]["function"] = lambda a, d: {"y": a * d}
    run = hpcoed.run(study)
    assert holds(run.steps["plan"], 0.5 * np.log(1 + 2 / 0.01))
    assert hpcoed.load(run.folder).policy("plan").next([{"d": 0.5, "y": 0.2}])["d"] > 0.9


@pytest.mark.slow
def test_adapting_pays_in_finding_a_source():
    result = hpcoed.run(source_finding(rounds=8, campaigns=16)).steps["plan"]
    assert result["eig"] >= result["greedy"]["eig"] and result["lower"] > result["fixed"]["upper"]
