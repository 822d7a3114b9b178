"""The evidence p(y) from a posterior's samples, by bridge sampling (Meng and Wong 1996)."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from hpcoed.numerics import Array
from hpcoed.numerics.mcmc.diagnostics import diagnose


def log_evidence(
    log_density: Callable[[Array], Array], x: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """ln ∫ exp(log_density), and its standard error.

    `x` (chain, draw, coordinate) samples that density, which should be near a standard normal.
    """
    own = x.reshape(-1, x.shape[2])
    constant = 0.5 * x.shape[2] * math.log(2 * math.pi)
    at_posterior, at_normal = (
        log_density(points) + 0.5 * (points**2).sum(1) + constant
        for points in (own, rng.standard_normal(own.shape))
    )
    value = float(np.median(at_posterior))
    for _ in range(200):
        back = expit(value - at_posterior)
        forth = expit(at_normal - value) + 1e-300
        value += math.log(forth.mean() / back.mean())
    effective = diagnose(back.reshape(x.shape[:2]))[1]
    return value, math.sqrt(
        back.var() / back.mean() ** 2 / effective + forth.var() / forth.mean() ** 2 / len(forth)
    )
