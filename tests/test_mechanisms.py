"""Whole mechanisms: their files, their fit, and their design."""

from pathlib import Path

import cantera
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    NORMAL,
    ROOT,
    cli,
    python_study,
    shipped,
    step,
    succeeded,
    summary,
    write_points,
    write_study,
)

import hpcoed
from hpcoed.driver.door import admit

DELAYS = str(ROOT / "inputs/delays")
HOT = [{"T0": t, "P": 2, "phi": 1, "inert": 0.9} for t in (1050, 1200, 1500)]


def hydrogen(*steps, noise=None, **tables):
    study = shipped("mechanism", *steps, **tables)
    study["observables"]["tau"] = {
        "feature": "ignition_delay",
        "signal": "OH",
        "noise": noise or {"log": 0.1},
    }
    return study


def sds(study):
    return {name: parameter.prior.sd for name, parameter in admit(study).study.parameters.items()}


def test_rates_factors_and_duplicates():
    study = hydrogen(
        step("s", "sensitivity", at=HOT), rates={"factor": 2, "sigmas": 3, "table": "factors.csv"}
    )
    study["model"]["mechanism"] = "h2o2.yaml"
    study["parameters"] = {"own": {"reaction": 2, "quantity": "ln_A", "prior": NORMAL}}
    Path("factors.csv").write_text("Reaction;Factor\n1;1\nO2 + H = OH + O;1,2\n")
    found = sds(study)
    assert not found.keys() & {"lnA_1", "lnA_2"} and found["own"] == 1
    assert_allclose([found["lnA_11"], found["lnA_3"]], np.log([1.2, 2]) / 3)
    assert len(found) == len({r.equation for r in cantera.Solution("h2o2.yaml").reactions()}) - 1


@pytest.mark.parametrize(
    ("row", "cause"),
    [("99,2", "no reaction 99"), ("3,0.5", "from 1 up"), ("H + X = OH,2", "no species")],
)
def test_a_bad_factor_is_refused_with_its_line(row, cause):
    Path("factors.csv").write_text(f"1,2\n{row}\n")
    with pytest.raises(hpcoed.InputError, match=f"factors.csv, line 2: .*{cause}"):
        admit(hydrogen(step("s", "sensitivity", at=HOT), rates={"table": "factors.csv"}))


def test_any_model_has_slopes_by_differences():
    priors = {"a": {"kind": "lognormal", "mu": 1, "sigma": 0.1}, "b": NORMAL}
    run = hpcoed.run(
        python_study(
            "return {'y': a**2 * d + b}",
            priors,
            {"y": {"absolute": 1}},
            step("s", "sensitivity", at={"d": 1}),
        )
    )
    table, share = run.table("s", "sensitivities"), (0.2 * np.e**2) ** 2
    assert_allclose(
        [table[name][0] for name in ("value", "a", "b")], [np.e**2, 2 * np.e, 1], rtol=1e-4
    )
    assert run.steps["s"]["ranking"][0] == {
        "parameter": "a",
        "share": pytest.approx(share / (1 + share), rel=1e-3),
    }


