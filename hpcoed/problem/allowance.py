"""How many solves of the full model a step may spend on correcting its surrogate."""

from hpcoed.problem.context import Context
from hpcoed.problem.fitting import most_solves
from hpcoed.problem.plan import Plan
from hpcoed.study.steps.base import Step
from hpcoed.study.study_file import StudyFile

# About ten seconds' worth, by the quickest solve seen. The classes are few and wide, so that the
# load on a machine seldom changes a result.
_CHEAP = {
    "quick": ((1e-5, 2**20), (1.7e-3, 6000)),
    "solver": ((1.7e-3, 6000),),
}


def _built_on_a_model(study: StudyFile, using: str) -> Step:
    step = study.step(using)
    return step if step.using == "model" else _built_on_a_model(study, step.using)


def planned(plan: Plan, step: Step, using: str, least: int) -> int:
    """As many as the surrogate may take, less under a cap, and at least `least`."""
    if using == "model" or not getattr(step, "verify", False) or plan.study.model.kind == "none":
        return 0
    surrogate = plan.study.step(_built_on_a_model(plan.study, using).name)
    return max(int(most_solves(plan, surrogate) * step.thrift), least)


def if_cheap(study: StudyFile, seconds: float) -> int:
    """What a step may spend in any case, on a model whose solves take this long."""
    classes = () if study.model.max_solves else _CHEAP.get(study.pace(), ())
    return next((solves for limit, solves in classes if seconds < limit), 0)


def allowed(context: Context, using: str, least: int) -> int:
    """As many as the surrogate did take, or more if the model has proved cheap."""
    context = context.lead
    study, tally = context.study, context.solves.tally
    tables = context.results[_built_on_a_model(study, using).name].tables
    points, each, _ = tables.get("found", tables["solves"]).values.shape
    count = max(min(points * each, planned(context.plan, context.step, using, least)), least)
    return max(count, if_cheap(study, tally.fastest)) if tally.fastest else count
