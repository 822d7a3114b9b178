from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    H2_BOX,
    NORMAL,
    python_study,
    random_points,
    shipped,
    step,
    uniform,
    write_points,
)

import hpcoed
from hpcoed.numerics.chaos import rules
from hpcoed.numerics.chaos.grid import add_compensated
from hpcoed.numerics.priors import Axis

Y = {"y": {"absolute": 1}}


def build(body, priors, design=None, fit="linear", tables=None, **keys):
    study = python_study(
        body, priors, Y, step("pc", "surrogate", **keys), design=design or {}, **tables or {}
    )
    study["observables"]["y"]["fit"] = fit
    run = hpcoed.run(study, "out")
    return run, run.steps["pc"], run.surrogate("pc")


@pytest.mark.parametrize("level", range(8))
def test_clenshaw_curtis_weights_integrate_monomials(level):
    weights = rules.weights(Axis(), level)
    x, powers = rules.points(Axis())[: len(weights)], np.arange(len(weights) + 1)
    assert_allclose(weights @ x[:, None] ** powers, (powers % 2 == 0) / (powers + 1), atol=1e-14)


def test_sums_are_compensated():
    total, lost = np.zeros((2, 1))
    for amount in (1e16, 1, 1, -1e16):
        add_compensated(total, lost, slice(None), np.array([amount], float))
    assert total + lost == 2


@pytest.mark.parametrize("method", ["pseudospectral", "quadrature"])
def test_ishigami_has_its_known_moments_and_sobol_indices(method):
    keys = {"order": 14, "indicator": "2-norm"} if method == "quadrature" else {}
    run, result, surrogate = build(
        "return {'y': np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)}",
        dict.fromkeys("abc", uniform(-np.pi, np.pi)),
        method=method,
        max_evaluations=60_000,
        **keys,
    )
    assert surrogate.mean()["y"] == pytest.approx(3.5, rel=1e-5)
    assert surrogate.variance()["y"] == pytest.approx(13.8446, rel=1e-4)
    assert_allclose(list(surrogate.sobol()["y"].values()), [0.3139, 0.4424, 0], atol=1e-4)
    assert_allclose(
        list(surrogate.sobol(total=True)["y"].values()), [0.5576, 0.4424, 0.2437], atol=1e-4
    )
    points = np.column_stack(list(run.table("pc", "points").values()))
    assert len(np.unique(points, axis=0)) == len(points) <= result["evaluations"] <= 60_000


def test_a_model_linear_in_correlated_normals_is_exact_from_a_handful_of_solves():
    priors = {"a": NORMAL | {"mean": 3, "sd": 2}, "b": NORMAL, "c": NORMAL | {"low": 0.5}}
    tables = {"correlations": {"parameters": [["a", "b", 0.6]]}}
    body = "open('calls', 'a').write('.' * len(a))\nreturn {'y': 2 * a - 3 * b + c}"
    _, result, surrogate = build(body, priors, tables=tables)
    assert Path("calls").stat().st_size <= 7 + 21 + 100 + 5, "the grid, guides, check and trial"
    truncated = stats.truncnorm(0.5, np.inf)
    assert result["evaluations"] == 7 and result["error"]["y"] < 1e-11
    assert surrogate.mean()["y"] == pytest.approx(6 + truncated.mean())
    assert surrogate.variance()["y"] == pytest.approx(16 + 9 - 12 * 2 * 0.6 + truncated.var())
    assert_allclose(list(surrogate.gradient(a=1, b=0, c=1)["y"].values()), [2, -3, 1])


def test_a_feature_that_the_first_grid_cannot_see_is_not_called_exact():
    steps = [step(f"s{n}", "surrogate", max_evaluations=2000) for n in range(8)]
    body = "return {'y': 1 + np.maximum(0, a + d - 1.7)}"
    run = hpcoed.run(python_study(body, {"a": uniform()}, {"y": {"absolute": 1}}, *steps), "out")
    for name in run.steps:
        assert run.surrogate(name)(a=0.95, d=0.95)["y"] == pytest.approx(1.2, abs=0.01)


