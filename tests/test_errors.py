"""Each kind of noise, in the gain and in a posterior, against quadrature and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from known_gains import NOISES, SETTINGS, THETA, entropy, line, squared_exponential
from numpy.testing import assert_allclose
from scipy import stats
from support import NORMAL, python_study, step, uniform, write_points

import hpcoed

FIT = step("fit", "infer", data="data.csv", samples=2500)


def holds(entry, truth, slack=0.01):
    return entry["lower"] - slack <= truth <= entry["upper"] + slack


@pytest.mark.parametrize("name", NOISES)
def test_the_gain_is_the_known_one(name):
    study, truth = NOISES[name]()
    study["steps"][0]["estimator"] = {"tolerance": 0.03}
    result = hpcoed.run(study).steps["gain"]
    assert holds(result["best"], truth) and not result["warnings"]


READINGS = {
    "poisson": (
        {"counts": "poisson"},
        {},
        "3\n7\n<2",
        lambda m: stats.poisson.pmf([[3], [7]], 9 * m).prod(0) * stats.poisson.cdf(1, 9 * m),
        9,
    ),
    "binomial": (
        {"counts": "binomial", "trials": 20},
        {},
        "3\n0",
        lambda m: stats.binom.pmf([[3], [0]], 20, m).prod(0),
        1,
    ),
    "heavy": (
        {"absolute": 0.1, "dof": 2},
        {},
        "0.3\n0.4\n0.9",
        lambda m: stats.t.pdf([[0.3], [0.4], [0.9]], 2, m, 0.1).prod(0),
        1,
    ),
    "beyond": (
        {"log": 0.3},
        {"readable": {"high": 0.6}},
        "0.5\n>0.6\n0.9",
        lambda m: (
            stats.norm.pdf(np.log(0.5 / m) / 0.3) * stats.norm.cdf(np.log(m / 0.6) / 0.3) ** 2
        ),
        1,
    ),
    "stated": (
        {"absolute": 0.05},
        {},
        "0.3 ± 0.2\n0.5",
        lambda m: stats.norm.pdf(0.3, m, np.hypot(0.05, 0.2)) * stats.norm.pdf(0.5, m, 0.05),
        1,
    ),
}


@pytest.mark.parametrize("name", READINGS)
def test_the_posterior_is_the_known_one(name):
    noise, more, rows, likelihood, scale = READINGS[name]
    Path("data.csv").write_text("d,y\n" + "".join(f"0.5,{row}\n" for row in rows.split("\n")))
    study = python_study(
        f"return {{'y': {scale} * theta}}",
        {"theta": uniform()},
        {"y": noise},
        FIT | {"samples": 1200},
    )
    study["observables"]["y"] |= more
    found, weights = hpcoed.run(study).steps["fit"]["posterior"]["theta"], likelihood(THETA)
    mean = np.average(THETA, weights=weights)
    sd = np.average((THETA - mean) ** 2, weights=weights) ** 0.5
    assert found["mean"] == pytest.approx(mean, abs=0.12 * sd) and found["sd"] == pytest.approx(
        sd, rel=0.1
    )


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("-1", "whole number"), ("2.5", "whole number"), ("21", "more than its trials")],
)
def test_data_that_contradict_their_noise_are_refused(cell, cause):
    Path("data.csv").write_text(f"d,y\n0.5,3\n0.5,{cell}\n")
    study = python_study(
        "return {'y': theta}",
        {"theta": uniform()},
        {"y": {"counts": "binomial", "trials": 20}},
        FIT,
    )
    with pytest.raises(hpcoed.InputError, match=f"data.csv, line 3: 'y' .*{cause}"):
        hpcoed.run(study)


@pytest.mark.slow
def test_an_unknown_noise_is_inferred_and_reaches_only_a_model_that_asks():
    y = np.random.default_rng(0).normal(0.3, 0.2, 12)
    write_points("data.csv", {"d": 0.5, "y": y})
    study = python_study(
        "return {'y': a + 0 * d}",
        {"a": NORMAL},
        {"y": {"absolute": "sigma"}},
        FIT | {"samples": 1500},
    )
    study["parameters"]["sigma"] = {"prior": uniform(0.01, 1)}
    sigma = 0.01 + 0.99 * THETA[::5]
    weights = [stats.multivariate_normal(0 * y, 1 + s * s * np.eye(12)).pdf(y) for s in sigma]
    found = hpcoed.run(study).steps["fit"]["posterior"]["sigma"]
    assert found["mean"] == pytest.approx(
        np.average(sigma, weights=weights), abs=0.15 * found["sd"]
    )


@pytest.mark.slow
def test_a_shared_error_is_common_to_one_file():
    y = np.array([0.5, 0.7, 0.1, 0.9])
    write_points("a.csv", {"d": SETTINGS[:2], "y": y[:2]})
    write_points("b.csv", {"d": SETTINGS[2:], "y": y[2:]})
    found = hpcoed.run(line({"shared": 0.3}, 0, FIT | {"data": "?.csv"})[0]).table(
        "fit", "covariance"
    )
    matrix = np.column_stack([np.ones(4), SETTINGS])
    errors = 0.01 * np.eye(4) + 0.09 * np.kron(np.eye(2), np.ones((2, 2)))
    assert_allclose(
        [found["a"], found["b"]],
        np.linalg.inv(np.eye(2) + matrix.T @ np.linalg.solve(errors, matrix)),
        rtol=0.2,
        atol=0.004,
    )


@pytest.mark.slow
def test_what_data_said_of_a_discrepancy_is_carried_on():
    y, later = np.array([0.5, 0.7, 0.6, 1.1]), np.array([0.2, 0.6])
    write_points("data.csv", {"d": SETTINGS, "y": y})
    scan = step("gain", "scan", prior="fit", designs={"it": [{"d": d} for d in later.tolist()]})
    steps = hpcoed.run(
        line({}, 0, FIT, scan, discrepancy={"sd": 0.3, "length": {"d": 0.25}})[0]
    ).steps

    def posterior(settings):
        matrix = np.column_stack([np.ones(len(settings)), settings])
        weighted = np.linalg.solve(
            0.01 * np.eye(len(settings)) + squared_exponential(settings, 0.3, 0.25), matrix
        )
        covariance = np.linalg.inv(np.eye(2) + matrix.T @ weighted)
        return covariance, covariance @ weighted.T

    before, gain = posterior(SETTINGS)
    for k, found in enumerate(steps["fit"]["posterior"].values()):
        assert found["mean"] == pytest.approx((gain @ y)[k], abs=0.1 * found["sd"])
        assert found["sd"] == pytest.approx(before[k, k] ** 0.5, rel=0.08)
    assert holds(
        steps["gain"]["best"],
        entropy(before) - entropy(posterior(np.append(SETTINGS, later))[0]),
        0.005,
    )


@pytest.mark.parametrize(
    "name",
    ["Poisson counts", "a readable range", "unknown noise", "Student's t and a shared error"],
)
@pytest.mark.slow
def test_every_step_takes_it(name):
    study = NOISES[name]()[0]
    truth = dict.fromkeys(study["parameters"], 0.4)
    study["steps"] = [
        step("pc", "surrogate", max_evaluations=30),
        step("best", "optimize", using="pc", members=1, budget=300, rescore={"tolerance": 0.1}),
        step(
            "fit",
            "infer",
            using="pc",
            synthetic={"at": [{"d": 0.5}] * 6, "truth": truth},
            samples=300,
            chains=2,
        ),
        step(
            "next",
            "scan",
            using="pc",
            prior="fit",
            designs={"it": "best"},
            estimator={"tolerance": 0.1},
        ),
    ]
    steps = hpcoed.run(study).steps
    found = steps["fit"]["posterior"]["theta"]
    assert abs(found["mean"] - 0.4) < 4 * found["sd"]
    assert 0 < steps["next"]["best"]["eig"] < steps["best"]["best"]["eig"] / 2


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"kind": "beta", "a": 2, "b": 5, "low": 1, "high": 3}, stats.beta(2, 5, 1, 2)),
        ({"kind": "gamma", "shape": 1.5, "scale": 2}, stats.gamma(1.5, scale=2)),
        ({"kind": "triangular", "low": -1, "mode": 0, "high": 3}, stats.triang(0.25, -1, 4)),
    ],
)
def test_a_prior_has_scipys_moments(prior, law):
    study = python_study(
        "return {'y': a + 0 * d}",
        {"a": prior},
        {"y": {"absolute": 1}},
        step("pc", "surrogate", max_evaluations=300),
    )
    surrogate = hpcoed.run(study).surrogate("pc")
    assert_allclose([surrogate.mean()["y"], surrogate.variance()["y"]], law.stats(), rtol=0.01)
    assert surrogate(a=law.ppf(0.8), d=0)["y"] == pytest.approx(law.ppf(0.8), rel=0.01)
