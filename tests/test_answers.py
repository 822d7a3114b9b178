"""Answers found on a surrogate hold on the full model. The right values come from quadrature."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_gains import POOR_SURROGATES
from support import NORMAL, python_study, step, uniform, write_points

import hpcoed
from hpcoed.numerics.chaos.regression import regress
from hpcoed.numerics.mcmc.predictive import predictive
from hpcoed.numerics.mcmc.weights import resampled
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Axis

ONE = {"one": [{"d": 1.0}]}
UNIT = {"low": 0, "high": 1}


def holds(entry, truth):
    return entry["lower"] - 1e-3 <= truth <= entry["upper"] + 1e-3


@pytest.mark.slow
def test_a_feature_in_a_corner_is_found():
    study = python_study(
        "return {'y': a * (0.2 + 0.3*x - 0.1*z - 0.05*w + 20 * np.maximum(x + z + w - 2.7, 0))}",
        {"a": {"kind": "normal", "mean": 1, "sd": 0.3}},
        {"y": {"absolute": 0.1}},
        step("pc", "surrogate"),
        step("best", "optimize", using="pc", members=4),
        design=dict.fromkeys("xzw", UNIT),
        seed=2,
    )
    result = hpcoed.run(study).steps["best"]
    assert result["best"]["design"] == [{"x": 1, "z": 1, "w": 1}] and result["settled"]
    assert holds(result["best"]["on_model"], 0.5 * math.log1p((6.35 * 3) ** 2))


@pytest.mark.parametrize("nuisance", [False, True])
@pytest.mark.slow
def test_a_coarse_model_answers_for_the_full_one(nuisance):
    study = python_study(
        "return {'y': 2 * a * d + 0.3 * b}",
        {"a": NORMAL, "b": NORMAL},
        {"y": {"absolute": 0.5}},
        step("pc", "surrogate", model={"function": "coarse.py:f"}),
        step("gain", "scan", using="pc", designs=ONE | {"half": [{"d": 0.5}]}),
        step("trusting", "scan", using="pc", designs=ONE, verify=False),
    )
    study["parameters"]["b"]["nuisance"] = nuisance
    Path("coarse.py").write_text("def f(a, b, d):\n    return {'y': a * d * (2.5 - 2 * d) + b}\n")
    run = hpcoed.run(study)
    assert "on_model" not in run.steps["trusting"]["best"]
    assert run.steps["gain"]["best"]["label"] == "one"
    for entry, d in zip(run.steps["gain"]["designs"], (1, 0.5), strict=True):
        ratio = 4 * d * d / 0.34 if nuisance else (4 * d * d + 0.09) / 0.25
        found = entry["on_model"]
        assert holds(found, 0.5 * math.log1p(ratio)) and found["upper"] - found["lower"] < 0.06


def test_few_solves_widen_the_interval():
    study = python_study(
        "return {'y': 1.0 * (a > 0.3) * d}",
        {"a": uniform()},
        {"y": {"absolute": 0.05}},
        step("pc", "surrogate"),
        step("gain", "scan", using="pc", designs=ONE),
        model={"max_solves": 60},
    )
    run = hpcoed.run(study)
    assert run.summary["run"]["solves"] <= 60
    assert holds(run.steps["gain"]["best"]["on_model"], -0.3 * math.log(0.3) - 0.7 * math.log(0.7))
    assert any("known only to lie" in text for text in run.steps["gain"]["warnings"])


@pytest.mark.slow
def test_chains_are_carried_to_the_full_model():
    x = np.linspace(0.55, 1, 8)
    write_points("data.csv", {"x": x, "y": 1.5 * (x - 0.47)})
    study = python_study(
        "return {'y': slope * np.maximum(x - onset, 0)}",
        {"slope": uniform(0.5, 2), "onset": uniform()},
        {"y": {"absolute": 0.002}},
        step("pc", "surrogate", max_evaluations=400),
        step("fit", "infer", using="pc", data="data.csv", samples=4000),
        design={"x": UNIT},
    )
    result = hpcoed.run(study).steps["fit"]
    sd = 0.002 / math.sqrt(((x - x.mean()) ** 2).sum())
    slope = result["posterior"]["slope"]
    assert abs(slope["mean"] - 1.5) < 0.1 * sd and slope["sd"] == pytest.approx(sd, rel=0.1)
    assert result["off_by"] < 0.1


@pytest.mark.slow
def test_skipping_cuts_the_prior_of_a_surrogate():
    write_points("data.csv", {"d": [1.0], "y": [0.6]})
    study = python_study(
        "return {'y': np.where(a > 0.6, np.nan, a * d)}",
        {"a": uniform()},
        {"y": {"absolute": 0.1}},
        step("pc", "surrogate", max_evaluations=300),
        step("fit", "infer", using="pc", data="data.csv", samples=2500),
        model={"on_failure": "skip"},
    )
    steps = hpcoed.run(study).steps
    found = steps["fit"]["posterior"]["a"]
    assert found["mean"] == pytest.approx(0.6 - 0.1 * math.sqrt(2 / math.pi), abs=0.008)
    assert steps["pc"]["prior_cut"] == pytest.approx(0.4, abs=0.04)


@pytest.mark.parametrize("estimator", [{"tolerance": 0.04}, {"n_out": 1500, "n_in": 60}])
def test_skipping_cuts_the_prior_of_a_nuisance(estimator):
    study = python_study(
        "return {'y': np.where(b < 0, np.nan, a * d + b)}",
        {"a": NORMAL, "b": uniform(-1, 1)},
        {"y": {"absolute": 0.2}},
        step("gain", "scan", designs=ONE, estimator=estimator),
        model={"on_failure": "skip", "retries": 0},
    )
    study["parameters"]["b"]["nuisance"] = True
    result = hpcoed.run(study).steps["gain"]
    assert holds(result["best"], 1.116) and result["prior_cut"] == pytest.approx(0.5, abs=0.15)


def test_the_model_is_asked_only_where_the_prior_has_mass():
    study = python_study(
        "assert np.abs(np.log(k)).max() < 3 * 8\nreturn {'y': k * d}",
        {"k": {"kind": "lognormal", "mu": 0, "sigma": 3}},
        {"y": {"absolute": 1.0}},
        step("gain", "scan", designs=ONE, estimator={"tolerance": 0.02}),
    )
    assert holds(hpcoed.run(study).steps["gain"]["best"], 1.949)


def test_data_may_still_pull_a_posterior_far_into_a_tail():
    write_points("data.csv", {"d": [1.0], "y": [12.0]})
    fit = step("fit", "infer", data="data.csv", samples=1000)
    study = python_study("return {'y': a * d}", {"a": NORMAL}, {"y": {"absolute": 0.1}}, fit)
    assert hpcoed.run(study).steps["fit"]["posterior"]["a"]["mean"] == pytest.approx(
        12 / 1.01, abs=0.03
    )


def test_a_constant_has_no_sobol_indices():
    study = python_study(
        "return {'y': np.sin(3 * a) * np.exp(d), 'flat': np.full_like(a, 293.15)}",
        {"a": uniform()},
        {"y": None, "flat": None},
        step("pc", "surrogate"),
    )
    assert hpcoed.run(study).surrogate("pc").sobol(total=True)["flat"] == {"a": 0, "d": 0}


@pytest.mark.parametrize(
    "constraints",
    [["x + y + z == 1"], ["x + y + z <= 1", "x + y + z >= 1"], ["0.999 <= x + y + z <= 1"]],
)
def test_a_search_in_a_thin_set(constraints):
    study = python_study(
        "return {'u': a * x + b * y * z}",
        {"a": NORMAL, "b": NORMAL},
        {"u": {"absolute": 0.1}},
        step("best", "optimize", experiments=2, members=3, constraints=constraints),
        design=dict.fromkeys("xyz", UNIT),
    )
    best = hpcoed.run(study).steps["best"]["best"]
    assert best["eig"] == pytest.approx(0.5 * math.log(101 * 7.25), abs=0.02)
    assert all(0.999 - 1e-8 <= sum(row.values()) <= 1 + 1e-8 for row in best["design"])


def test_residuals_are_judged_as_a_whole():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 8)
    noise = Gaussian(np.zeros(8), np.ones(8), np.zeros(8, bool), np.zeros(8))

    def warned(size):
        data = size * rng.standard_normal(8)
        slopes = x @ data / (x @ x) + rng.standard_normal((64, 1)) / math.sqrt(x @ x)
        return predictive(noise, data, slopes * x).unfit.any()

    assert np.mean([warned(2) for _ in range(200)]) > 0.4
    assert np.mean([warned(1) for _ in range(200)]) < 0.02


@given(st.integers(0, 99), st.integers(1, 3))
def test_a_regression_finds_a_polynomial(seed, size):
    xi, fresh = np.random.default_rng(seed).uniform(-1, 1, (2, 40, size))
    fit = regress([Axis()] * size, xi, (1 + xi[:, :1] * xi[:, -1:]), most_terms=60)
    assert np.allclose(fit.expansion(fresh), 1 + fresh[:, :1] * fresh[:, -1:], atol=5e-3)


def test_resampling_moves_a_mean_by_its_weights():
    chains = np.random.default_rng(0).standard_normal((4, 20_000, 1))
    assert resampled(chains, 0.5 * chains[..., 0]).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("name", ["a step", "a spike"])
def test_a_cheap_model_gets_a_narrow_interval_where_no_polynomial_will_do(name):
    study, truth = POOR_SURROGATES[name]()
    found = hpcoed.run(study).steps["gain"]["best"]["on_model"]
    assert truth - 0.06 < found["lower"] < truth < found["upper"] < truth + 0.06
