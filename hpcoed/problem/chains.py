"""DRAM chains on the pool: one search for modes, then each chain as a sequence of short tasks."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcoed.errors import RunError
from hpcoed.numerics import Array
from hpcoed.numerics.laplace import Modes
from hpcoed.numerics.mcmc import dram, independent
from hpcoed.numerics.mcmc.atlas import Atlas, build_atlas, climb, seldom_found
from hpcoed.numerics.mcmc.density import can_compile, polynomial_density
from hpcoed.numerics.mcmc.independent import Proposal
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.numerics.priors import REACH, Space
from hpcoed.numerics.sampling import Key, generator, sobol
from hpcoed.parallel.pool import Routine
from hpcoed.problem.context import Context
from hpcoed.problem.measurements import experiments_measured
from hpcoed.problem.plan import Plan
from hpcoed.problem.solves import Solver
from hpcoed.problem.summaries import Remarks, cut_from, warned
from hpcoed.storage.records import Record
from hpcoed.study.steps.infer import Infer
from hpcoed.study.study_file import StudyFile


class Portions(NamedTuple):
    steps_in_task: int
    climbing_tasks: int
    climbs_in_task: int


_USUAL, _MOST = (1.6, 3), (2, 15)  # tries in a step, and iterations of a climb
_REACHES = REACH, 3 * REACH, 30 * REACH, math.inf  # sds of the prior
_EDGE = 3.5  # sds of the posterior
_MANY_PARAMETERS, _SHORT_BURN_IN = 6, 200
_FEW_COLUMNS = 1000  # up to which a call costs more than its points
_PORTIONS = {
    "surrogate": Portions(20_000, 4, 32),
    "quick": Portions(200, 4, 32),
    "solver": Portions(25, 4, 8),
    "slow": Portions(2, 16, 1),
}


@dataclass(frozen=True)
class Target:
    space: Space
    likelihood: Likelihood
    solver: Solver

    @property
    def both_tries(self) -> bool:
        batched = self.solver.model.batched or not self.solver.needed
        return batched and len(self.likelihood.data) <= _FEW_COLUMNS

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in self.__dict__.items() if name != "density"}

    @functools.cached_property
    def density(self) -> Any:
        compiled = can_compile(self.space, self.likelihood)
        return (polynomial_density if compiled else dram.log_posterior)(self.space, self.likelihood)


class Chains(NamedTuple):
    xi: Array  # (chain, draw, coordinate), after burn-in
    acceptance: float
    remarks: Remarks


def portions(study: StudyFile, step: Infer, compiled: bool) -> Portions:
    """For the dearest source of this step, and of those whose data it carries."""
    thrift = step.thrift
    paces = ["surrogate" if compiled else "quick", study.pace(step.using)]
    while step.prior:
        step = study.step(step.prior)
        paces.append(study.pace(step.using))
    steps, tasks, climbs = min(_PORTIONS[pace] for pace in paces)
    if thrift < 1 and set(paces) != {"surrogate"}:
        return Portions(steps, max(2, math.ceil(tasks * climbs * math.sqrt(thrift))), 1)
    return Portions(steps, tasks, climbs)


def solves_to_sample(plan: Plan, step: Infer) -> int:
    """Of the full model, for this step's data and for those that it carries."""
    study, rows, link = plan.study, 0, step
    while link:
        rows += experiments_measured(plan, link) if link.using == "model" else 0
        link = link.prior and study.step(link.prior)  # type: ignore[assignment]
    tries, iterations = _MOST if study.model.max_solves else _USUAL
    tries = 2 if plan.model.batched else tries
    sizes = portions(study, step, False)
    steps = (step.samples or 0) + (step.burn_in or 0)
    climbs = 2 * sizes.climbing_tasks * sizes.climbs_in_task
    climbing = climbs * iterations * (len(study.parameters) + 1)
    return int(rows * (climbing + step.chains * (steps + 1) * tries))


def _climb(target: Target, starts: Array, anchored: bool) -> Record:
    with np.errstate(all="ignore"):
        modes = climb(target.space, target.likelihood, starts, anchored)
    return {**modes._asdict(), "lost": target.solver.take_lost()}


def _joined(records: list[Record]) -> Modes:
    return Modes(*(np.concatenate([record[part] for record in records]) for part in Modes._fields))


def _chart(context: Context, target: Target, sizes: Portions) -> tuple[Atlas, Remarks]:
    """All chains share one search, so that none is alone with the mode that it happened on."""
    count, space = sizes.climbing_tasks, target.space
    spread = sobol((*context.key, "climbs"), count * sizes.climbs_in_task, space.size)[0]
    starts = np.split(np.ascontiguousarray(space.quantile(spread)), count)
    tasks = [
        context.task(f"climb/{anchored}/{n}", _climb, target, some, anchored, solver=target.solver)
        for anchored in (False, True)
        for n, some in enumerate(starts)
    ]
    records = context.run_tasks("searches for modes", tasks)
    atlas = build_atlas(_joined(records[:count]), _joined(records[count:]))
    if atlas is None:
        raise RunError(
            "The data have zero likelihood wherever a mode was sought. The model may "
            "fail there, or the noise vanish: check the priors, or add absolute noise."
        )
    remarks = Remarks(lost=sum(record["lost"] for record in records))
    if target.solver.model.skip:
        remarks += cut_from(target.likelihood.predict(np.concatenate(starts)))
        target.solver.take_lost()  # they are counted already
    if seldom_found(atlas, _joined(records[:count])):
        remarks += warned(
            "Only one of the searches for modes found one that matters, so others may have been "
            "missed. Narrow the priors, or run again with another seed and compare."
        )
    return atlas, remarks


