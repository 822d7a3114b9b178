"""The gain of the model's tangents, averaged over the prior. It is smooth and very cheap, so it
can propose designs. It can also be far off, so it never scores one."""

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.problem import Problem
from hpcoed.numerics.noise.gaussian import Gaussian

_DIFFERENCE = 1e-3
_MOST_COORDINATES = 40


def possible(problem: Problem) -> bool:
    plain = isinstance(problem.noise, Gaussian) and not problem.noise.correlation
    return (
        plain
        and problem.edges is None
        and problem.space.size <= _MOST_COORDINATES
        and not problem.wide
    )


def scaled_slopes(problem: Problem, xi: Array) -> Array:
    """J (samples, coordinates, columns) at ξ, such that J Jᵀ is Fisher's information."""
    noise, size = problem.noise, xi.shape[1]
    assert isinstance(noise, Gaussian)
    step = np.where(xi + _DIFFERENCE > problem.space.high, -_DIFFERENCE, _DIFFERENCE)
    centre = problem.centres(xi[:, None] + step[:, None] * np.eye(size + 1, size, -1))
    scale = np.sqrt(1 + 2 * noise.growth(centre[:, :1]) ** 2) / noise.sd(centre[:, :1])
    return np.nan_to_num(
        (centre[:, 1:] - centre[:, :1]) / step[..., None] * scale, posinf=0, neginf=0
    )


def gain(problem: Problem, slopes: Array) -> tuple[float, Array]:
    """From `scaled_slopes`; and its derivative in each of them."""
    precision = np.diag(problem.space.precision)
    total = 0.0
    by_slope = np.zeros(slopes.shape)
    if problem.past:
        known = problem.past.chains.shape[2]
        precision[:known, :known] = problem.past.gaussian[1]
    for term in problem.terms:
        own = (slice(None), term.free[:, None], term.columns)
        prior = precision[np.ix_(term.free, term.free)]
        information = prior + slopes[own] @ slopes[own].mT
        total += (
            0.5
            * term.sign
            * (np.linalg.slogdet(information)[1].mean() - np.linalg.slogdet(prior)[1])
        )
        by_slope[own] += (
            term.sign
            * np.linalg.solve(information + 1e-14 * information * np.eye(len(prior)), slopes[own])
            / len(slopes)
        )
    return float(total), by_slope
