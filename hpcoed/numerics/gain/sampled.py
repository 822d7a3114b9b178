"""The gain from one set of prior samples, each solved once. Its cost does not grow with the number
of parameters, since the evidence lives in the space of the few measurements."""

import math
from dataclasses import replace

import numpy as np

from hpcoed.numerics import Z95, Array
from hpcoed.numerics.gain.auto import half_width
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.gain.nested import both_bounds, nested_gain
from hpcoed.numerics.gain.problem import Estimate, Problem, solved_rows
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.sampling import Key, generator

BLOCK = 1024  # samples
MOST_SAMPLES = 2**16
_OUTER = {True: (2048, 2**14), False: (512, 2048)}  # by whether the noise has compiled kernels
_HELD_OUTER, _HELD_INNER = 256, 64


def prior_samples(problem: Problem, key: Key, first: int, count: int) -> Array:
    """ξ (count, coordinates), from sample number `first`, which starts a block."""
    u = generator((*key, first)).random((1, count, problem.space.size))
    u[0, :, 0] = (u[0, :, 0] + generator((*key, "order")).permutation(count)) / count
    return problem.draw(u, first // BLOCK)[0]


def outer_samples(problem: Problem, count: int) -> int:
    """For `count` prior samples."""
    quick = isinstance(problem.noise, Gaussian)
    return int(np.clip(count if quick else count // 2, *_OUTER[quick]))


def bounded(problem: Problem, centre: Array, rival: Array, key: Key, n_out: int) -> Estimate:
    """From centres (samples, columns), for the terms that hold no parameter fixed.

    Each outer sample's evidence is summed with itself and without, which bound the gain.
    """
    solved = solved_rows(centre)
    centre, rival = centre[solved], rival[solved]
    if len(centre) < 2:
        raise FloatingPointError("no samples")
    outer = np.arange(n_out) % len(centre)
    data = problem.noise.draw(
        centre[outer], generator((*key, "noise")).standard_normal((n_out, problem.noise.randomness))
    )
    summands = np.zeros((3, n_out))
    for term in (term for term in problem.terms if not problem.holds(term)):
        noise, own_centre = problem.noise.part(term.columns), centre[:, term.columns]
        for stratum in problem.strata(term, rival):
            rows = np.flatnonzero(np.isin(outer, np.arange(len(centre))[stratum]))
            if not len(rows):
                continue
            y = data[rows][:, term.columns]
            own = noise.log_density(y, own_centre[outer[rows]])
            sample = inner_sample(own_centre[stratum], noise, len(y))
            evidence, fit = sample.evidence(y, own)
            lower, upper = both_bounds(own, evidence, sample.count, reuse=True)
            # The posterior's mean log-likelihood has the mean of the sample's own, and less noise.
            gap, lower = np.maximum(upper - lower, 0), fit - evidence
            ends = np.stack([lower, lower + gap, lower + np.minimum(gap, 1.5) / 2])
            summands[:, rows] += ends if term.sign > 0 else -ends[[1, 0, 2]]
    # The samples are also each other's evidence, and may each be drawn from more than once.
    (lower, upper, eig) = summands.mean(1)
    se = summands.std(1) / math.sqrt(min(n_out, len(centre)))
    return Estimate(eig, se[2], lower - Z95 * se[0], upper + Z95 * se[1], upper - lower)


def sampled_gain(problem: Problem, key: Key, tolerance: float, budget: int) -> Estimate:
    """With twice the samples until the interval is narrow, or `budget` evaluations are spent."""
    most = max(min(budget // problem.experiments, MOST_SAMPLES), 2)
    centres, rivals, count = list[Array](), list[Array](), 0
    while True:
        for first in range(count, count := min(max(2 * count, BLOCK), most), BLOCK):
            xi = prior_samples(problem, key, first, min(BLOCK, count - first))
            centres.append(problem.centres(xi))
            rivals.append(problem.rival(xi))
        n_out = outer_samples(problem, count)
        found = bounded(problem, np.vstack(centres), np.concatenate(rivals), key, n_out)
        hopeless = found.gap * count / most > 10 * tolerance and count >= 8 * BLOCK
        if half_width(found) <= tolerance or count == most or hopeless:
            break
    found = found._replace(converged=half_width(found) <= tolerance)
    if held := tuple(filter(problem.holds, problem.terms)):
        more = nested_gain(replace(problem, terms=held), key, _HELD_OUTER, _HELD_INNER, False)
        found = Estimate(
            found.eig + more.eig,
            math.hypot(found.se, more.se),
            found.lower + more.lower,
            found.upper + more.upper,
            found.gap + more.gap,
            found.converged,
        )
    return found._replace(
        eig=max(found.eig, 0.0), lower=max(found.lower, 0.0), upper=max(found.upper, 0.0)
    )