def test_any_model_can_be_screened():
    d = np.linspace(0, 1, 12)
    write_points("data.csv", {"d": d, "y": 0.5 * d + 0.02 * np.sin(9 * d) + 3 * (d == 1)})
    fit = step("fit", "infer", data="data.csv", screen=True, samples=500)
    result = hpcoed.run(
        python_study("return {'y': a * d}", {"a": NORMAL}, {"y": {"absolute": 0.05}}, fit)
    ).steps["fit"]
    assert [(o["label"], o["set_aside"]) for o in result["outliers"]] == [
        ("data.csv, line 13", True)
    ]
    assert result["posterior"]["a"]["mean"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_a_fit_is_the_posterior_that_importance_sampling_gives():
    fit = step("fit", "infer", synthetic={"at": HOT, "truth": {"lnA_1": 0.3}})
    run = hpcoed.run(hydrogen(fit, noise={"log": 0.15, "dof": 4, "shared": 0.05}), "fit")
    names, data = list(run.steps["fit"]["posterior"]), run.table("fit", "data")["tau"]
    rates = np.random.default_rng(0).normal(0, np.log(2) / 2, (6000, len(names)))
    conditions = {name: np.tile([row[name] for row in HOT], len(rates)) for name in HOT[0]}
    write_points("points.csv", dict(zip(names, rates.repeat(3, 0).T, strict=True)) | conditions)
    delays = hpcoed.run(hydrogen(step("e", "evaluate", points="points.csv"))).table("e", "values")[
        "tau"
    ]
    shifts, odds = np.polynomial.hermite_e.hermegauss(15)
    errors = np.log(data / delays.reshape(-1, 3))[..., None] - 0.05 * shifts
    weights = ((1 + (errors / 0.15) ** 2 / 4) ** -2.5).prod(1) @ odds
    mean = np.average(rates, 0, weights)
    sd = np.average((rates - mean) ** 2, 0, weights) ** 0.5
    found = run.steps["fit"]["posterior"].values()
    assert np.abs(([m["mean"] for m in found] - mean) / sd).max() < 0.13
    assert_allclose([m["sd"] for m in found], sd, rtol=0.1)

    gas = cantera.Solution(run.folder / "fit/mechanism.yaml")
    nominal = cantera.Solution(ROOT / "hpcoed/models/kinetics/mechanism/shipped/yetter1991.yaml")
    gas.TP = nominal.TP = 1200, 1e5
    assert_allclose(
        np.log(gas.forward_rate_constants / nominal.forward_rate_constants),
        [m["mean"] for m in found],
        atol=1e-9,
    )
    assert "posterior mean of step 'fit'" in (run.folder / "fit/mechanism.yaml").read_text()[:300]


def test_data_that_push_a_rate_are_named_and_a_failing_point_stops_nothing():
    text = Path(DELAYS, "dilute_1_atm.yaml").read_text()
    Path("slow.yaml").write_text(
        text.replace(" us", "e-3 ms").replace("[1 atm]", "[4 atm]").replace("[1050 K]", "[400 K]")
    )
    warnings = "".join(
        hpcoed.run(
            hydrogen(step("fit", "infer", data="slow.yaml", samples=100), rates={"factor": 1.2})
        ).steps["fit"]["warnings"]
    )
    assert "lnA_1 (1: H + O2 <=> O + OH) by -" in warnings and "mostly for slow.yaml" in warnings
    assert "fails for 1 measurements, which are left out: slow.yaml, point 1" in warnings


def test_the_sampled_gain_is_the_one_of_the_general_estimator():
    """A table that frees two rates makes the same problem as two parameters do."""
    Path("factors.csv").write_text("1,2\n9,2\n")
    scan = step("gain", "scan", designs={"it": HOT[:2]}, estimator={"tolerance": 0.05})
    whole, few = hydrogen(scan, rates={"table": "factors.csv"}), hydrogen(scan)
    few["parameters"] = {
        name: p.model_dump(exclude_none=True) for name, p in admit(whole).study.parameters.items()
    }
    del few["rates"]
    a, b = (hpcoed.run(study).steps["gain"]["best"] for study in (whole, few))
    assert (
        max(a["lower"], b["lower"]) <= min(a["upper"], b["upper"])
        and a["upper"] - a["lower"] < 0.11
    )


@pytest.mark.slow
def test_the_shipped_study_has_the_same_bits_on_two_ranks_with_stops():
    succeeded(cli("init", "mechanism"))
    smaller = ["figures=false", "steps.fit.samples=300", "steps.next.experiments=1"]
    words = ["run", "mechanism.toml", *(f"--set={each}" for each in smaller)]
    assert cli(*words, "--time-limit", "6s", ranks=2).returncode == 75
    succeeded(cli(*words, ranks=2))
    steps = summary("runs/mechanism")["steps"]
    far_off = [o["label"] for o in steps["fit"]["outliers"] if abs(o["sd"]) > 3]
    assert far_off == ["lean_10_atm.yaml, point 6"]
    assert steps["fit"]["posterior"]["lnA_1"]["mean"] == pytest.approx(np.log(0.72), abs=0.1)
    assert steps == hpcoed.run("mechanism.toml", "alone", overrides=smaller).steps


@pytest.mark.slow
def test_the_shipped_flow_reactor_beats_even_times():
    study = shipped("flow_reactor")
    study["steps"].append(
        step("even", "scan", designs={"it": {"T0": 920, "t": [30, 70, 110, 150]}})
    )
    succeeded(cli("run", write_study(study), ranks=2))
    best, even = (summary()["steps"][name]["best"] for name in ("times", "even"))
    assert best["lower"] > even["eig"] and np.diff(best["design"][0]["t"]).min() >= 5 - 1e-9


THERMO = "".join(
    f"{name:18}{'':6}{atoms:20}G{300:10.2f}{5000:10.2f}{1000:8.2f}      1\n"
    + "".join(
        f"{''.join(f'{c:15.8E}' for c in row):75}    {n}\n"
        for n, row in ((2, [cp, 0, 0, 0, 0]), (3, [h, 5, cp, 0, 0]), (4, [0, 0, h, 5]))
    )
    for name, atoms, cp, h in (
        ("H2", "H   2", 3.5, -1000),
        ("H", "H   1", 2.5, 25000),
        ("AR", "AR  1", 2.5, -700),
    )
)
CHEMKIN = f"""ELEMENTS H AR END
SPECIES H2 H AR END
THERMO
   300.000  1000.000  5000.000
{THERMO}END
REACTIONS
H+H(+M)=H2(+M) 2.0E12 0 0
LOW /1E18 -1 0/
TROE /0.5 100 2000/
END
"""


def rate_of(text, name="chem.inp"):
    Path(name).write_text(text)
    study = {
        "model": {
            "mechanism": name,
            "mixture": "H:1, AR:9",
            "pressure": 1e5,
            "temperature": 1500,
            "time": 1e-6,
        }
    }
    study |= {
        "rates": {"factor": 2},
        "observables": {"y": {"feature": "value", "signal": "H2"}},
        "figures": False,
    }
    return hpcoed.run(study | {"steps": [step("s", "sensitivity", at=[{}])]}).table(
        "s", "sensitivities"
    )["value"][0]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0/\nTROE", "0/ TROE"),
        ("2.0E12", "2.0D12"),
        ("0.5 100 2000", "0.5, 100, 2000"),
        ("2000/\nEND", "2000/\nEND\nNotes: a = b"),
    ],
)
def test_chemkin_as_people_write_it(old, new):
    assert (
        rate_of(CHEMKIN.replace(old, new))
        == rate_of(CHEMKIN)
        != rate_of(CHEMKIN.replace("TROE", "!"))
    )


def test_a_named_collider_keeps_its_own_efficiency():
    head = (
        "phases: [{name: gas, thermo: ideal-gas, kinetics: gas, species: [{h2o2.yaml/species: "
        "[H, H2, AR]}]}]\nreactions:\n"
    )
    row = (
        "- {equation: H + H + AR <=> H2 + AR, type: three-body, rate-constant: {A: %s, b: 0, Ea: "
        "0}, efficiencies: {AR: %s}}"
    )
    assert rate_of(head + row % ("1e9", 3), "a.yaml") == pytest.approx(
        rate_of(head + row % ("3e9", 1), "b.yaml")
    )
