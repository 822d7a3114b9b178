import tracemalloc

import numpy as np
import pytest
from known_gains import PROBLEMS, entropy, linear
from support import NORMAL, python_study, shipped, step, uniform

import hpcoed
from hpcoed.numerics.gain import nested

THETA_E = 0.437270
DESIGNS = [[0], [0.2], [0.5], [1], [0.2, 0.2], [0.2, 1], [1, 1]]
ALGEBRAIC = {
    (0, 1): [3.0083, 3.2420, 3.1711, 3.3773, 3.5835, 3.7373, 3.7172],
    (0, THETA_E): [2.2095, 2.4075, 2.1715, 1.9466, 2.7421, 2.5727, 2.2735],
    (THETA_E, 1): [2.4505, 2.7041, 2.7665, 3.3027, 3.0418, 3.4466, 3.6434],
}
NESTED = {"method": "nested", "n_out": 10_000, "n_in": 10_000}


def gain(study, out="out", **estimator):
    study["steps"][-1]["estimator"] = estimator
    result = hpcoed.run(study, out).steps[study["steps"][-1]["name"]]
    return result["best"] | {"warnings": result["warnings"]}


def assert_holds(entry, truth, slack=0.003):
    """The slack takes a 95% interval to about three standard errors."""
    assert entry["lower"] - slack <= truth <= entry["upper"] + slack


@pytest.mark.parametrize("estimator", [NESTED, NESTED | {"reuse": True}, {"method": "auto"}])
@pytest.mark.parametrize("prior", ALGEBRAIC)
def test_the_algebraic_gains(prior, estimator):
    designs = {str(n): [{"d": d} for d in design] for n, design in enumerate(DESIGNS)}
    study = shipped("algebraic", step("s", "scan", designs=designs, estimator=estimator))
    study["parameters"]["theta"]["prior"] = uniform(*prior)
    result = hpcoed.run(study, "out").steps["s"]
    for entry, truth in zip(result["designs"], ALGEBRAIC[prior], strict=True):
        assert entry["eig"] == pytest.approx(truth, abs=4 * entry["se"] + 0.002)
    assert result["best"] in result["designs"] and not result["warnings"]


@pytest.mark.slow
def test_the_hydrogen_gains_of_a_to_f():
    known = {
        "A": ([(975, 0.5)], 2.272),
        "B": ([(925, 0.85)], 0.713),
        "C": ([(1025, 0.85)], 0.734),
        "D": ([(970, 0.6), (975, 1.1)], 2.840),
        "E": ([(900, 0.5), (1050, 1.2)], 1.093),
        "F": ([(900, 1.2), (1050, 0.5)], 0.913),
        "corners": ([(900, 0.5), (1050, 1.2), (900, 1.2), (1050, 0.5)], 1.438),
    }
    designs = {k: [{"T0": t, "phi": phi} for t, phi in rows] for k, (rows, _) in known.items()}
    study, a = shipped("h2_o2"), {"A": designs["A"]}
    names = list(study["observables"])
    study["steps"] = [
        study["steps"][0],
        step("auto", "scan", using="pc", designs=designs),
        step("nested", "scan", using="pc", designs=designs, estimator=NESTED),
        step("times", "scan", designs=a, observables=names[:5], estimator={"tolerance": 0.02}),
        step("peaks", "scan", using="pc", designs=a, observables=names[5:]),
    ]
    steps = hpcoed.run(study, "out").steps
    for entry in steps["auto"]["designs"] + steps["nested"]["designs"]:
        assert_holds(entry, known[entry["label"]][1], 2 * entry["se"] + 0.003)
    assert_holds(steps["times"]["best"], 1.662)
    assert_holds(steps["peaks"]["best"], 0.635)


@pytest.mark.slow
def test_autos_intervals_hold_the_truth_and_are_as_narrow_as_asked():
    held = []
    for name, problem in PROBLEMS.items():
        study, truth = problem()
        for seed in range(3):
            entry = gain(study | {"seed": seed}, f"{len(held)}", tolerance=0.05)
            assert entry["upper"] - entry["lower"] <= 0.1 and not entry["warnings"], name
            assert entry["eig"] == pytest.approx(truth, abs=0.08), name
            held.append(entry["lower"] <= truth <= entry["upper"])
    assert np.mean(held) >= 0.9


def test_auto_says_when_it_runs_out_of_budget():
    study, truth = linear(12, 4)
    entry = gain(study, tolerance=0.001, max_evaluations=5000)
    assert "ran out of budget" in entry["warnings"][0]
    assert_holds(entry, truth)


@pytest.mark.parametrize("reuse", [False, True])
def test_nested_warns_when_its_inner_sample_is_too_small(reuse):
    entry = gain(linear(25, 10)[0], n_out=1000, n_in=1000, reuse=reuse)
    assert "inner sample is too small" in entry["warnings"][0]
    assert entry["eig"] <= np.log(1000) + 1e-9 if reuse else entry["eig"] > 26


