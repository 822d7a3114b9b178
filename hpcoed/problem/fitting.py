"""What a surrogate is fitted to: the model as a function of ξ, solved on the pool."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.numerics.chaos.patch import Cut
from hpcoed.numerics.chaos.refinement import Answer, Refined, Settings, Stage, l2_errors
from hpcoed.numerics.chaos.regression import regress
from hpcoed.numerics.chaos.yardstick import NothingSolved, Yardstick
from hpcoed.numerics.sampling import generator, sobol
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan
from hpcoed.problem.scattered import fit_scattered
from hpcoed.problem.summaries import Remarks, cut_from
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.surrogate import Surrogate

_FEWEST_POINTS = 3  # of the grid, under max_solves
_PROBES = 4096
_MOST_ROWS = 2000  # of a regression


class Fitted:
    """The refinement's oracle. A local surrogate has every observable at each `fixed` experiment
    for its outputs, and the parameters alone for its inputs."""

    def __init__(self, context: Context, step: Surrogate) -> None:
        self.context, self.step, self.names = context, step, context.observables
        variables = context.variables
        self.fixed = context.plan.fixed_experiments(step)
        if step.at and self.fixed is None:
            self.fixed = context.experiments(step.at)
        if self.fixed is not None:
            self.fixed = self.fixed.distinct()[0]
            context.require_covered(step.using, self.fixed, "at")
        self.each = 1 if self.fixed is None else len(self.fixed)  # solves at one point
        self.coordinates = variables.with_design() if self.fixed is None else variables.coordinates
        self.logs = [name for name in self.names if context.study.observables[name].fit == "log"]
        self._logarithmic = np.isin(self.names, self.logs)
        self.yardstick = Yardstick(len(self.names), np.tile(self._logarithmic, self.each))
        self._answers: list[tuple[Array, Answer]] = []
        self._source = None if step.using == "model" else context.polynomial(step.using)

    def random_points(self, count: int) -> Array:
        """ξ under the priors, or under the posterior that the step takes for its prior."""
        context, space = self.context, self.coordinates.space
        rng = generator((*context.key, "validation"))
        xi = space.quantile(rng.random((count, space.size)))
        if self.step.prior:
            chains = context.results[self.step.prior].tables["coordinates"].values
            size = len(context.variables.parameters)
            xi[:, :size] = rng.choice(chains.reshape(-1, chains.shape[2]), count)[:, :size]
        return xi

    def _points(self, xi: Array) -> Points:
        values = self.coordinates.values(xi)
        size = len(self.context.variables.parameters)
        if self.fixed is None:
            return Points(
                values[:, :size],
                Experiments.designed(self.context.variables.listed(values[:, size:])),
            )
        return Points(values.repeat(self.each, 0), self.fixed[np.tile(range(self.each), len(xi))])

    def _require_logarithms(self, points: Points, values: Array) -> None:
        lacking = np.argwhere((values <= 0) & self._logarithmic)
        if len(lacking):
            (row, k), context = lacking[0], self.context
            raise InputError(
                f"{context.study.label}: observables.{self.names[k]}.fit: it is "
                f"{values[row, k]:g} at ({context.plan.model.describe(points[[row]])}), "
                'which has no logarithm. Set fit = "linear".'
            )

    def request(self, xi: Array, urgent: bool = True) -> Answer:
        context, points = self.context, self._points(xi)
        if source := self._source:
            return lambda: source(points)[:, source.columns(self.names)].reshape(len(xi), -1)
        ticket = context.solves.request(points, urgent)

        def answer() -> Array:
            values = context.solves.collect(ticket)[:, context.variables.columns(self.names)]
            self._require_logarithms(points, values)
            return values.reshape(len(xi), -1)

        self._answers.append((xi, answer))
        return answer

    def solved(self) -> tuple[Array, Array]:
        """Every ξ that the model was asked for, and its outputs there; NaN where it failed."""
        asked = np.concatenate([xi for xi, _ in self._answers])
        first = np.sort(np.unique(asked, axis=0, return_index=True)[1])
        return asked[first], np.concatenate([answer() for _, answer in self._answers])[first]

    def cut_share(self) -> Remarks:
        xi, values = self.solved()
        probes = self.random_points(_PROBES)
        return cut_from(Cut(xi, ~np.isnan(values.sum(1))).applied(probes, probes))

    @property
    def needs_scattering(self) -> bool:
        variables = self.context.variables
        return (
            self.fixed is None
            and not self.step.order
            and bool(variables.times or any(v is not None for v in variables.levels))
        )

    def scattered(self, count: int) -> Refined:
        """From solves at Sobol points."""
        space = self.coordinates.space
        xi = space.quantile(sobol((*self.context.key, "points"), count, space.size)[0])
        xi = np.where(
            self.context.variables.is_listed(space.size),
            self.coordinates.standard(self._points(xi).inputs),
            xi,
        )
        return self._regressed(xi, self.request(xi)())

    def from_table(self, data: Data) -> Refined:
        points = Points(data.parameters, data.experiments)
        values = data.measured[:, self.context.variables.columns(self.names)]
        self._require_logarithms(points, values)
        return self._regressed(np.nan_to_num(self.coordinates.standard(points.inputs)), values)

    def _regressed(self, xi: Array, values: Array) -> Refined:
        if (~np.isnan(values)).sum(0).max() < _FEWEST_POINTS:
            raise NothingSolved
        fitted = self.yardstick.fitted(values)
        expansion, predicted = fit_scattered(
            self.context.study, self.names, self.coordinates.space.axes, xi, fitted
        )
        expansion = replace(expansion, logarithmic=self.yardstick.logarithmic)
        return Refined(expansion, xi, values, [Stage(len(xi), predicted, None)], xi, values)

    def or_regression(self, refined: Refined) -> Refined:
        """Whichever is better: a grid must fill in failed points, and few make it coarse."""
        xi, values = self.solved()
        held_out = {row.tobytes() for row in refined.checked}
        usable = ~np.isnan(values.sum(1)) & [row.tobytes() not in held_out for row in xi]
        if usable.sum() < 2:
            return refined
        rng = generator((*self.context.key, "rows"))
        rows = rng.permutation(np.flatnonzero(usable))[:_MOST_ROWS]
        # The validation points join in, since each has an error with itself left out.
        joining = np.flatnonzero(~np.isnan(refined.true.sum(1)))[:_MOST_ROWS]
        fitted = self.yardstick.fitted(np.vstack([refined.true[joining], values[rows]]))
        points = np.vstack([refined.checked[joining], xi[rows]])
        fit = regress(self.coordinates.space.axes, points, fitted)
        predicted = fit.expansion(refined.checked)
        predicted[joining] = (fitted - fit.missed)[: len(joining)]
        last = refined.history[-1]._replace(predicted=predicted)
        old, new = (
            self.yardstick.errors(s.predicted, refined.true) for s in (refined.history[-1], last)
        )
        if new.max() >= old.max() or self.step.order:
            return refined
        expansion = replace(fit.expansion, logarithmic=self.yardstick.logarithmic)
        return refined._replace(expansion=expansion, history=[*refined.history[:-1], last])

    def meanwhile(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.context.pool.meanwhile(function, *args)

    def remembered(self, name: str, compute: Callable[[], Array]) -> Array:
        task = self.context.task(name, lambda _: {"fitted": compute()}, None)
        return self.context.pool.run_here(task)["fitted"]

    def tables(self, refined: Refined) -> dict[str, Table]:
        variables, expansion, names = self.context.variables, refined.expansion, self.names
        inputs = [*variables.parameters, *(variables.design if self.fixed is None else ())]
        by_experiment = (-1, self.each, len(names))
        curve = [
            [stage.points * self.each, *self.yardstick.errors(stage.predicted, refined.true)]
            for stage in refined.history
        ]
        total = expansion.sobol_indices()[1].reshape(self.each, len(names), -1).mean(0)
        tables = {
            "convergence": Table(np.array(curve), variables.own("evaluations") + names),
            "degrees": Table(expansion.basis.degrees, inputs, csv=False),
            "coefficients": Table(expansion.coefficients.reshape(by_experiment), names, csv=False),
            "points": variables.table(self.coordinates.values(refined.grid), inputs, csv=False),
            "solves": variables.table(refined.values.reshape(by_experiment), names, csv=False),
            "sobol": Table(total, inputs, labels=names),
        }
        if self.step.simulations:
            errors = refined.history[-1].predicted - self.yardstick.fitted(refined.true)
            tables["missed"] = Table(np.sqrt(np.nanmean(errors**2, axis=0))[None], names, csv=False)
        if self._answers:
            tried, found = self.solved()
            tables["tried"] = Table(tried, inputs, csv=False)
            tables["found"] = variables.table(found.reshape(by_experiment), names, csv=False)
        if self.step.order:
            rows = l2_errors(refined, self.yardstick, self.step.order)
            rows[:, 0] *= self.each
            tables["l2_error"] = Table(rows, variables.own("evaluations", "order") + names)
        if self.fixed is not None:
            tables["experiments"] = variables.experiments_table(self.fixed)
        return tables


def settings_of(step: Surrogate, each: int) -> Settings:
    """For a surrogate that takes `each` solves at one point."""
    quadrature = (step.order, step.indicator) if step.order and step.indicator else None
    budget, frugal = (step.max_evaluations or 0) // each, step.thrift < 1
    budget = max(budget, _FEWEST_POINTS) if frugal else budget
    return Settings(budget, step.tolerance, step.validation or 0, quadrature, frugal)


def most_solves(plan: Plan, step: Surrogate) -> int:
    if step.simulations:
        return len(plan.data[step.name].measured)
    fixed = plan.fixed_experiments(step)
    each = plan.experiment_count(step.at or [{}]) if fixed is None else len(fixed.distinct()[0])
    return each * settings_of(step, each).most_points
