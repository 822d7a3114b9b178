"""hpcoed beside its peers, at equal accuracy, on one core unless it says otherwise."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import stepped
from measuring import flagship_pair, peer, quietly, seconds, show, target, whole_process
from support import H2_BOX, cli, random_points, shipped, step, summary, write_points

import hpcoed
from hpcoed.models.kinetics.mechanism.loading import load_mechanism
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.mcmc.diagnostics import diagnose
from hpcoed.results import StoredRun
from hpcoed.study.parse import parse_study


def _solves(mechanism, mixture, box, ours, theirs, least):
    study = shipped("h2_o2", step("e", "evaluate", points="points.csv"))
    study["model"] |= {"mechanism": mechanism, "fuel": mixture[0], "oxidizer": mixture[1]}
    text = load_mechanism(parse_study(study).model, Path()).text
    points = random_points(box, ours)
    few = {name: column[:theirs] for name, column in points.items()}
    truth = stepped.solve_all(text, mixture, few, 1e-10)
    for tolerance in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
        if (
            error := np.abs(stepped.solve_all(text, mixture, few, tolerance) / truth - 1).max()
        ) <= 1e-3:
            break
    write_points("points.csv", few)
    quietly(study)
    write_points("points.csv", points)
    pairs = []
    for _ in range(3):
        wall, _, out = whole_process(study)
        pairs.append(
            (seconds(stepped.solve_all, text, mixture, few, tolerance) / theirs, wall / ours)
        )
    table = hpcoed.load(out).table("e", "values")
    values = np.column_stack([table[name][:theirs] for name in study["observables"]])
    slow, fast = 1e3 * np.median(pairs, axis=0)
    name = Path(mechanism).parent.name or mechanism
    show(
        f"{name}: Cantera {slow:.3g} ms (tolerance {tolerance:g}, error {error:.1g}); "
        f"hpcoed {fast:.3g} ms"
    )
    target(f"{name}, largest error", np.abs(values / truth - 1).max(), most=1e-3)
    target(f"{name}, times as fast", np.median([a / b for a, b in pairs]), least)


def solves():
    _solves("yetter1991", ("H2", "O2"), H2_BOX, 150_000, 300, 100)
    methane = ("CH4", "O2:1, N2:3.76"), H2_BOX | {"T0": (1200, 1700)}
    _solves("gri30.yaml", *methane, 6000, 30, 30)
    if data := os.environ.get("HPCOED_TEST_DATA"):
        _solves(f"{data}/mechanisms/usc2/USC_Mech_ver_II.txt", *methane, 2000, 15, 30)
        _solves(f"{data}/mechanisms/burke2012/chem.inp", ("H2", "O2"), H2_BOX, 60_000, 200, 30)
    else:
        show("usc2 and burke2012 are left out, since HPCOED_TEST_DATA is not set")


def nested():
    """PyApprox's noise cannot depend on the prediction, so here it is fixed for both."""
    problem, rng = flagship_pair(), np.random.default_rng(0)
    outer, inner = (problem.centres(rng.uniform(-1, 1, (4000, 2))) for _ in range(2))
    sd, normals = problem.noise.sd(outer.mean(0)), rng.normal(size=outer.shape)
    noise = replace(problem.noise, relative=0 * sd, absolute=sd)

    def gain():
        data = noise.draw(outer, normals)
        own = noise.log_density(data, outer)
        return np.mean(own - inner_sample(inner, noise, len(data)).evidence(data, own)[0])

    pairs, ours = [], gain()
    for _ in range(3):
        theirs = peer("pyapprox", outer=outer / sd, inner=inner / sd, normals=normals, sd=sd / sd)
        pairs.append((theirs["seconds"], np.median([seconds(gain) for _ in range(9)])))
    slow, fast = np.median(pairs, axis=0) / 4000**2 * 1e9
    show(
        f"for each pair: PyApprox {slow:.3g} ns, hpcoed {fast:.3g} ns; "
        f"gains {theirs['gain']:.6f}, {ours:.6f}"
    )
    target("difference in the gain", abs(theirs["gain"] - ours), most=1e-6)
    target("nested, times as fast", np.median([a / b for a, b in pairs]), 20)


