"""Score designs with an estimator, all on the same random numbers."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.errors import RunError
from hpcoed.numerics import Array
from hpcoed.numerics.gain.auto import Job, auto_gain, least_predictions
from hpcoed.numerics.gain.nested import Nested, from_moments
from hpcoed.numerics.gain.problem import Estimate, allowing_for_chains
from hpcoed.numerics.gain.sampled import sampled_gain
from hpcoed.numerics.sampling import Key, sobol
from hpcoed.parallel.tasks import Task
from hpcoed.problem.context import Context
from hpcoed.problem.goal import Goal
from hpcoed.problem.plan import Plan
from hpcoed.problem.rivalry import goal_of
from hpcoed.problem.scattered import cross_validated
from hpcoed.problem.sources import Polynomial
from hpcoed.problem.summaries import Gain, Remarks, ScoredDesign, warned
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import Table
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.gain import AutoEstimator, Estimator, GainStep, NestedEstimator

_MOST_KEPT = 2_000_000  # solves that one step may add to the checkpoint
_PREDICTIONS_IN_TASK = {"surrogate": 2**24, "quick": 2**20, "solver": 2**14, "slow": 1}
_TYPICAL_AUTO = 15_000  # predictions
_TYPICAL_CONDITIONAL = 400_000  # the same, with a nuisance
_TYPICAL_SAMPLED = 8192
_ROUGHER = 4
_FEW_DESIGNS = 3
_OVERRUN = 1.25
_WIDENED = 2.5  # tolerances, from which a prior's chains earn a warning
_OPEN_BIAS = 0.05  # nats between nested's bounds that earn a warning
NO_NOISE = (
    "The gain is not a number. The noise may vanish (relative noise alone on an observable that "
    "reaches zero): add absolute noise. Or it is logarithmic, and a prediction is not positive: "
    'if only the surrogate\'s is not, give the observable fit = "log". Or the model failed at '
    "every sample."
)


class Design(NamedTuple):
    experiments: Experiments
    measured: Array | None = None  # which of the step's observables, if not all


def solves_to_score(
    plan: Plan, step: GainStep, estimator: Estimator, using: str, count: int
) -> int:
    """Of the full model, for one design of `count` experiments."""
    variables, wanted = plan.variables, step.predict
    target = plan.experiment_count(wanted.at) if wanted and wanted.using == "model" else 0
    each = target + (count if using == "model" else 0)
    conditional = variables.nuisance.any() or variables.tolerance.any()
    if isinstance(estimator, NestedEstimator):
        return each * nested_of(estimator).predictions(bool(conditional))
    most = (estimator.max_evaluations or 0) if each else 0
    if plan.whole_mechanism and using == "model":
        return most if plan.study.model.max_solves else min(each * _TYPICAL_SAMPLED, most)
    if plan.study.model.max_solves is None:
        return min(each * (_TYPICAL_CONDITIONAL if conditional else _TYPICAL_AUTO), most)
    # It budgets by the usual length of a climb, and has a least that it spends.
    least = each * least_predictions(len(variables.parameters), bool(conditional))
    return int(_OVERRUN * max(most, least))


def _predictions(estimator: Estimator) -> int:
    """About how many one design takes, with no nuisance."""
    if isinstance(estimator, AutoEstimator):
        return min(_TYPICAL_AUTO, estimator.max_evaluations or _TYPICAL_AUTO)
    return nested_of(estimator).predictions(conditional=False)


def _score(
    goal: Goal,
    design: Design,
    estimator: Estimator,
    key: Key,
    part: range,
    method: Callable[..., Estimate],
) -> Record:
    """`auto`'s whole estimate, or the moments of a part of `nested`'s outer samples."""
    problem = goal.problem(*design)
    try:
        with np.errstate(all="ignore"):
            if isinstance(estimator, AutoEstimator):
                found = method(problem, key, estimator.tolerance, estimator.max_evaluations or 0)
                numbers = np.array(found, float)
            else:
                numbers = nested_of(estimator).moments(problem, key, part)
    except FloatingPointError:
        raise RunError(NO_NOISE) from None
    if not np.isfinite(numbers).all():
        raise RunError(NO_NOISE)
    return {"numbers": numbers, "lost": goal.solver.take_lost()}


def _run_job(goal: Goal, design: Design, job: Job) -> Record:
    try:
        with np.errstate(all="ignore"):
            bounds, spent = job.run(goal.problem(*design))
    except FloatingPointError:
        raise RunError(NO_NOISE) from None
    return {"bounds": bounds, "spent": spent}


def allowing_for_fit(
    found: Estimate, goal: Goal, experiments: Experiments, measured: Array | None
) -> Estimate:
    """With no model to ask, the gain may be off as if each prediction's spread were by a few
    cross-validated errors. An error varies more quickly than the prediction does."""
    assert isinstance(goal.source, Polynomial)
    problem = goal.problem(experiments, measured)
    names = goal.measured_names(measured) * len(experiments)
    centre = problem.centres(problem.draw(sobol(("spread",), 256, problem.space.size))[0])
    own, logarithmic = centre[:, : len(names)], problem.noise.logarithmic[: len(names)]
    error = _ROUGHER * cross_validated(
        goal.source, names, logarithmic, problem.noise.values(centre)[:, : len(names)]
    ).mean(0)
    spread = own.std(0)
    variance = (problem.noise.sd(centre)[:, : len(names)] ** 2).mean(0)
    doubt = float(
        np.linalg.norm(0.5 * np.log((variance + (spread + error) ** 2) / (variance + spread**2)))
    )
    return found._replace(lower=max(found.lower - doubt, 0.0), upper=found.upper + doubt)


def nested_of(estimator: NestedEstimator) -> Nested:
    return Nested(estimator.n_out, estimator.n_in, estimator.reuse)


class Scorer:
    """One estimator on one source. `field` is the estimator's key, for warnings."""

    def __init__(
        self, context: Context, step: GainStep, using: str, estimator: Estimator, field: str
    ) -> None:
        self.context, self.step, self.using = context, step, using
        self.estimator, self.field = estimator, field
        self.pace = context.study.pace(using)
        self.goal = functools.cache(lambda pooled: goal_of(context, step, using, pooled))
        self.sampled = context.plan.whole_mechanism and using == "model"
        self._estimates: list[Estimate] = []
        self._lost = 0

    def _parts(self, goal: Goal, design: Design, pooled: bool) -> list[range]:
        """A long nested estimate is many tasks, so that ranks share it and a restart keeps it."""
        if isinstance(self.estimator, AutoEstimator):
            return [range(0)]
        most = _MOST_KEPT if pooled else _PREDICTIONS_IN_TASK[self.pace]
        free = self.pace == "surrogate" and not self.step.predict
        return nested_of(self.estimator).parts(goal.problem(*design), most, free)

    def _method(self, name: str, goal: Goal, design: Design, lone: bool) -> Callable[..., Estimate]:
        """A `lone` estimate is hosted by the master, and hands its rounds to the ranks."""

        def spread(jobs: list[Job]) -> list[tuple[Array, int]]:
            tasks = [
                self.context.task(f"{name}/{job.key[-2:]}", _run_job, goal, design, job)
                for job in jobs
            ]
            return [(record["bounds"], record["spent"]) for record in self.context.pool.map(tasks)]

        return (
            sampled_gain
            if self.sampled
            else functools.partial(auto_gain, spread=spread if lone else None)
        )

    def _run(self, tasks: list[Task], each: int, pooled: bool) -> list[Record]:
        what = "designs scored" if each == 1 else "parts of estimates"
        if not pooled:
            return self.context.run_tasks(what, tasks)
        records: list[Record] = []
        self.context.expect(what, len(tasks), lambda: len(records))
        records.extend(map(self.context.pool.run_here, tasks))
        return records

    def _estimate(self, goal: Goal, design: Design, records: list[Record]) -> Estimate:
        numbers = np.sum([record["numbers"] for record in records], axis=0)
        if isinstance(self.estimator, AutoEstimator):
            found = Estimate(*numbers)
        elif numbers[0, 0]:
            found = from_moments(numbers)
        else:
            raise RunError(NO_NOISE)
        if self.context.study.model.kind == "none":
            found = allowing_for_fit(found, goal, *design)
        columns = len(design.experiments) * len(goal.observables)
        return allowing_for_chains(found, goal.past, columns) if goal.past else found

    def __call__(
        self, name: str, designs: Sequence[Design], stream: str = "scores"
    ) -> list[Estimate]:
        """One `stream` is one set of samples."""
        if not designs:
            return []
        context = self.context
        count = sum(len(design.experiments) for design in designs)
        solves = count * _predictions(self.estimator)
        keep = self.using == "model" and context.study.model.keep_solves
        pooled = bool(keep and solves <= _MOST_KEPT) or self.sampled
        goal, key = self.goal(pooled), (*context.key, stream)
        parts = self._parts(goal, max(designs, key=lambda design: len(design.experiments)), pooled)
        auto = isinstance(self.estimator, AutoEstimator)
        lone = (
            auto
            and len(designs) <= _FEW_DESIGNS
            and not (pooled or goal.solver.hosted or context.plan.model.skip)
        )
        tasks = [
            context.task(
                f"{name}/{n}/{part.start}",
                _score,
                goal,
                design,
                self.estimator,
                key,
                part,
                self._method(f"{name}/{n}", goal, design, lone),
                solver=goal.solver,
            )
            for n, design in enumerate(designs)
            for part in parts
        ]
        if lone:
            tasks = [task._replace(hosted=True) for task in tasks]
        records, each = self._run(tasks, len(parts), pooled), len(parts)
        self._lost += sum(record["lost"] for record in records)
        found = [
            self._estimate(goal, d, records[n * each : (n + 1) * each])
            for n, d in enumerate(designs)
        ]
        self._estimates += found
        return found

    def remarks(self) -> Remarks:
        """On every estimate so far."""
        flames = self.sampled and self.context.plan.model.dear(self.context.variables.middle).any()
        straight = (
            "A flame's speed is taken as log-linear in the rates, which the interval leaves out."
        )
        return warned(*filter(None, [self._warning(), straight if flames else None])) + Remarks(
            lost=self._lost
        )

    def _warning(self) -> str | None:
        estimator, estimates = self.estimator, self._estimates
        if isinstance(estimator, NestedEstimator):
            gaps = [found.gap for found in estimates if found.gap > _OPEN_BIAS]
            if not gaps:
                return None
            return (
                f"The inner sample is too small for {len(gaps)} of {len(estimates)} estimates: "
                f"they are biased {'low' if estimator.reuse else 'high'}, by up to "
                f'{max(gaps):.2g} nats. Raise {self.field}.n_in, or use method = "auto".'
            )
        width = max((found.upper - found.lower) / 2 for found in estimates)
        if short := sum(not found.converged for found in estimates):
            return (
                f"The estimator ran out of budget for {short} of {len(estimates)} estimates: their "
                f"intervals reach ±{width:.2g} nats, not ±{estimator.tolerance:g}. Raise "
                f"{self.field}.max_evaluations or {self.field}.tolerance."
            )
        if width > 4 * _WIDENED * estimator.tolerance and self.context.study.model.kind == "none":
            return (
                f"The simulations of '{self.using}' limit the intervals to ±{width:.2g} nats. "
                "Run more of them."
            )
        if width > _WIDENED * estimator.tolerance and self.step.prior:
            return (
                f"The chains of '{self.step.prior}' limit the intervals to ±{width:.2g} nats. "
                f"Raise steps.{self.step.prior}.samples."
            )
        return None


