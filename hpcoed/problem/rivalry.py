"""Rival models: one goal for them all, their probabilities, and where their predictions part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from hpcoed.errors import InputError
from hpcoed.models.base import Solved
from hpcoed.numerics import Array
from hpcoed.numerics.gain.mixture import Mixture
from hpcoed.numerics.gain.problem import Problem
from hpcoed.numerics.sampling import generator, sobol
from hpcoed.problem.context import Context
from hpcoed.problem.goal import Goal
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import of_rivals
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.steps.gain import GainStep


def _odds(context: Context) -> Array:
    weights = np.array([rival.weight for rival in (context.study.rivals or {}).values()])
    return weights / weights.sum()


class _Solvers:
    def __init__(self, goals: list[Goal]) -> None:
        self._parts = [goal.solver for goal in goals]

    @property
    def hosted(self) -> bool:
        return any(part.hosted for part in self._parts)

    def take_lost(self) -> int:
        return sum(part.take_lost() for part in self._parts)


class RivalsGoal(Goal):
    def __init__(self, context: Context, step: GainStep, using: str, pooled: bool) -> None:
        self.goals = [Goal(rival, step, using, pooled) for rival in context.rivals.values()]
        self.variables = context.variables
        self.observables = context.observables
        self._about = step.goal
        self.rough = False
        self.solver = self.source = _Solvers(self.goals)  # type: ignore[assignment]
        after = context.results[step.prior].summary["rivals"].values() if step.prior else ()
        self._mixture = Mixture(
            [goal.space for goal in self.goals],
            _odds(context),
            [goal.past for goal in self.goals if goal.past],
            np.array([rival["probability"] for rival in after]),
            generator((*context.key, "rivals")),
        )
        self.past = self._mixture.past

    def problem(self, experiments: Experiments, measured: Array | None = None) -> Problem:
        for goal in self.goals:
            goal.rough = self.rough
        return self._mixture.problem(
            [goal.problem(experiments, measured) for goal in self.goals], self._about
        )


def goal_of(context: Context, step: GainStep, using: str, pooled: bool) -> Goal:
    return (RivalsGoal if context.rivals else Goal)(context, step, using, pooled)


def bands(goal: Goal, experiments: Experiments, samples: int) -> Array:
    """The 5%, 50% and 95% points of the predictions, as (3, experiments, observables)."""
    problem, count = goal.problem(experiments), len(goal.observables)
    values = problem.predict(
        problem.draw(sobol(("bands",), samples, problem.space.size))[0]
        if problem.space.size
        else np.zeros((1, 0))
    )
    values = values[:, : len(experiments) * count].reshape(-1, len(experiments), count)
    return (
        np.stack(
            [
                np.quantile(values[np.isfinite(values).all((1, 2))], q, axis=0)
                for q in (0.05, 0.5, 0.95)
            ]
        )
        if np.isfinite(values).all((1, 2)).any()
        else np.full((3, *values.shape[1:]), np.nan)
    )


def compared(context: Context, parts: dict[str, StepResult]) -> StepResult:
    """Each rival's posterior, with its probability."""
    evidence = np.array([part.summary["log_evidence"] for part in parts.values()])
    chances = dict(zip(parts, softmax(evidence + np.log(_odds(context))).tolist(), strict=True))
    parts = {
        name: replace(part, summary=part.summary | {"probability": chances[name]})
        for name, part in parts.items()
    }
    none = "None of the rivals fits the data, so their probabilities say only which is least wrong."
    warnings = [] if any(part.summary["fits"] for part in parts.values()) else [none]
    result = of_rivals(parts, max(chances, key=chances.__getitem__), *warnings)
    columns = ["probability", "log_evidence", "se"]
    rows = [[part.summary[key] for key in columns] for part in parts.values()]
    return replace(
        result,
        tables=result.tables | {"rivals": Table(np.array(rows), columns, labels=list(parts))},
    )


def require_same_observables(plan: Plan, solve: Callable[[Plan, Points], Solved | Any]) -> None:
    """Only a call shows what a function or a program gives."""
    for name, rival in plan.rivals.items():
        if rival.study.model.kind != "ignition":
            for cause in solve(
                rival, Points(rival.variables.typical, rival.variables.middle)
            ).failures.values():
                if "lacks" in cause:
                    fix = (
                        "Rivals must all predict every observable: add it, or remove the "
                        "observable."
                    )
                    raise InputError(f"{plan.study.label}: rivals.{name}: {cause}. {fix}")
