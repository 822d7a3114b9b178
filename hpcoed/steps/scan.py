"""The `scan` step: the gain U(d) of listed designs, or over a grid."""

import collections

from hpcoed.numerics.search.ensemble import tied
from hpcoed.problem.advice import advise, solves_to_advise
from hpcoed.problem.context import Context
from hpcoed.problem.limits import Limits
from hpcoed.problem.plan import Plan
from hpcoed.problem.scoring import Design, Scorer, design_table, gain_of, scored, solves_to_score
from hpcoed.problem.summaries import ScanSummary, step_result
from hpcoed.storage.outputs import StepResult
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.scan import Scan


def _grid(plan: Plan, step: Scan) -> list[Experiments]:
    return Limits(plan.study, plan.variables, step).grid()


def check(plan: Plan, step: Scan) -> None:
    if step.grid:
        _grid(plan, step)


def cost(plan: Plan, step: Scan) -> int:
    designs = step.designs.values() if step.designs else _grid(plan, step)
    sizes = [plan.experiment_count(design) for design in designs]
    scored_again = [max(sizes)] if len(sizes) > 1 else []
    scoring = sum(
        times * solves_to_score(plan, step, step.estimator, step.using, count)
        for count, times in collections.Counter(sizes + scored_again).items()
    )
    return scoring + solves_to_advise(plan, step, step.using, max(sizes))


def _label(design: list[dict[str, float]]) -> str:
    return "; ".join(" ".join(f"{name}={value:.8g}" for name, value in e.items()) for e in design)


def _labelled(context: Context, step: Scan) -> list[tuple[str, Experiments]]:
    if not step.designs:
        return [(_label(context.variables.as_design(d)), d) for d in _grid(context.plan, step)]
    named = [(label, context.experiments(design)) for label, design in step.designs.items()]
    for label, experiments in named:
        context.require_covered(step.using, experiments, f"designs.{label}")
    return named


def run(context: Context, step: Scan) -> StepResult:
    labels, experiments = zip(*_labelled(context, step), strict=True)
    designs = [Design(each) for each in experiments]
    score = Scorer(context, step, step.using, step.estimator, "estimator")
    estimates = score("designs", designs)
    winner = max(range(len(designs)), key=lambda n: estimates[n].eig)
    best = fresh = estimates[winner]
    if len(designs) > 1:  # the winner owes some of its score to luck
        fresh = score("fresh", [designs[winner]], stream="fresh")[0]
    advice = advise(score, designs[winner], best.eig)

    entries = [
        scored(context.variables, each, estimate, label=label)
        for label, each, estimate in zip(labels, experiments, estimates, strict=True)
    ]
    summary = ScanSummary(
        designs=entries,
        best=entries[winner],
        fresh=gain_of(fresh),
        tied=[labels[n] for n, other in enumerate(estimates) if n != winner and tied(best, other)],
        sd_ratio=advice.sd_ratio,
        surrogate_error=advice.surrogate_error,
    )
    tables = {"designs": design_table(context.variables, entries), **advice.tables}
    return step_result(
        summary, tables, context.plan.remarks(step) + score.remarks() + advice.remarks
    )
