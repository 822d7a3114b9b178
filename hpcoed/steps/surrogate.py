"""The `surrogate` step: G(ξ) ≈ Σ c_i Ψ_i(ξ) by adaptive sparse quadrature, and its error."""

import numpy as np

from hpcoed.errors import InputError, RunError
from hpcoed.numerics.chaos.refinement import Refined, Refinement
from hpcoed.numerics.chaos.yardstick import NothingSolved
from hpcoed.problem.context import Context
from hpcoed.problem.fitting import Fitted, most_solves, settings_of
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import Remarks, SurrogateSummary, step_result, warned
from hpcoed.storage.outputs import StepResult
from hpcoed.study.steps.surrogate import Surrogate


def check(plan: Plan, step: Surrogate) -> None:
    """Its experiments are all that the model can refuse, and the door checks those."""


def cost(plan: Plan, step: Surrogate) -> int:
    return most_solves(plan, step) if step.using == "model" and not step.model else 0


def _check_error(step: Surrogate, fitted: Fitted, refined: Refined) -> Remarks:
    measured = refined.history[-1].predicted, refined.true
    errors, poor = fitted.yardstick.errors(*measured), fitted.yardstick.poor(*measured)
    if "tolerance" in step.model_fields_set and step.tolerance:
        poor = errors > step.tolerance
    if not poor.any():
        return Remarks()
    listed = ", ".join(f"{fitted.names[k]} ({errors[k]:.2g})" for k in np.flatnonzero(poor))
    fix = "Raise max_evaluations, or change order" if step.order else "Raise max_evaluations"
    return warned(f"The surrogate's relative error is large for {listed}. {fix}.")


def run(context: Context, step: Surrogate) -> StepResult:
    context = context.variant(step.key) if step.model else context
    fitted = Fitted(context, step)
    each, yardstick, settings = fitted.each, fitted.yardstick, settings_of(step, fitted.each)
    if not settings.budget:
        fix = f"Give at least {each}, one for each experiment."
        raise InputError(f"{context.label}.max_evaluations: it buys no point. {fix}")

    refinement = Refinement(fitted.coordinates.space.axes, yardstick, settings, fitted)
    context.expect("solves", settings.budget * each, lambda: refinement.solved * each)
    try:
        refined = refinement.grow(fitted.random_points(settings.guiding + settings.validation))
        if context.solves.lost:
            refined = fitted.around_failures(refined)
        errors = yardstick.errors(refined.history[-1].predicted, refined.true)
    except NothingSolved:
        raise RunError(f"{context.label}: the model failed at every validation point.") from None
    context.solves.drain()  # guiding points that were asked for ahead, and not needed

    summary = SurrogateSummary(
        evaluations=refinement.solved * each,
        terms=len(refined.expansion.coefficients),
        error=dict(zip(fitted.names, errors.tolist(), strict=True)),
        logarithmic=fitted.logs,
    )
    remarks = context.plan.remarks(step, fitted.fixed) + _check_error(step, fitted, refined)
    if context.solves.lost:
        remarks += Remarks(lost=len(context.solves.lost)) + fitted.cut_share()
    return step_result(summary, fitted.tables(refined), remarks)
