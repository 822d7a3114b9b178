"""Grow an expansion in rounds, with random points to guide it and to measure its error."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.adaptive import Construction, Misses, Pseudospectral, Quadrature
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.chaos.focus import Focus, find_focus
from hpcoed.numerics.chaos.grid import Index
from hpcoed.numerics.chaos.yardstick import Yardstick
from hpcoed.numerics.priors import Axis

_GROWTH = 0.1  # of the points so far, in each round
_SMALL_ROUND = 160  # solves that even a small surrogate takes at once, to feed many ranks
_WATCHED = 16  # random points that guide the first rounds
_GUIDING = 500  # and the most that guide later ones
_PACE = 3  # random points of each kind, at most, for one point of the grid
_FEWEST_MEASURING = 100  # a grid can look exact while it misses a feature in a corner
_FOCUS_WITHIN = 700  # points, after which a new start would waste too many
_NEGLIGIBLE = 3e-4  # a coefficient, against the error
_COSTLY = 20  # grid points for each random point, from which predictions are worth keeping
_SIZED_BY = 1000  # the first points of the grid, which give each output's size
_TO_JUDGE_TAPER, _CLEARLY_BETTER = 100, 0.97  # guiding points; the ratio of errors
_ROUNDING = 1e-14

Answer = Callable[[], Array]  # waits for the outputs (points, outputs); NaN where the model failed


class Oracle(Protocol):
    """Whoever solves the model."""

    def request(self, xi: Array, urgent: bool = True) -> Answer:
        """Start solving at ξ (points, axes). What is not urgent only fills idle time."""

    def meanwhile(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call it, while the solving goes on."""

    def remembered(self, name: str, compute: Callable[[], Array]) -> Array:
        """What `compute` gives, which need not be computed again under this name."""