def surrogate():
    """Against Tasmanian 8.3's recorded errors for its adaptive local cubic grid."""
    points = random_points(H2_BOX, 20_000)
    write_points("points.csv", points)
    true = quietly(shipped("h2_o2", step("e", "evaluate", points="points.csv"))).table(
        "e", "values"
    )
    for budget, bars in ((6388, (3.7e-4, 1e-2)), (10_000, (1e-3, 1e-2))):
        errors = []
        for seed in range(1, 6):
            run = quietly(
                shipped("h2_o2", step("pc", "surrogate", max_evaluations=budget), seed=seed)
            )
            fitted = run.surrogate("pc")(**points)
            errors.append(
                [np.sqrt(np.mean((fitted[name] / true[name] - 1) ** 2)) for name in fitted]
            )
        worst = np.max(errors, axis=0)
        name, value = (
            ("tau_ign", worst[0]) if budget == 6388 else ("the worst of nine", worst[:9].max())
        )
        target(f"{budget} solves, worst of 5 seeds, {name}", value, most=bars[0])
        target(f"{budget} solves, worst of 5 seeds, X_H2O2", worst[9], most=bars[1])


def sampler():
    design = [{"T0": 975, "phi": 0.5}]
    synthetic = {"at": design, "truth": {"lnA1": 0, "Ea3": 1.435112e7}}
    steps = [
        step("local", "surrogate", at=design),
        step("fit", "infer", using="local", synthetic=synthetic),
    ]
    quietly(shipped("h2_o2", *steps))
    steps[1]["samples"] = 250_000
    stored = StoredRun(quietly(shipped("h2_o2", *steps)).folder)
    local, fit = stored.results["local"].tables, stored.results["fit"]
    noise = stored.variables.noise(stored.variables.observables)
    ours = (
        min(m["ess"] for m in fit.summary["posterior"].values())
        / stored.summary["run"]["seconds"]["fit"]
    )
    problem = {
        "degrees": local["degrees"].values,
        "coefficients": local["coefficients"].values[:, 0],
        "data": fit.tables["measured"].values[0],
        "mode": fit.tables["coordinates"].values.mean((0, 1)),
    }
    rates = {}
    for name in ("emcee", "pymcmcstat"):
        elapsed = peer(name, **problem, relative=noise.relative, absolute=noise.absolute)["seconds"]
        chains = np.load("chains.npy")
        assert np.allclose(chains.mean((0, 1)), problem["mode"], atol=0.03), (
            "not the same posterior"
        )
        rates[name] = min(diagnose(chains[..., k])[1] for k in range(2)) / elapsed
    listed = ", ".join(f"{name} {rate:,.0f}" for name, rate in (rates | {"hpcoed": ours}).items())
    show(f"effective samples a second (hpcoed's whole step, diagnostics and all): {listed}")
    target("sampler, times as fast", ours / max(rates.values()), 10)


def main_job():
    study = shipped("h2_o2", figures=True)
    quietly(study | {"figures": False})
    fast, memory, out = whole_process(study, ranks=2)
    slow = whole_process(study, "--set", "model.engine=cantera", ranks=2)[0]
    show(f"on two ranks: {fast:.1f} s and {memory:.0f} MB a rank; with Cantera {slow:.0f} s")
    target(
        "the pair's gain on the full model",
        summary(out)["steps"]["pair"]["best"]["on_model"]["eig"],
        3.10,
    )
    target("main job, times as fast", slow / fast, 5)
    for words in (["--help"], ["status", out], ["run", "study.toml", "--set", "sede=1"]):
        target(
            f"seconds for {' '.join(words)}", min(seconds(cli, *words) for _ in range(3)), most=1
        )


BENCHMARKS = [solves, nested, surrogate, sampler, main_job]
