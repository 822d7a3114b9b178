"""The `surrogate` step: G(ξ) ≈ Σ c_i Ψ_i(ξ) by adaptive sparse quadrature, and its error."""

import numpy as np

from hpcoed.errors import InputError, RunError
from hpcoed.numerics.chaos.refinement import Refined, Refinement
from hpcoed.numerics.chaos.yardstick import NothingSolved
from hpcoed.problem.context import Context
from hpcoed.problem.fitting import Fitted, most_solves, settings_of
from hpcoed.problem.plan import Plan
from hpcoed.problem.scattered import MOST_ROWS
from hpcoed.problem.summaries import Remarks, SurrogateSummary, of_rivals, step_result, warned
from hpcoed.storage.outputs import StepResult
from hpcoed.study.experiments import Points
from hpcoed.study.steps.surrogate import Surrogate

_FEW = 200  # solves, up to which a regression may beat the grid
_COVERED = 0.75  # of an input's probability, which a table's range must hold


def check(plan: Plan, step: Surrogate) -> None:
    if not step.simulations:
        return
    data, variables = plan.data[step.name], plan.variables
    data.parameters = np.where(np.isnan(data.parameters), variables.typical, data.parameters)
    xi = variables.with_design().standard(Points(data.parameters, data.experiments).inputs)
    for row in np.flatnonzero(~np.isfinite(xi).all(1) | data.beyond.any(1))[:1]:
        raise InputError(
            f"{data.where(row)}: it holds a bound, or a value that its prior cannot have. "
            "Drop the row."
        )
    given = ~np.isnan(data.measured[:, variables.columns(step.observables or [])])
    if given.sum(0).min() < (least := len(variables.parameters) + 3):
        raise InputError(
            f"{data.files[0][0]}: it needs at least {least} simulations of each observable. "
            "Add some."
        )
    names = [*variables.parameters, *variables.design]
    for k, axis in enumerate(variables.with_design().space.axes):
        exempt = names[k] in (*plan.study.times, *plan.study.noise_parameters)
        if not exempt and (share := np.ptp(axis.probability(xi[:, k]))) < _COVERED:
            data.notes.append(
                f"The simulations span only {share:.0%} of {names[k]}, and the surrogate "
                "guesses the rest. Narrow its range."
            )


def cost(plan: Plan, step: Surrogate) -> int:
    solves = step.using == "model" and not (step.model or step.simulations)
    return most_solves(plan, step) if solves else 0


def _check_error(step: Surrogate, fitted: Fitted, refined: Refined) -> Remarks:
    measured = refined.history[-1].predicted, refined.true
    errors = fitted.yardstick.errors(*measured)
    poor = fitted.yardstick.poor(*measured)
    if "tolerance" in step.model_fields_set and step.tolerance:
        poor = errors > step.tolerance
    if not poor.any():
        return Remarks()
    listed = ", ".join(f"{fitted.names[k]} ({errors[k]:.2g})" for k in np.flatnonzero(poor))
    fix = "Raise max_evaluations, or change order" if step.order else "Raise max_evaluations"
    return warned(f"The surrogate's relative error is large for {listed}. {fix}.")


def _refined(context: Context, step: Surrogate, fitted: Fitted) -> tuple[Refined, int]:
    """And how many points it took."""
    each, settings = fitted.each, settings_of(step, fitted.each)
    if not settings.budget:
        fix = f"Give at least {each}, one for each experiment."
        raise InputError(f"{context.label}.max_evaluations: it buys no point. {fix}")
    if step.simulations or fitted.needs_scattering:
        data = context.plan.data.get(step.name)
        refined = (
            fitted.from_table(data) if data else fitted.scattered(min(settings.budget, MOST_ROWS))
        )
        return refined, len(refined.grid)
    refinement = Refinement(fitted.coordinates.space.axes, fitted.yardstick, settings, fitted)
    context.expect("solves", settings.budget * each, lambda: refinement.solved * each)
    refined = refinement.grow(fitted.random_points(settings.guiding + settings.validation))
    if context.solves.lost or (settings.budget <= _FEW and step.using == "model"):
        refined = fitted.or_regression(refined)
    return refined, refinement.solved


def run(context: Context, step: Surrogate) -> StepResult:
    if context.rivals:
        return of_rivals(
            {name: run(rival, step) for name, rival in context.rivals.items()},
            next(iter(context.rivals)),
        )
    context = context.variant(step.key) if step.model else context
    fitted = Fitted(context, step)
    try:
        refined, points = _refined(context, step, fitted)
        errors = fitted.yardstick.errors(refined.history[-1].predicted, refined.true)
    except NothingSolved:
        raise RunError(f"{context.label}: the model failed at every validation point.") from None
    context.solves.drain()  # guiding points that were asked for ahead, and not needed

    summary = SurrogateSummary(
        evaluations=points * fitted.each,
        terms=len(refined.expansion.coefficients),
        error=dict(zip(fitted.names, errors.tolist(), strict=True)),
        logarithmic=fitted.logs,
    )
    remarks = context.plan.remarks(step, fitted.fixed) + _check_error(step, fitted, refined)
    if context.solves.lost:
        remarks += Remarks(lost=len(context.solves.lost)) + fitted.cut_share()
    return step_result(summary, fitted.tables(refined), remarks)
