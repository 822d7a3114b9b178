"""What a recommended design means, and whether the surrogate can be trusted there."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.models.answers import PointFailed
from hpcoed.numerics import Array
from hpcoed.numerics.gain.prior_bounds import draw_sets
from hpcoed.numerics.gain.shrinkage import (
    linearised_sd_ratios,
    regressed_sd_ratios,
    weighted_sd_ratios,
)
from hpcoed.problem.context import Context
from hpcoed.problem.goal import Goal
from hpcoed.problem.plan import Plan
from hpcoed.problem.rivalry import bands
from hpcoed.problem.scoring import Design, Scorer
from hpcoed.problem.solves import Solver
from hpcoed.problem.sources import Polynomial, response
from hpcoed.problem.summaries import Remarks, SurrogateError, cut_from, warned
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.steps.base import Step
from hpcoed.study.steps.gain import GainStep
from hpcoed.study.study_file import StudyFile

_LARGE_ERROR = 0.25  # noise standard deviations
_VAST = 1e6  # the same
_DATA_SETS, _PRIOR_SAMPLES = 128, 4096
_RESOLVED = 5.0  # nats up to which those prior samples can stand for a posterior
_MOST_COLUMNS = 1024  # for which those fit in memory
_CHECKED, _CHECKED_IF_SLOW, _FEWEST_CHECKED = 64, 16, 2  # samples
_MOST_CHECKS, _KEPT_CHECKS = 2**21, 2**16  # solves
_MOST_HISTORIES = 4
_REGRESSED, _BAND = 1024, 48  # samples
_ALONG = 25  # experiments in a band


class Advice(NamedTuple):
    sd_ratio: dict[str, float]
    surrogate_error: SurrogateError | None
    tables: dict[str, Table]
    remarks: Remarks


def checked_points(study: StudyFile, step: Step, experiments: int) -> int:
    """How many samples are solved on the full model, at each of these experiments."""
    usual = _CHECKED_IF_SLOW if study.pace() == "slow" else _CHECKED
    return max(min(int(usual * step.thrift), _MOST_CHECKS // experiments), _FEWEST_CHECKED)


def checking_solver(context: Context, experiments: Experiments) -> Solver:
    """A vectorised function's many solves are not worth their room."""
    few = len(experiments) * _CHECKED <= _KEPT_CHECKS
    return context.solver(pooled=few or bool(context.study.model.keep_solves))


def _may_weigh(study: StudyFile, step: GainStep, using: str, columns: int) -> bool:
    """Can the sd ratios afford a large prior sample?"""
    dear = step.solves_to_score(using) and (study.pace() == "slow" or step.thrift < 1)
    return not dear and columns <= _MOST_COLUMNS


def _linearised_at(study: StudyFile, step: Step, experiments: int, coordinates: int) -> int:
    least = max(int(4 * coordinates * step.thrift), coordinates + 2)
    return max(checked_points(study, step, experiments), least)


def _regressed_on(step: Step) -> int:
    return max(int(_REGRESSED * step.thrift), 16)


def _band_samples(study: StudyFile, step: Step) -> int:
    return (
        0 if study.pace() == "slow" and step.using == "model" else max(int(_BAND * step.thrift), 2)
    )


def solves_to_advise(plan: Plan, step: GainStep, using: str, count: int) -> int:
    """Of the full model, for a design of `count` experiments."""
    study, size = plan.study, len(plan.variables.parameters)
    checks = count * checked_points(study, step, count) if using != "model" else 0
    checks += (
        _ALONG
        * _band_samples(study, step)
        * (using == "model" and bool(plan.variables.times or plan.rivals))
    )
    if plan.whole_mechanism and using == "model":
        return checks + count * _regressed_on(step)
    if not step.solves_to_score(using):
        return checks
    each = count if using == "model" else 0
    each += plan.experiment_count(step.predict.at) if step.predict else 0
    if _may_weigh(study, step, using, count * len(step.observables or ())):
        return checks + each * _PRIOR_SAMPLES
    return checks + each * _linearised_at(study, step, count, size) * (size + 1)


def how_to_improve(context: Context, surrogate: Polynomial) -> str:
    step = context.study.step(surrogate.name)
    converged = max(surrogate.summary.error.values()) <= step.tolerance
    if step.simulations:
        return "Add simulations to its table."
    fix = f"Lower {step.key}.tolerance" if converged else f"Raise {step.key}.max_evaluations"
    if surrogate.fixed is None:
        fix += ", build a surrogate with `at`,"
    return f'{fix} or set using = "model".'


