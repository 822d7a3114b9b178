"""Problems whose gain is known apart from hpcoed: in closed form, or by quadrature on a grid."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import entr
from scipy.stats import norm
from support import NORMAL, python_study, step, uniform


def entropy(covariance):
    return 0.5 * np.linalg.slogdet(np.atleast_2d(covariance))[1]


def scalar_gain(response, sd):
    """For θ uniform on [0, 1], y = response(θ) + noise."""
    centres = response((np.arange(4000) + 0.5) / 4000)
    y = np.linspace(centres.min() - 7 * sd, centres.max() + 7 * sd, 4001)
    density = norm.pdf(y[:, None], centres, sd).mean(1) + 1e-300
    return -np.trapezoid(density * np.log(density), y) - norm(scale=sd).entropy()


def _scan(**keys):
    return step("gain", "scan", designs={"it": [{"d": 0.2}]}, **keys)


def linear(gain, parameters, nuisance=0, predict=False):
    """A study of y = A θ + noise, with A scaled so that the gain about all of θ is `gain`."""
    rng = np.random.default_rng(parameters)
    matrix, target = rng.normal(size=(parameters + 2, parameters)), rng.normal(size=parameters)
    unit = np.eye(parameters)
    matrix *= brentq(
        lambda s: entropy(unit + s * s * matrix.T @ matrix) - gain, 0, 1e12, xtol=1e-14
    )
    posterior = np.linalg.inv(unit + matrix.T @ matrix)
    names = [f"t{k}" for k in range(parameters)]
    outputs = [f"y{k}" for k in range(len(matrix))]
    study = python_study(
        f"y = np.array({np.vstack([matrix, target]).tolist()}) @ np.array([{', '.join(names)}])\n"
        f"return dict(zip({[*outputs, 'z']}, y))",
        dict.fromkeys(names, NORMAL),
        {**{name: {"absolute": 1} for name in outputs}, "z": {"absolute": 0.05}},
        _scan(observables=outputs),
    )
    for name in names[:nuisance]:
        study["parameters"][name]["nuisance"] = True
    if predict:
        study["steps"][0]["predict"] = {"at": [{"d": 5}], "observables": ["z"]}
        before, after = (target @ c @ target + 0.05**2 for c in (unit, posterior))
        return study, entropy(before) - entropy(after)
    return study, -entropy(posterior[nuisance:, nuisance:])


def algebraic():
    body = "return {'y': theta**3 * d**2 + theta * np.exp(-np.abs(0.2 - d))}"
    return python_study(body, {"theta": uniform()}, {"y": {"absolute": 0.01}}, _scan()), 3.2420


def several_modes(sd):
    """Two independent folds, so that the posterior has eight modes."""
    body = "return {'y': np.cos(4 * np.pi * a), 'z': (2 * b - 1) ** 2}"
    noise = {"y": {"absolute": sd}, "z": {"absolute": sd}}
    truth = scalar_gain(lambda a: np.cos(np.pi * a), sd) + scalar_gain(lambda b: b**2, sd)
    return python_study(body, {"a": uniform(), "b": uniform()}, noise, _scan()), truth


THETA = (np.arange(2000) + 0.5) / 2000


def information(chances):
    """Of a channel (equally likely inputs, outcomes), whose rows sum to one."""
    return entr(chances.mean(0)).sum() - entr(chances).sum(1).mean()


def binned(law, low=-np.inf, high=np.inf):
    """The channel of a continuous law for each input. The tails beyond the limits are one bin
    each."""
    edges = np.sinh(np.linspace(-6, 6, 3001)) / 3 + 1
    edges = [-np.inf, *np.unique(np.clip(edges, low, high)), np.inf]
    return np.diff(law.cdf(np.array(edges)[:, None]), axis=0).T


def _noisy(noise, chances, response="2 * theta", priors=None, **observable):
    study = python_study(f"return {{'y': {response}}}", {"theta": uniform()}, {"y": noise}, _scan())
    study["parameters"] |= priors or {}
    study["observables"]["y"] |= observable
    return study, information(chances)


def unknown_noise(nuisance):
    sigmas = np.linspace(0.05, 0.5, 41)[1::2]
    chances = np.array([binned(norm(2 * THETA[5::10], sigma)) for sigma in sigmas])
    chances = chances.mean(0) if nuisance else chances.reshape(-1, chances.shape[2])
    return _noisy(
        {"absolute": "sigma"},
        chances,
        priors={"sigma": {"prior": uniform(0.05, 0.5), "nuisance": nuisance}},
    )


def heavy_and_shared():
    shifts, weights = np.polynomial.hermite_e.hermegauss(41)
    chances = sum(
        w * binned(stats.t(4, 2 * THETA[5::10] + 0.1 * s, 0.15))
        for s, w in zip(shifts, weights / weights.sum(), strict=True)
    )
    return _noisy({"absolute": 0.15, "dof": 4, "shared": 0.1}, chances)


SETTINGS = np.array([0.1, 0.2, 0.2, 0.9])


def squared_exponential(settings, sd, length):
    return sd**2 * np.exp(-0.5 * ((settings[:, None] - settings) / length) ** 2)


def line(noise, covariance, *steps, **observable):
    """y = a + b d at four settings, whose errors have this covariance beside their own 0.1."""
    scan = step("gain", "scan", designs={"it": [{"d": d} for d in SETTINGS.tolist()]})
    study = python_study(
        "return {'y': a + b * d}",
        {"a": NORMAL, "b": NORMAL},
        {"y": {"absolute": 0.1, **noise}},
        *(steps or [scan]),
    )
    study["observables"]["y"] |= observable
    errors = 0.01 * np.eye(4) + covariance
    return study, entropy(errors + 1 + np.outer(SETTINGS, SETTINGS)) - entropy(errors)


COUNTS = np.arange(80)
NOISES = {
    "variances that add": lambda: _noisy(
        {"relative": 0.1, "absolute": 0.1, "combine": "variance"},
        binned(norm(2 * THETA, np.hypot(0.2 * THETA, 0.1))),
    ),
    "Student's t": lambda: _noisy({"absolute": 0.1, "dof": 3}, binned(stats.t(3, 2 * THETA, 0.1))),
    "a shared error": lambda: line({"shared": 0.2}, 0.04),
    "Student's t and a shared error": heavy_and_shared,
    "unknown noise": lambda: unknown_noise(False),
    "unknown noise, a nuisance": lambda: unknown_noise(True),
    "Poisson counts": lambda: _noisy(
        {"counts": "poisson"}, stats.poisson.pmf(COUNTS, 20 * THETA[:, None]), "20 * theta"
    ),
    "binomial counts": lambda: _noisy(
        {"counts": "binomial", "trials": 50}, stats.binom.pmf(COUNTS, 50, THETA[:, None]), "theta"
    ),
    "a readable range": lambda: _noisy(
        {"absolute": 0.1},
        binned(norm(2 * THETA, 0.1), 0.7, 1.6),
        readable={"low": 0.7, "high": 1.6},
    ),
    "counts that saturate": lambda: _noisy(
        {"counts": "poisson"},
        np.add.reduceat(stats.poisson.pmf(COUNTS, 20 * THETA[:, None]), [0, *range(3, 12)], axis=1),
        "20 * theta",
        readable={"low": 3, "high": 10},
    ),
    "a discrepancy": lambda: line(
        {}, squared_exponential(SETTINGS, 0.3, 0.25), discrepancy={"sd": 0.3, "length": {"d": 0.25}}
    ),
}


def through_a_surrogate(response, solves=12, works=1.0, model=None, **surrogate):
    """The true gain is of θ below `works`. In `response`, `coarse` is true for the cheap model."""
    body = f"return {{'y': np.where(theta <= {works}, {response}, np.nan) + 0 * d}}"
    steps = step("pc", "surrogate", max_evaluations=solves, **surrogate), _scan(using="pc")
    study = python_study(
        f"coarse = False\n{body}",
        {"theta": uniform()},
        {"y": {"absolute": 0.05}},
        *steps,
        model=model or {},
    )
    Path("coarse.py").write_text(Path("model.py").read_text().replace("False", "True"))
    return study, scalar_gain(
        lambda theta: eval(response, {"np": np, "theta": works * theta, "coarse": False}), 0.05
    )


POOR_SURROGATES = {
    "a kink": lambda: through_a_surrogate("3 * np.abs(theta - 0.37)"),
    "a step": lambda: through_a_surrogate("theta + (theta > 0.6)"),
    "a heavy tail": lambda: through_a_surrogate("0.05 / (1.01 - theta)"),
    "a spike": lambda: through_a_surrogate("0.3 * theta + np.exp(-(((theta - 0.7) / 0.03) ** 2))"),
    "a wave": lambda: through_a_surrogate("np.sin(25 * theta)"),
    "a failing region": lambda: through_a_surrogate(
        "np.exp(theta)", 40, 0.7, {"on_failure": "skip"}
    ),
    "60 solves in all": lambda: through_a_surrogate(
        "np.sqrt(theta + 0.01)", 200, model={"max_solves": 60}
    ),
    "a biased coarse model": lambda: _with_coarse(
        "theta**2 * (0.6 if coarse else 1) + 0.1 * coarse"
    ),
}


def _with_coarse(response):
    study, truth = through_a_surrogate(response, 60)
    study["steps"][0]["model"] = {"function": "coarse.py:f"}
    return study, truth


PROBLEMS = {
    "algebraic": algebraic,
    "linear, 0.1 nats, 1 parameter": lambda: linear(0.1, 1),
    "linear, 1 nat, 10 parameters": lambda: linear(1, 10),
    "linear, 5 nats, 3 parameters": lambda: linear(5, 3),
    "linear, 25 nats, 10 parameters": lambda: linear(25, 10),
    "linear, 25 nats, 2 parameters": lambda: linear(25, 2),
    "linear, 2 nats, 1 of 3 a nuisance": lambda: linear(2, 3, nuisance=1),
    "linear, 25 nats, 4 of 10 nuisances": lambda: linear(25, 10, nuisance=4),
    "linear, 2 nats, a prediction": lambda: linear(2, 3, predict=True),
    "linear, 15 nats, a prediction": lambda: linear(15, 5, predict=True),
    "eight modes, 3 nats": lambda: several_modes(0.1),
    "eight modes, 8 nats": lambda: several_modes(0.005),
}


def linear_rivals(sizes, *steps):
    """Rivals y = A θ + c at two settings, and for each the mean and covariance of those two y."""
    rng, source, rivals, laws = np.random.default_rng(sum(sizes)), "import numpy as np\n", {}, []
    for m, size in enumerate(sizes):
        matrix = rng.normal(size=(2, size)) / np.sqrt(size)
        names = [f"t{m}_{k}" for k in range(size)]
        source += (
            f"def f{m}({', '.join(names)}, d):\n    both = np.array({matrix.tolist()}) @ "
            f"np.array([{', '.join(names)}])\n"
        )
        source += f"    return {{'y': np.where(d < 0.5, both[0], both[1]) + {m} * d}}\n"
        parameters = {name: {"prior": NORMAL} for name in names}
        rivals[f"m{m}"] = {
            "model": {"function": f"model.py:f{m}"},
            "parameters": parameters,
            "weight": 1 + m,
        }
        laws.append(stats.multivariate_normal([0, m], matrix @ matrix.T + 0.09 * np.eye(2)))
    study = python_study(
        "pass",
        dict.fromkeys(rivals["m0"]["parameters"], NORMAL),
        {"y": {"absolute": 0.3}},
        *steps,
        rivals=rivals,
        model=rivals["m0"]["model"],
    )
    Path("model.py").write_text(source)
    return study, laws


def rivals_gains(laws, odds):
    """About the model, about the parameters, and about both."""
    axis = np.linspace(-9, 9, 601)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    mixed = (
        entr(sum(p * law.pdf(grid) for p, law in zip(odds, laws, strict=True))).sum()
        * (axis[1] - axis[0]) ** 2
    )
    each, noise = np.dot(odds, [law.entropy() for law in laws]), 2 * norm(scale=0.3).entropy()
    return {"model": mixed - each, "parameters": each - noise, "both": mixed - noise}


def boxes(**keys):
    """The best policy gains 5.991 nats, the greedy one 3.429, and the best fixed pair 3.342."""
    body = "return {'y': np.where(d == 0, np.floor(s), np.where(np.floor(s) == d - 1, 10 + v, 0))}"
    plan = step("plan", "policy", rounds=2, **keys)
    return python_study(
        body,
        {"s": uniform(0, 4), "v": NORMAL},
        {"y": {"absolute": 0.01}},
        plan,
        design={"d": {"values": [0, 1, 2, 3, 4]}},
    )


def source_finding(**keys):
    """Foster and others' (2021), with one source in the unit square."""
    body = "return {'y': 0.1 + 1 / (1e-4 + (x - a) ** 2 + (z - b) ** 2)}"
    plan, square = step("plan", "policy", **keys), dict.fromkeys("xz", {"low": 0, "high": 1})
    return python_study(
        body, {"a": uniform(), "b": uniform()}, {"y": {"log": 0.5}}, plan, design=square
    )
