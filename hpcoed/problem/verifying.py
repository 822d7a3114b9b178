"""The full model has the last word on a design that was found on a surrogate."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.patch import as_fitted
from hpcoed.numerics.chaos.regression import regress
from hpcoed.numerics.gain.auto import auto_gain
from hpcoed.numerics.gain.problem import allowing_for_chains
from hpcoed.numerics.gain.two_level import FEWEST_SAMPLES, corrected_gain
from hpcoed.numerics.sampling import generator, sobol
from hpcoed.numerics.search.region import Candidate, Region
from hpcoed.parallel import usage
from hpcoed.problem import allowance
from hpcoed.problem.advice import how_to_improve
from hpcoed.problem.context import Context
from hpcoed.problem.goal import Goal
from hpcoed.problem.plan import Plan
from hpcoed.problem.rivalry import goal_of
from hpcoed.problem.scoring import Design
from hpcoed.problem.summaries import OnModel, Remarks, warned
from hpcoed.storage.outputs import StepResult
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.steps.gain import AutoEstimator, Estimator, GainStep

Outcome = TypeVar("Outcome")

_TOLERANCE = 0.01  # nats
_WIDE = 10  # tolerances, from which an interval earns a warning
_FOR_SEARCH = 0.4  # of the allowance
_MOST_SEARCHES = 4
_SAMPLES_AT_SETTING, _FEWEST_AT_SETTING, _MOST_SETTINGS = 8, 2, 64
_NEAR = 0.06  # of the unit box
_NEGLIGIBLE = 0.02  # an error, against the noise
_MOST_CHALLENGERS, _MOST_ANCHORS = 12, 200
_OVERRATED = 0.1  # nats by which the best design may fall before that alone calls for a search


def _least(experiments: int) -> int:
    return 2 * FEWEST_SAMPLES * experiments


def solves_to_verify(plan: Plan, step: GainStep, using: str, experiments: int) -> int:
    """For designs that have this many experiments in all."""
    wanted = step.predict
    target = (
        plan.experiment_count(wanted.at) * len(getattr(step, "designs", None) or "1")
        if wanted
        else 0
    )
    return allowance.planned(plan, step, using, _least(experiments + target))


def verifies(context: Context, step: GainStep, using: str) -> bool:
    return bool(allowance.planned(context.plan, step, using, 1))


def on_model(
    context: Context,
    step: GainStep,
    using: str,
    estimator: Estimator,
    designs: Sequence[Design],
    spent: int,
) -> tuple[Sequence[OnModel | None], Remarks]:
    """The designs share what is left of the allowance after `spent` solves."""
    if not verifies(context, step, using):
        return [None] * len(designs), Remarks()
    tolerance = estimator.tolerance if isinstance(estimator, AutoEstimator) else _TOLERANCE
    wanted = step.predict and step.predict.model_copy(update={"using": "model"})
    full = goal_of(
        context,
        step.model_copy(update={"predict": wanted}),
        "model",
        bool(context.study.model.keep_solves),
    )
    stand_in = goal_of(context, step, using, pooled=False)
    extra = len(context.experiments(wanted.at)) if wanted else 0
    total = sum(len(design.experiments) + extra for design in designs)

    def samples() -> int:
        context.pool.audit(usage.take())  # large batches show how cheap a vectorised model is
        left = allowance.allowed(context, using, _least(total)) - spent
        return max(left // total, 2 * FEWEST_SAMPLES)

    def correct(_: None, design: Design) -> Record:
        p, q = full.problem(*design), stand_in.problem(*design)
        p = replace(p, experiments=p.experiments + extra)
        with np.errstate(all="ignore"):
            found, solves = corrected_gain(p, q, (*context.key, "on model"), tolerance, samples)
        found = allowing_for_chains(found, p.past, p.columns) if p.past else found
        gain = {"eig": found.eig, "lower": found.lower, "upper": found.upper}
        return gain | {"solves": solves, "lost": full.solver.take_lost()}

    records: list[Record] = []
    context.expect("designs corrected", len(designs), lambda: len(records))
    for n, design in enumerate(designs):
        records.append(context.pool.run_here(context.task(f"on model/{n}", correct, None, design)))
    found = [OnModel(**record) for record in records]
    remarks = Remarks(lost=sum(record["lost"] for record in records))
    widest = max(found, key=lambda each: each.upper - each.lower)
    if widest.upper - widest.lower > 2 * _WIDE * tolerance:
        remarks += warned(
            f"With {widest.solves:,} solves, the gain on the full model is known only to lie from "
            f"{widest.lower:.3g} to {widest.upper:.3g} nats. "
            + how_to_improve(context, context.polynomial(using))
        )
    return found, remarks


class Settled(NamedTuple):
    context: Context  # with the surrogate as it was mended
    settled: bool | None
    spent: int
    remarks: Remarks


class _Mender:
    """Solves the full model at chosen settings, and refits a surrogate to all that it has seen."""

    def __init__(self, context: Context, step: GainStep, using: str, region: Region) -> None:
        self.context, self.step, self.using, self.region = context, step, using, region
        self.surrogate = context.polynomial(using)
        self.solver = context.solver(pooled=True)
        self.xi = np.zeros((0, self.surrogate.coordinates.space.size))
        self.errors = np.zeros((0, len(self.surrogate.observables)))

    def settings_to_probe(self, leaders: Sequence[Candidate], first: bool) -> Array:
        """The leaders, the corners, the best's neighbours, then the middles of edges and faces."""
        size = len(self.region.levels)
        rng = generator((*self.context.key, "probes", len(self.xi)))
        own = np.concatenate([leader.settings for leader in leaders])
        best = leaders[0].settings
        near = (best[:, None] + _NEAR * np.vstack([np.eye(size), -np.eye(size)])).reshape(-1, size)
        corners, middles = (
            rng.choice(ends, (8 * _MOST_SETTINGS * first, size))
            for ends in ([0.0, 1.0], [0.0, 0.5, 1.0])
        )
        settings = np.clip(np.vstack([own[: len(best) + 4], corners[:200], near, middles]), 0, 1)
        for k, levels in enumerate(self.region.levels):
            if levels is not None:
                settings[:, k] = levels[np.abs(settings[:, k, None] - levels).argmin(1)]
        settings = self.region.nearest_allowed(settings)
        settings = settings[np.all(self.region.margins(settings) >= -1e-9, axis=1)]
        return settings[np.sort(np.unique(settings.round(3), axis=0, return_index=True)[1])]

    def probe(self, settings: Array, each: int) -> Array:
        """The RMS error at each setting, against the noise, of the surrogate as it is now."""
        context, variables, surrogate = self.context, self.context.variables, self.surrogate
        space, names = variables.coordinates.space, surrogate.observables
        xi = space.quantile(
            sobol((*context.key, "probes", len(self.xi)), each, space.size, len(settings))
        )
        parameters = variables.coordinates.values(xi.reshape(-1, space.size))
        points = Points(parameters, variables.experiments_at(settings).repeated(each))
        true = self.solver(points)[:, variables.columns(names)]
        xi = surrogate.coordinates.standard(points.inputs)
        logarithmic = surrogate.expansion.logarithmic
        self.xi = np.vstack([self.xi, xi])
        self.errors = np.vstack(
            [self.errors, as_fitted(true, logarithmic) - surrogate.expansion.fitted()(xi)]
        )
        noise = variables.noise(context.observables)
        columns = surrogate.columns(context.observables)
        with np.errstate(all="ignore"):
            true = noise.centre(true[:, columns])
            now = noise.centre(context.polynomial(self.using)(points)[:, columns])
            scaled = np.nan_to_num((now - true) / noise.sd(true))
        return np.sqrt((scaled**2).reshape(len(settings), -1).mean(1))

    def refitted(self, result: StepResult) -> StepResult:
        surrogate, tables, xi, errors = self.surrogate, result.tables, self.xi, self.errors
        if "tried" in tables and not self.context.study.step(self.using).model:
            # Its own solves hold the correction down elsewhere.
            rows = generator(("anchors",)).permutation(len(tables["tried"].values))[:_MOST_ANCHORS]
            anchors, found = tables["tried"].values[rows], tables["found"].values[rows, 0]
            missed = as_fitted(
                found, surrogate.expansion.logarithmic
            ) - surrogate.expansion.fitted()(anchors)
            xi, errors = np.vstack([xi, anchors]), np.vstack([errors, missed])
        usable = np.isfinite(errors).all(1)
        mended = surrogate.expansion.plus(
            regress(surrogate.coordinates.space.axes, xi[usable], errors[usable]).expansion
        )
        degrees = replace(tables["degrees"], values=mended.basis.degrees)
        coefficients = replace(tables["coefficients"], values=mended.coefficients[:, None])
        return StepResult(
            result.summary, tables | {"degrees": degrees, "coefficients": coefficients}
        )

    def worths(self, context: Context, designs: Sequence[Candidate], name: str) -> Array:
        goal = Goal(context, self.step, self.using, pooled=False)
        price = getattr(self.step, "penalty", 0)
        tasks = [
            context.task(
                f"{name}/{n}",
                _rough_gain,
                goal,
                context.variables.experiments_at(d.settings),
                d.measured,
                context.key,
                solver=goal.solver,
            )
            for n, d in enumerate(designs)
        ]
        gains = [record["eig"] for record in context.run_tasks("challengers scored", tasks)]
        return np.array(gains) - [price * self.region.cost(design) for design in designs]

    def overturned(self, mended: Context, leaders: Sequence[Candidate], suspects: Array) -> bool:
        """On the mended surrogate, does a leader or a suspect setting beat the best design?"""
        best, designs = leaders[0], list(leaders[:_MOST_CHALLENGERS])
        for n, setting in itertools.product(range(min(len(best.settings), 2)), suspects):
            settings = best.settings.copy()
            settings[-n] = setting
            designs += filter(self.region.allows, [best._replace(settings=settings)])
        worths = self.worths(mended, designs, "challengers")
        ahead = [0, *np.flatnonzero(worths > worths[0] + _TOLERANCE)]
        change = worths[ahead] - self.worths(self.context, [designs[n] for n in ahead], "before")
        # One that led by as much before shows a weak search, which no solve will mend.
        return bool(change.max() > change[0] + _TOLERANCE or change[0] < -_OVERRATED)


