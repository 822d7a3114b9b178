"""The `sensitivity` step: ∂G/∂θ at the priors' medians, and the parameters that matter most."""

import numpy as np

from hpcoed.errors import KeyProblem
from hpcoed.numerics import Array, linear
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan
from hpcoed.problem.sources import response
from hpcoed.problem.summaries import Remarks, SensitivitySummary, Share, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.steps.sensitivity import Sensitivity


def check(plan: Plan, step: Sensitivity) -> None:
    if plan.rivals and step.using != "model":
        raise KeyProblem(
            f"{step.key}.using", 'each rival has its own surrogate. Set it to "model".'
        )


def cost(plan: Plan, step: Sensitivity) -> int:
    data = plan.data.get(step.name)
    count = len(data.experiments) if data else plan.experiment_count(step.at)
    return (
        count
        * (1 if plan.model.block else 1 + 2 * len(plan.variables.parameters))
        * (step.using == "model")
    )


def _ranking(context: Context, slopes: Array, observable: Array) -> list[Share]:
    """Each observable counts alike, since their units differ."""
    coordinates, names = context.variables.coordinates, context.variables.parameters
    spread = coordinates.space.quantile(
        np.linspace(0.0005, 0.9995, 1000)[:, None].repeat(len(names), 1)
    ).std(0)
    variances = (
        np.nan_to_num(slopes * coordinates.stretch(context.variables.typical[0]) * spread) ** 2
    )
    sums = np.array([variances[observable == k].sum(0) for k in np.unique(observable)])
    shares = (sums / (sums.sum(1, keepdims=True) + 1e-300)).sum(0)
    shares /= shares.sum() + 1e-300
    meanings = context.plan.model.meanings
    return [
        Share(parameter=names[k], share=shares[k], meaning=meanings.get(names[k]))
        for k in np.argsort(-shares, kind="stable")
    ]


def run(context: Context, step: Sensitivity) -> StepResult:
    variables, names, model = context.variables, context.observables, context.plan.model
    data, space = context.plan.data.get(step.name), variables.coordinates.space
    experiments = data.experiments if data else context.experiments(step.at)
    context.require_covered(step.using, experiments, "at")
    solver = context.sweeper() if model.block else context.solver(pooled=True)
    predict = response(context.source(step.using, solver), variables, experiments, names)
    context.count_solves()
    (values,), (slopes,) = linear.with_slopes(predict, space.median[None], space)

    rows, columns = np.nonzero(model.answers(experiments)[:, variables.columns(names)])
    values, slopes = values[rows * len(names) + columns], slopes[rows * len(names) + columns]
    fits = np.array([context.study.observables[name].fit for name in names])
    logarithmic = fits[columns] == "log"
    with np.errstate(all="ignore"):
        slopes = (
            variables.coordinates.in_values(slopes, variables.typical)
            / np.where(logarithmic, values, 1.0)[:, None]
        )
    labels = [
        data.where(row, short=True) if data else f"experiment {row + 1}" for row in rows.tolist()
    ]
    heading = variables.own("observable", "value")
    table = Table(
        np.column_stack([columns, values, slopes]),
        heading + variables.parameters,
        labels=labels,
        words={heading[0]: names},
    )
    written = np.array(list(map(context.study.written_name, names)))[columns]
    remarks = context.plan.remarks(step, experiments) + Remarks(lost=solver.take_lost())
    return step_result(
        SensitivitySummary(ranking=_ranking(context, slopes, written)),
        {"sensitivities": table},
        remarks,
    )
