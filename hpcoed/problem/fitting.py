"""What a surrogate is fitted to: the model as a function of ξ, solved on the pool."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.numerics.chaos.refinement import Answer, Refined, l2_errors
from hpcoed.numerics.chaos.yardstick import Yardstick
from hpcoed.numerics.sampling import generator
from hpcoed.problem.context import Context
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.steps.surrogate import Surrogate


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
        values, size = self.coordinates.values(xi), len(self.context.variables.parameters)
        if self.fixed is None:
            return Points(values[:, :size], Experiments.designed(values[:, size:]))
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

        return answer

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
        if self.step.order:
            rows = l2_errors(refined, self.yardstick, self.step.order)
            rows[:, 0] *= self.each
            tables["l2_error"] = Table(rows, variables.own("evaluations", "order") + names)
        if self.fixed is not None:
            tables["experiments"] = variables.experiments_table(self.fixed)
        return tables
