"""The paper's nested Monte Carlo estimator."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hpcoed.numerics import Z95, Array
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.gain.problem import Estimate, Problem, Term, solved_rows
from hpcoed.numerics.sampling import Key, generator

_OUTER_BLOCK = 2**14
_PAIRS_AT_ONCE = 2**16
_PAIRS_IN_PART = 2**31  # a few seconds
_FEWEST_CONDITIONAL = 16  # outer samples in a part


def _conditional_evidence(
    problem: Problem, term: Term, outer: Array, data: Array, inner: Array
) -> Array:
    """The evidence with only the term's coordinates redrawn, at one prediction for each pair."""
    noise = problem.noise.part(term.columns)
    evidence = np.empty(len(outer))
    block = max(1, _PAIRS_AT_ONCE // len(inner))
    for first in range(0, len(outer), block):
        xi = np.repeat(outer[first : first + block, None, :], len(inner), axis=1)
        xi[:, :, term.free] = inner[:, term.free]
        centre = problem.centres(xi)[..., term.columns]
        terms = noise.log_density(data[first : first + block, None], centre)
        lost = np.isnan(centre[..., 0]).sum(1)  # such samples are no part of the prior
        count = np.log(np.maximum(len(inner) - lost, 1)) if lost.any() else math.log(len(inner))
        evidence[first : first + block] = logsumexp(terms, axis=1) - count
    return evidence


def both_bounds(own: Array, evidence: Array, count: int, reuse: bool) -> Array:
    """The summand with the generating sample kept in the evidence, and with it left out."""
    excess = own - evidence
    if reuse:
        rest = np.maximum(count - np.exp(excess), 1e-12) / max(count - 1, 1)
        return np.stack([excess, excess - np.log(rest)])
    return np.stack([math.log(count + 1) - np.logaddexp(math.log(count) - excess, 0), excess])


@dataclass(frozen=True)
class Nested:
    """Each block of outer samples shares one inner sample; with `reuse` it is that sample."""

    n_out: int
    n_in: int
    reuse: bool

    @property
    def _block(self) -> int:
        return self.n_in if self.reuse else max(self.n_in, _OUTER_BLOCK)

    def predictions(self, conditional: bool) -> int:
        """How many one estimate takes."""
        drawn = max(self.n_in, self.n_out) if self.reuse else self.n_in + self.n_out
        return drawn + (self.n_in * self.n_out if conditional else 0)

    def parts(self, problem: Problem, most_predictions: int, free_predictions: bool) -> list[range]:
        """Ranges of outer samples that are each worth a task.

        A part of a block draws its inner sample again, and so needs predictions that cost little.
        """
        each = self.n_in if problem.conditional else 1
        size = min(_PAIRS_IN_PART // self.n_in, most_predictions // each)
        if size >= self._block:
            size -= size % self._block
        elif problem.conditional:
            size = max(size, _FEWEST_CONDITIONAL)
        elif free_predictions and problem.columns > 1:  # one column's evidence is interpolated
            size = min(max(size, _OUTER_BLOCK), self._block)
        else:
            size = self._block
        return [range(first, min(first + size, self.n_out)) for first in range(0, self.n_out, size)]

    def _summands(self, problem: Problem, key: Key, count: int, rows: slice) -> Array:
        """For some rows of a block of `count`: the lower bound, the upper, and the estimator."""
        rng, size = generator(key), problem.space.size
        inner = problem.draw(rng.random((1, size, self.n_in)).mT)[0]
        inner_centre = problem.centres(inner)
        inner_solved = solved_rows(inner_centre)
        if self.reuse:
            outer, centre = inner[rows], inner_centre[rows]
        else:
            outer = problem.draw(rng.random((1, count, size))[:, rows], first_half=1)[0]
            centre = problem.centres(outer)
        solved = solved_rows(centre)
        data = problem.noise.draw(
            centre, rng.standard_normal((count, problem.noise.randomness))[rows]
        )
        outer, centre, data = outer[solved], centre[solved], data[solved]
        summands = np.zeros((3, len(outer)))
        for term in problem.terms:
            columns = slice(None) if len(term.columns) == problem.columns else term.columns
            noise, y = problem.noise.part(term.columns), data[:, columns]
            own = noise.log_density(y, centre[:, columns])
            if len(term.free) == size:
                sample = inner_sample(inner_centre[inner_solved][:, columns], noise, len(y))
                evidence = sample.evidence(y, own)[0]
                bounds = both_bounds(own, evidence, sample.count, self.reuse)
            else:
                evidence = _conditional_evidence(problem, term, outer, y, inner)
                bounds = both_bounds(own, evidence, self.n_in, self.reuse)
            summands[:2] += bounds if term.sign > 0 else -bounds[::-1]
            summands[2] += term.sign * (own - evidence)
        return summands

    def moments(self, problem: Problem, key: Key, part: range) -> Array:
        """The count, sums and sums of squares (3, 3) of `_summands`. Those of parts add up."""
        moments, block = np.zeros((3, 3)), self._block
        for first in range(part.start - part.start % block, part.stop, block):
            count = min(block, self.n_out - first)
            rows = slice(max(part.start - first, 0), min(part.stop - first, count))
            summands = self._summands(problem, (*key, first) if first else key, count, rows)
            moments += [np.full(3, summands.shape[1]), summands.sum(1), (summands**2).sum(1)]
        return moments


def from_moments(moments: Array) -> Estimate:
    """From the sum of `Nested.moments` (3, 3) over all parts."""
    used = moments[0, 0]
    lower, upper, eig = mean = moments[1] / used
    se = np.sqrt(np.maximum(moments[2] / used - mean**2, 0) / max(used - 1, 1))
    return Estimate(eig, se[2], lower - Z95 * se[0], upper + Z95 * se[1], upper - lower)


def nested_gain(problem: Problem, key: Key, n_out: int, n_in: int, reuse: bool) -> Estimate:
    """U ≈ Σ_i [ln p(y_i | θ_i) − ln Σ_j p(y_i | θ_j) / n_in] / n_out."""
    return from_moments(Nested(n_out, n_in, reuse).moments(problem, key, range(n_out)))
