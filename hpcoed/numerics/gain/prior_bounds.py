"""Bounds on the gain from scrambled Sobol samples of the prior (after Foster et al. 2020).

A set of n prior samples is a discrete prior. Its exact gain is a lower bound on average, because
information is concave in the prior; it is the estimator that keeps the generating sample, with
that sample averaged out. The evidence from an independent set gives the upper bound.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from hpcoed.numerics import Array
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.gain.problem import Problem, solved_rows
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.sampling import Key, sobol

_DENSE_UP_TO = 256  # columns
_LARGEST_SHIFT = 30.0  # nats
_NEGLIGIBLE = 100.0  # nats; far from the slow subnormals


def draw_sets(problem: Problem, key: Key, n_out: int, n_in: int, sets: int) -> tuple[Array, Array]:
    """ξ (sets, n_in, coordinates), and normals (sets, n_out, columns) for the first ones' noise."""
    xi = problem.draw(sobol(key, n_in, problem.space.size, sets))
    return xi, problem.normals(key, n_out, sets)


def prior_bounds(problem: Problem, key: Key, n_out: int, n_in: int, replicates: int) -> Array:
    """A lower and an upper bound (replicates, 2); each set is its neighbour's second."""
    xi, normals = draw_sets(problem, key, n_out, n_in, replicates)
    centres = problem.centres(xi)
    data = problem.noise.draw(centres[:, :n_out], normals)
    bounds, rivals = np.zeros((replicates, 2)), problem.rival(xi)
    for term in problem.terms:
        columns = slice(None) if len(term.columns) == problem.columns else term.columns
        noise = problem.noise.part(term.columns)
        centre = centres[..., columns]
        y = data[..., columns]
        own = noise.log_density(y, centre[:, :n_out])
        within = len(term.free) < problem.space.size
        labels = np.where(np.isnan(centre.sum(2)), -1, rivals * within)
        for label in np.unique(labels[labels >= 0]):
            inner = [_rows(each == label) for each in labels]
            samples = [
                inner_sample(c[rows], noise, n_out) if (each == label).any() else None
                for c, rows, each in zip(centre, inner, labels, strict=True)
            ]
            for r, (sample, other) in enumerate(
                zip(samples, [samples[-1], *samples], strict=False)
            ):
                mine = labels[r, :n_out] == label
                if not (sample and mine.any()):
                    continue
                outer = y[r][_rows(mine)], own[r][_rows(mine)]
                evidence, fit = sample.evidence(*outer)
                shift = (other or sample).evidence(*outer)[0] - evidence
                lower = np.mean(fit - evidence)
                # The gap is E[−shift]; adding e^shift − 1, whose mean is zero, cancels its noise.
                upper = lower + np.mean(np.expm1(np.minimum(shift, _LARGEST_SHIFT)) - shift)
                share = mine.sum() / (labels[r, :n_out] >= 0).sum()
                bounds[r] += share * np.array((lower, upper) if term.sign > 0 else (-upper, -lower))
    return np.where((labels[:, :n_out] >= 0).any(1, keepdims=True), bounds, np.nan)


def _rows(chosen: Array) -> Array | slice:
    return slice(None) if chosen.all() else chosen


def lower_bound(problem: Problem, centre: Array, normals: Array) -> float:
    """The lower bound of one term on one set: a smooth objective for a search.

    `centre` is (n_in, columns). Its first rows are the outer samples, with `normals`
    (n_out, columns) for their noise.
    """
    centre = centre[solved_rows(centre)]
    outer = centre[: len(normals)]
    data = problem.noise.draw(outer, normals[: len(outer)])
    own = problem.noise.log_density(data, outer)
    evidence, fit = inner_sample(centre, problem.noise, len(data)).evidence(data, own)
    return float(np.mean(fit - evidence))


def _summing(columns: Array, count: int) -> Any:
    """The matrix that adds each term to its column, of `count`."""
    if count <= _DENSE_UP_TO:
        return np.eye(count)[columns]
    ones = np.ones(len(columns)), (np.arange(len(columns)), columns)
    return sparse.csr_array(ones, shape=(len(columns), count))


def lower_bound_slopes(problem: Problem, centre: Array, normals: Array) -> tuple[float, Array]:
    """`lower_bound` under Gaussian noise, and its slope (n_in, columns) in every centre."""
    noise, count = problem.noise, len(normals)
    assert isinstance(noise, Gaussian)
    sd, errors = noise.sd(centre), noise.colour(normals)
    growth = noise.growth(centre)
    # Each log-likelihood is Σ w r_a r_b over coupled columns, which expands to a matrix product
    # of functions of the outer sample with functions of the inner one.
    pairs, weights = noise.couplings
    a, b = (np.concatenate([np.arange(problem.columns), pairs[:, k]]) for k in range(2))
    w = -0.5 * np.concatenate([np.ones(problem.columns), weights])
    middle = np.median(centre, axis=0)
    mean, y = centre - middle, centre[:count] - middle + sd[:count] * errors
    scale = w / (sd[:, a] * sd[:, b])
    outer = np.hstack([y[:, a] * y[:, b], y[:, a], y[:, b]])
    inner = np.hstack([scale, -scale * mean[:, b], -scale * mean[:, a]])
    constant = scale * mean[:, a] * mean[:, b]
    terms = outer @ inner.T + (constant.sum(1) - np.log(sd).sum(1))
    terms = np.maximum(terms - terms.max(1, keepdims=True), -_NEGLIGIBLE)
    posterior = np.exp(terms)
    total = posterior.sum(1, keepdims=True)
    posterior /= total
    fit = np.einsum("ij,ij->i", posterior, terms)[:, None]
    value = float(np.mean(fit - np.log(total))) + math.log(len(centre))

    by_term = posterior * (terms - fit) / count
    yy, ya, yb = np.split(by_term @ inner, 3, axis=1)
    s0, s1, s2 = np.split(by_term.T @ outer, 3, axis=1)
    each = by_term.sum(0)[:, None]
    by_log_scale = scale * (s0 - s1 * mean[:, b] - s2 * mean[:, a]) + each * constant
    to_a, to_b = (_summing(ends, problem.columns) for ends in (a, b))
    slopes = (scale * (each * mean[:, b] - s2)) @ to_a + (scale * (each * mean[:, a] - s1)) @ to_b
    slopes -= (by_log_scale @ (to_a + to_b) + each) * growth / sd
    by_data = (yy * y[:, b] + ya) @ to_a + (yy * y[:, a] + yb) @ to_b
    slopes[:count] += by_data * (1 + growth[:count] * errors)
    return value, slopes
