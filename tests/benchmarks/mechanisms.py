"""Whole mechanisms and every reactor. Time is in plain Cantera solves, timed in the same run."""

import os
import re
from pathlib import Path

import by_cantera
import cantera
import numpy as np
import stepped
from measuring import quietly, seconds, show, target, whole_process
from support import random_points, shipped, step, summary, write_points

import hpcoed
from hpcoed.driver.door import admit
from hpcoed.models.kinetics.mechanism.loading import load_mechanism
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.schema.models import IgnitionModel

DATA = Path(os.environ.get("HPCOED_TEST_DATA", "HPCOED_TEST_DATA is not set"))
HYDROGEN = str(DATA / "mechanisms/burke2012/chem.inp"), "H2", (950, 1600)
METHANE = "gri30.yaml", "CH4", (1300, 2000)
USC = str(DATA / "mechanisms/usc2/USC_Mech_ver_II.txt"), "CH4", (1300, 2000)


def shock_tube(case, *steps, **noise):
    study, (mechanism, fuel, (low, high)) = shipped("mechanism", *steps), case
    study["model"] |= {"mechanism": mechanism, "fuel": fuel, "diluent": "AR"}
    study["design"]["T0"] |= {"low": low, "high": high}
    study["observables"]["tau"] = {
        "feature": "ignition_delay",
        "signal": "OH",
        "noise": noise or {"log": 0.1},
    }
    return study


def conditions(study, count, seed=0):
    return random_points(
        {name: (v["low"], v["high"]) for name, v in study["design"].items()}, count, seed
    )


def as_design(columns):
    return [
        dict(zip(columns, row, strict=True)) for row in np.transpose([*columns.values()]).tolist()
    ]


def plain_solve(case):
    """Seconds, stepped from Python at a tolerance of 1e-5."""
    text = load_mechanism(IgnitionModel(kind="ignition", mechanism=case[0]), Path()).text
    third = next(
        r
        for r in cantera.Solution(yaml=text, transport_model=None).reactions()
        if set(r.reactants) == {"H2", "OH"}
    )
    points = {
        "lnA1": np.zeros(24),
        "Ea3": np.full(24, third.rate.activation_energy),
        "T0": np.linspace(*case[2], 24),
        "phi": np.ones(24),
    }
    solve = stepped.solve_all, text, (case[1], "O2:1, AR:7"), points, 1e-5
    return min(seconds(*solve) for _ in range(3)) / 24


def timed(name, case, study, most):
    warm = shock_tube(
        HYDROGEN, step("s", "sensitivity", at=as_design(conditions(shock_tube(HYDROGEN), 1)))
    )
    quietly(warm)  # compiles
    unit = plain_solve(case)
    wall, memory, out = whole_process(study, ranks=2)
    target(
        f"{name}: Cantera solves ({wall:.0f} s, over {1e3 * unit:.1f} ms)", wall / unit, most=most
    )
    target("    MB a rank", memory, most=1024)
    for result in summary(out)["steps"].values():
        for warning in result["warnings"]:
            show(f"    warned: {warning:.130}")
    return hpcoed.load(out)


def _design(name, case, known):
    run = timed(name, case, shock_tube(case, step("best", "optimize", experiments=3)), 10_000)
    best = run.steps["best"]["best"]
    target(f"    gain, of a best known {known}", best["eig"], known - 0.05)
    target(
        "    half-width", max(best["upper"] - best["eig"], best["eig"] - best["lower"]), most=0.1
    )
    scan = step(
        "again",
        "scan",
        designs={"it": best["design"]},
        estimator={"n_out": 8192, "n_in": 8192, "reuse": True},
    )
    again = summary(whole_process(shock_tube(case, scan), ranks=2)[2])["steps"]["again"]["best"]
    show(
        f"    {best['lower']:.3f} to {best['upper']:.3f}; on other samples, at least "
        f"{again['eig']:.3f} ± {again['se']:.3f}"
    )


def hydrogen_design():
    _design("Burke, 3 experiments", HYDROGEN, 5.27)


def methane_design():
    _design("GRI-Mech, 3 experiments", METHANE, 3.83)


