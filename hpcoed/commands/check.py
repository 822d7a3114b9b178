"""`hpcoed check`."""

import argparse
import time

import tomli_w

from hpcoed.driver.door import admit
from hpcoed.errors import RunError


def _duration(seconds: float) -> str:
    for limit, unit, name in ((120, 1, "s"), (7200, 60, "min")):
        if seconds < limit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 3600:,.1f} h"


def main(arguments: argparse.Namespace) -> None:
    plan = admit(arguments.study, arguments.set)

    from hpcoed.problem import allowance, shares, vectorised
    from hpcoed.study.experiments import Points

    study, model, variables = plan.study, plan.model, plan.variables
    experiment = variables.middle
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
    if study.model.kind == "ignition":  # that solve loaded the engine, and filled one lane of many
        start, batch = time.perf_counter(), model.task_sizes[0]
        model.solve(point[[0] * batch])
        seconds = (time.perf_counter() - start) / batch

    lines = [
        *model.notes,
        *model.warnings.values(),
        *(n for d in plan.data.values() for n in d.notes),
    ]
    lines.append(f"At {model.describe(point)}, a solve takes {seconds:.2g} s and gives")
    for name, value, unit in zip(
        model.outputs, values[0], variables.units(model.outputs), strict=True
    ):
        lines.append(f"  {name} = {value:.6g} {unit}".rstrip())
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
    print(tomli_w.dumps(study.model_dump(exclude_none=True)))
    print("\n".join(f"# {line}" for line in [*lines, f"{study.label} is valid."]))
