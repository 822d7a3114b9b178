"""One member of the `gradient` optimiser: quasi-Newton climbs on a fixed sample, with exchanges.

A climb finds the nearest optimum. Exchanges (one experiment for another setting, one observable
for another) cross the flats between ridges, and are the only moves for discrete choices.
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
from scipy.optimize import minimize

from hpcoed.numerics import Array
from hpcoed.numerics.search.region import Candidate, Region

_SCREENED = 24  # other settings tried for each experiment
_TIMES_TRIED = 8  # other places for each time of a run, most of them early
_BETTER = 1e-3  # nats that an exchange must gain
_REPEAT = 2e-3  # of the unit box: experiments this near have the same exchanges
_SLSQP_SCALE = 30  # it learns the curvature slowly if its first guess is far too high
_MOST_RESTARTS, _MOST_SWEEPS = 3, 20
_FIRST_STEP = 0.05  # of the unit box; SciPy's first step has length 1


class Exhausted(Exception):
    """The member's budget is spent."""


class Utility(Protocol):
    """The gain less any penalty, on a sample that stays fixed. Each call may raise Exhausted."""

    def rough(self, candidate: Candidate) -> float: ...

    def fine(self, candidate: Candidate) -> float: ...

    def slopes(self, candidate: Candidate) -> tuple[float, Array]: ...


class Member:
    """`spare` (settings, variables) are what its exchanges try."""

    def __init__(self, region: Region, utility: Utility, start: Candidate, spare: Array) -> None:
        self.region, self.utility, self.spare = region, utility, spare
        self.best, self.value = start, -np.inf
        self.optima: list[Candidate] = []  # where its climbs converged

    def _offer(self, candidate: Candidate, value: float, margin: float = 0.0) -> bool:
        better = value > self.value + margin and self.region.allows(candidate)
        if better:
            self.best, self.value = candidate, value
        return better

    def _climb(self, evaluations: int) -> None:
        """A kink spoils the curvature that was learnt, so a climb that stalls starts afresh."""
        for _ in range(_MOST_RESTARTS):
            before = self.value
            if self._quasi_newton(evaluations) or self.value < before + _BETTER:
                self.optima.append(self.best)
                return

    def _limits(self, slack: Callable[[Array], Array]) -> list[dict[str, Any]]:
        """For SLSQP, which needs an equation stated as one."""
        region, settings = self.region, self.best.settings
        places = np.arange(region.margins(settings).size).reshape(len(settings), -1)
        pairs = places[:, np.array(region.opposed, int).reshape(-1, 2)]
        rest = np.setdiff1d(np.arange(len(region.slack(self.best))), pairs)
        limits = [{"type": "eq", "fun": lambda x: slack(x)[pairs[..., 0].ravel()]}] * bool(
            pairs.size
        )
        return limits + [{"type": "ineq", "fun": lambda x: slack(x)[rest] - 1e-8}] * bool(rest.size)

    def _quasi_newton(self, evaluations: int) -> bool:
        """Move `best` uphill, and say whether that converged."""
        start = self.best
        moving = np.array([levels is None for levels in self.region.levels])
        if not moving.any():
            self._offer(start, self.utility.fine(start))
            return True

        def placed(x: Array) -> Candidate:
            settings = start.settings.copy()
            settings[:, moving] = np.clip(x * _FIRST_STEP, 0, 1).reshape(len(settings), -1)
            return Candidate(settings, start.measured)

        def loss(x: Array) -> tuple[float, Array]:
            value, slopes = self.utility.slopes(placed(x))
            self._offer(placed(x), value)
            return -value, -slopes[:, moving].ravel() * _FIRST_STEP

        x = start.settings[:, moving].ravel() / _FIRST_STEP
        common = {"jac": True, "bounds": [(0, 1 / _FIRST_STEP)] * len(x)}
        if len(self.region.slack(start)):
            limits = self._limits(lambda x: self.region.slack(placed(x)))
            result = minimize(
                lambda x: tuple(_SLSQP_SCALE * part for part in loss(x)),
                x,
                method="SLSQP",
                constraints=limits,
                options={"maxiter": evaluations, "ftol": 3e-5},
                **common,
            )
            if self.region.thin and np.isfinite(result.x).all():  # its steps are never quite on it
                end = start._replace(
                    settings=self.region.nearest_allowed(placed(result.x).settings)
                )
                self._offer(end, self.utility.fine(end))
        else:
            options = {"maxfun": evaluations, "ftol": 2e-6, "gtol": 1e-4, "maxls": 6}
            result = minimize(loss, x, method="L-BFGS-B", options=options, **common)
        return bool(result.success)

    def _try(self, candidates: Iterable[Candidate]) -> bool:
        """Screen roughly, then give the best two a fine look."""
        allowed = [
            candidate
            for candidate in candidates
            if self.region.allows(candidate) and not all(map(np.array_equal, candidate, self.best))
        ]
        if len(allowed) > 2:
            allowed.sort(key=self.utility.rough, reverse=True)
        taken = [self._offer(c, self.utility.fine(c), _BETTER) for c in allowed[:2]]
        return any(taken)

    def _replacing(self, experiment: int, settings: Iterable[Array]) -> Iterable[Candidate]:
        for setting in settings:
            replaced = self.best.settings.copy()
            replaced[experiment] = setting
            yield Candidate(replaced, self.best.measured)

    def _distinct(self) -> list[int]:
        """The experiments that are no repeat of an earlier one."""
        settings = self.best.settings
        apart = np.abs(settings[:, None] - settings).max(2)
        return np.flatnonzero(~np.tril(apart < _REPEAT, -1).any(1)).tolist()

    def _near(self, experiment: int) -> Iterable[Array]:
        """The other experiments' settings, and this one's with one variable at an end or level."""
        yield from (self.best.settings[n] for n in self._distinct())
        for k, levels in enumerate(self.region.levels):
            ends = np.linspace(0, 1, _TIMES_TRIED) ** 2 if k in self.region.times else (0.0, 1.0)
            for level in ends if levels is None else levels:
                setting = self.best.settings[experiment].copy()
                setting[k] = level
                yield setting

    def _exchange(self, sweep: int) -> bool:
        moved, count = False, len(self.best.settings)
        for experiment in range(count):
            if sweep and experiment not in self._distinct():
                continue
            others = np.roll(self.spare, -_SCREENED * experiment, axis=0)
            far = others[: _SCREENED if sweep == 0 else 0]
            settings = np.array([*far, *self._near(experiment)])
            times = list(self.region.times)
            settings[:, times] = np.sort(settings[:, times])
            if self.region.thin:
                settings = self.region.nearest_allowed(settings)
            moved |= self._try(self._replacing(experiment, np.unique(settings, axis=0)))
        for dropped in np.flatnonzero(self.best.measured) if self.region.choose else ():
            swaps = self.region.swaps(self.best.measured, int(dropped))
            moved |= self._try(Candidate(self.best.settings, swapped) for swapped in swaps)
        return moved

    def run(self) -> None:
        """Climb and exchange until nothing moves or the budget is spent; `best` is the answer."""
        patience = 10 + 2 * self.best.settings.size
        with contextlib.suppress(Exhausted):
            self._climb(patience)
            for sweep in range(_MOST_SWEEPS):
                moved = self._exchange(sweep)
                if not moved and self.optima and self.optima[-1] is self.best:
                    break
                self._climb(2 * patience)
                if not moved and sweep:
                    break
