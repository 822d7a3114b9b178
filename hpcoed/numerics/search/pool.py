"""A search in which each setting is solved once, on samples that all settings share.

Any combination of solved settings can then be scored at no further solves. Many settings are
screened on a few samples, the promising ones get more, and the best design's neighbours follow.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.special import ndtri

from hpcoed.numerics import Array
from hpcoed.numerics.gain import prior_bounds, sampled
from hpcoed.numerics.gain.problem import Estimate, Problem, Term
from hpcoed.numerics.sampling import Key, generator
from hpcoed.numerics.search.objective import Landscape
from hpcoed.numerics.search.region import Candidate

_SCREENED, _SHORTLIST, _NEIGHBOURS = 128, 18, 3  # settings; the last for each experiment and round
_SCREENING, _FEWER, _MORE = 192, 1024, 4096  # samples
_HIGH_GAIN = 4.3  # nats, from which it takes more
_STEPS = (0.2, 0.1, 0.05, 0.025)  # of the unit box
_BETTER = 1e-3  # nats

Worth = Callable[[Candidate], float]


def exchange(
    start: Candidate, settings: Sequence[Array], worth: Worth, landscape: Landscape
) -> Candidate:
    """Swap one experiment or one observable at a time, for as long as that gains."""
    region, best, value = landscape.region, start, worth(start)

    def options(place: int) -> Iterable[Candidate]:
        here = best
        if place < len(here.settings):
            return (
                here._replace(
                    settings=np.vstack([here.settings[:place], s, here.settings[place + 1 :]])
                )
                for s in settings
            )
        dropped = np.flatnonzero(here.measured)[place - len(here.settings)]
        return (here._replace(measured=swapped) for swapped in region.swaps(here.measured, dropped))

    places, unchanged = len(start.settings) + (region.choose or 0), 0
    for place in itertools.cycle(range(places)):
        unchanged += 1
        for option in filter(region.allows, options(place)):
            if (found := worth(option)) > value + _BETTER:
                best, value, unchanged = option, found, 1
        if unchanged == places:
            break
    return best


class SolvedSettings:
    """Centres at single experiments, each for as many of the common samples as were asked."""

    def __init__(self, landscape: Landscape, key: Key, thrift: float) -> None:
        self.landscape, self.key, self.count = landscape, key, landscape.region.observables
        self.screening, self.fewer, self.more = (
            max(int(n * math.sqrt(thrift)), 8) for n in (_SCREENING, _FEWER, _MORE)
        )
        self._every = np.ones(self.count, bool)
        self._centres = dict[bytes, Array]()
        self._middle = self._problem(np.full((1, len(landscape.region.levels)), 0.5))
        self._xi = sampled.prior_samples(self._middle, key, 0, self.more)
        self._rival, self.samples = self._middle.rival(self._xi), self.fewer
        self._further = np.zeros((0, 0))
        self._signals = dict[tuple[bytes, int], Array]()
        self._gains: dict[tuple[object, ...], float] = {}
        self._terms: dict[tuple[int, bytes], Problem] = {}

    def _problem(self, settings: Array) -> Problem:
        return self.landscape.problem(Candidate(settings, self._every))

    def solve(self, settings: Iterable[Array], samples: int) -> None:
        """A setting at which many samples fail is never chosen."""
        wanted = {s.tobytes(): s for s in settings}
        for have in sorted({len(self._centres.get(name, ())) for name in wanted}):
            new = [
                s
                for name, s in wanted.items()
                if len(self._centres.get(name, ())) == have < samples
            ]
            if not new:
                continue
            problem = self._problem(np.array(new))
            centre = problem.noise.centre(problem.predict(self._xi[have:samples]))
            for n, setting in enumerate(new):
                own = centre[:, n * self.count : (n + 1) * self.count]
                self._centres[setting.tobytes()] = np.vstack(
                    [self._centres.get(setting.tobytes(), own[:0]), own]
                )
            if have <= len(self._further) < samples:
                further = centre[len(self._further) - have :, len(new) * self.count :]
                self._further = (
                    np.vstack([self._further, further]) if len(self._further) else further
                )

    def _joined(self, candidate: Candidate, samples: int) -> Array:
        own = (self._centres[s.tobytes()][:samples, candidate.measured] for s in candidate.settings)
        return np.hstack([*own, self._further[:samples]])

    def _signal(self, setting: Array, stratum: int) -> Array:
        """Each column as a Gaussian, under unit noise, that has its ranks and its own gain."""
        if (name := (setting.tobytes(), stratum)) not in self._signals:
            problem = self._middle
            centre = self._joined(Candidate(setting[None], self._every), self.screening)
            centre = centre[(self._rival[: self.screening] == stratum) | (stratum < 0)]
            signal = np.zeros(centre.shape)
            carriers = np.arange(problem.columns)[problem.columns - problem.noise.carriers :]
            for k in range(
                problem.columns - len(carriers)
                if np.isfinite(centre).all(1).sum() > 0.5 * len(centre)
                else 0
            ):
                columns = np.append(k, carriers)
                alone = Problem(problem.space, problem.predict, problem.noise.part(columns), ())
                normals = generator((*self.key, "alone")).standard_normal(
                    (len(centre), alone.noise.randomness)
                )
                gain = prior_bounds.lower_bound(alone, centre[:, columns], normals)
                ranks = ndtri((np.argsort(np.argsort(centre[:, k])) + 0.5) / len(centre))
                signal[:, k] = ranks * math.sqrt(
                    max(np.nan_to_num(math.expm1(2 * gain)), 0) / len(centre)
                )
            self._signals[name] = signal
        return self._signals[name]

    def _copula_gain(self, candidate: Candidate, term: Term, stratum: int) -> float:
        signals = [self._signal(setting, stratum) for setting in candidate.settings]
        joined = np.hstack(
            [
                *(s[:, : self.count][:, candidate.measured] for s in signals),
                signals[0][:, self.count :],
            ]
        )[:, term.columns]
        return 0.5 * float(np.linalg.slogdet(np.eye(joined.shape[1]) + joined.T @ joined)[1])

    def rough(self, candidate: Candidate) -> float:
        """The gain if the measurements' dependence were a Gaussian copula's, less the price."""
        if (shape := (len(candidate.settings), candidate.measured.tobytes())) not in self._terms:
            self._terms[shape] = self.landscape.problem(candidate)
        problem, gain = self._terms[shape], 0.0
        rivals, counts = np.unique(self._rival[: self.screening], return_counts=True)
        for term in (term for term in problem.terms if not problem.holds(term)):
            shares = (
                {-1: 1.0}
                if len(term.free) == problem.space.size
                else dict(zip(rivals.tolist(), counts / counts.sum(), strict=True))
            )
            gain += term.sign * sum(
                share * self._copula_gain(candidate, term, m) for m, share in shares.items()
            )
        return gain - self.landscape.price(candidate)

    def estimate(self, candidate: Candidate, landscape: Landscape) -> Estimate:
        """Under the noise of this landscape, which is otherwise like its own."""
        candidate = candidate._replace(
            settings=candidate.settings[np.lexsort(candidate.settings.T[::-1])]
        )
        self.solve(candidate.settings, self.samples)
        centre = self._joined(candidate, self.samples)
        problem = landscape.problem(candidate)
        if np.isfinite(centre).all(1).mean() <= 0.5:
            return Estimate(0, 0, 0, 0, 0)
        return sampled.bounded(
            problem,
            centre,
            self._rival[: self.samples],
            self.key,
            sampled.outer_samples(problem, 0) // 2,
        )

    def fine(self, candidate: Candidate) -> float:
        name = (
            self.samples,
            candidate.measured.tobytes(),
            *sorted(s.tobytes() for s in candidate.settings),
        )
        if name not in self._gains:
            self._gains[name] = self.estimate(candidate, self.landscape).eig
        return self._gains[name] - self.landscape.price(candidate)


def _distinct(settings: Iterable[Array]) -> list[Array]:
    return list({setting.tobytes(): setting for setting in settings}.values())


def _allowed(landscape: Landscape, settings: Array) -> list[Array]:
    region, settings = landscape.region, np.clip(settings, 0, 1)
    for k, levels in enumerate(region.levels):
        if levels is not None:
            settings[:, k] = levels[np.abs(settings[:, k, None] - levels).argmin(1)]
    settings[:, list(region.times)] = np.sort(settings[:, list(region.times)])
    settings = region.nearest_allowed(settings)
    return _distinct(settings[np.all(region.margins(settings) >= -1e-9, axis=1)])


def _best_in_place(
    pool: SolvedSettings, design: Candidate, place: int, settings: Sequence[Array]
) -> list[Array]:
    def worth(setting: Array) -> float:
        changed = design._replace(
            settings=np.vstack([np.delete(design.settings, place, 0), setting])
        )
        return pool.rough(changed) if pool.landscape.region.allows(changed) else -math.inf

    return sorted(settings, key=worth, reverse=True)


def _directions(size: int, times: list[int]) -> Array:
    """Each variable alone; and a run's first or last times together, since they push each other."""
    blocks = np.zeros((2 * len(times), size))
    blocks[:, times] = np.vstack([np.tri(len(times)), np.tri(len(times)).T])
    one_way = np.unique(np.vstack([np.eye(size), blocks]), axis=0)
    return np.vstack([one_way, -one_way])