@dataclass(frozen=True)
class Settings:
    budget: int  # points of the grid
    tolerance: float
    validation: int  # points that measure the error
    quadrature: tuple[int, str] | None  # the order and indicator of the paper's Algorithm 1
    frugal: bool = False  # solves are too few to spend the usual least on random points

    @property
    def guiding(self) -> int:
        """Further random points, which steer the refinement."""
        least = min(self.validation, _WATCHED) if self.frugal else _WATCHED
        return min(max(self.validation // 2, least), _GUIDING)

    @property
    def most_points(self) -> int:
        """Of all three kinds, if the tolerance is not reached first."""
        paced = _PACE * self.budget
        measuring = min(self.validation, max(_FEWEST_MEASURING, paced))
        return self.budget + min(self.guiding, max(_WATCHED, paced)) + measuring


class Stage(NamedTuple):
    """A point on the curve of the error against the number of solves."""

    points: int
    predicted: Array  # at the validation points that measure the error, as fitted
    expansion: Expansion | None  # of a fixed order only, which is small


class Refined(NamedTuple):
    expansion: Expansion
    grid: Array  # ξ (points, axes) of the final grid
    values: Array  # (points, outputs) there, with failed points filled in
    history: list[Stage]  # the last is of `expansion`
    checked: Array  # ξ (points, axes) that measure the error
    true: Array  # (points, outputs) there


class _Guidance(NamedTuple):
    """The expansion so far, against the model at the guiding points."""

    points: Array  # in the grid's coordinates
    predicted: Array
    true: Array
    errors: Array
    complete: bool  # or else only the first few were used


class Refinement:
    """The outputs are those of `yardstick`: every observable at each of some experiments."""

    def __init__(
        self, axes: tuple[Axis, ...], yardstick: Yardstick, settings: Settings, oracle: Oracle
    ) -> None:
        self._axes = axes
        self._yardstick = yardstick
        self._settings = settings
        self._oracle = oracle
        self._each = len(yardstick.logarithmic) // yardstick.observables  # solves at one point
        self._construction = self._new_construction()
        self._focus: Focus | None = None
        self._spent_before = 0  # points of a grid that was given up for a focused one
        self._history: list[Stage] = []
        self._expansion: Expansion

    @property
    def solved(self) -> int:
        """Grid points so far."""
        return self._spent_before + self._construction.solved

    def _new_construction(self) -> Construction:
        if quadrature := self._settings.quadrature:
            return Quadrature(self._axes, self._yardstick.logarithmic, *quadrature)
        return Pseudospectral(self._axes, self._yardstick.logarithmic)

    def _grid_points(self, indices: list[Index]) -> Array:
        points = self._construction.grid.points(indices)
        return self._focus.from_grid(points) if self._focus else points

    def _predict(self, name: str, u: Array) -> Array:
        """The expansion so far, as fitted. A restart replays every round, and skips this part."""
        construction = self._construction

        def compute() -> Array:
            return self._oracle.meanwhile(lambda: construction.expansion().fitted()(u))

        if construction.solved < _COSTLY * len(u):
            return compute()
        return self._oracle.remembered(
            f"{name}/{self._spent_before}/{construction.solved}", compute
        )

    def _sizes(self) -> Array:
        """Of the fitted outputs, so that errors in them are relative."""
        values = self._construction.grid.values.rows[: min(self._construction.solved, _SIZED_BY)]
        sizes = np.where(self._yardstick.logarithmic, 1.0, np.sqrt((values**2).mean(0)))
        return np.where(sizes > 0, sizes, 1.0)

    def _weights(self, errors: Array) -> Array:
        """An output whose error stands above the others', as at a kink, is scaled back to theirs.

        It then gets a share of the points, and not all of them.
        """
        if self._settings.quadrature:
            return 1 / self._sizes()
        floor = max(float(np.median(errors)), self._settings.tolerance, _ROUNDING)
        return np.tile(floor / np.maximum(errors, floor), self._each) / self._sizes()

    def _measuring(self) -> slice:
        """The random points that measure the error; a small grid needs few."""
        listed = self._spent_before + self._construction.grid.positions.count
        count = min(self._settings.validation, max(_FEWEST_MEASURING, _PACE * listed))
        return slice(self._settings.guiding, self._settings.guiding + count)

    def _guidance(self, xi: Array, u: Array, watched: Answer) -> _Guidance:
        guiding = self._settings.guiding
        complete = self._construction.solved >= 2 * guiding or bool(np.isnan(watched()).any())
        true = self._oracle.request(xi[:guiding])() if complete else watched()
        predicted = self._predict("guides", u[: len(true)])
        errors = self._yardstick.errors(predicted, true)
        return _Guidance(u[: len(true)], predicted, true, errors, complete)

    def _next_round(self, budget: int, guidance: _Guidance) -> list[Index]:
        listed = self._construction.grid.positions.count
        least = min(listed + self._spent_before, _SMALL_ROUND / self._each)
        size = int(max(least, _GROWTH * listed))
        missed = np.nan_to_num(guidance.predicted - self._yardstick.fitted(guidance.true))
        unfinished = np.tile(guidance.errors > self._settings.tolerance, self._each)
        misses = Misses(guidance.points, missed * unfinished)
        weights = self._weights(guidance.errors)
        return self._oracle.meanwhile(
            self._construction.plan, size, budget - listed, weights, misses
        )

    def _tapered(self, guidance: _Guidance) -> Expansion:
        """Take the tapered coefficients for each observable that they clearly serve better."""
        construction, expansion = self._construction, self._construction.expansion()
        if not isinstance(construction, Pseudospectral) or len(guidance.points) < _TO_JUDGE_TAPER:
            return expansion
        tapered = construction.tapered()
        errors = self._yardstick.errors(tapered.fitted()(guidance.points), guidance.true)
        better = np.tile(errors < _CLEARLY_BETTER * guidance.errors, self._each)
        chosen = np.where(better, tapered.coefficients, expansion.coefficients)
        return Expansion(expansion.basis, chosen, expansion.logarithmic)

    def _remember(self, predicted: Array) -> None:
        expansion = self._construction.expansion() if self._settings.quadrature else None
        self._history.append(Stage(self.solved, predicted, expansion))

    def _finish(self, guidance: _Guidance, converged: bool, xi: Array) -> None:
        """What is measured last is the very expansion that is stored."""
        plain = converged or not guidance.complete
        expansion = self._construction.expansion() if plain else self._tapered(guidance)
        if self._focus:
            negligible = _NEGLIGIBLE * np.tile(guidance.errors, self._each) * self._sizes()
            expansion = self._focus.undo(expansion, negligible)
        self._expansion = expansion
        self._remember(expansion.fitted()(xi[self._measuring()]))

    def _refine(self, budget: int, xi: Array) -> Focus | None:
        """Until the tolerance or the budget is reached, or a focus is worth a new start."""
        construction, oracle, settings = self._construction, self._oracle, self._settings
        rounds: collections.deque[tuple[list[Index], Answer]] = collections.deque()

        def launch(indices: list[Index]) -> bool:
            if indices:
                rounds.append((indices, oracle.request(self._grid_points(indices))))
            return bool(indices)

        launch(construction.start(budget))
        watched = oracle.request(xi[: min(_WATCHED, settings.guiding)])
        u = self._focus.to_grid(xi) if self._focus else xi
        may_focus = not settings.quadrature and not self._focus
        focus, converged, remembered = None, False, 0
        while rounds:
            # Random points fill the time that ranks would wait, but keep pace with the grid.
            listed, measuring = construction.grid.positions.count, self._measuring()
            oracle.request(xi[: min(settings.guiding, _PACE * listed)], urgent=False)
            measured = oracle.request(xi[measuring], urgent=False)
            indices, answer = rounds.popleft()
            oracle.meanwhile(construction.absorb, indices, self._yardstick.fitted(answer()))
            guidance = self._guidance(xi, u, watched)
            if guidance.errors.max() <= settings.tolerance and not converged:
                confirmed = self._yardstick.errors(self._predict("check", u[measuring]), measured())
                converged = confirmed.max() <= settings.tolerance
            if may_focus and not (focus or converged) and listed <= min(budget / 4, _FOCUS_WITHIN):
                focus = find_focus(construction, self._sizes())
            # After the first round two are in flight, so that no rank waits for a round's end.
            in_flight = 2 if remembered or self._focus else 1
            while not (converged or focus) and len(rounds) < in_flight:
                if not launch(self._next_round(budget, guidance)):
                    break
            if not (rounds or focus):
                self._finish(guidance, converged, xi)
            elif construction.solved >= max(2 * remembered, self._spent_before) or not rounds:
                remembered = construction.solved
                self._remember(self._predict("stage", u[settings.guiding :]))
        return focus

    def grow(self, xi: Array) -> Refined:
        """ξ (guiding + validation, axes) are random: the first guide, and the others measure."""
        budget = self._settings.budget
        if focus := self._refine(budget, xi):
            self._focus, self._spent_before = focus, self._construction.solved
            self._construction = self._new_construction()
            self._refine(budget - self._spent_before, xi)
        grid, checked = self._construction.grid, xi[self._measuring()]
        points = self._grid_points(list(grid.own))
        values = self._yardstick.plain(grid.values.rows)
        true = self._oracle.request(checked)()
        return Refined(self._expansion, points, values, self._history, checked, true)


def l2_errors(refined: Refined, yardstick: Yardstick, highest: int) -> Array:
    """The paper's L² error at each stage and order: rows of points, order and each observable."""
    rows = []
    for points, _, expansion in refined.history:
        assert expansion
        basis, coefficients = expansion.basis, expansion.coefficients
        for order in range(1, highest + 1):
            kept = basis.degrees.sum(1) <= order
            cut = Expansion(
                Basis(basis.axes, basis.degrees[kept]), coefficients[kept], expansion.logarithmic
            )
            predicted = cut.fitted()(refined.checked)
            rows.append([points, order, *yardstick.l2_errors(predicted, refined.true)])
    return np.array(rows)
