"""The `evaluate` step: the model's outputs G(θ, d) at given points."""

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import EvaluateSummary, Remarks, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.experiments import Points
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.evaluate import Evaluate

_FROM_FILES = {"temperature": "K", "pressure": "Pa", "measured": "s"}


def check(plan: Plan, step: Evaluate) -> None:
    data = plan.data[step.name]
    data.parameters = np.where(np.isnan(data.parameters), plan.model.nominal, data.parameters)
    if step.using != "model" and (outside := plan.variables.outside_prior(data.parameters)).any():
        cause = f"it is outside the priors, where '{step.using}' does not hold"
        raise InputError(f'{data.where(int(outside.argmax()))}: {cause}. Set using = "model".')


def cost(plan: Plan, step: Evaluate) -> int:
    data = plan.data[step.name]
    rows = Points(data.parameters, data.experiments).as_rows()
    return len(np.unique(rows, axis=0)) if step.using == "model" else 0


def _table(context: Context, data: Data, values: Array) -> Table:
    """A point from a ChemKED or ReSpecTh file shows its own conditions, and what it measured."""
    variables, settings = context.variables, data.experiments.settings
    inputs = [*variables.parameters, *variables.design]
    if not data.cases:
        whole = np.hstack([data.parameters, settings, values])
        return variables.table(whole, inputs + context.observables)
    own = np.full((len(values), len(_FROM_FILES)), np.nan)
    for row, case in data.cases.items():
        own[row] = case.conditions.temperature, case.conditions.pressure, case.delay
    settings = np.where(data.experiments.from_files[:, None], np.nan, settings)
    headings = [f"file_{name}" if name in context.study.units() else name for name in _FROM_FILES]
    return Table(
        np.hstack([data.parameters, settings, own, values]),
        inputs + headings + context.observables,
        [*variables.units(inputs), *_FROM_FILES.values(), *variables.units(context.observables)],
        [data.where(row, short=True) for row in range(len(values))],
    )


def run(context: Context, step: Evaluate) -> StepResult:
    data, solves = context.plan.data[step.name], context.solves
    points, lost = Points(data.parameters, data.experiments), 0
    if step.using == "model":
        request = solves.request(points)
        context.expect("solves", len(points), lambda: solves.reused + solves.finished)
        values, failures, _ = solves.gather(request)
        values, lost = values[:, context.variables.columns(context.observables)], len(failures)
    else:
        context.require_covered(step.using, data.experiments, "points")
        polynomial = context.polynomial(step.using)
        values = polynomial(points)[:, polynomial.columns(context.observables)]

    table = _table(context, data, values)
    if lost and not context.plan.model.skip:
        context.write_table("values", table)
        solves.require_solved()
    remarks = context.plan.remarks(step, data.experiments) + Remarks(lost=lost)
    return step_result(EvaluateSummary(points=len(points)), {"values": table}, remarks)
