"""The `evaluate` step: the model's outputs G(θ, d) at given points."""

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.numerics import Array
from hpcoed.problem.context import Context
from hpcoed.problem.long_form import long_table
from hpcoed.problem.mechanisms import cases_table
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import EvaluateSummary, Remarks, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.experiments import Points
from hpcoed.study.readers.table import Data
from hpcoed.study.steps.evaluate import Evaluate

_FROM_FILES = ("signal", "temperature", "pressure", "measured")


def check(plan: Plan, step: Evaluate) -> None:
    data = plan.data[step.name]
    nominal = np.where(np.isnan(plan.model.nominal), plan.variables.typical, plan.model.nominal)
    data.parameters = np.where(np.isnan(data.parameters), nominal, data.parameters)
    if plan.rivals and step.using != "model":
        raise KeyProblem(
            f"{step.key}.using", 'each rival has its own surrogate. Set it to "model".'
        )
    if step.using != "model" and (outside := plan.variables.outside_prior(data.parameters)).any():
        cause = f"it is outside the priors, where '{step.using}' does not hold"
        raise InputError(f'{data.where(int(outside.argmax()))}: {cause}. Set using = "model".')


def cost(plan: Plan, step: Evaluate) -> int:
    data = plan.data[step.name]
    rows = Points(data.parameters, data.experiments).as_rows()
    return len(np.unique(rows, axis=0)) if step.using == "model" else 0


def _table(context: Context, data: Data, values: Array) -> Table:
    """A point from a ChemKED or ReSpecTh file shows its own conditions, and what it measured."""
    study, variables, settings = context.study, context.variables, data.experiments.settings
    if not data.cases:
        timed = [k for k, name in enumerate(study.observables) if study.time_of(name)]
        series = timed[: len(study.times)]
        lines = data.lines[:, series].astype(int) if series else None
        lines = (
            None if lines is None else np.where(lines > 0, lines + 2**32 * data.file[:, None], 0)
        )
        return long_table(
            study, variables, data.experiments, values, context.observables, data.parameters, lines
        )
    own = np.full((len(values), len(_FROM_FILES)), np.nan)
    signals = dict[str, int]()
    for row, case in data.cases.items():
        c = case.conditions
        signal = signals.setdefault(
            "burning_velocity" if c.reactor == "flame" else c.target, len(signals)
        )
        own[row] = signal, c.temperature, c.pressure, case.value
    inputs = [*variables.parameters, *variables.design]
    settings = np.where(data.experiments.from_files[:, None], np.nan, settings)
    headings = [f"file_{name}" if name in study.units() else name for name in _FROM_FILES]
    measured_in = "s" * all(case.conditions.is_delay for case in data.cases.values())
    return Table(
        np.hstack([data.parameters, settings, own, values]),
        inputs + headings + context.observables,
        [
            *variables.units(inputs),
            "",
            "K",
            "Pa",
            measured_in,
            *variables.units(context.observables),
        ],
        [data.where(row, short=True) for row in range(len(values))],
        words={headings[0]: list(signals)},
    )


def run(context: Context, step: Evaluate) -> StepResult:
    data, solves = context.plan.data[step.name], context.solves
    points, lost = Points(data.parameters, data.experiments), 0
    tables: dict[str, Table] = {}
    if step.using == "model":
        request = solves.request(points)
        context.expect("solves", len(points), lambda: solves.reused + solves.finished)
        values, failures, _ = solves.gather(request)
        values = np.where(context.plan.model.answers(data.experiments), values, np.nan)
        if data.cases:
            tables["comparison"] = cases_table(context, data, predicted=values)
        values = values[:, context.variables.columns(context.observables)]
        lost = len(failures)
    else:
        context.require_covered(step.using, data.experiments, "points")
        polynomial = context.polynomial(step.using)
        values = polynomial(points)[:, polynomial.columns(context.observables)]

    table = _table(context, data, values)
    if lost and not context.plan.model.skip:
        context.write_table("values", table)
        solves.require_solved()
    remarks = context.plan.remarks(step, data.experiments) + Remarks(lost=lost)
    return step_result(EvaluateSummary(points=len(points)), {"values": table, **tables}, remarks)