def test_logarithmic_priors_and_fits():
    priors = {
        "a": {"kind": "lognormal", "mu": 1, "sigma": 0.3},
        "b": uniform(1, 100) | {"kind": "loguniform"},
    }
    _, result, surrogate = build("return {'y': a**2 / b}", priors, fit="log")
    assert result["evaluations"] == 5
    mean = np.exp(2 + 2 * 0.3**2) * 0.99 / np.log(100)
    assert surrogate.mean()["y"] == pytest.approx(mean, rel=1e-3)
    assert surrogate.gradient(a=[2.0], b=[4.0])["y"]["b"] == pytest.approx([-0.25])
    with pytest.raises(hpcoed.InputError, match="b = 200 is outside"):
        surrogate(a=1, b=200)


def test_adaptation_finds_the_few_of_thirty_that_matter():
    priors = {f"p{k}": uniform(-1, 1) for k in range(30)}
    body = f"return {{'y': np.exp(p3 + 0.7 * p17 * p25) + 1e-4 * ({'+'.join(priors)})}}"
    _, result, surrogate = build(body, priors, max_evaluations=3000)
    total = surrogate.sobol(total=True)["y"]
    assert result["error"]["y"] < 1e-3
    assert {name for name in total if total[name] > 1e-4} == {"p3", "p17", "p25"}


@pytest.mark.parametrize("body", ["0 * a", "a * d", "a * b * d + np.abs(c - 0.3) / 1000"])
def test_outputs_that_vanish_at_the_centre_or_change_sign(body):
    priors, design = dict.fromkeys("abc", uniform(-1, 1)), {"d": {"low": -1, "high": 1}}
    _, result, _ = build(f"return {{'y': {body}}}", priors, design, max_evaluations=1500)
    assert result["error"]["y"] < 1e-3 and not result["warnings"]


@pytest.mark.parametrize("budget", [1, 2, 6, 57])
def test_the_budget_is_never_exceeded_and_a_poor_fit_warns(budget):
    _, result, _ = build(
        "return {'y': np.sin(9 * a * b)}", {"a": NORMAL, "b": uniform()}, max_evaluations=budget
    )
    assert result["evaluations"] <= budget and "max_evaluations" in result["warnings"][0]


def test_a_logarithm_of_a_negative_output_is_refused():
    with pytest.raises(hpcoed.InputError, match="observables.y.fit.*no logarithm"):
        build("return {'y': a - 0.2}", {"a": uniform()}, fit="log")


def test_lost_points_are_counted_and_do_not_spoil_the_rest():
    body = "return {'y': np.where((a == 1) & (b == 1), np.nan, np.exp(a / 2) + b)}"
    tables = {"model": {"on_failure": "skip"}}
    _, result, _ = build(body, {"a": uniform(), "b": uniform()}, tables=tables)
    assert (
        result["failed"] == 1
        and result["error"]["y"] < 1e-5
        and "failed at 1" in result["warnings"][0]
    )


def test_a_sharp_turn_inside_the_range_is_resolved_and_keeps_its_mean():
    body = "return {'y': np.tanh(25 * (a - 0.2)) * np.exp(b)}"
    priors = {"a": uniform(-1, 1), "b": uniform()}
    run, _, surrogate = build(body, priors, max_evaluations=3000, tolerance=1e-7)
    assert np.mean(np.abs(run.table("pc", "points")["a"] - 0.2) < 0.2) > 0.2, "points gather there"
    a, b = np.linspace(-1, 1, 401), np.linspace(0, 1, 401)
    assert_allclose(surrogate(a=a, b=b)["y"], np.tanh(25 * (a - 0.2)) * np.exp(b), atol=1e-5)
    assert surrogate.mean()["y"] == pytest.approx(-0.2 * (np.e - 1), rel=1e-6)


def test_the_flagship_surrogate_meets_its_accuracy_at_points_of_our_own():
    points = random_points(H2_BOX, 2000)
    write_points("points.csv", points)
    steps = (
        step("pc", "surrogate", max_evaluations=10_000),
        step("true", "evaluate", points="points.csv"),
    )
    run = hpcoed.run(shipped("h2_o2", *steps), "out")
    true = run.table("true", "values")
    for name, values in run.surrogate("pc")(**points).items():
        error = np.sqrt(np.mean((values / true[name] - 1) ** 2))
        assert error < (1e-2 if name == "X_H2O2" else 1e-3)
        assert 0.4 < run.steps["pc"]["error"][name] / error < 2.5
