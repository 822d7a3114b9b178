from pathlib import Path

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter
from support import (
    NORMAL,
    ROOT,
    cli,
    logged,
    python_study,
    shipped,
    step,
    succeeded,
    summary,
    uniform,
    write_points,
)

import hpcoed
from hpcoed.numerics.mcmc.diagnostics import diagnose


def assert_marginal(marginal, mean, sd):
    error = 4.5 / np.sqrt(marginal["ess"]) + 0.003
    assert marginal["mean"] == pytest.approx(mean, abs=error * sd)
    assert marginal["sd"] == pytest.approx(sd, rel=error)
    assert marginal["rhat"] < 1.02


def test_the_reference_posterior():
    Path("data.csv").write_text(
        "T0,phi,tau_ign,tau_O,tau_H,tau_HO2,tau_H2O2,q_peak,X_O,X_H,X_HO2,X_H2O2\n975,0.5,"
        "0.000396,0.0003688,0.0004262,0.0004511,0.0005008,1.233e+11,0.09592,0.132,0.0002878,0.0001429"
    )
    steps = (
        step("local", "surrogate", at="data.csv"),
        step("fit", "infer", using="local", data="data.csv"),
    )
    run = hpcoed.run(shipped("h2_o2", *steps), "out")
    posterior = run.steps["fit"]["posterior"]
    assert_marginal(posterior["lnA1"], 0.00606, 0.00646)
    assert_marginal(posterior["Ea3"], 1.873e7, 3.80e6)
    assert not run.steps["fit"]["warnings"]
    assert float(arviz.ess(run.to_arviz("fit"))["Ea3"]) == pytest.approx(
        posterior["Ea3"]["ess"], rel=0.03
    )


@pytest.mark.parametrize("using", ["model", "pc"])
def test_scales_ten_orders_apart_and_a_posterior_far_narrower_than_the_prior(using):
    Path("data.csv").write_text("d,y,z\n0,0.5,\n1,0.8,0.25\n")
    study = python_study(
        "return {'y': a * 1e5 + d * b / 1e5, 'z': b / 1e5}",
        {"a": NORMAL | {"sd": 1e-5}, "b": NORMAL | {"sd": 1e5}},
        {"y": {"absolute": 1e-7}, "z": {"absolute": 1}},
        step("pc", "surrogate", tolerance=1e-12),
        step("fit", "infer", using=using, data="data.csv", samples=2000),
    )
    posterior = hpcoed.run(study, "out").steps["fit"]["posterior"]
    assert_marginal(posterior["a"], 0.5e-5, 1e-12)
    assert_marginal(posterior["b"], 0.3e5, 2**0.5 * 1e-2)


def test_a_posterior_as_the_prior_is_the_same_as_all_the_data_at_once():
    Path("one.csv").write_text("d,y\n1,1\n")
    Path("two.csv").write_text("d,y\n1,2\n")
    study = python_study(
        "return {'y': a * d}",
        {"a": NORMAL},
        {"y": {"absolute": 1}},
        step("pc", "surrogate"),
        step("first", "infer", using="pc", data="one.csv"),
        step("second", "infer", using="pc", data="two.csv", prior="first"),
        step("both", "infer", using="pc", data=["one.csv", "two.csv"]),
    )
    steps = hpcoed.run(study, "out").steps
    for name in ("second", "both"):
        assert_marginal(steps[name]["posterior"]["a"], 1, 3**-0.5)


def test_an_unrecorded_tolerance_widens_the_posterior():
    Path("data.csv").write_text("d,y\n0.5,0.5\n")
    study = python_study(
        "return {'y': a + d}",
        {"a": uniform(-5, 5)},
        {"y": {"absolute": 0.1}},
        step("fit", "infer", data="data.csv", samples=2500),
        design={"d": {"low": 0, "high": 1, "tolerance": 0.3}},
    )
    assert_marginal(hpcoed.run(study, "out").steps["fit"]["posterior"]["a"], 0, 0.2)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_diagnostics_match_arviz(shift):
    chains = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_cauchy((4, 3001)))
    chains[0] += 30 * shift
    rhat, ess = diagnose(chains)
    assert rhat == pytest.approx(arviz.rhat(chains), abs=1e-3)
    assert ess == pytest.approx(arviz.ess(chains), rel=0.03)


def fitted_to(value, body, priors, sd, *later, using="pc", **keys):
    Path("data.csv").write_text(f"d,y\n0,{value}\n")
    steps = step("pc", "surrogate"), step("fit", "infer", using=using, data="data.csv", **keys)
    study = python_study(f"return {{'y': {body}}}", priors, {"y": {"absolute": sd}}, *steps, *later)
    return hpcoed.run(study, "out")