@pytest.mark.parametrize("goal", [{"nuisance": 1}, {"predict": True}])
def test_nested_serves_the_other_goals(goal):
    study, truth = linear(1, 3, **goal)
    assert_holds(gain(study, n_out=1500, n_in=1500), truth, 0.03)


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize(
    ("nuisance", "n_out", "n_in"), [(0, 20_000, 17_000), (0, 20_000, 300), (1, 700, 300)]
)
def test_a_nested_estimate_is_the_same_however_it_is_cut_into_tasks(
    monkeypatch, nuisance, n_out, n_in, reuse
):
    study = linear(1, 2, nuisance)[0]
    study["steps"] = [step("pc", "surrogate"), study["steps"][0] | {"using": "pc"}]
    sizes, counts, parts = {"n_out": n_out, "n_in": n_in, "reuse": reuse}, [], nested.Nested.parts

    def counted(*args):
        counts.append(len(found := parts(*args)))
        return found

    monkeypatch.setattr(nested.Nested, "parts", counted)
    whole = gain(study, "whole", **sizes)
    monkeypatch.setattr(nested, "_PAIRS_IN_PART", 1)
    cut = gain(study, "cut", **sizes)
    assert counts[0] == 1 and counts[1] > 1
    for key in ("eig", "se", "lower", "upper"):
        assert cut[key] == pytest.approx(whole[key], rel=1e-9)


def test_memory_does_not_grow_with_the_number_of_pairs():
    study = linear(1, 1)[0]
    gain(study, "warm", n_out=10, n_in=10)
    tracemalloc.start()
    gain(study, n_out=20_000, n_in=20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 100


def test_compared_designs_share_random_numbers():
    designs = {"a": [{"d": 0.9}], "b": [{"d": 0.9001}]}
    study = shipped(
        "algebraic", step("s", "scan", designs=designs, estimator={"n_out": 500, "n_in": 5000})
    )
    a, b = hpcoed.run(study, "out").steps["s"]["designs"]
    assert abs(a["eig"] - b["eig"]) < a["se"] / 50


def correlated(*steps):
    """y = (a + d b, b), with correlated priors and noise; also its matrices at a given d."""
    study = python_study(
        "return {'y': a + d * b, 'z': b}",
        {"a": NORMAL | {"sd": 2}, "b": NORMAL},
        {"y": {"absolute": 0.5}, "z": {"absolute": 1}},
        *steps,
        correlations={"parameters": [["a", "b", 0.7]], "observables": [["y", "z", -0.6]]},
    )

    def information(d):
        matrix = np.array([[1, d], [0, 1]])
        return matrix.T @ np.linalg.inv([[0.25, -0.3], [-0.3, 1]]) @ matrix

    return study, np.linalg.inv([[4, 1.4], [1.4, 1]]), information


@pytest.mark.parametrize("nuisance", [False, True])
@pytest.mark.parametrize("sequential", [False, True])
def test_correlations_and_a_second_experiment_match_the_closed_form(sequential, nuisance):
    with open("data.csv", "w") as file:
        file.write("d,y,z\n0,1.5,0.2\n")
    first = [step("pc", "surrogate"), step("first", "infer", using="pc", data="data.csv")]
    after = {"prior": "first"} if sequential else {}
    scan = step("second", "scan", using="pc", designs={"it": [{"d": 1}]}, **after)
    study, precision, information = correlated(*first, scan)
    study["parameters"]["a"]["nuisance"] = nuisance
    precision = precision + sequential * information(0)
    before, later = (
        np.linalg.inv(p)[nuisance:, nuisance:] for p in (precision, precision + information(1))
    )
    assert_holds(gain(study), entropy(before) - entropy(later))


def test_a_posterior_with_two_modes_stays_so_as_a_prior():
    """After |θ| is known, its sign is worth ln 2; a Gaussian stand-in would promise far more."""
    with open("data.csv", "w") as file:
        file.write("d,y\n0,0.25\n")
    study = python_study(
        "return {'y': theta**2 + 2 * d * theta}",
        {"theta": uniform(-1, 1)},
        {"y": {"absolute": 0.1}},
        step("pc", "surrogate"),
        step("first", "infer", using="pc", data="data.csv"),
        step("second", "scan", using="pc", prior="first", designs={"it": [{"d": 0.15}]}),
    )
    theta, y = np.linspace(-1, 1, 2001), np.linspace(-1, 2.5, 2001)
    weights = np.exp(-50 * (theta**2 - 0.25) ** 2)
    density = np.exp(-50 * (y[:, None] - theta**2 - 0.3 * theta) ** 2) @ weights + 1e-300
    density /= np.trapezoid(density, y)
    truth = -np.trapezoid(density * np.log(density), y) - 0.5 * np.log(2 * np.pi * np.e * 0.01)
    assert_holds(gain(study), truth, 0.01)


def test_lognormal_noise_and_priors_are_gaussian_in_logarithms():
    prior = {"kind": "lognormal", "mu": 2, "sigma": 0.6}
    scan = step("s", "scan", designs={"it": [{"d": 1}]})
    study = python_study("return {'y': k**2}", {"k": prior}, {"y": {"log": 0.2}}, scan)
    assert_holds(gain(study), 0.5 * np.log(1 + 36))


@pytest.mark.parametrize(
    ("body", "noise"), [("0 * a", {"relative": 0.1}), ("a - 0.5", {"log": 0.1})]
)
def test_noise_that_is_undefined_is_never_a_number(body, noise):
    scan = step("s", "scan", designs={"it": [{"d": 1}]})
    with pytest.raises(hpcoed.RunError, match="absolute noise"):
        gain(python_study(f"return {{'y': {body}}}", {"a": uniform()}, {"y": noise}, scan))


def test_a_surrogate_that_is_poor_against_the_noise_warns():
    study = python_study(
        "return {'y': np.exp(3 * a * d)}",
        {"a": uniform()},
        {"y": {"absolute": 0.05}},
        step("pc", "surrogate", max_evaluations=9),
        step("s", "scan", using="pc", designs={"it": [{"d": 1}]}, verify=False),
    )
    assert "steps.pc.max_evaluations" in gain(study)["warnings"][0]