def _rough_gain(goal: Goal, experiments: Experiments, measured: Array, key: tuple) -> Record:
    with np.errstate(all="ignore"):
        return {
            "eig": auto_gain(goal.problem(experiments, measured), key, 3 * _TOLERANCE, 10**5).eig
        }


def settle(
    context: Context,
    step: GainStep,
    using: str,
    region: Region,
    search: Callable[[Context], tuple[Outcome, list[Candidate]]],
) -> tuple[Outcome, Settled]:
    """Search; and while the full model could change the ranking, mend the surrogate and repeat.

    `search` gives its outcome, and the leading designs with the best first.
    """
    outcome, leaders = search(context)
    if context.rivals or not verifies(context, step, using):
        return outcome, Settled(context, None, 0, Remarks())
    mender = _Mender(context, step, using, region)
    least = _least(len(leaders[0].settings))
    settled = False
    for attempt in range(_MOST_SEARCHES):
        total = allowance.allowed(context, using, least)
        left = min(int(_FOR_SEARCH * total), total - least) - len(mender.xi)
        left = left if attempt else 2 * left // 3
        settings = mender.settings_to_probe(leaders, not attempt)[:_MOST_SETTINGS]
        each = int(np.clip(left // len(settings), _FEWEST_AT_SETTING, _SAMPLES_AT_SETTING))
        if not len(settings := settings[: max(left, 0) // each]):
            break
        errors = mender.probe(settings, each)
        if settled := bool(errors.max() < _NEGLIGIBLE):
            break
        mended = context.again(
            f"mended {attempt}", {using: mender.refitted(context.results[using])}
        )
        suspects = settings[np.argsort(-errors, kind="stable")[:_MOST_CHALLENGERS]]
        if settled := not mender.overturned(mended, leaders, suspects):
            break
        mender.context = mended
        outcome, leaders = search(mended)
    remarks = Remarks(lost=mender.solver.take_lost())
    if not settled:
        remarks += warned(
            "The solves ran out while the full model could still change the ranking, so a better "
            f"design may exist. {how_to_improve(context, mender.surrogate)}"
        )
    return outcome, Settled(mender.context, settled, len(mender.xi), remarks)
