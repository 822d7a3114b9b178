"""Rival models as one: a first coordinate chooses the model, and each has its own after that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.problem import Posterior, Problem, Term
from hpcoed.numerics.noise.base import Likelihood, Predict
from hpcoed.numerics.priors import Axis, Space

_MOST_DRAWS = 2500  # of each joint chain


@dataclass(frozen=True)
class _Chosen:
    parts: Sequence[Predict]
    places: Sequence[Array]  # of each one's coordinates
    edges: Array
    columns: int

    def __call__(self, xi: Array) -> Array:
        values = np.empty((len(xi), self.columns))
        rival = np.searchsorted(self.edges, xi[:, 0], "right")
        for m in np.unique(rival):
            values[rival == m] = self.parts[m](xi[rival == m][:, self.places[m]])
        return values


class Mixture:
    """`odds` are the models' prior probabilities. `pasts` are their posteriors, if there are data,
    and `now` their probabilities then. The first coordinates are those that the data bear on."""

    def __init__(
        self,
        spaces: Sequence[Space],
        odds: Array,
        pasts: Sequence[Posterior],
        now: Array,
        rng: np.random.Generator,
    ) -> None:
        self._ends = 2 * np.append(0, odds.cumsum()) - 1
        self._reach = max(space.reach for space in spaces)
        self._sizes = [space.size for space in spaces]
        self._axes = [Axis(label=True), *(axis for space in spaces for axis in space.axes)]
        self._places = np.split(np.arange(1, len(self._axes)), np.cumsum(self._sizes)[:-1])
        self.past = self._joint_posterior(pasts, now, rng) if pasts else None

    def _joint_posterior(
        self, pasts: Sequence[Posterior], now: Array, rng: np.random.Generator
    ) -> Posterior:
        shape = len(pasts[0].chains), _MOST_DRAWS
        xi = Space(self._axes).quantile(rng.random((*shape, len(self._axes))))
        spread = (np.arange(_MOST_DRAWS) * 0.6180339887498949) % 1  # evenly, along each chain
        rival = np.searchsorted(now.cumsum()[:-1], spread, "right")
        xi[..., 0] = rng.uniform(self._ends[rival], self._ends[rival + 1], shape)
        for m, (past, place) in enumerate(zip(pasts, self._places, strict=True)):
            own = past.chains[:, np.arange(_MOST_DRAWS) * past.chains.shape[1] // _MOST_DRAWS]
            xi[..., place] = np.where((rival == m)[:, None], own, xi[..., place])
        old = pasts[0].likelihood
        predict = _Chosen(
            [past.likelihood.predict for past in pasts],
            self._places,
            self._ends[1:-1],
            len(old.data),
        )
        return Posterior(
            Likelihood(predict, old.noise, old.data), xi, min(past.effective_size for past in pasts)
        )

    def problem(self, parts: Sequence[Problem], goal: str) -> Problem:
        """I(m, θ; y) = I(m; y) + I(θ; y | m), from each model's problem at the same design."""
        axes, places = list(self._axes), []
        for part, place, size in zip(parts, self._places, self._sizes, strict=True):
            places.append(np.append(place, len(axes) + np.arange(part.space.size - size)))
            axes += part.space.axes[size:]

        def free(n: int) -> Array:
            own = (
                place[part.terms[n].free]
                for part, place in zip(parts, places, strict=True)
                if len(part.terms) > n
            )
            return np.sort(np.concatenate([np.zeros(0, int), *own]))

        first, data = parts[0], parts[0].terms[0].columns
        both = np.append(0, free(0))
        if len(first.terms) == 3:  # a prediction
            terms = [term._replace(free=both) for term in first.terms]
        else:
            terms = [
                Term(1, free(0) if goal == "parameters" else both, data),
                Term(-1, free(0 if goal == "model" else 1), data),
            ]
        terms = [term for term in terms if len(term.free)] or [
            Term(1, both, data),
            Term(-1, both, data),
        ]
        predict = _Chosen([part.predict for part in parts], places, self._ends[1:-1], first.columns)
        return Problem(
            Space(axes, self._reach),
            predict,
            first.noise,
            tuple(terms),
            self.past,
            first.experiments,
            self._ends[1:-1],
        )
