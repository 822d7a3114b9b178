"""A search's landscape, and its members and their scores as tasks on the pool."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Expansion
from hpcoed.numerics.gain.auto import Effort
from hpcoed.numerics.gain.problem import Estimate, Problem
from hpcoed.numerics.sampling import Key
from hpcoed.numerics.search import pool
from hpcoed.numerics.search.ensemble import ROUGHLY, Ensemble, Found, search_designs
from hpcoed.numerics.search.members import MemberState, segment
from hpcoed.numerics.search.noisy import Walk
from hpcoed.numerics.search.objective import Search, Settings, usual_predictions
from hpcoed.numerics.search.region import Candidate, Region
from hpcoed.parallel.pool import Routine
from hpcoed.problem.context import Context
from hpcoed.problem.goal import Goal
from hpcoed.problem.limits import Limits
from hpcoed.problem.plan import Plan
from hpcoed.problem.rivalry import goal_of
from hpcoed.problem.scoring import Design, Scorer, nested_of, scored
from hpcoed.problem.sources import Polynomial
from hpcoed.problem.summaries import Remarks, ScoredDesign
from hpcoed.storage.outputs import Table
from hpcoed.storage.records import Record
from hpcoed.study.steps.gain import AutoEstimator, NestedEstimator
from hpcoed.study.steps.optimize import Optimize
from hpcoed.study.study_file import StudyFile

_CALLS_IN_TASK = {"surrogate": 200, "quick": 16, "solver": 1, "slow": 1}
TRACED_MEMBERS = 10
_AMPLE, _LEAST = 250_000, 200  # solves for each of a member's experiments


def member_solves(study: StudyFile, step: Optimize) -> int | None:
    """What one member may spend, if the study has a cap and the search is on the full model."""
    if study.model.max_solves is None or step.using != "model":
        return None
    return max(step.counts) * max(int(_AMPLE * math.sqrt(step.thrift)), _LEAST)


def on_a_pool(plan: Plan, step: Optimize) -> bool:
    return (
        plan.whole_mechanism
        and step.using == "model"
        and step.method == "gradient"
        and not step.estimator
    )


def solves_to_search(plan: Plan, step: Optimize, count: int) -> int:
    """Of the full model, for one member with `count` experiments."""
    if step.using != "model":
        return 0
    if limit := member_solves(plan.study, step):
        return limit
    estimator = step.estimator
    conditional = bool(plan.variables.nuisance.any())
    nested = nested_of(estimator) if isinstance(estimator, NestedEstimator) else None
    settings = Settings(step.method, nested, step.budget, 1)
    return count * usual_predictions(settings, count, len(plan.variables.design), conditional)


@dataclass(frozen=True)
class _Landscape:
    goal: Goal
    limits: Limits
    penalty: float

    @property
    def region(self) -> Region:
        return self.limits.region

    def problem(self, candidate: Candidate) -> Problem:
        experiments = self.goal.variables.experiments_at(candidate.settings)
        return self.goal.problem(experiments, candidate.measured)

    def price(self, candidate: Candidate) -> float:
        return self.penalty * self.limits.cost(candidate) if self.penalty else 0.0

    def spread_settings(self, key: Key) -> Array:
        return self.limits.spread_settings(key)

    def centre_slopes(
        self, candidate: Candidate, problem: Problem, xi: Array, centre: Array, variable: int
    ) -> Array | None:
        source, variables = self.goal.source, self.goal.variables
        if variables.times or not (
            isinstance(source, Polynomial) and isinstance(problem.predict, Expansion)
        ):
            return None
        names = self.goal.measured_names(candidate.measured)
        slopes = source.at(variables.experiments_at(candidate.settings), names, variable)(xi)
        values = problem.noise.values(centre)
        slopes = slopes * np.where(problem.predict.logarithmic, values, 1.0)
        slopes /= np.where(problem.noise.logarithmic, values, 1.0)
        span = variables.high[variable] - variables.low[variable]
        return slopes * span / (span / 2 + variables.tolerance[variable])


def _as_record(state: MemberState) -> Record:
    record = {"done": state.done, "spent": state.spent, "history": state.history, "log": state.log}
    if state.found:
        record["settings"], record["measured"] = map(np.array, zip(*state.found, strict=True))
    if state.walk:
        record |= {f"state/{part}": np.asarray(v) for part, v in state.walk._asdict().items()}
    return record


def _from_record(record: Record) -> MemberState:
    found = list(map(Candidate, record.get("settings", ()), record.get("measured", ())))
    stored = {part: record[key] for part in Walk._fields if (key := f"state/{part}") in record}
    parts = {part: value if value.ndim else value.item() for part, value in stored.items()}
    walk = Walk(**parts) if parts else None
    log = record.get("log", ())
    return MemberState(record["done"], record["spent"], record["history"], found, log, walk)


def _segment(search: Search, start: Candidate, key: Key, state: MemberState) -> Record:
    assert isinstance(search.landscape, _Landscape)
    record = _as_record(segment(search, start, key, state))
    return record | {"lost": search.landscape.goal.solver.take_lost()}


class Searcher:
    """The workers of an optimize step's ensembles."""

    def __init__(self, context: Context, step: Optimize) -> None:
        self.context, self.step, self.variables = context, step, context.variables
        self.limits = Limits(context.study, context.variables, step)
        self.scorer = Scorer(context, step, step.scored_using, step.rescore, "rescore")
        self._goal = goal = goal_of(context, step, step.using, pooled=on_a_pool(context.plan, step))
        # A noisy objective cannot feel such terms. The members' designs are scored with them all.
        if step.method != "gradient" and isinstance(goal.source, Polynomial) and not step.prior:
            goal.source = goal.source.thinned(context.observables)
        goal.rough = bool(context.variables.noises.of_one(context.observables).has("shared").any())
        self._lost = 0

    def search(self, experiments: int) -> Ensemble:
        step, estimator = self.step, self.step.estimator
        nested = nested_of(estimator) if isinstance(estimator, NestedEstimator) else None
        calls = _CALLS_IN_TASK[self.context.study.pace(step.using)]
        exact = self.context.study.pace(step.using) in ("surrogate", "quick")
        return search_designs(
            self,
            _Landscape(self._goal, self.limits, step.penalty),
            Settings(
                step.method,
                nested,
                step.budget,
                calls,
                member_solves(self.context.study, step),
                exact,
            ),
            self.limits.starts(self.context.key, step.members, experiments),
        )

    def run(self, name: str, search: Search, starts: Sequence[Candidate]) -> list[MemberState]:
        context, spent = self.context, [0] * len(starts)

        def member(m: int) -> Routine:
            state, history = MemberState(), list[list[float]]()
            key = (*context.key, "member", len(starts[m].settings), m)
            for n in itertools.count():
                record = yield context.task(
                    f"{name}/{m}/{n}",
                    _segment,
                    search,
                    starts[m],
                    key,
                    state,
                    solver=self._goal.solver,
                )
                state = _from_record(record)
                history += state.history
                self._lost += record["lost"]
                spent[m] = search.budget if state.done else state.spent
                if state.done:
                    return state._replace(history=history)

        context.expect("outer samples", len(starts) * search.budget, lambda: sum(spent))
        return context.pool.drive([member(m) for m in range(len(starts))])

    def design(self, candidate: Candidate) -> Design:
        return Design(self.variables.experiments_at(candidate.settings), candidate.measured)

    def score(self, name: str, designs: Sequence[Candidate], stream: str) -> list[Estimate]:
        scorer = self.scorer
        if stream == ROUGHLY:
            scorer = Scorer(
                self.context,
                self.step,
                self.step.using,
                AutoEstimator(method="auto", tolerance=0.04, max_evaluations=10**7),
                "",
            )
        return scorer(name, list(map(self.design, designs)), stream)

    def remarks(self) -> Remarks:
        return self.scorer.remarks() + Remarks(lost=self._lost)

    def entry(self, found: Found, **more: object) -> ScoredDesign:
        candidate = found.candidate
        if self.limits.priced:
            more["cost"] = self.limits.cost(candidate)
        if self.step.choose:
            more["observables"] = self._goal.measured_names(candidate.measured)
        return scored(self.variables, self.design(candidate).experiments, found.estimate, **more)

    def paths(self, ensemble: Ensemble) -> Table:
        """Each member's path. Its own running estimates are noisy, so some can be scored again."""
        variables, rows, again = self.variables, list[list[float]](), {}
        for m, (start, state) in enumerate(zip(ensemble.starts, ensemble.states, strict=True)):
            path = [[0, np.nan, *start.settings.ravel()], *state.history]
            rescored = self.step.rescore_history if m < TRACED_MEMBERS else 0
            marks = np.linspace(0, len(path) - 1, rescored).round()
            for n, (samples, estimate, *x) in enumerate(path):
                candidate = state.found[0]._replace(settings=np.reshape(x, start.settings.shape))
                if n in marks:
                    again[len(rows)] = candidate
                values = variables.experiments_at(candidate.settings).settings.ravel()
                rows.append([m + 1, samples, estimate, np.nan, *values])
        for row, found in zip(again, ensemble.score("history", list(again.values())), strict=True):
            rows[row][3] = found.estimate.eig
        count = len(ensemble.starts[0].settings)
        names = [f"{name}_{n + 1}" for n in range(count) for name in variables.design]
        units = ["", "", "nats", "nats", *variables.units(variables.design) * count]
        return Table(np.array(rows), ["member", "samples", "estimate", "eig", *names], units)


