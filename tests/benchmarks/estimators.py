"""How right the intervals are, and what the estimators and optimisers cost."""

import itertools
import time

import numpy as np
from known_gains import NOISES, POOR_SURROGATES, PROBLEMS
from measuring import BEST_PAIR, SURROGATE, flagship_pair, quietly, show, target
from support import shipped, step

from hpcoed.numerics.gain.auto import auto_gain
from hpcoed.numerics.gain.nested import nested_gain


def coverage(seeds=60):
    """Steps of different names draw different random numbers."""
    for name, problem in PROBLEMS.items():
        study, truth = problem()
        count = (
            seeds // 2 if truth > 7 or "prediction" in name else seeds
        )  # these take seconds each
        tolerance = 0.03 if "8 nats" in name else 0.01  # at 0.01 it takes half a minute
        study["steps"][0]["estimator"] = {"tolerance": tolerance}
        study["steps"] = [study["steps"][0] | {"name": f"seed{n}"} for n in range(count)]
        run = quietly(study)
        lower, upper = np.array(
            [[r["best"]["lower"], r["best"]["upper"]] for r in run.steps.values()]
        ).T
        typical = np.median(list(run.summary["run"]["seconds"].values()))
        target(
            f"{name}: share of {count} that hold {truth:.3f} ({typical:.2f} s each)",
            np.mean((lower <= truth) & (truth <= upper)),
            0.9,
        )
        target("    widest half-width", (upper - lower).max() / 2, most=tolerance)


def _held(problems, seeds, entry, **keys):
    for name, problem in problems.items():
        study, truth = problem()
        study["steps"][-1] |= keys
        found = [
            entry(quietly(study | {"seed": seed}).steps["gain"]["best"]) for seed in range(seeds)
        ]
        lower, upper = np.array([[each["lower"], each["upper"]] for each in found]).T
        what = (
            f"{name}: share of {seeds} that hold {truth:.3f} (median "
            f"±{np.median(upper - lower) / 2:.3f})"
        )
        target(what, np.mean((lower <= truth) & (truth <= upper)), 0.9)
        if "max_solves" not in study["model"]:
            target("    widest half-width", (upper - lower).max() / 2, most=0.03)


def noise_coverage():
    _held(NOISES, 30, lambda best: best, estimator={"tolerance": 0.03})


def surrogate_coverage():
    _held(POOR_SURROGATES, 30, lambda best: best["on_model"])


def correction():
    """The solves for ±0.01 nats on the H2/O2 pair: to correct the surrogate, and with none."""
    scan = step("gain", "scan", designs={"it": [{"T0": 970, "phi": 0.5}] * 2})
    corrected = quietly(shipped("h2_o2", SURROGATE, scan | {"using": "pc"})).steps["gain"]["best"][
        "on_model"
    ]
    alone = (
        quietly(shipped("h2_o2", scan)).summary["run"]["solves"] - 4096
    )  # less those of `sd_ratio`
    target("half-width", (corrected["upper"] - corrected["lower"]) / 2, most=0.01)
    target(f"share of the model's {alone:,} solves", corrected["solves"] / 2 / alone, most=0.1)


def _time_and_error(estimate, repeats):
    estimate((-1,))
    start = time.perf_counter()
    gains = np.array([estimate((seed,)).eig for seed in range(repeats)])
    return (time.perf_counter() - start) / repeats, np.sqrt(np.mean((gains - BEST_PAIR) ** 2))


def auto():
    """Each estimator's quickest setting whose RMS error is within 0.01 nats."""
    problem, found = flagship_pair(), {"nested": [], "auto": []}
    for sizes in itertools.product(
        (12_000, 16_000, 24_000), (1500, 2000, 3000, 4500), (False, True)
    ):
        found["nested"].append(
            (*_time_and_error(lambda key, s=sizes: nested_gain(problem, key, *s), 60), sizes)
        )
    for tolerance in (0.02, 0.03, 0.05):
        found["auto"].append(
            (
                *_time_and_error(lambda key, t=tolerance: auto_gain(problem, key, t, 10**8), 300),
                tolerance,
            )
        )
    best = {name: min(row for row in rows if row[1] <= 0.01) for name, rows in found.items()}
    for name, (elapsed, error, setting) in best.items():
        show(f"{name} {setting}: {1e3 * elapsed:.1f} ms, RMS error {error:.4f}")
    target("auto's share of nested's time", best["auto"][0] / best["nested"][0], most=0.1)
    study, truth = PROBLEMS["linear, 25 nats, 10 parameters"]()
    scan = study["steps"][0]
    study["steps"] += [
        scan | {"name": f"nested, reuse {r}", "estimator": {"reuse": r}} for r in (False, True)
    ]
    show(
        f"for {truth:.0f} nats: "
        + "; ".join(f"{n} {r['best']['eig']:.3f}" for n, r in quietly(study).steps.items())
    )


def optimisers():
    """50 members each, with the paper's 10,000 outer samples a member."""
    common = {"using": "pc", "experiments": 2, "members": 50, "budget": 10_000}
    steps = [step("gradient", "optimize", **common)]
    for method, n_out in itertools.product(("spsa", "nelder-mead"), (None, 100)):
        nested = {"estimator": {"n_out": n_out, "n_in": 10_000, "reuse": True}} if n_out else {}
        steps.append(
            step(
                f"{method}, {'nested 100' if n_out else 'auto'}",
                "optimize",
                method=method,
                **common,
                **nested,
            )
        )
    run = quietly(shipped("h2_o2", SURROGATE, *steps))
    for name in (each["name"] for each in steps):
        gains = np.array([member["eig"] for member in run.steps[name]["members"]])
        near = np.mean(gains >= BEST_PAIR - 0.05)
        show(
            f"{name}: {near:.0%} within 0.05, median {np.median(gains):.3f}, "
            f"worst {gains.min():.3f}, {run.summary['run']['seconds'][name]:.0f} s"
        )
        if name == "gradient":
            target("the default's share within 0.05 nats", near, 0.9)


BENCHMARKS = [coverage, noise_coverage, surrogate_coverage, correction, auto, optimisers]
