"""Policies, a model that is truly off, and few solves."""

import time

import numpy as np
from known_gains import boxes, source_finding
from measuring import quietly, show, target, whole_process
from scipy.interpolate import RBFInterpolator
from scipy.special import logsumexp
from support import NORMAL, python_study, step, uniform, write_points

import hpcoed


def _said(result):
    return f"{result['eig']:.3f} ({result['lower']:.3f} to {result['upper']:.3f})"


def _reported(study):
    wall, _, out = whole_process(study, ranks=2)
    run = hpcoed.load(out)
    result = run.steps["plan"]
    show(
        f"in {wall:.0f} s: {result['strategy']} {_said(result)}; greedy "
        f"{_said(result['greedy'])}; fixed {_said(result['fixed'])}"
    )
    return run


def policy_boxes():
    target("the interval's top, of a best 5.991", _reported(boxes()).steps["plan"]["upper"], 5.991)


def policy_source(campaigns=150, side=1200):
    """Scored apart from hpcoed, by the posterior's entropy on a grid."""
    policy, rng = _reported(source_finding(rounds=30)).policy("plan"), np.random.default_rng(0)
    axis, gains, waited = (np.arange(side) + 0.5) / side, [], 0.0
    for _ in range(campaigns):
        (a, b), truth = (part.ravel() for part in np.meshgrid(axis, axis)), rng.random(2)
        history, logs = [], np.zeros(side**2)
        for _ in range(30):
            start = time.perf_counter()
            x, z = (setting := policy.next(history)).values()
            waited += time.perf_counter() - start
            y = (
                np.log(0.1 + 1 / (1e-4 + (x - truth[0]) ** 2 + (z - truth[1]) ** 2))
                + 0.5 * rng.normal()
            )
            history.append(setting | {"y": np.exp(y)})
            logs = logs - 2 * (y - np.log(0.1 + 1 / (1e-4 + (x - a) ** 2 + (z - b) ** 2))) ** 2
            a, b, logs = (part[logs > logs.max() - 25] for part in (a, b, logs))
        logs -= logsumexp(logs)
        gains.append(np.exp(logs) @ logs + 2 * np.log(side))
    target(f"gain (± {np.std(gains) / campaigns**0.5:.2f})", np.mean(gains), 10.0)
    target("seconds for a decision", waited / campaigns / 30, most=0.2)


def wrong_model(trials=30):
    """The truth is a line plus a smooth bump of its own, and the model only the line."""
    rng, d, held = np.random.default_rng(0), np.linspace(0, 1, 20), {False: [], True: []}
    for _ in range(trials):
        slope = rng.normal()
        bump = 0.2 * np.sin(rng.uniform(2, 5) * d + rng.uniform(0, 2 * np.pi))
        write_points("data.csv", {"d": d, "y": slope * d + bump + 0.02 * rng.normal(size=20)})
        for allowed, found in held.items():
            steps = (
                step("pc", "surrogate", max_evaluations=30),
                step("fit", "infer", using="pc", data="data.csv", samples=2000),
            )
            study = python_study(
                "return {'y': a * d}", {"a": NORMAL}, {"y": {"absolute": 0.02}}, *steps
            )
            study["observables"]["y"] |= (
                {"discrepancy": {"sd": 0.15, "length": {"d": 0.3}}} if allowed else {}
            )
            marginal = quietly(study).steps["fit"]["posterior"]["a"]
            found.append(marginal["q05"] <= slope <= marginal["q95"])
    target(
        f"90% intervals that hold the slope; without a discrepancy, {np.mean(held[False]):.2f}",
        np.mean(held[True]),
        0.8,
    )


def _sparse(x, y, at):
    """Orthogonal matching pursuit on monomials, stopped by leave-one-out errors."""
    powers = np.array([p for p in np.ndindex(*[7] * x.shape[1]) if sum(p) <= 6])
    terms, there = (np.prod((2 * part[:, None] - 1) ** powers, axis=2) for part in (x, at))
    chosen, left, fits = [], y, []
    for _ in range(len(x) // 2):
        chosen.append(np.argmax(np.abs(left @ terms) / np.linalg.norm(terms, axis=0)))
        inverse = np.linalg.pinv(terms[:, chosen])
        left = y - terms[:, chosen] @ inverse @ y
        missed = left / (1 - np.einsum("ij,ji->i", terms[:, chosen], inverse))
        fits.append((np.mean(missed**2), there[:, chosen] @ inverse @ y))
    return min(fits, key=lambda fit: fit[0])[1]


def few_solves():
    """RMS errors over the output's sd. The Gaussian process gets its best length, in hindsight."""
    rng, at = np.random.default_rng(0), np.random.default_rng(1).random((2000, 4))
    for formula in (
        "np.exp(a * x) * np.sin(2 * z + 0.5) + b * z * (1 - (x - 0.4) ** 2)",
        "1 / (1 + 3 * (a + b * x + 0.3 * z) ** 2)",
    ):

        def truth(points, formula=formula):
            return eval(formula, {"np": np, **dict(zip("abxz", points.T, strict=True))})

        for count in (50, 100, 200):
            x, found = rng.random((count, 4)), {}
            write_points("runs.csv", dict(zip("abxz", x.T, strict=True)) | {"y": truth(x)})
            steps = (
                step("table", "surrogate", simulations="runs.csv"),
                step("own points", "surrogate", max_evaluations=count * 3 // 4),
            )
            study = python_study(
                f"return {{'y': {formula}}}",
                {"a": uniform(), "b": uniform()},
                {"y": {"absolute": 1}},
                *steps,
                design=dict.fromkeys("xz", {"low": 0, "high": 1}),
            )
            run = quietly(study)
            found = {
                name: [run.surrogate(name)(**dict(zip("abxz", at.T, strict=True)))["y"]]
                for name in run.steps
            }
            found["sparse"] = [_sparse(x, truth(x), at)]
            found["Gaussian process"] = [
                RBFInterpolator(x, truth(x), kernel="gaussian", epsilon=e, smoothing=1e-13)(at)
                for e in (0.2, 0.4, 0.7, 1, 1.5)
            ]
            show(
                f"{count}: "
                + ", ".join(
                    f"{name} {min(np.std(v - truth(at)) for v in fits) / truth(at).std():.2g}"
                    for name, fits in found.items()
                )
            )


BENCHMARKS = [policy_boxes, policy_source, wrong_model, few_solves]