class PoolSearcher(Searcher):
    """For a whole mechanism. Its members share one set of solves, on which they are ranked too."""

    def __init__(self, context: Context, step: Optimize) -> None:
        super().__init__(context, step)
        self._goal.rough = True
        self._solved = pool.SolvedSettings(
            _Landscape(self._goal, self.limits, step.penalty), context.key, step.thrift
        )

    def search(self, experiments: int) -> Ensemble:
        starts = self.limits.starts(self.context.key, self.step.members, experiments)
        search = Search(
            self._solved.landscape, "pool", Effort(1, self._solved.more), None, 0, 0, None
        )
        return Ensemble(self, search, starts, str(experiments))

    def run(self, name: str, search: Search, starts: Sequence[Candidate]) -> list[MemberState]:
        solved = self._solved
        self.context.count_solves()
        with np.errstate(all="ignore"):
            paths = pool.search(solved, starts, self.step.thrift)
            rows = [
                [
                    [(n + 1) * solved.samples, solved.fine(c), *c.settings.ravel()]
                    for n, c in enumerate(path)
                ]
                for path in paths
            ]
        self._lost += self._goal.solver.take_lost()
        return [
            MemberState(True, int(own[-1][0]), own, [path[-1]])
            for own, path in zip(rows, paths, strict=True)
        ]

    def score(self, name: str, designs: Sequence[Candidate], stream: str) -> list[Estimate]:
        if stream == "fresh" or self.step.scored_using != "model":
            return super().score(name, designs, stream)
        with np.errstate(all="ignore"):
            exact = _Landscape(self.scorer.goal(True), self.limits, 0.0)
            return [self._solved.estimate(design, exact) for design in designs]