def hydrogen_fit():
    """To three quarters of the files."""
    files = sorted(map(str, (DATA / "hydrogen").glob("*.yaml")))
    held_out = files[3::4]
    fitted = (
        files
        if os.environ.get("HPCOED_ALL_FILES")
        else [file for file in files if file not in held_out]
    )
    study = shock_tube(
        HYDROGEN, step("fit", "infer", data=fitted, screen=True), log=0.15, dof=4, shared=0.1
    )
    run = timed(f"Burke, {len(fitted)} files", HYDROGEN, study, 100_000)
    found = run.steps["fit"]["posterior"].values()
    target(
        "    farthest rate, in prior sds",
        max(abs(m["mean"]) for m in found) / np.log(2) * 2,
        most=3,
    )
    target("    R-hat", round(max(m["rhat"] for m in found), 4), most=1.01)
    target("    effective samples", min(m["ess"] for m in found), 400)
    errors = []
    for mechanism in (HYDROGEN[0], str(run.folder / "fit/mechanism.yaml")):
        study = shock_tube((mechanism, *HYDROGEN[1:]), step("e", "evaluate", points=held_out))
        study["model"]["on_failure"] = "skip"
        table = quietly(study).table("e", "values")
        errors.append(np.nanmedian(np.abs(np.log(table["tau"] / table["measured"]))))
    target(
        f"    median error of every fourth file, from {errors[0]:.3f}", errors[1], most=errors[0]
    )


def methane_fit():
    study, rng = shock_tube(METHANE), np.random.default_rng(0)
    plan = admit(study | {"steps": [step("best", "optimize")]})
    truth = rng.normal(0, np.log(2) / 2, len(plan.study.parameters))
    synthetic = {
        "at": as_design(conditions(study, 200)),
        "truth": dict(zip(plan.study.parameters, truth.tolist(), strict=True)),
    }
    run = timed(
        "GRI-Mech, 200 delays",
        METHANE,
        shock_tube(METHANE, step("fit", "infer", synthetic=synthetic)),
        30_000,
    )
    draws = np.column_stack([chain.ravel() for chain in run.chains("fit").values()])
    fresh = Experiments.designed(np.transpose([*conditions(study, 100, seed=1).values()]))
    delays = plan.model.solve(
        Points.crossed(np.vstack([truth, draws[::50]]), fresh)
    ).values.reshape(100, -1)
    noisy = delays * np.exp(0.1 * rng.standard_normal(delays.shape))
    for name, true, samples in (
        ("rates", truth, draws),
        ("fresh measurements", noisy[:, 0], noisy[:, 1:].T),
    ):
        low, high = np.quantile(samples, [0.05, 0.95], axis=0)
        target(
            f"    {name} within their 90% intervals",
            np.mean((low <= true) & (true <= high)),
            0.85,
            0.95,
        )
    low, high = np.quantile(delays[:, 1:], [0.05, 0.95], axis=1)
    show(
        "    and of the true delays, whose errors are tied: "
        f"{np.mean((low <= delays[:, 0]) & (delays[:, 0] <= high)):.2f}"
    )


def slopes():
    at = as_design(conditions(shock_tube(USC), 100))
    timed(
        "usc2, slopes at 100 conditions", USC, shock_tube(USC, step("s", "sensitivity", at=at)), 200
    )
    for name, case in (("Burke", HYDROGEN), ("GRI-Mech", METHANE), ("usc2", USC)):
        plan = admit(study := shock_tube(case, step("best", "optimize")))
        points = Points.crossed(
            plan.variables.typical,
            Experiments.designed(np.transpose([*conditions(study, 64).values()])),
        )
        plain, dear = (
            min(seconds(f, points) for _ in range(2))
            for f in (plan.model.solve, plan.model.solve_with_slopes)
        )
        target(f"{name}: all slopes, in plain solves", dear / plain, most=6)


def largest_mechanism():
    study = shock_tube(
        ("example_data/n-hexane-NUIG-2015.yaml", "NC6H14", (1300, 1400)),
        step("e", "evaluate", points="points.csv"),
    )
    write_points("points.csv", {"T0": [1350], "P": 10, "phi": 1, "inert": 0.9})
    wall, memory, out = whole_process(study)
    engine = re.findall("The engine.*", Path(out, "run.log").read_text())[0]
    show(f"n-hexane: {wall:.0f} s. {engine}")
    target("MB", memory, most=1024)