def gain_of(estimate: Estimate) -> Gain:
    return Gain(eig=estimate.eig, se=estimate.se, lower=estimate.lower, upper=estimate.upper)


def scored(
    variables: Variables, experiments: Experiments, estimate: Estimate, /, **more: object
) -> ScoredDesign:
    parts = {"design": variables.as_design(experiments), **dict(gain_of(estimate)), **more}
    return ScoredDesign.model_validate(parts)


def design_table(variables: Variables, designs: Sequence[ScoredDesign]) -> Table:
    """One row for each experiment of each design."""
    extras = [key for key in ("cost", "members") if getattr(designs[0], key) is not None]
    keys = [*Gain.model_fields, *extras]
    rows, labels = [], []
    for number, entry in enumerate(designs, 1):
        for n, settings in enumerate(variables.experiments(entry.design).settings, 1):
            rows.append([number, n, *settings, *(getattr(entry, key) for key in keys)])
            labels.append(entry.label or " ".join(entry.observables or ()))
    columns = [*variables.own("design", "experiment"), *variables.design, *variables.own(*keys)]
    gains = ["nats"] * len(Gain.model_fields)
    units = ["", "", *variables.units(variables.design), *gains, *[""] * len(extras)]
    return Table(
        np.array(rows, float),
        columns,
        units,
        labels if any(labels) else [],
        words=variables.categories,
    )
