"""`hpcoed check`."""

import argparse
import itertools
import time
from typing import TYPE_CHECKING

import tomli_w

from hpcoed.driver.door import admit
from hpcoed.errors import RunError

if TYPE_CHECKING:
    from hpcoed.problem.plan import Plan


def _duration(seconds: float) -> str:
    for limit, unit, name in ((120, 1, "s"), (7200, 60, "min")):
        if seconds < limit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 3600:,.1f} h"


def _try_model(plan: "Plan", lines: list[str]) -> float:
    """Adds what it gives to `lines`, and returns the seconds that a solve takes."""
    from hpcoed.problem import vectorised
    from hpcoed.study.experiments import Points

    model, variables, experiment = plan.model, plan.variables, plan.variables.middle
    if plan.data and not variables.design:
        experiment = next(iter(plan.data.values())).experiments[:1]
    point = Points(variables.typical, experiment)
    start = time.perf_counter()
    values, failures, _ = model.solve(point)
    seconds = time.perf_counter() - start
    if failures:
        raise RunError(f"The model failed at ({model.describe(point)}): {failures[0]}")
    if trial := vectorised.trial_points(plan):
        vectorised.judge(plan, vectorised.try_together_and_alone(model, trial))
    if (
        model.block and not model.dear(experiment)[0]
    ):  # that solve loaded the engine, and filled one lane
        start = time.perf_counter()
        model.solve(point[[0] * model.block])
        seconds = (time.perf_counter() - start) / model.block
    lines.append(f"At {model.describe(point)}, a solve takes {seconds:.2g} s and gives")
    outputs = zip(model.outputs, values[0], variables.units(model.outputs), strict=True)
    for name, value, unit in itertools.compress(outputs, model.answers(experiment)[0]):
        lines.append(f"  {name} = {value:.6g} {unit}".rstrip())
    return seconds


def main(arguments: argparse.Namespace) -> None:
    plan = admit(arguments.study, arguments.set)

    from hpcoed.problem import allowance, shares, vectorised
    from hpcoed.problem.rivalry import require_same_observables

    study, model = plan.study, plan.model
    lines = [
        *model.notes,
        *model.warnings.values(),
        *(n for d in plan.data.values() for n in d.notes),
    ]
    require_same_observables(plan, lambda rival, point: rival.model.solve(point))
    seconds = 0.0 if study.model.kind == "none" else _try_model(plan, lines)
    batched = " if a batch were no quicker" if study.pace() == "quick" else ""
    lines.append(f"Cost, roughly, on one core{batched}")
    total = vectorised.trial_cost(plan)
    for step in shares.as_planned(plan):
        count = shares.cost(plan, step)
        lines.append(f"  {step.name}: {count:,} model solves, {_duration(count * seconds)}")
        total += count
    lines.append(f"In all, {total:,} solves and {_duration(total * seconds)}.")
    if any(allowance.planned(plan, step, step.using, 1) for step in study.steps):
        more = allowance.if_cheap(study, seconds)
        cheap = f" With solves this quick, each may go on to {more:,}." if more else ""
        lines.append(f"Steps that correct a surrogate stop sooner if it proves good.{cheap}")
    print(tomli_w.dumps(study.written.model_dump(exclude_none=True)))
    print("\n".join(f"# {line}" for line in [*lines, f"{study.label} is valid."]))
