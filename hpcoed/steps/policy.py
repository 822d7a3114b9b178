"""The `policy` step: how to choose each experiment after the last, and what that is worth."""

import numpy as np
from scipy.special import stdtrit

from hpcoed.errors import KeyProblem
from hpcoed.numerics import Array
from hpcoed.numerics.policy import belief, choosing, fixed
from hpcoed.numerics.sampling import Key, generator
from hpcoed.problem.advice import surrogate_error
from hpcoed.problem.campaigns import FIXED, GREEDY, LOOKING_AHEAD, STRATEGIES, Campaign, rules_of
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan
from hpcoed.problem.solves import Solver
from hpcoed.problem.summaries import PolicySummary, Remarks, Worth, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.storage.records import Record
from hpcoed.study.steps.policy import Policy

_ROUNDS_IN_TASK, _STARTS, _SHOWN, _CHECKED = 24, 4, 5, 32
_MOVES = 8  # of every particle, in a usual round


def check(plan: Plan, step: Policy) -> None:
    rules = rules_of(plan.study, plan.variables, step)
    if rules.least_costs(rules.cheapest[None], step.rounds)[-1, 0] > rules.budget:
        raise KeyProblem(
            f"{step.key}.max_cost",
            f"{step.rounds} rounds cost more than this. Raise it, or do fewer.",
        )


def cost(plan: Plan, step: Policy) -> int:
    if step.using != "model":
        return _CHECKED * step.rounds
    each = 2 * choosing.TRIED * choosing.WEIGHED + 3 * belief.PARTICLES * _MOVES * step.rounds // 2
    return step.rounds * ((step.campaigns or 0) * each + fixed.SAMPLES * fixed.TRIED * fixed.SWEEPS)


def _simulate(
    shared: tuple[Campaign, Solver], truths: Array, key: Key, strategy: str, plan: Array | None
) -> Record:
    with np.errstate(all="ignore"):
        played = [
            shared[0].simulate(truth, (*key, n), strategy, plan) for n, truth in enumerate(truths)
        ]
    settings, gains = map(np.array, zip(*played, strict=True))
    return {"settings": settings, "gains": gains, "lost": shared[1].take_lost()}


def _fix(shared: tuple[Campaign, Solver], starts: list[Array]) -> Record:
    with np.errstate(all="ignore"):
        return {"settings": shared[0].best_fixed(starts)}


def _worth(gains: Array) -> Worth:
    """Particles that miss some of a posterior show as a gap between the last two columns."""
    own, by_truth = gains[:, -2], gains[:, -1]
    reach = stdtrit(len(own) - 1, 0.975) * own.std(ddof=1) / len(own) ** 0.5
    return Worth(
        eig=own.mean(),
        lower=min(own.mean() - reach, by_truth.mean()),
        upper=max(own.mean() + reach, by_truth.mean()),
    )


def _followed(gains: dict[str, Array]) -> str:
    """Looking ahead must show that it pays, on the same truths and noise."""
    lead = gains[LOOKING_AHEAD][:, -2] - gains[GREEDY][:, -2]
    adaptive = LOOKING_AHEAD if lead.mean() > lead.std() / len(lead) ** 0.5 else GREEDY
    return max(adaptive, FIXED, key=lambda strategy: gains[strategy][:, -2].mean())


def run(context: Context, step: Policy) -> StepResult:
    variables, solver = context.variables, context.solver(pooled=False)
    chains = context.results[step.prior].tables["coordinates"].values if step.prior else None
    campaign = Campaign(context.study, variables, step, context.source(step.using, solver), chains)
    truths = campaign.start.draw(generator((*context.key, "truths")), step.campaigns or 0)
    shared, size, lost = (campaign, solver), max(_ROUNDS_IN_TASK // step.rounds, 1), 0
    settings, gains, plan = dict[str, Array](), dict[str, Array](), None
    for strategy in STRATEGIES:
        if strategy == FIXED:
            starts = [start for own in settings.values() for start in own[:_STARTS]]
            task = context.task(FIXED, _fix, shared, starts, solver=solver)
            plan = context.pool.map([task])[0]["settings"]
        tasks = [
            context.task(
                f"{strategy}/{n}",
                _simulate,
                shared,
                truths[n : n + size],
                (*context.key, n),
                strategy,
                plan,
                solver=solver,
            )
            for n in range(0, len(truths), size)
        ]
        records = context.run_tasks(f"sets of campaigns ({strategy})", tasks)
        settings[strategy], gains[strategy] = (
            np.concatenate([r[part] for r in records]) for part in ("settings", "gains")
        )
        lost += sum(record["lost"] for record in records)

    followed = _followed(gains)
    example = variables.experiments_at(settings[followed][0])
    few = campaign.space.from_normals(truths[:_CHECKED])
    error, remarks = surrogate_error(context, step.using, example, context.observables, few)
    summary = PolicySummary(
        first=variables.as_design(example)[0],
        **dict(_worth(gains[followed])),
        strategy=followed,
        greedy=_worth(gains[GREEDY]),
        fixed=_worth(gains[FIXED]).model_copy(
            update={"design": variables.as_design(variables.experiments_at(settings[FIXED][0]))}
        ),
        surrogate_error=error,
    )
    rounds = np.arange(1, step.rounds + 1)
    curve = np.column_stack(
        [rounds, *(gains[strategy][:, :-1].mean(0) for strategy in (followed, GREEDY, FIXED))]
    )
    shown = [
        np.column_stack([rounds * 0 + n, rounds, variables.experiments_at(each).settings])
        for n, each in enumerate(settings[followed][:_SHOWN], 1)
    ]
    tables = {
        "gains": Table(curve, ["round", "policy", "greedy", "fixed"], ["", *["nats"] * 3]),
        "campaigns": variables.table(
            np.vstack(shown), variables.own("campaign", "round") + variables.design
        ),
        "plan": Table(settings[FIXED][0], variables.design, csv=False),
    }
    return step_result(summary, tables, context.plan.remarks(step) + remarks + Remarks(lost=lost))
