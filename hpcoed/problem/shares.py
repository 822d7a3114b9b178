"""How the steps share `max_solves`."""

from collections.abc import Sequence

from hpcoed.errors import KeyProblem
from hpcoed.problem.plan import Plan
from hpcoed.problem.vectorised import trial_cost
from hpcoed.study.kinds import module_of
from hpcoed.study.steps.base import Step
from hpcoed.study.steps.surrogate import Surrogate

_SPARE = 0.05  # of the cap, for retries and for solves that a stop cuts short
_SURROGATE_WEIGHT = 2  # later steps live off it
_LEAST_THRIFT, _HALVINGS = 1e-12, 30


def cost(plan: Plan, step: Step) -> int:
    """Solves of the full model: about how many, or under a cap at most."""
    return int(module_of(step).cost(plan, step))


def _least(plan: Plan, step: Step) -> int:
    return cost(plan, step.economised(_LEAST_THRIFT, plan.study))


def spare(plan: Plan) -> int:
    """The solves that no step is given. KeyProblem if the cap is too small for the study."""
    cap = plan.study.model.max_solves
    if cap is None:
        return 0
    least = {step.name: _least(plan, step) for step in plan.study.steps}
    needed = trial_cost(plan) + sum(least.values())
    if needed > cap:
        dearest = max(least, key=least.__getitem__)
        raise KeyProblem(
            "model.max_solves",
            f"the study needs at least {needed:,} solves, {least[dearest]:,} of them for "
            f"steps.{dearest}. Raise it, or let that step use a surrogate or fewer points.",
        )
    return min(int(_SPARE * cap), cap - needed)


def _first_share(plan: Plan, steps: Sequence[Step], solves: int) -> float:
    """Each gets its least. The rest is split evenly, but no step takes more than it wants."""
    least = [_least(plan, step) for step in steps]
    wanted = [cost(plan, step) - floor for step, floor in zip(steps, least, strict=True)]
    weights = [_SURROGATE_WEIGHT if isinstance(step, Surrogate) else 1 for step in steps]
    rest, weight = float(solves - sum(least)), sum(weights)
    for n in sorted(range(len(steps)), key=lambda n: wanted[n] / weights[n]):
        share = min(wanted[n], rest * weights[n] / weight)
        if n == 0:
            return least[0] + share
        rest, weight = rest - share, weight - weights[n]
    raise AssertionError


def within_share(plan: Plan, step: Step, spent: int) -> Step:
    """The step as it will run, when those before it have spent this many solves."""
    study, cap = plan.study, plan.study.model.max_solves
    if cap is None:
        return step
    left = cap - spare(plan) - trial_cost(plan) - spent
    share = _first_share(plan, study.steps[study.steps.index(step) :], left)
    if cost(plan, step) <= share:
        return step
    fits, too_much = _LEAST_THRIFT, 1.0
    for _ in range(_HALVINGS):
        middle = (fits * too_much) ** 0.5
        if cost(plan, step.economised(middle, study)) <= share:
            fits = middle
        else:
            too_much = middle
    return step.economised(fits, study)


def as_planned(plan: Plan) -> list[Step]:
    """Every step, if each spends all that it may."""
    steps, spent = [], 0
    for step in plan.study.steps:
        steps.append(within_share(plan, step, spent))
        spent += cost(plan, steps[-1])
    return steps


def spent(plan: Plan, step: Step, asked: int) -> int:
    """What a finished step counts as having spent, the same whether it was restarted or not.

    Only a surrogate asks again for all its points after a restart, and so can leave some over.
    """
    if plan.study.model.max_solves is None:
        return 0
    return asked if isinstance(step, Surrogate) else cost(plan, step)