def _within_reach(
    context: Context, target: Target, sizes: Portions
) -> tuple[Target, Atlas, Remarks]:
    """The priors' tails are cut off, unless the data put the posterior there."""
    for reach in _REACHES:
        target = replace(target, space=target.space.reaching(reach))
        atlas, remarks = _chart(
            context.again(f"{reach}") if reach > REACH else context, target, sizes
        )
        edge = np.abs(atlas.origin[0]) + _EDGE * np.minimum(
            np.linalg.norm(atlas.frame[0], axis=1), 1
        )
        if (edge < target.space.end_of_tail).all():
            break
    return target, atlas, remarks


def _segment(
    shared: tuple[Target, Atlas],
    key: Key,
    chain: int,
    state: dram.State | None,
    steps: int,
    burn_in: int,
) -> Record:
    (target, atlas), rng = shared, generator(key)
    with np.errstate(all="ignore"):
        if state is None:
            density = dram.log_posterior(target.space, target.likelihood)
            state = dram.start(atlas, chain % len(atlas.origin), density, rng)
        state, samples = dram.advance(
            state, atlas, target.density, rng, steps, burn_in, target.both_tries
        )
    return {**state._asdict(), "samples": samples, "lost": target.solver.take_lost()}


def _propose(target: Target, first: Proposal, key: Key) -> Record:
    with np.errstate(all="ignore"):
        found = independent.fitted(
            first, dram.log_posterior(target.space, target.likelihood), generator(key)
        )
    return (found._asdict() if found else {}) | {"lost": target.solver.take_lost()}


def _independent_chain(target: Target, proposal: Proposal, key: Key, samples: int) -> Record:
    density = dram.log_posterior(target.space, target.likelihood)
    with np.errstate(all="ignore"):
        xi, accepted = independent.chain(proposal, density, generator(key), samples, _SHORT_BURN_IN)
    return {"samples": xi, "accepted": accepted, "lost": target.solver.take_lost()}


def _independently(context: Context, step: Infer, target: Target, atlas: Atlas) -> Chains | None:
    """For one plain mode in many parameters, where a random walk would be slow."""
    cheap = target.both_tries and not context.study.model.max_solves
    if not cheap or len(atlas.origin) > 1 or target.space.size < _MANY_PARAMETERS:
        return None
    first, solver = Proposal(atlas.origin[0], atlas.frame[0]), target.solver
    (found,) = context.pool.map(
        [context.task("proposal", _propose, target, first, (*context.key, "pilot"), solver=solver)]
    )
    if "origin" not in found:
        return None
    proposal = Proposal(found["origin"], found["frame"])
    tasks = [
        context.task(
            f"whole/{c}",
            _independent_chain,
            target,
            proposal,
            (*context.key, c),
            step.samples,
            solver=solver,
        )
        for c in range(step.chains)
    ]
    xi, accepted, lost = zip(
        *((r["samples"], r["accepted"], r["lost"]) for r in context.run_tasks("chains", tasks)),
        strict=True,
    )
    return Chains(np.array(xi), float(np.mean(accepted)), Remarks(lost=found["lost"] + sum(lost)))


def sample(context: Context, step: Infer, target: Target) -> Chains:
    assert step.samples and step.burn_in is not None
    samples, burn_in, done = step.samples, step.burn_in, 0
    sizes = portions(context.study, step, can_compile(target.space, target.likelihood))
    target, atlas, remarks = _within_reach(context, target, sizes)
    if found := _independently(context, step, target, atlas):
        return found._replace(remarks=remarks + found.remarks)
    shared, total = (target, atlas), burn_in + samples

    def chain(c: int) -> Routine:
        nonlocal done
        state, parts, lost = None, [], 0
        for first, end in itertools.pairwise([*range(0, total, sizes.steps_in_task), total]):
            work = (*context.key, c, first), c, state, end - first, burn_in
            record = yield context.task(
                f"{c}/{first}", _segment, shared, *work, solver=target.solver
            )
            state = dram.State(*(record[part] for part in dram.State._fields))
            parts.append(record["samples"][max(burn_in - first, 0) :])
            lost += record["lost"]
            done += end - first
        assert state
        return np.concatenate(parts), state.numbers[dram.ACCEPTED] / samples, lost

    context.expect("chain steps", step.chains * total, lambda: done)
    xi, accepted, lost = zip(*context.pool.drive([*map(chain, range(step.chains))]), strict=True)
    return Chains(np.array(xi), float(np.mean(accepted)), remarks + Remarks(lost=sum(lost)))
