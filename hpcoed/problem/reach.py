"""Can the model or the surrogate that a step uses answer at the experiments that it names?"""

import functools
from collections.abc import Callable

from hpcoed.errors import InputError
from hpcoed.problem.plan import Plan
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.base import Step


def _check(plan: Plan, using: str, experiments: Experiments, where: Callable[[int], str]) -> None:
    """`where` names a row."""
    impossible = plan.model.impossible(experiments)
    if impossible.any():
        cause = "no gas has these conditions. Check values and units."
        raise InputError(f"{where(int(impossible.argmax()))}: {cause}")
    for rival in plan.rivals.values():
        rival.model.impossible(experiments)
    if using == "model":
        return
    source = plan.study.step(using)
    fixed = plan.fixed_experiments(source)
    if source.at is None or fixed is not None:
        plan.variables.require_covered(using, fixed, experiments, where)


def _in_design(key: str, row: int) -> str:
    return f"{key}, experiment {row + 1}"


def check_reach(plan: Plan, step: Step) -> None:
    if data := plan.data.get(step.name):
        _check(plan, step.using, data.experiments, data.where)
        return
    plan.model.impossible(plan.variables.middle)  # refuses a [model] that lacks a condition
    for field, design, using in step.named_designs():
        if isinstance(design, list):
            where = functools.partial(_in_design, f"{plan.study.label}: {step.key}.{field}")
            _check(plan, using, plan.variables.experiments(design), where)
