"""What a recommended design means, and whether the surrogate can be trusted there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.models.base import PointFailed
from hpcoed.numerics import Array
from hpcoed.numerics.gain.prior_bounds import draw_sets
from hpcoed.numerics.gain.shrinkage import linearised_sd_ratios, weighted_sd_ratios
from hpcoed.problem.context import Context
from hpcoed.problem.scoring import Design, Scorer
from hpcoed.problem.sources import Polynomial, response
from hpcoed.problem.summaries import Remarks, SurrogateError, warned
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points

_LARGE_ERROR = 0.25  # noise standard deviations
_VAST = 1e6  # the same
_DATA_SETS, _PRIOR_SAMPLES = 128, 4096
_RESOLVED = 5.0  # nats up to which those prior samples can stand for a posterior
_MOST_HISTORIES = 4


class Advice(NamedTuple):
    sd_ratio: dict[str, float]
    surrogate_error: SurrogateError | None
    tables: dict[str, Table]
    remarks: Remarks


def checked_points(context: Context) -> int:
    return 16 if context.study.pace() == "slow" else 64


def _how_to_improve(context: Context, surrogate: Polynomial) -> str:
    step = context.study.step(surrogate.name)
    converged = max(surrogate.summary.error.values()) <= step.tolerance
    fix = f"Lower {step.key}.tolerance" if converged else f"Raise {step.key}.max_evaluations"
    if surrogate.fixed is None:
        fix += ", build a surrogate with `at`,"
    return f'{fix} or set using = "model".'


def surrogate_error(
    context: Context, using: str, experiments: Experiments, names: Sequence[str], xi: Array
) -> tuple[SurrogateError | None, Remarks]:
    """The surrogate against the full model at samples `xi`, in units of the noise."""
    if using == "model":
        return None, Remarks()
    variables, solver = context.variables, context.solver(pooled=True)
    noise, shape = variables.noise(names), (len(xi), len(experiments), len(names))
    surrogate = context.polynomial(using)
    true, predicted = (
        noise.centre(response(source, variables, experiments, names)(xi).reshape(shape))
        for source in (solver, surrogate)
    )
    remarks = Remarks(lost=solver.take_lost())
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num((predicted - true) / noise.sd(true), nan=_VAST).clip(-_VAST, _VAST)
    scaled = scaled[~np.isnan(true).any((1, 2))]
    if not len(scaled):
        return None, remarks
    ratios = np.sqrt((scaled**2).mean(0)).max(0)
    worst, divergence = int(ratios.argmax()), 0.5 * float((scaled**2).sum((1, 2)).mean())
    if ratios[worst] > _LARGE_ERROR:
        remarks += warned(
            f"At these experiments the error of the surrogate '{using}' in {names[worst]} is "
            f"{ratios[worst]:.2g} times the noise, so this result may be wrong. "
            + _how_to_improve(context, surrogate)
        )
    over_noise = dict(zip(names, ratios.tolist(), strict=True))
    return SurrogateError(over_noise=over_noise, divergence=divergence), remarks


def _histories(context: Context, experiments: Experiments, xi: Array) -> dict[str, Table]:
    """The model against time at each distinct experiment, with typical parameters."""
    tables, distinct = {}, experiments.distinct()[0][:_MOST_HISTORIES]
    typical = context.variables.coordinates.values(np.median(xi, axis=0))[None]
    for n in range(len(distinct)):
        try:
            history = context.plan.model.history(Points(typical, distinct[[n]]))
        except PointFailed:
            continue  # it is only an illustration
        if history:
            columns, values = history
            tables[f"history_{n + 1}"] = Table(
                values, columns, ["s", "K", *[""] * len(columns[2:])]
            )
    return tables


def advise(scorer: Scorer, design: Design, eig: float) -> Advice:
    context, variables = scorer.context, scorer.context.variables
    goal = scorer.goal(scorer.using == "model" and bool(context.study.model.keep_solves))
    problem, size = goal.problem(*design), len(variables.parameters)
    sets = draw_sets(problem, (*context.key, "advice"), _DATA_SETS, _PRIOR_SAMPLES, 1)
    xi, normals = sets[0][0], sets[1][0]
    mixing = np.pad(variables.coordinates.mixing, ((0, 0), (0, problem.space.size - size)))
    if eig < _RESOLVED and len(problem.terms) == 1 and scorer.pace != "slow":
        ratios = weighted_sd_ratios(problem, xi, normals, mixing)
    else:
        xi = xi[: max(checked_points(context), 4 * problem.space.size)]
        ratios = linearised_sd_ratios(problem, xi, mixing)
    names, few = goal.measured_names(design.measured), xi[: checked_points(context)]
    error, remarks = surrogate_error(context, scorer.using, design.experiments, names, few)
    return Advice(
        dict(zip(variables.parameters, ratios.tolist(), strict=True)),
        error,
        _histories(context, design.experiments, xi[:, :size]),
        remarks + Remarks(lost=goal.solver.take_lost()),
    )
