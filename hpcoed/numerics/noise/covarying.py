"""Gaussian errors with a dense covariance: those of a model that is off by a smooth function."""

import functools
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import LOG_ROOT_TWO_PI, Misfit, Noise
from hpcoed.numerics.noise.correlation import Correlation
from hpcoed.numerics.noise.gaussian import Gaussian


def _applied(matrix: Array, vectors: Array) -> Array:
    return (
        vectors @ matrix.T if matrix.ndim == 2 else np.einsum("...ij,...j->...i", matrix, vectors)
    )


@dataclass(frozen=True)
class Covarying(Noise):
    """The covariance of `own`, plus s_a s_b K_ab for each process (s, K).

    Columns with a `known` datum were measured earlier. The others are conditioned on them.
    """

    own: Gaussian
    processes: tuple[tuple[Array, Array], ...]
    known: Array  # NaN in the others
    gaussian = True

    @property
    def logarithmic(self) -> Array:  # type: ignore[override]
        return self.own.logarithmic

    @functools.cached_property
    def _order(self) -> tuple[Array, int]:
        """The columns with the known ones first, and how many those are."""
        return np.argsort(np.isnan(self.known), kind="stable"), int(np.isfinite(self.known).sum())

    def _covariance(self, centre: Array) -> Array:
        tied = (
            self.own.correlation.matrix.toarray() if self.own.correlation else np.eye(self.columns)
        )
        parts = (
            (np.nan_to_num(sd, nan=1.0), k)
            for sd, k in [(self.own.sd(centre), tied), *self.processes]
        )
        return np.asarray(sum(sd[..., :, None] * sd[..., None, :] * kernel for sd, kernel in parts))

    def _factorised(self, centre: Array) -> tuple[Array, Array]:
        order = self._order[0]
        covariance = self._covariance(centre)[..., order[:, None], order]
        factor = np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(self.columns)))
        return factor, np.linalg.inv(factor)

    @functools.cached_property
    def _fixed(self) -> tuple[Array, Array] | None:
        return None if self.own.relative.any() else self._factorised(np.zeros(self.columns))

    def as_gaussian(self) -> Gaussian | None:
        """The same noise in the form that the compiled kernels know, if it has one."""
        if self._fixed is None or self._order[1] or self._fixed[0].ndim > 2:
            return None
        covariance = self._covariance(np.zeros(self.columns))
        none = np.zeros(self.columns)
        sd = np.sqrt(covariance.diagonal())
        return Gaussian(
            none,
            sd,
            self.logarithmic,
            none,
            Correlation(covariance / np.outer(sd, sd)).part(self._order[0]),
        )

    def _errors(self, data: Array, centre: Array) -> Array:
        return (np.where(np.isnan(self.known), data, self.known) - centre)[..., self._order[0]]

    def misfit(self, data: Array, centre: Array) -> Misfit:
        (factor, inverse) = self._fixed or self._factorised(centre)
        old = self._order[1]
        log_sd = np.log(np.diagonal(factor, axis1=-2, axis2=-1)[..., old:]).sum(-1)
        return _applied(inverse[..., old:, :], self._errors(data, centre)), log_sd + np.zeros(
            centre.shape[:-1]
        )

    def draw(self, centre: Array, normals: Array) -> Array:
        (factor, inverse) = self._fixed or self._factorised(centre)
        (order, old) = self._order
        earlier = _applied(inverse[..., :old, :], self._errors(centre, centre))
        errors = _applied(factor, np.concatenate([earlier, normals[..., old:]], axis=-1))
        return centre + errors[..., np.argsort(order)]

    def slopes(self, data: Array, centre: Array) -> Array:
        if not self._fixed:
            return self.by_differences(data, centre, range(self.columns))
        inverse = self._fixed[1][..., self._order[1] :, :]
        return _applied(inverse.mT, self.misfit(data, centre)[0])[..., np.argsort(self._order[0])]

    def sd(self, centre: Array) -> Array:
        return np.sqrt(self.own.sd(centre) ** 2 + sum(sd**2 for sd, _ in self.processes))

    def normaliser(self, data: Array) -> float:
        new = np.isnan(self.known)
        return float(-new.sum() * LOG_ROOT_TWO_PI - data[new & self.logarithmic].sum())

    def part(self, columns: Array) -> "Covarying":
        processes = tuple(
            (sd[..., columns], k[np.ix_(columns, columns)]) for sd, k in self.processes
        )
        return Covarying(self.own.part(columns), processes, self.known[columns])
