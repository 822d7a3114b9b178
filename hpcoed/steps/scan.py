"""The `scan` step: the gain U(d) of listed designs, or over a grid."""

import collections
from dataclasses import replace
from typing import Any

import numpy as np

from hpcoed.numerics.gain.problem import Estimate
from hpcoed.numerics.search.ensemble import tied
from hpcoed.numerics.search.region import Candidate
from hpcoed.problem.advice import advise, solves_to_advise
from hpcoed.problem.context import Context
from hpcoed.problem.limits import Limits
from hpcoed.problem.plan import Plan
from hpcoed.problem.scoring import Design, Scorer, design_table, gain_of, scored, solves_to_score
from hpcoed.problem.summaries import Remarks, ScanSummary, step_result
from hpcoed.problem.verifying import Settled, on_model, settle, solves_to_verify
from hpcoed.storage.outputs import StepResult
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.scan import Scan

_LEADERS = 8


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
    scoring += solves_to_verify(plan, step, step.using, sum(sizes) if step.designs else max(sizes))
    return scoring + solves_to_advise(plan, step, step.using, max(sizes))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "/".join(map(_text, value))
    return value if isinstance(value, str) else f"{value:.8g}"


def _label(design: list[dict[str, Any]]) -> str:
    return "; ".join(
        " ".join(f"{name}={_text(value)}" for name, value in e.items()) for e in design
    )


def _labelled(context: Context, step: Scan) -> list[tuple[str, Experiments]]:
    if not step.designs:
        return [(_label(context.variables.as_design(d)), d) for d in _grid(context.plan, step)]
    named = [(label, context.experiments(design)) for label, design in step.designs.items()]
    for label, experiments in named:
        context.require_covered(step.using, experiments, f"designs.{label}")
    return named


def _scan_grid(
    context: Context, step: Scan, designs: list[Design]
) -> tuple[tuple[Scorer, list[Estimate]], Settled]:
    variables = context.variables
    every = np.ones(len(context.observables), bool)
    unit = [variables.in_unit_box(design.experiments) for design in designs]
    levels = tuple(np.unique(column) for column in np.concatenate(unit).T)
    region = replace(Limits(context.study, variables, step).region, levels=levels)

    def search(context: Context) -> tuple[tuple[Scorer, list[Estimate]], list[Candidate]]:
        score = Scorer(context, step, step.using, step.estimator, "estimator")
        estimates = score("designs", designs)
        ranked = sorted(range(len(designs)), key=lambda n: -estimates[n].eig)
        return (score, estimates), [Candidate(unit[n], every) for n in ranked[:_LEADERS]]

    return settle(context, step, step.using, region, search)


def run(context: Context, step: Scan) -> StepResult:
    labels, experiments = zip(*_labelled(context, step), strict=True)
    designs = [Design(each) for each in experiments]
    if step.grid:
        (score, estimates), checked = _scan_grid(context, step, designs)
        wanted = [max(range(len(designs)), key=lambda n: estimates[n].eig)]
    else:
        score = Scorer(context, step, step.using, step.estimator, "estimator")
        estimates = score("designs", designs)
        checked = Settled(context, None, 0, Remarks())
        wanted = list(range(len(designs)))
    chosen = [designs[n] for n in wanted]
    found, remarks = on_model(
        checked.context, step, step.using, step.estimator, chosen, checked.spent
    )
    corrected = dict(zip(wanted, found, strict=True))
    winner = max(wanted, key=lambda n: (corrected[n] or estimates[n]).eig)
    best = fresh = estimates[winner]
    if len(designs) > 1:  # the winner owes some of its score to luck
        fresh = score("fresh", [designs[winner]], stream="fresh")[0]
    advice = advise(score, designs[winner], best.eig)
    entries = [
        scored(
            context.variables, experiments[n], estimates[n], label=label, on_model=corrected.get(n)
        )
        for n, label in enumerate(labels)
    ]
    ranked: list[Any] = estimates if step.grid or not found[0] else list(found)
    summary = ScanSummary(
        designs=entries,
        best=entries[winner],
        fresh=gain_of(fresh),
        tied=[
            labels[n]
            for n, other in enumerate(ranked)
            if n != winner and tied(ranked[winner], other)
        ],
        sd_ratio=advice.sd_ratio,
        settled=checked.settled,
        surrogate_error=advice.surrogate_error,
    )
    tables = {"designs": design_table(context.variables, entries), **advice.tables}
    remarks = (
        context.plan.remarks(step) + score.remarks() + advice.remarks + checked.remarks + remarks
    )
    return step_result(summary, tables, remarks)
