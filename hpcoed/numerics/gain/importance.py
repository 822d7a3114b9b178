"""Bounds on the gain by importance sampling around each outer sample's posterior.

The proposal is a mixture of Laplace approximations (Beck et al., arXiv 1710.03500) with a
defensive share of the prior (Feng and Marzouk, arXiv 1903.11187). Its modes are found from the
data alone, never from the generating sample: that keeps the lower bound valid, so a missed mode
widens the interval where it would otherwise shift it.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array, laplace
from hpcoed.numerics.gain.problem import Problem, Term, solved_rows
from hpcoed.numerics.laplace import Misfits, Modes
from hpcoed.numerics.noise.base import log_likelihood
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import Key, generator, sobol

_WIDE_SHARE = 0.12  # of each mode's samples, drawn from a wider Gaussian
_LEAST_PRIOR_SHARE = 0.05
_MOST_PRIOR_SHARE = {True: 0.9, False: 0.1}  # by whether the prior has edges
_SCREENED = 4  # prior samples from which each start is the best
_STRAY = 4.0  # nats by which a generating sample's weight must stand out for a mode to be missing
_VALUES_AT_ONCE = 2**21
_FOR_SHARE = 128  # samples, at least, that tell where the model works


def log_sum_exp(terms: Array, axis: int) -> Array:
    """As SciPy's, in a fraction of its time."""
    top = np.maximum(terms.max(axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)


class _Proposal:
    """For each outer sample, a mixture over its modes."""

    def __init__(self, space: Space, modes: Modes) -> None:
        self.space, self.modes = space, modes
        self.wide = math.sqrt(1 + 6 / space.size)
        self.log_scale = -modes.log_width - 0.5 * space.size * math.log(2 * math.pi)
        copies = np.exp(-0.5 * self._distances(modes.position)).sum(1)
        log_mass = np.maximum(modes.log_height, -1e300) - self.log_scale - np.log(copies)
        self.log_evidence = log_sum_exp(log_mass, 1)
        self.weights = np.exp(log_mass - log_mass.max(1, keepdims=True))
        self.weights /= self.weights.sum(1, keepdims=True)
        # Where the data say little, the prior is the better proposal.
        shrinkage = np.exp(modes.log_width + 0.5 * np.log(space.precision).sum())
        share = (self.weights * shrinkage).sum(1, keepdims=True)
        self.prior_share = np.clip(share, _LEAST_PRIOR_SHARE, _MOST_PRIOR_SHARE[space.bounded])

    def _distances(self, xi: Array) -> Array:
        """Squared, as (outer, mode, sample)."""
        whitened = (xi[:, None] - self.modes.position[:, :, None]) @ self.modes.root.mT
        return np.einsum("nkmp,nkmp->nkm", whitened, whitened)

    def log_density(self, xi: Array) -> Array:
        half = 0.5 * self._distances(xi)
        # Offsets from the wide Gaussian, which always has the heavier tail.
        narrow = (1 - _WIDE_SHARE) * np.exp(half * (self.wide**-2 - 1))
        shape = np.log(narrow + _WIDE_SHARE * self.wide**-self.space.size) - half / self.wide**2
        with np.errstate(divide="ignore"):
            local = log_sum_exp((np.log(self.weights) + self.log_scale)[..., None] + shape, 1)
        return np.logaddexp(
            np.log1p(-self.prior_share) + local,
            np.log(self.prior_share) + self.space.log_density(xi),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        outer, modes, size = self.modes.position.shape
        pick, widen, defend = rng.random((3, outer, count))
        normals = rng.standard_normal((outer, count, size))
        normals[widen < _WIDE_SHARE] *= self.wide
        chosen = (pick[..., None] > self.weights.cumsum(1)[:, None, :-1]).sum(2)
        spread = laplace.solve_upper(
            self.modes.root[:, :, None], np.broadcast_to(np.eye(size), (outer, modes, size, size))
        )
        xi = np.empty_like(normals)
        for k in range(modes):
            drawn = self.modes.position[:, k, None] + normals @ spread[:, k]
            np.copyto(xi, drawn, where=(chosen == k)[..., None])
        from_prior = defend < self.prior_share
        xi[from_prior] = self.space.quantile(rng.random((from_prior.sum(), size)))
        return xi


class _Evidence(NamedTuple):
    """ln of the evidence of each outer sample: two estimates, and which missed their own mode."""

    too_high: Array
    too_low: Array
    stray: Array


class _Sampler:
    def __init__(self, space: Space, misfit: Misfits, rng: np.random.Generator) -> None:
        self.space, self.misfit, self.rng = space, misfit, rng

    def _log_posterior(self, outer: Array, xi: Array) -> Array:
        density = self.space.log_density(xi)
        inside = np.isfinite(density)  # the model is never asked for a point outside the prior
        which = np.broadcast_to(outer[:, None], inside.shape)[inside]
        density[inside] += log_likelihood(*self.misfit(which, xi[inside]))
        return density

    def _modes(self, outer: Array, starts: Array) -> Modes:
        count, each, size = starts.shape
        found = laplace.find_modes(
            self.misfit, self.space, np.repeat(outer, each), starts.reshape(-1, size)
        )
        return Modes(*(part.reshape(count, each, *part.shape[1:]) for part in found))

    def _log_weight_sum(self, outer: Array, proposal: _Proposal, count: int) -> Array:
        xi = proposal.draw(self.rng, count)
        return log_sum_exp(self._log_posterior(outer, xi) - proposal.log_density(xi), 1)

    def evidence(self, truth: Array, n_in: int, starts: int) -> _Evidence:
        outer, size = np.arange(len(truth)), self.space.size
        u = self.rng.random((len(outer), starts, _SCREENED, size))
        u[..., 0] = (u[..., 0] + np.arange(starts)[:, None]) / starts
        tried = self.space.quantile(u)
        heights = self._log_posterior(outer, tried.reshape(len(outer), -1, size))
        best = heights.reshape(u.shape[:3]).argmax(2)
        modes = self._modes(outer, np.take_along_axis(tried, best[..., None, None], 2)[:, :, 0])
        proposal = _Proposal(self.space, modes)
        total = self._log_weight_sum(outer, proposal, n_in)
        alone = truth[:, None]
        own = (self._log_posterior(outer, alone) - proposal.log_density(alone))[:, 0]
        too_high = np.logaddexp(total, own) - math.log(n_in + 1)

        # Any unbiased evidence serves the upper bound, so there the generating sample may help.
        stray = own > proposal.log_evidence + _STRAY
        if stray.any():
            extra = self._modes(outer[stray], truth[stray, None])
            parts = (np.hstack([old[stray], new]) for old, new in zip(modes, extra, strict=True))
            wider = _Proposal(self.space, Modes(*parts))
            total[stray] = self._log_weight_sum(outer[stray], wider, n_in)
        return _Evidence(too_high, np.maximum(total, own - 1e6) - math.log(n_in), stray)


class TermBounds:
    """One term's bounds, for a block of outer samples."""

    def __init__(self, problem: Problem, term: Term, xi: Array, centre: Array, data: Array) -> None:
        self.problem, self.term, self.xi = problem, term, xi
        self.noise = problem.noise.part(term.columns)
        self.space = problem.space.part(term.free)
        self.centre, self.data = centre[:, term.columns], data[:, term.columns]

    def _whole(self, outer: Array, free: Array) -> Array:
        if self.space.size == self.problem.space.size:
            return free
        xi = self.xi[outer]
        xi[:, self.term.free] = free
        return xi

    def _against(self, data: Array, outer: Array, free: Array) -> tuple[Array, Array]:
        centre = self.problem.centres(self._whole(outer, free))
        if len(self.term.columns) < self.problem.columns:
            centre = centre[:, self.term.columns]
        return self.noise.misfit(data[outer], centre)

    def _old_misfit(self, outer: Array, free: Array) -> tuple[Array, Array]:
        assert self.problem.past
        return self.problem.past.likelihood.misfit(self._whole(outer, free))

    def _misfit(self, outer: Array, free: Array) -> tuple[Array, Array]:
        residuals, log_sd = self._against(self.data, outer, free)
        if not self.problem.past:
            return residuals, log_sd
        old = self._old_misfit(outer, free)
        return np.hstack([residuals, old[0]]), log_sd + old[1]

    def _control(self, errors: Array, log_sd: Array) -> Array:
        """The part of the summand that the noise causes in the linearised model; its mean is 0."""
        size, free = self.problem.space.size, self.term.free
        mean, precision = np.zeros(size), np.diag(self.problem.space.precision)
        if self.problem.past:
            known = self.problem.past.chains.shape[2]
            mean[:known], precision[:known, :known] = self.problem.past.gaussian
        jacobian, _ = laplace.slopes(
            lambda outer, xi: self._against(self.centre, outer, xi),
            self.space,
            np.arange(len(errors)),
            self.xi[:, free],
            (np.zeros_like(errors), log_sd),
        )
        # Whiten by the prior, so that the posterior precision is I + JᵀJ.
        block = precision[np.ix_(free, free)] + 1e-9 * np.diag(np.diag(precision)[free] + 1)
        unmix = np.linalg.inv(np.linalg.cholesky(block))
        jacobian = unmix @ jacobian
        root = laplace.precision_root(jacobian, np.ones(len(free)))
        leverage = laplace.solve_lower(root[:, None], jacobian.mT)
        pull = laplace.solve_lower(root, (self.xi - mean) @ precision[:, free] @ unmix.T)
        push = -np.einsum("nfp,nf->np", leverage, errors)
        return ((pull - 0.5 * push) * push).sum(1) + 0.5 * (leverage**2).sum((1, 2))

    def log_working_share(self, rng: np.random.Generator, count: int) -> Array:
        """For each outer sample, how much of the free coordinates' prior the model works in."""
        outer, size = len(self.xi), self.space.size
        strata = np.argsort(rng.random((count, size)), axis=0)
        free = self.space.quantile((strata + rng.random((outer, count, size))) / count)
        whole = self._whole(np.arange(outer).repeat(count), free.reshape(-1, size))
        works = ~np.isnan(self.problem.centres(whole).sum(1)).reshape(outer, count)
        return np.log(np.maximum(works.sum(1), 0.5) / count)

    def evidence(self, rng: np.random.Generator, n_in: int, starts: int) -> _Evidence:
        """Of each outer sample's data, given any earlier data."""
        truth = self.xi[:, self.term.free]
        too_high, too_low, stray = _Sampler(self.space, self._misfit, rng).evidence(
            truth, n_in, starts
        )
        if self.problem.past:
            old = _Sampler(self.space, self._old_misfit, rng).evidence(truth, n_in, starts)
            too_high, too_low = too_high - old.too_low, too_low - old.too_high
            stray = stray | old.stray
        return _Evidence(too_high, too_low, stray)

    def summands(self, rng: np.random.Generator, n_in: int, starts: int) -> Array:
        """Rows: the lower bound, the upper bound, and the gap that missed modes cause."""
        at_truth = self.noise.misfit(self.data, self.centre)
        own = log_likelihood(*at_truth) - (self._control(*at_truth) if self.noise.gaussian else 0)
        too_high, too_low, stray = self.evidence(rng, n_in, starts)
        return np.stack([own - too_high, own - too_low, stray * (too_high - too_low)])


def importance_bounds(
    problem: Problem, key: Key, n_out: int, n_in: int, starts: int, replicates: int
) -> Array:
    """(replicates, 3): a lower bound, an upper bound, and the gap that missed modes cause.

    Each of n_out outer samples climbs to its modes from `starts` points, then draws n_in samples.
    """
    at_once = max(_VALUES_AT_ONCE // problem.columns, 1)
    if problem.wide and (replicates > 1 or n_out > at_once):
        parts = np.diff([*range(0, n_out, at_once), n_out])
        found = [
            [
                importance_bounds(problem, (*key, r, n), part, n_in, starts, 1)[0]
                for n, part in enumerate(parts.tolist())
            ]
            for r in range(replicates)
        ]
        return np.average(found, axis=1, weights=parts)
    size, rng = problem.space.size, generator((*key, "inner"))
    xi = problem.draw(sobol(key, n_out, size, replicates)).reshape(-1, size)
    centre = problem.centres(xi)
    data = problem.noise.draw(centre, problem.normals(key, n_out, replicates).reshape(len(xi), -1))
    solved = np.arange(len(xi))[solved_rows(centre)]
    columns = max(problem.columns, problem.past.likelihood.noise.columns if problem.past else 0)
    widest = max(n_in, starts * size) * max(columns, starts * size)
    summands = np.zeros((3, len(xi)))
    for block in np.array_split(solved, min(len(solved), 1 + len(xi) * widest // _VALUES_AT_ONCE)):
        for term in problem.terms:
            bounds = TermBounds(problem, term, xi[block], centre[block], data[block])
            lower, upper, missed = bounds.summands(rng, n_in, starts)
            if len(term.free) == size:  # lost samples are no part of the prior
                lower, upper = (end + math.log(len(solved) / len(xi)) for end in (lower, upper))
            elif len(solved) < len(xi):
                share = bounds.log_working_share(rng, max(n_in, _FOR_SHARE))
                lower, upper = lower + share, upper + share
            summands[:, block] += (
                (lower, upper, missed) if term.sign > 0 else (-upper, -lower, missed)
            )
    counts = np.bincount(solved // n_out, minlength=replicates)
    return summands.reshape(3, replicates, n_out).sum(2).T / counts[:, None]
