"""Posterior modes and curvatures by damped Gauss–Newton, for many problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Misfit, log_likelihood
from hpcoed.numerics.priors import Space

Misfits = Callable[[Array, Array], Misfit]  # of each row of ξ, in the problem numbered beside it
_DIFFERENCE = 1e-3  # wide enough to see past an ODE solver's own error
_SAFE_TO_SQUARE = 1e5  # slopes
_AT_THE_TOP = 0.01  # the squared length of a step, in posterior standard deviations
_SHORTENINGS, _SHORTER = 5, 0.3  # of a step that does not climb


class Modes(NamedTuple):
    """Laplace approximations; every part may have further leading axes."""

    position: Array  # (modes, coordinates)
    root: Array  # upper triangular, with rootᵀ root the precision
    log_height: Array

    @property
    def log_width(self) -> Array:
        return -np.log(np.abs(np.diagonal(self.root, axis1=-2, axis2=-1))).sum(-1)


def slopes(
    misfit: Misfits, space: Space, problems: Array, xi: Array, at: Misfit
) -> tuple[Array, Array]:
    """By differences from the misfit `at` each ξ (problems, coordinates).

    Those of the residuals are (problems, coordinates, residuals), and of the offset (problems,
    coordinates).
    """
    count, size = xi.shape
    step = np.where(xi + _DIFFERENCE > space.high, -_DIFFERENCE, _DIFFERENCE)
    moved = xi[:, None, :] + step[:, None, :] * np.eye(size)
    residuals, log_sd = misfit(np.repeat(problems, size), moved.reshape(-1, size))
    by_residual = (residuals.reshape(count, size, -1) - at[0][:, None, :]) / step[:, :, None]
    by_log_sd = (log_sd.reshape(count, size) - at[1][:, None]) / step
    return _finite(by_residual) * space.sloping[:, None], _finite(by_log_sd) * space.sloping


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def precision_root(jacobian: Array, diagonal: Array) -> Array:
    """The upper root of diag + J Jᵀ, for J (problems, coordinates, residuals).

    It is by QR where squaring J would round the diagonal away.
    """
    prior = np.eye(jacobian.shape[1]) * diagonal[..., None, :]
    if np.abs(jacobian).max(initial=0) < _SAFE_TO_SQUARE:
        return np.linalg.cholesky(jacobian @ jacobian.mT + prior, upper=True)
    prior = np.broadcast_to(np.sqrt(prior), (len(jacobian), *prior.shape[-2:]))
    return np.asarray(np.linalg.qr(np.concatenate([jacobian.mT, prior], axis=1), mode="r"))


def solve_upper(root: Array, right: Array) -> Array:
    """root⁻¹ right, with the vectors along the last axis, for broadcast stacks of small roots."""
    x = np.array(right, float)
    for i in range(x.shape[-1] - 1, -1, -1):
        x[..., i] -= np.einsum("...j,...j->...", root[..., i, i + 1 :], x[..., i + 1 :])
        x[..., i] /= root[..., i, i]
    return x


def solve_lower(root: Array, right: Array) -> Array:
    """root⁻ᵀ right."""
    return solve_upper(root.mT[..., ::-1, ::-1], right[..., ::-1])[..., ::-1]


def find_modes(
    misfit: Misfits,
    space: Space,
    problems: Array,
    starts: Array,
    iterations: int = 20,
    anchors: Array | None = None,
) -> Modes:
    """Climb from each start (problems, coordinates) to a mode of its problem.

    The prior is replaced by the Gaussian that resembles it, which is
    centred on each start's anchor, if there are any.
    """

    def offset(xi: Array, rows: Array | slice) -> Array:
        return xi if anchors is None else xi - anchors[rows]

    def height(offsets: Array, at: Misfit) -> Array:
        return log_likelihood(*at) - 0.5 * (offsets * offsets) @ space.precision

    xi = starts.copy()
    residuals, log_sd = misfit(problems, xi)
    best = height(offset(xi, slice(None)), (residuals, log_sd))
    root = np.tile(np.diag(np.sqrt(space.precision)), (len(xi), 1, 1))
    active = np.flatnonzero(np.isfinite(best))
    for _ in range(iterations):
        if not len(active):
            break
        here, at = xi[active], (residuals[active], log_sd[active])
        jacobian, by_log_sd = slopes(misfit, space, problems[active], here, at)
        pull = space.precision * space.sloping * offset(here, active)
        descent = -np.einsum("npf,nf->np", jacobian, at[0]) - by_log_sd - pull
        root[active] = free_root = precision_root(jacobian, space.precision)
        pinned = np.where(descent < 0, here <= space.low, here >= space.high)
        if pinned.any():
            free_root = precision_root(jacobian * ~pinned[:, :, None], space.precision)
        whitened = solve_lower(free_root, descent * ~pinned)
        far = (whitened * whitened).sum(1) > _AT_THE_TOP
        pending, step = active[far], solve_upper(free_root, whitened)[far]
        moved = []
        for _ in range(_SHORTENINGS):
            if not len(pending):
                break
            trial = np.clip(xi[pending] + step, space.low, space.high)
            found = misfit(problems[pending], trial)
            reached = height(offset(trial, pending), found)
            better = reached > best[pending]
            won = pending[better]
            xi[won], best[won] = trial[better], reached[better]
            residuals[won], log_sd[won] = found[0][better], found[1][better]
            moved.append(won)
            pending, step = pending[~better], _SHORTER * step[~better]
        active = np.concatenate(moved) if moved else active[:0]
    return Modes(xi, root, log_likelihood(residuals, log_sd) + space.log_density(xi))
