"""The gain on a dear model p, from its stand-in q and a few solves on common samples.

For any q, E[ln q(y | θ) − ln q(y)] ≤ U ≤ E[ln p(y | θ) − ln q(y)], with y drawn from p (Barber
and Agakov 2003). With y drawn from q, both are q's own gain. So each bound is that gain plus a
mean of differences on common θ and noise, which is small and quiet if q is good, and which holds
however poor q is.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.patch import patched
from hpcoed.numerics.gain.auto import auto_gain, half_width
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.gain.importance import TermBounds
from hpcoed.numerics.gain.problem import Estimate, Problem, Term, solved_rows
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.sampling import Key, generator, sobol

FEWEST_SAMPLES = 6
_FIRST_SAMPLES, _MOST_SAMPLES, _GROWTH = 128, 4096, 3
_UNSEEN = 2.5  # nats, over the number of samples: what a region that none fell in may hide
_INNER, _RESOLVED = 2**13, 6.0  # prior samples, and the gain in nats that they can see
_DATA_SETS, _MOST_DRAWS = 4096, 32  # in all, and for each sample
_OWN_SHARE = 0.3  # of the tolerance, for the stand-in's own gain
_OWN_BUDGET = 2 * 10**6  # its predictions
_FAR_OFF = 10  # tolerances between the bounds, from which even a few direct solves do better
_FOR_DIRECT = 2000  # predictions, from which the full model alone may do better


class Corrected(NamedTuple):
    estimate: Estimate
    solves: int


def _log_evidence(q: Problem, term: Term, xi: Array, data: Array, key: Key, near: bool) -> Array:
    """ln q(y | the coordinates that the term holds); `near` samples about each posterior."""
    centre = q.centres(xi)
    if near:
        return TermBounds(q, term, xi, centre, data).evidence(generator(key), 32, 2).too_high
    noise, y = q.noise.part(term.columns), data[:, term.columns]
    count = _INNER if isinstance(noise, Gaussian) else _INNER // 8  # the others have no kernels
    inner = q.centres(q.draw(sobol(key, count, q.space.size))[0])
    sample = inner_sample(inner[solved_rows(inner)][:, term.columns], noise, len(y))
    own = noise.log_density(y, centre[:, term.columns])
    # Each sample counts among the inner ones, as in a tail it may be the only one near.
    return np.logaddexp(sample.evidence(y, own)[0], own - math.log(sample.count))


def _differences(q: Problem, xi: Array, true: Array, key: Key, near: bool) -> Array:
    """(2, samples): what p adds to the lower bound and to the upper, given its centres `true`."""
    pairs = 1 if near else int(np.clip(_DATA_SETS // len(xi), 2, _MOST_DRAWS)) // 2
    normals = generator((*key, "noise")).standard_normal((pairs * len(xi), q.noise.randomness))
    normals, count = np.vstack([normals, -normals]), len(xi)
    centre, true = np.tile(q.centres(xi), (2 * pairs, 1)), np.tile(true, (2 * pairs, 1))
    xi = np.tile(xi, (2 * pairs, 1))
    real, simulated = q.noise.draw(true, normals), q.noise.draw(centre, normals)
    differences = np.zeros((2, len(xi)))
    for term in q.terms:
        noise, at = q.noise.part(term.columns), term.columns
        on_q = noise.log_density(simulated[:, at], centre[:, at])
        on_q -= _log_evidence(q, term, xi, simulated, key, near)
        bounds = np.stack([noise.log_density(real[:, at], c[:, at]) for c in (centre, true)])
        bounds -= _log_evidence(q, term, xi, real, key, near) + on_q
        differences += bounds if term.sign > 0 else -bounds[::-1]
    return differences.reshape(2, -1, count).mean(1)


def _bounded(q: Problem, xi: Array, values: Array, key: Key, tolerance: float) -> Estimate:
    """From p's values at samples that q was not fitted to."""
    own = auto_gain(q, key, _OWN_SHARE * tolerance, _OWN_BUDGET)
    true = q.noise.centre(values)
    works = np.isfinite(true).all(1)
    thought_to = np.isfinite(q.centres(xi)).all(1)
    # Where the two disagree on whether the model works, all of a sample's gain is in doubt.
    doubt = np.outer([-1, 1], np.full(np.sum(works != thought_to), 1 + own.eig))
    if (both := works & thought_to).any():
        near = (
            q.conditional
            or q.wide
            or own.eig > _RESOLVED - (0 if isinstance(q.noise, Gaussian) else math.log(8))
        )
        doubt = np.hstack([_differences(q, xi[both], true[both], key, near), doubt])
    count = doubt.shape[1]
    if count < 2:
        return own._replace(lower=0.0, upper=1e6)
    doubt = np.clip(np.nan_to_num(doubt), -1e6, 1e6)
    mean, se = doubt.mean(1), doubt.std(1, ddof=1) / math.sqrt(count)
    reach = np.hypot(stdtrit(count - 1, 0.975) * se, _UNSEEN / count)
    lower = own.eig + mean[0] - math.hypot(own.eig - own.lower, reach[0])
    upper = own.eig + mean[1] + math.hypot(own.upper - own.eig, reach[1])
    # Errors spoil a posterior far more than they do the evidence, so the upper bound is nearer.
    shift = np.clip(doubt[1 if len(q.terms) == 1 else slice(None)], -1, 1).mean()
    eig = float(np.clip(own.eig + shift, max(lower, 0), max(upper, 0)))
    return Estimate(eig, math.hypot(own.se, se[1]), max(lower, 0), max(upper, 0), np.ptp(mean))


def corrected_gain(
    p: Problem, q: Problem, key: Key, tolerance: float, allowed: Callable[[], int]
) -> Corrected:
    """In rounds: each patches q with the solves so far, and bounds the gain with new ones.

    `allowed` says how many predictions p may make in all; it may grow as p proves cheap.
    """
    xi, values = np.zeros((0, p.space.size)), np.zeros((0, p.columns))
    found: list[Estimate] = []
    wanted, spent = _FIRST_SAMPLES, 0
    while wanted <= _MOST_SAMPLES and (left := allowed() - len(xi)) >= (
        FEWEST_SAMPLES if len(xi) else 0
    ):
        beyond_mending = tolerance * (1 if left >= 4 * len(xi) else _FAR_OFF)
        if len(found) > 1 and left >= _FOR_DIRECT and found[-1].gap > beyond_mending:
            break
        # The last round takes all that is left; the first only feeds the patch.
        count = min(wanted, left // 3) if not len(xi) else left if left < 2 * wanted else wanted
        count, round_key = max(count, FEWEST_SAMPLES // 2), (*key, len(xi))
        new = p.draw(sobol((*round_key, "samples"), count, p.space.size))[0]
        true = p.predict(new)
        if len(xi):
            stand_in = replace(q, predict=patched(q.predict, xi, values))
            found.append(_bounded(stand_in, new, true, round_key, tolerance))
        xi = np.vstack([xi, new])
        values = np.vstack([values, true])
        wanted = _GROWTH * wanted
        if found and found[-1].upper - found[-1].lower <= 2 * tolerance:
            return Corrected(found[-1], len(xi) * p.experiments)
    if (left := allowed() - len(xi)) >= _FOR_DIRECT:

        def counted(points: Array) -> Array:
            nonlocal spent
            spent += len(points)
            return p.predict(points)

        budget = left * p.experiments // 2  # it may overrun
        found.append(auto_gain(replace(p, predict=counted), key, tolerance, budget))
    return Corrected(min(found, key=half_width), (len(xi) + spent) * p.experiments)
