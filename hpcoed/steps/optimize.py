"""The `optimize` step: d* = argmax U(d), by an ensemble of searches from different starts."""

from hpcoed.numerics.search.ensemble import SAME, Ensemble, distance
from hpcoed.numerics.search.pool import usual_solves
from hpcoed.numerics.search.region import Candidate
from hpcoed.problem.advice import advise, solves_to_advise
from hpcoed.problem.context import Context
from hpcoed.problem.limits import Limits
from hpcoed.problem.plan import Plan
from hpcoed.problem.scoring import design_table, solves_to_score
from hpcoed.problem.searches import (
    TRACED_MEMBERS,
    PoolSearcher,
    Searcher,
    on_a_pool,
    solves_to_search,
)
from hpcoed.problem.summaries import (
    OnModel,
    OptimizeSummary,
    Remarks,
    step_result,
    together,
    warned,
)
from hpcoed.problem.verifying import on_model, settle, solves_to_verify
from hpcoed.storage.outputs import StepResult
from hpcoed.study.steps.optimize import Optimize

_AGREEING = 0.05  # nats
_ENOUGH_TO_AGREE = 4  # members


def check(plan: Plan, step: Optimize) -> None:
    Limits(plan.study, plan.variables, step).affordable_counts()


def cost(plan: Plan, step: Optimize) -> int:
    using, solves = step.scored_using, 0
    for count in step.counts:
        if on_a_pool(plan, step):
            solves += usual_solves(count, len(plan.variables.design), step.thrift)
            solves += solves_to_score(plan, step, step.rescore, using, count)
            continue
        scored = step.members + 1 + step.rescore_history * min(step.members, TRACED_MEMBERS)
        solves += scored * solves_to_score(plan, step, step.rescore, using, count)
        solves += step.members * solves_to_search(plan, step, count)
    solves += solves_to_verify(
        plan, step, step.using if using == "model" else using, max(step.counts)
    )
    return solves + solves_to_advise(plan, step, using, max(step.counts))


def _check_sight(step: Optimize, ensemble: Ensemble) -> Remarks:
    if not ensemble.blind:
        return Remarks()
    fix = "Raise estimator.n_in, or remove estimator"
    if ensemble.search.method == "pool":
        fix = "Design fewer experiments at a time"
    elif not step.estimator:
        fix = "Raise max_solves" if ensemble.search.solves else "Search with fewer observables"
    most = max(final.estimate.eig for final in ensemble.finals)
    return warned(
        f"The search's inner sample of {ensemble.search.effort.n_in} cannot rank designs near "
        f"{most:.1f} nats, so a better one may exist. {fix}."
    )


def _check_agreement(ensemble: Ensemble) -> Remarks:
    near = [final for final in ensemble.finals if final.worth > ensemble.winner.worth - _AGREEING]
    if len(near) > 1 or ensemble.search.method == "pool" or len(ensemble.finals) < _ENOUGH_TO_AGREE:
        return Remarks()
    return warned(
        f"Only one member came within {_AGREEING} nats of the best, so a better design may exist. "
        "Raise members or budget."
    )


def run(context: Context, step: Optimize) -> StepResult:
    limits = Limits(context.study, context.variables, step)

    def search(
        context: Context,
    ) -> tuple[tuple[Searcher, list[Ensemble], Ensemble], list[Candidate]]:
        searcher = (PoolSearcher if on_a_pool(context.plan, step) else Searcher)(context, step)
        ensembles = [searcher.search(count) for count in limits.affordable_counts()]
        chosen = max(ensembles, key=lambda ensemble: ensemble.winner.worth)
        leaders = [found.candidate for found in chosen.distinct(with_passed=False)]
        return (searcher, ensembles, chosen), leaders

    (searcher, ensembles, chosen), checked = settle(
        context, step, step.using, limits.region, search
    )
    context = checked.context
    winners = [ensemble.fresh_winner() for ensemble in ensembles]
    best = winners[ensembles.index(chosen)]

    # Under a cap on solves, only the members' own answers are worth scoring on the full model.
    free = not (context.study.model.max_solves and step.solves_to_score(step.scored_using))
    distinct = chosen.distinct(with_passed=free)
    optima = chosen.optima(distinct, probe=free and searcher.scorer.pace in ("surrogate", "quick"))
    rivals = [found for found in distinct if distance(found.candidate, best.candidate) >= SAME]
    rivals += [ensemble.winner for ensemble in ensembles if ensemble is not chosen]
    paths = searcher.paths(chosen)
    advice = advise(searcher.scorer, searcher.design(best.candidate), best.estimate.eig)

    entry, variables, designs = searcher.entry, context.variables, [searcher.design(best.candidate)]
    corrected, on_correction = on_model(
        context, step, step.scored_using, step.rescore, designs, checked.spent
    )
    if step.scored_using == "model" and checked.settled is not None:
        corrected = [OnModel(**best.estimate._asdict(), solves=checked.spent)]
    curve = [entry(found, experiments=len(found.candidate.settings)) for found in winners]
    summary = OptimizeSummary(
        members=[entry(final) for final in chosen.finals],
        best=entry(best, on_model=corrected[0]),
        settled=checked.settled,
        optima=[entry(found, members=found.members) for found in optima],
        tied=[entry(found) for found in rivals if found.ties_with(chosen.winner)],
        samples=max(state.spent for state in chosen.states),
        curve=curve if len(step.counts) > 1 else None,
        sd_ratio=advice.sd_ratio,
        surrogate_error=advice.surrogate_error,
    )
    listed = {"members": summary.members, "optima": summary.optima, "curve": summary.curve}
    tables = {name: design_table(variables, rows) for name, rows in listed.items() if rows}
    remarks = context.plan.remarks(step) + together(_check_sight(step, e) for e in ensembles)
    remarks += searcher.remarks() + _check_agreement(chosen) + advice.remarks
    remarks += checked.remarks + on_correction
    return step_result(summary, tables | {"paths": paths} | advice.tables, remarks)
