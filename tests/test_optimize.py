"""Each optimum here is known from the algebra of a linear Gaussian model, or from the reference."""

import numpy as np
import pytest
from support import NORMAL, python_study, shipped, step

import hpcoed

BOX = {"low": 0, "high": 1}


def search(body, noise=None, design=None, priors=None, prices=(), **keys):
    keys = {"members": 3} | keys
    noise = noise or {"y": {"absolute": 1}}
    study = python_study(
        f"return {body}",
        priors or {"a": NORMAL},
        noise,
        step("o", "optimize", **keys),
        design=design,
    )
    for name, price in prices:
        study["observables"][name]["cost"] = price
    return hpcoed.run(study, "out").steps["o"]


def settings(entry):
    return [value for experiment in entry["design"] for value in experiment.values()]


@pytest.mark.parametrize("method", ["gradient", "spsa", "nelder-mead"])
def test_every_method_finds_the_algebraic_pair(method):
    keys = {} if method == "gradient" else {"estimator": {"n_out": 50, "n_in": 1000, "reuse": True}}
    study = shipped(
        "algebraic", step("o", "optimize", method=method, experiments=2, members=8, **keys)
    )
    result = hpcoed.run(study, "out").steps["o"]
    gains = [member["eig"] for member in result["members"]]
    assert gains == sorted(gains, reverse=True) and len(gains) == 8 and result["samples"] <= 10_000
    assert result["best"]["eig"] == pytest.approx(3.7373, abs=0.03)
    assert result["best"]["design"] == result["members"][0]["design"]
    assert result["best"]["eig"] != gains[0], "the winner is scored on fresh samples"


def test_equal_optima_are_merged_and_distinct_ones_listed():
    result = hpcoed.run(shipped("algebraic", step("o", "optimize", members=8)), "out").steps["o"]
    assert [settings(entry)[0] for entry in result["optima"]] == pytest.approx([1, 0.2], abs=0.01)
    assert result["optima"][0]["members"] == 8 and not result["tied"]


def test_mirror_images_are_tied():
    result = search("{'y': a * (2 * d - 1)}", members=4)
    assert sorted(settings(result["best"]) + settings(result["tied"][0])) == [0, 1]


@pytest.mark.slow
def test_the_flagship_finds_the_best_known_pair():
    run = hpcoed.run(shipped("h2_o2"), "out")
    assert run.steps["pair"]["best"]["on_model"]["eig"] == pytest.approx(3.145, abs=0.02)
    assert np.mean([m["eig"] > 3.141 - 0.05 for m in run.steps["pair"]["members"]]) >= 0.9
    assert run.steps["map"]["best"]["design"] == [{"T0": 970, "phi": 0.5}]
    assert not any(result["warnings"] for result in run.steps.values())


def test_a_gain_beyond_any_prior_sample_is_still_optimised():
    result = search("{'y': 1e6 * a * (1 + 8 * d * (0.6 - d) / 4)}", members=2)
    assert settings(result["best"]) == pytest.approx([0.3], abs=0.03)
    assert result["best"]["eig"] == pytest.approx(np.log(1.18e6), abs=0.02)


def test_a_nuisance_moves_the_optimum():
    """b swamps the signal of a except at d = 0.25."""
    study = python_study(
        "return {'y': 3 * a + 20 * b * (d - 0.25)}",
        {"a": NORMAL, "b": NORMAL},
        {"y": {"absolute": 1}},
        step("o", "optimize", members=2),
    )
    study["parameters"]["b"]["nuisance"] = True
    assert settings(hpcoed.run(study, "out").steps["o"]["best"]) == pytest.approx([0.25], abs=0.02)


def test_constraints():
    result = search(
        "{'y': 9 * a * u * v}", design={"u": BOX, "v": BOX}, constraints=["u + 2 * v <= 1"]
    )
    u, v = settings(result["best"])
    assert (u, v) == pytest.approx((0.5, 0.25), abs=0.02) and u + 2 * v <= 1 + 1e-8


def test_a_cost_budget():
    """Information adds as Σ d, and the cost as Σ (1 + d²): share the budget equally."""
    result = search(
        "{'y': 3 * a * np.sqrt(d)}",
        design={"d": {"low": 0.01, "high": 1}},
        experiments=2,
        cost="1 + d**2",
        max_cost=2.5,
    )
    assert settings(result["best"]) == pytest.approx([0.5, 0.5], abs=0.05)
    assert result["best"]["cost"] <= 2.5 + 1e-7


def test_a_cost_penalty():
    """½ ln(1 + 100 d²) − 2 d is largest where 100 d = 2 + 200 d²."""
    result = search("{'y': 10 * a * d}", cost="d", penalty=2)
    assert settings(result["best"]) == pytest.approx([(100 + 8400**0.5) / 400], abs=0.02)


def test_a_list_of_allowed_settings():
    design = {"u": {"values": [0.1, 0.45, 0.7, 0.9]}, "v": BOX}
    result = search("{'y': 40 * a * u * (1 - u) * v * (1 - v)}", design=design)
    assert settings(result["best"])[0] == 0.45
    assert settings(result["best"])[1] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("recorded", [pytest.param(False, marks=pytest.mark.slow), True])
def test_conditions_that_can_only_be_set_to_a_tolerance(recorded):
    """The taller peak is too narrow to hit."""
    body = "{'y': a * (9 * np.exp(-((d - 0.2) / 0.02) ** 2) + 4 * np.exp(-((d - 0.7) / 0.3) ** 2))}"
    design = {"d": BOX | {"tolerance": 0.1, "recorded": recorded}}
    result = search(body, design=design, members=2, rescore={"tolerance": 0.02})
    assert settings(result["best"]) == pytest.approx([0.7], abs=0.05)
    if recorded:
        slope = 4 * np.exp(-((np.linspace(-0.1, 0.1, 2001) / 0.3) ** 2))
        assert result["best"]["eig"] == pytest.approx(0.5 * np.log1p(slope**2).mean(), abs=0.025)


def test_choosing_the_best_observables():
    """The two strongest repeat each other; the best pair takes one of them, and z."""
    body = "{'w': 0.1 * b + 0 * d, 'x': 5 * a, 'y': 4 * a, 'z': 2 * b}"
    noise = {name: {"absolute": 1} for name in "wxyz"}
    keys = {"noise": noise, "priors": {"a": NORMAL, "b": NORMAL}, "choose": 2}
    best = search(body, **keys)["best"]
    assert best["observables"] == ["x", "z"]
    assert best["eig"] == pytest.approx(0.5 * np.log(26 * 5), abs=0.015)
    assert search(body, prices=[("x", 10), ("y", 1)], max_cost=5, **keys)["best"][
        "observables"
    ] == ["y", "z"]


def test_the_gain_against_the_number_of_experiments():
    result = search("{'y': 2 * a * d}", experiments=[1, 2, 3, 4], cost=1, penalty=0.24, members=2)
    expected = [0.5 * np.log(1 + 4 * n) for n in (1, 2, 3, 4)]
    assert [entry["eig"] for entry in result["curve"]] == pytest.approx(expected, abs=0.015)
    assert settings(result["best"]) == [1, 1]
    assert result["sd_ratio"]["a"] == pytest.approx(1 / 3, abs=0.02)