@pytest.mark.parametrize(("using", "chains"), [("pc", 1), ("pc", 4), ("model", 4)])
@pytest.mark.slow
def test_narrow_modes_get_their_weights(using, chains):
    """Each root weighs the inverse of the slope there."""
    body, prior = "(a + 0.6) * (a - 0.1) * (a - 0.5)", {"a": uniform(-1, 1)}
    run = fitted_to(0, body, prior, 1e-4, using=using, chains=chains, samples=20_000 // chains)
    weights = 1 / np.array([0.7 * 1.1, 0.7 * 0.4, 1.1 * 0.4])
    shares = [np.mean(np.abs(run.chains("fit")["a"] - root) < 0.01) for root in (-0.6, 0.1, 0.5)]
    assert shares == pytest.approx(weights / weights.sum(), abs=0.025)
    assert not run.steps["fit"]["warnings"]


def test_a_thin_curved_ridge_is_followed():
    """Given the product, a has the density 1 / a from 1/4 to 2."""
    run = fitted_to(0.5, "a * b", dict.fromkeys("ab", uniform(0.1, 2)), 0.005)
    mean, square = 1.75 / np.log(8), (4 - 1 / 16) / 2 / np.log(8)
    assert_marginal(run.steps["fit"]["posterior"]["a"], mean, np.sqrt(square - mean**2))
    assert not run.steps["fit"]["warnings"]


def test_the_next_experiment_tells_two_modes_apart():
    """The sign is worth ln 2; and measuring again, with the same slope, halves a variance."""
    scan = step("next", "scan", using="pc", prior="fit", designs={"it": [{"d": 1}]})
    run = fitted_to(0.25, "(1 - d) * a**2 + d * a", {"a": uniform(-1, 1)}, 0.002, scan)
    assert run.steps["next"]["best"]["eig"] == pytest.approx(1.5 * np.log(2), abs=0.02)


def test_data_far_outside_the_prior_warn():
    (warning,) = fitted_to(12, "a", {"a": NORMAL}, 0.1).steps["fit"]["warnings"]
    assert "The data put a over 6 standard deviations" in warning


def test_a_surrogate_that_stopped_too_soon_for_the_noise_names_its_tolerance():
    run = fitted_to(1e7, "1e7 + np.sin(6 * a)", {"a": uniform()}, 0.01, verify=False)
    assert any("Lower steps.pc.tolerance" in text for text in run.steps["fit"]["warnings"])


def test_short_chains_warn():
    run = fitted_to(0.5, "a", {"a": uniform()}, 0.1, samples=50)
    assert "not converged" in run.steps["fit"]["warnings"][0]


def test_data_that_cannot_be_fitted_are_named():
    rows = [f"{d},{0.5 * d + 0.07 * (d == 0.3)}" for d in (0.1, 0.2, 0.3, 0.6, 0.7, 0.8, 0.9, 1)]
    Path("data.csv").write_text("\n".join(["d,y", *rows]))
    steps = step("pc", "surrogate"), step("fit", "infer", using="pc", data="data.csv")
    study = python_study("return {'y': a * d}", {"a": uniform()}, {"y": {"absolute": 0.01}}, *steps)
    (warning,) = hpcoed.run(study, "out").steps["fit"]["warnings"]
    assert "1 of 8" in warning and "data.csv, line 4: y" in warning


def test_published_delays_with_their_uncertainties(public_data):
    files = [
        str(public_data / "experiments" / n)
        for n in ("Fujimoto_1967_ST_P.yaml", "Chaumeix_2007_ST_mix_S3.yaml")
    ]
    study = {
        "model": {
            "kind": "ignition",
            "mechanism": str(public_data / "mechanisms/burke2012/chem.inp"),
        },
        "parameters": {"k": {"reaction": 1, "quantity": "ln_A", "prior": uniform(-0.1, 0.1)}},
        "observables": {"tau": {"feature": "ignition_delay", "noise": {"log": 0.2}}},
        "steps": [step("pc", "surrogate", at=files), step("fit", "infer", using="pc", data=files)],
        "figures": False,
    }
    run = hpcoed.run(study, "out")
    assert any("Fujimoto_1967_ST_P.yaml, point 1:" in text for text in run.steps["fit"]["warnings"])
    stated = run.table("fit", "stated")["tau"]
    # Chaumeix gives 1% in T, and its delays go as exp(9000 K / T) or so.
    assert (stated[:17] == 0).all() and ((stated[17:] > 0.05) & (stated[17:] < 0.15)).all()


@pytest.mark.slow
def test_appending_a_row_gives_the_next_recommendation_from_the_same_surrogate():
    succeeded(cli("init", "slack"))
    quick = ["--set", "figures=false", "--set", "steps.next.members=3"]
    assert "Run these 2 experiments" in succeeded(cli("run", "slack.toml", *quick)).stdout
    before = summary("runs/slack")["steps"]
    assert not any(result["warnings"] for result in before.values())
    with open("slack.csv", "a") as file:
        file.write("983,700\n")
    succeeded(cli("run", "slack.toml", *quick))
    after = summary("runs/slack")["steps"]
    assert logged("pc: kept", "runs/slack") and after["pc"] == before["pc"]
    assert after["next"]["best"]["eig"] < before["next"]["best"]["eig"]
    assert Path("slack.toml").read_text() == (ROOT / "inputs/slack.toml").read_text()


def test_thirty_correlated_parameters_have_their_exact_posterior():
    rng, names = np.random.default_rng(0), [f"t{k}" for k in range(30)]
    matrix, y = rng.normal(size=(20, 30)), rng.normal(size=20)
    write_points("data.csv", {"d": [0.5], **{f"y{k}": value for k, value in enumerate(y)}})
    body = f"y = np.array({matrix.tolist()}) @ np.array([{', '.join(names)}])\n"
    body += "return {f'y{k}': row for k, row in enumerate(y)}"
    noise = {f"y{k}": {"absolute": 1} for k in range(20)}
    result = hpcoed.run(
        python_study(
            body, dict.fromkeys(names, NORMAL), noise, step("fit", "infer", data="data.csv")
        )
    ).steps["fit"]
    covariance, found = np.linalg.inv(np.eye(30) + matrix.T @ matrix), result["posterior"].values()
    assert [m["mean"] for m in found] == pytest.approx(covariance @ matrix.T @ y, abs=0.03)
    assert [m["sd"] for m in found] == pytest.approx(covariance.diagonal() ** 0.5, rel=0.04)
    assert not result["warnings"]
