"""Mend a surrogate where it is used, from a few solves of the full model there."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Expansion
from hpcoed.numerics.chaos.regression import regress
from hpcoed.numerics.noise.base import Predict
from hpcoed.numerics.priors import Axis

_MOST_POINTS, _MOST_TERMS = 1500, 240
_MARGIN = 1.15  # how far past its points a patch goes on varying


@dataclass(frozen=True)
class Cut:
    """Where the model works: wherever the nearest point that was tried did."""

    tried: Array  # (points, coordinates)
    worked: Array  # (points,)

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.tried)

    def applied(self, points: Array, values: Array) -> Array:
        """The values (points, outputs), with NaN where it does not."""
        return np.where(self.worked[self._tree.query(points)[1], None], values, np.nan)


def as_fitted(values: Array, logarithmic: Array) -> Array:
    """(points, outputs), with logarithms taken in the outputs flagged."""
    with np.errstate(all="ignore"):
        return np.where(logarithmic, np.log(np.where(logarithmic, values, 1.0)), values)


@dataclass(frozen=True)
class Patched:
    """`base`, plus a polynomial in the coordinates z = (ξ − origin) · frame, held within ±1."""

    base: Predict
    origin: Array
    frame: Array
    patch: Expansion  # its logarithmic outputs are factors
    cut: Cut | None

    def __call__(self, xi: Array) -> Array:
        z = (xi[:, : len(self.origin)] - self.origin) @ self.frame
        values, patch = self.base(xi), self.patch(np.clip(z, -1, 1))
        values = np.where(self.patch.logarithmic, values * patch, values + patch)
        return self.cut.applied(z, values) if self.cut else values


def patched(base: Predict, xi: Array, true: Array) -> Predict:
    """From the full model's values (points, outputs) at ξ; NaN where it failed."""
    predicted, worked = base(xi), ~np.isnan(true.sum(1))
    usable = np.flatnonzero(worked & np.isfinite(predicted).all(1))[-_MOST_POINTS:]
    if len(usable) < 3:
        return base
    origin, size = xi.mean(0), xi.shape[1]
    frame = np.diag(1 / (xi.std(0) + 1e-300))
    if len(xi) > 4 * size:
        correlation = np.atleast_2d(np.cov((xi @ frame).T)) + 1e-12 * np.eye(size)
        frame = frame @ np.linalg.inv(np.linalg.cholesky(correlation)).T
    frame /= _MARGIN * np.abs((xi - origin) @ frame).max(0) + 1e-300
    z, pair = (xi - origin) @ frame, np.stack([true[usable], predicted[usable]])
    # A factor suits an output that stays far from zero, against how wrong the surrogate is.
    ratio = pair[0] / np.where(pair[1] > 0, pair[1], np.nan)
    logarithmic = ((ratio > 0.5) & (ratio < 2)).all(0) & (pair[1].min(0) > 0)
    logarithmic &= pair[1].min(0) > 1e-3 * pair[1].max(0)
    errors = as_fitted(pair[0], logarithmic) - as_fitted(pair[1], logarithmic)
    fit = regress([Axis()] * size, z[usable], errors, _MOST_TERMS).expansion
    patch = Expansion(fit.basis, fit.coefficients, logarithmic)
    return Patched(base, origin, frame, patch, None if worked.all() else Cut(z, worked))
