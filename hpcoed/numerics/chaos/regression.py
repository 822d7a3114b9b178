"""An expansion through scattered points, by ridge regression.

A term's coefficient has a prior sd that falls with its degree. That makes the fit a Gaussian
process with a polynomial kernel, so it may have more terms than there are points. The rate of
fall along each axis, and the ridge, are chosen for each output by leave-one-out errors.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.priors import Axis

_HIGHEST_DEGREE = 16
_DECAYS = (0.15, 0.35, 0.7)  # of the prior sd, for each degree
_RIDGES = 10.0 ** np.arange(-13, 2)  # against the largest eigenvalue
_LEAST_AXIS_WEIGHT = 0.05


class Regression(NamedTuple):
    expansion: Expansion  # of the values as given: it takes no exponential
    missed: Array  # (points, outputs): each value less the fit to the other points


def total_degrees(size: int, most_terms: int) -> Array:
    """All terms (terms, size) up to the highest total degree that fits; at least the linear."""
    order = 1
    while order < _HIGHEST_DEGREE and math.comb(size + order + 1, size) <= most_terms:
        order += 1
    chosen = itertools.combinations_with_replacement(range(size + 1), order)
    return np.array([np.bincount(axes, minlength=size + 1)[1:] for axes in chosen])


def _ridge(terms: Array, values: Array) -> tuple[Array, Array]:
    """Coefficients and leave-one-out errors, at each output's best ridge."""
    if len(terms) <= terms.shape[1]:
        strength, left = np.linalg.eigh(terms @ terms.T)
    else:
        strength, right = np.linalg.eigh(terms.T @ terms)
        kept = strength > 1e-15 * strength[-1]
        strength, left = strength[kept], terms @ (right[:, kept] / np.sqrt(strength[kept]))
    strength, along, squares = np.maximum(strength, 0), left.T @ values, left**2
    outside = np.maximum(1 - squares.sum(1), 0)  # what no term can fit
    beyond = values - left @ along
    dual, missed = np.zeros_like(along), values.copy()
    for ridge in _RIDGES * strength[-1]:
        left_over = ridge / (strength + ridge)
        errors = beyond + left @ (left_over[:, None] * along)
        errors /= (outside + squares @ left_over)[:, None]
        better = (errors**2).sum(0) < (missed**2).sum(0)
        dual[:, better] = along[:, better] / (strength + ridge)[:, None]
        missed[:, better] = errors[:, better]
    return terms.T @ (left @ dual), missed


def regress(axes: Sequence[Axis], xi: Array, values: Array, most_terms: int = 500) -> Regression:
    """From ξ (points, axes) and finite values (points, outputs)."""
    basis = Basis(axes, total_degrees(len(axes), most_terms))
    terms, mean = basis.values(xi).T, values.mean(0)
    coefficients, missed = np.zeros((terms.shape[1], values.shape[1])), values - mean
    weights = np.ones(len(axes))
    for _ in range(2 if len(axes) > 1 else 1):
        for decay in _DECAYS:
            sd = np.prod((decay * weights) ** basis.degrees, axis=1)
            found, errors = _ridge(terms * sd, values - mean)
            better = (errors**2).sum(0) < (missed**2).sum(0)
            coefficients[:, better] = (sd * found.T).T[:, better]
            missed[:, better] = errors[:, better]
        # The second pass gives high degrees to the axes that the first found to matter.
        shares = Expansion(basis, coefficients, np.zeros(len(mean), bool)).sobol_indices()[1].max(0)
        weights = np.maximum((shares / (shares.max() + 1e-300)) ** 0.25, _LEAST_AXIS_WEIGHT)
    coefficients[0] += mean
    return Regression(Expansion(basis, coefficients, np.zeros(len(mean), bool)), missed)