def reactors():
    mixture, gas = "H2:0.02, O2:0.01, N2:0.97", cantera.Solution("h2o2.yaml")
    for kind, time in (("constant-volume", 1e-3), ("isothermal", 1e-3), ("stirred", 0.05)):
        key = "residence_time" if kind == "stirred" else "time"
        study = shipped(
            "flow_reactor",
            step("best", "optimize"),
            design={"T0": {"quantity": "temperature", "low": 1000, "high": 1300}},
        )
        study["model"] |= {"mechanism": "h2o2.yaml", "reactor": kind, "mixture": mixture, key: time}
        plan, temperatures, true = admit(study), np.linspace(1000, 1300, 2048), []
        points = Points.crossed(plan.variables.typical, Experiments.designed(temperatures[:, None]))
        values = plan.model.solve(points).values[::32, 0]

        def solve(kind=kind, time=time, true=true, temperatures=temperatures):
            for temperature in temperatures[::32]:
                gas.TPX = temperature, cantera.one_atm, mixture
                true.append(
                    by_cantera.stirred(gas, time, "H2")
                    if kind == "stirred"
                    else by_cantera.value_at(gas, time, "H2", kind)
                )

        ratio = seconds(solve) * 32 / seconds(plan.model.solve, points)
        target(f"{kind}, largest error", np.abs(values / true - 1).max(), most=1e-3)
        target(f"{kind}, times as fast", ratio, 20)


def pentane_mechanism():
    """Cantera's n-hexane mechanism up to C5, with an inert NO2, under a data file's names."""
    whole = cantera.Solution("example_data/n-hexane-NUIG-2015.yaml")
    species = [one for one in whole.species() if one.composition.get("C", 0) <= 5]
    species.append(cantera.Solution("gri30.yaml").species("NO2"))
    names = {one.name for one in species}
    reactions = [one for one in whole.reactions() if {*one.reactants, *one.products} <= names]
    gas = cantera.Solution(
        thermo="ideal-gas", kinetics="gas", species=species, reactions=reactions, name="gas"
    )
    Path("pentane.yaml").write_text(re.sub(r"\bNC5H12\b", "C5H12", gas.write_yaml()))
    return "pentane.yaml"


def every_file():
    """Against Cantera apart from the engines; then one fit to a file of each kind."""
    files = sorted(map(str, (DATA / "experiments").glob("*.*ml")))
    study = {
        "model": {"mechanism": "gri30.yaml"},
        "observables": {"y": {"feature": "measured", "noise": {"log": 0.2, "dof": 4}}},
    }
    for file in files:
        mechanism = pentane_mechanism() if "Fuller" in file else "gri30.yaml"
        one = study | {
            "model": {"mechanism": mechanism},
            "steps": [step("e", "evaluate", points=file)],
        }
        gas = cantera.Solution(mechanism)
        values = quietly(one | {"figures": False}).table("e", "values")["y"]
        pairs = list(zip(admit(one).data["e"].cases.values(), values, strict=True))
        error = max(
            abs(value / by_cantera.of_case(gas, case, value) - 1)
            for case, value in pairs[:: 1 + len(pairs) // 3]
        )
        target(Path(file).name, error, most=0.01 if "flame" in file else 3e-3)
    chosen = [file for file in files if "respecth" in file or "Slack" in file]
    wall, _, out = whole_process(
        study | {"rates": {"factor": 2}, "steps": [step("fit", "infer", data=chosen, screen=True)]},
        ranks=2,
    )
    table = hpcoed.load(out).table("fit", "comparison")
    before, after = (
        np.median(np.abs(np.log(table[when] / table["measured"]))) for when in ("before", "after")
    )
    target(
        f"a fit to {sorted(set(table['kind']))} in {wall:.0f} s: median error, from {before:.3f}",
        after,
        most=before,
    )


BENCHMARKS = [
    hydrogen_design,
    methane_design,
    hydrogen_fit,
    methane_fit,
    slopes,
    largest_mechanism,
    reactors,
    every_file,
]