def surrogate_error(
    context: Context, using: str, experiments: Experiments, names: Sequence[str], xi: Array
) -> tuple[SurrogateError | None, Remarks]:
    """The surrogate against the full model at samples `xi`, in units of the noise."""
    if using == "model" or context.study.model.kind == "none":
        return None, Remarks()
    variables, solver = context.variables, checking_solver(context, experiments)
    noise = variables.noise(names)
    shape = (len(xi), len(experiments), len(names))
    surrogate = context.polynomial(using)
    true, predicted = (
        noise.centre(response(source, variables, experiments, names)(xi).reshape(shape))
        for source in (solver, surrogate)
    )
    remarks = Remarks(lost=solver.take_lost())
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num((predicted - true) / noise.sd(true), nan=_VAST).clip(-_VAST, _VAST)
    cut = np.isnan(predicted).any((1, 2)) & (surrogate.cut is not None)
    scaled = scaled[~np.isnan(true).any((1, 2)) & ~cut]
    if not len(scaled):
        return None, remarks
    ratios = np.sqrt((scaled**2).mean(0)).max(0)
    worst = int(ratios.argmax())
    divergence = 0.5 * float((scaled**2).sum((1, 2)).mean())
    if ratios[worst] > _LARGE_ERROR and not getattr(context.step, "verify", False):
        remarks += warned(
            f"At these experiments the error of the surrogate '{using}' in {names[worst]} is "
            f"{ratios[worst]:.2g} times the noise, so this result may be wrong. "
            + how_to_improve(context, surrogate)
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


def _band_table(scorer: Scorer, goal: Goal, best: Experiments) -> dict[str, Table]:
    """Predictions about the best design: through a run's time, or along each design variable."""
    context, variables = scorer.context, scorer.context.variables
    samples = _band_samples(context.study, scorer.step)
    start = variables.in_unit_box(best)[0]
    local = scorer.using != "model" and context.polynomial(scorer.using).fixed is not None
    if not (samples and (variables.times or context.rivals)) or local:
        return {}
    if times := variables.times:
        settings = best.settings[:1].repeat(
            1 if variables.levels[times[0]] is not None else math.ceil(4 * _ALONG / len(times)), 0
        )[:_ALONG]
        if len(settings) > 1 or variables.levels[times[0]] is None:
            even = np.linspace(0, 1, settings[:, times].size).reshape(len(times), -1).T
            settings[:, times] = (
                variables.low[times] + even * (variables.high - variables.low)[times]
            )
        lines = [(times[0], Experiments.designed(settings))]
    else:
        steps = np.linspace(0, 1, max(_ALONG // len(start), 7))[:, None]
        lines = [
            (k, variables.experiments_at(np.where(np.arange(len(start)) == k, steps, start)))
            for k in range(min(len(start), 4))
        ]
    rows = []
    for (m, each), (k, line) in itertools.product(enumerate(getattr(goal, "goals", [goal])), lines):
        found = bands(each, line, samples)
        for n, name in enumerate(context.observables):
            time = context.study.time_of(name)
            if time or not times:
                x = line.settings[:, variables.design.index(time) if time else k]
                written = list(context.study.written.observables).index(
                    context.study.written_name(name)
                )
                rows += [[m, k, written, *row] for row in zip(x, *found[:, :, n], strict=True)]
    columns = ["rival", "variable", "observable", "setting", "q05", "q50", "q95"]
    words = {
        "rival": list(context.rivals) or [""],
        "variable": list(map(context.study.written_name, variables.design)),
        "observable": list(context.study.written.observables),
    }
    return {"bands": Table(np.array(sorted(rows)), columns, words=words)} if rows else {}


def advise(scorer: Scorer, design: Design, eig: float) -> Advice:
    context, variables = scorer.context, scorer.context.variables
    goal = scorer.goal(
        scorer.sampled or (scorer.using == "model" and bool(context.study.model.keep_solves))
    )
    problem, size = goal.problem(*design), len(variables.parameters)
    study, step, count = context.study, scorer.step, len(design.experiments)
    tables = _band_table(scorer, goal, design.experiments)
    if context.rivals:
        return Advice({}, None, tables, Remarks(lost=goal.solver.take_lost()))
    sizes = [_regressed_on(step)] * 2 if scorer.sampled else [_DATA_SETS, _PRIOR_SAMPLES]
    (xi,), (normals,) = draw_sets(problem, (*context.key, "advice"), sizes[0], sizes[1], 1)
    if scorer.sampled:
        ratios = regressed_sd_ratios(problem, xi, normals, variables.coordinates.mixed(xi))
    else:
        mixing = np.pad(variables.coordinates.mixing, ((0, 0), (0, problem.space.size - size)))
        weighable = eig < _RESOLVED and len(problem.terms) == 1
        if weighable and _may_weigh(study, step, scorer.using, problem.columns):
            ratios = weighted_sd_ratios(problem, xi, normals, mixing)
        else:
            xi = xi[: _linearised_at(study, step, count, problem.space.size)]
            ratios = linearised_sd_ratios(problem, xi, mixing)
    cut = cut_from(problem.centres(xi)) if context.plan.model.skip else Remarks()
    names = goal.measured_names(design.measured)
    few = xi[: checked_points(study, step, count)]
    error, remarks = surrogate_error(context, scorer.using, design.experiments, names, few)
    return Advice(
        dict(zip(variables.parameters, ratios.tolist(), strict=True)),
        error,
        tables | _histories(context, design.experiments, xi[:, :size]),
        remarks + cut + Remarks(lost=goal.solver.take_lost()),
    )