def search(
    pool: SolvedSettings, starts: Sequence[Candidate], thrift: float
) -> list[list[Candidate]]:
    """For each start, the designs that it went through."""
    landscape, size = pool.landscape, starts[0].settings.shape[1]
    count = max(int(_SCREENED * math.sqrt(thrift)), 4)
    places = range(len(starts[0].settings))
    spread = landscape.spread_settings(pool.key)[: count // 2]
    # Optimal designs favour corners and faces.
    corners = generator((*pool.key, "corners")).integers(2, size=(8 * count, size)).astype(float)
    outer = [
        *_allowed(landscape, corners)[: count // 4],
        *_allowed(landscape, 2.2 * landscape.spread_settings((*pool.key, "faces")) - 0.6),
    ]
    settings = _distinct([*starts[0].settings, *spread[: count // 4], *outer])
    settings = settings[: count + len(places)]
    pool.solve(settings, pool.screening)

    def begun(m: int) -> Candidate:
        drawn = generator((*pool.key, "start", m)).choice(len(settings), len(places))
        return next(
            filter(
                landscape.region.allows,
                [starts[m]._replace(settings=np.array(settings)[drawn]), starts[0]],
            )
        )

    paths = [[exchange(begun(m), settings, pool.rough, landscape)] for m in range(len(starts))]
    leaders = sorted((path[0] for path in paths), key=pool.rough, reverse=True)
    runners_up = zip(
        *(_best_in_place(pool, leaders[0], place, settings) for place in places), strict=True
    )
    shortlist = _distinct(
        itertools.chain(*(leader.settings for leader in leaders[:4]), *runners_up)
    )
    shortlist = shortlist[: max(int(_SHORTLIST * math.sqrt(thrift)), 2 * len(places))]
    pool.solve(shortlist, pool.fewer)
    pool.samples = (
        pool.more if pool.estimate(leaders[0], landscape).eig > _HIGH_GAIN else pool.fewer
    )
    pool.solve(shortlist, pool.samples)
    best = max(
        (exchange(leader, shortlist, pool.fine, landscape) for leader in leaders[:4]), key=pool.fine
    )

    for step in _STEPS[: math.ceil(len(_STEPS) * math.sqrt(thrift))]:
        moves = step * _directions(size, list(landscape.region.times))
        near = [
            [s for s in _allowed(landscape, here + moves) if (s != here).any()]
            for here in best.settings
        ]
        pool.solve(itertools.chain(*near), pool.screening)
        promising = [
            _best_in_place(pool, best, place, near[place])[:_NEIGHBOURS] for place in places
        ]
        pool.solve(itertools.chain(*promising), pool.samples)
        shortlist = _distinct([*shortlist, *itertools.chain(*promising)])
        best = exchange(best, shortlist, pool.fine, landscape)
    for path in paths:  # every member may now use all that was solved
        solved = all(any((s == other).all() for other in shortlist) for s in path[0].settings)
        path[:] = [
            start := path[0] if solved else leaders[0],
            exchange(start, shortlist, pool.fine, landscape),
        ]
    paths[0].append(best)
    return paths


def usual_solves(experiments: int, variables: int, thrift: float) -> int:
    """Of a search whose gain is high."""
    root = math.sqrt(thrift)
    rounds = math.ceil(len(_STEPS) * root)
    screening = max(_SCREENING * root, 8)
    more = max(_MORE * root, 8)
    screened = max(_SCREENED * root, 4) + experiments + rounds * experiments * 2 * variables
    return int(
        screened * screening
        + (max(_SHORTLIST * root, 2 * experiments) + (rounds * _NEIGHBOURS + 4) * experiments)
        * more
    )
