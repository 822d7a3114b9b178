"""The full model has the last word on chains that ran on a surrogate."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.patch import patched
from hpcoed.numerics.mcmc.weights import effective_share, largest_shift, resampled
from hpcoed.numerics.noise.base import Likelihood, log_likelihood
from hpcoed.numerics.sampling import generator
from hpcoed.problem import allowance
from hpcoed.problem.advice import how_to_improve
from hpcoed.problem.chains import Chains, Target, sample
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.plan import Plan
from hpcoed.problem.summaries import Remarks, warned
from hpcoed.storage.outputs import Table
from hpcoed.study.steps.infer import Infer

CLOSE = 0.1  # posterior standard deviations
_FEWEST, _FIRST, _MOST_ROUNDS = 6, 48, 6  # samples; rounds
_WIDER = 2.0  # times the posterior's spread, for the samples that stretch a patch
_ENOUGH_OVERLAP = 0.25  # the effective share of chains that are worth resampling
_FEWEST_REWEIGHTED, _MOST_REWEIGHTED = 2000, 200_000
_AT_ONCE = 2**22  # predicted numbers


class Verified(NamedTuple):
    chains: Chains
    likelihood: Likelihood  # as patched
    off_by: float | None
    tables: dict[str, Table]  # the solves that make the patch


def _on_surrogate(plan: Plan, step: Infer) -> str:
    """The first surrogate that it or the data that it carries use, or else "model"."""
    if step.using != "model" or not step.prior:
        return step.using
    earlier = plan.study.step(step.prior)
    return _on_surrogate(plan, earlier) if earlier.verify else "model"


def solves_to_reweight(plan: Plan, step: Infer, experiments: int) -> int:
    return allowance.planned(plan, step, _on_surrogate(plan, step), _FEWEST * experiments)


def _log_likelihoods(likelihood: Likelihood, xi: Array) -> Array:
    flat = xi.reshape(-1, xi.shape[-1])
    parts = np.array_split(flat, 1 + len(flat) * len(likelihood.data) // _AT_ONCE)
    return np.concatenate([log_likelihood(*likelihood.misfit(p)) for p in parts]).reshape(
        xi.shape[:-1]
    )


def verified(
    context: Context,
    step: Infer,
    tables: Mapping[str, Table],
    target: Target,
    chains: Chains,
    experiments: int,
) -> Verified:
    """Check the chains by their weights on the full model. While those are uneven, patch the
    surrogate where the posterior lies, and carry the chains over or run them again."""
    using, now = _on_surrogate(context.plan, step), target.likelihood
    if not solves_to_reweight(context.plan, step, experiments):
        return Verified(chains, now, None, {})
    solver = context.solver(pooled=bool(context.study.model.keep_solves))
    full = likelihood_of(context, step, tables, solver, on_model=True)[0]
    base = likelihood_of(context, step, tables, target.solver, with_patches=False)[0].predict
    rng = generator((*context.key, "weights"))
    space = target.space.reaching()
    xi, true = np.zeros((0, space.size)), np.zeros((0, len(now.data)))
    ran, kept, off_by = now, {}, np.inf

    def left() -> int:
        return allowance.allowed(context, using, _FEWEST * experiments) // experiments - len(xi)

    def solve(points: Array) -> Array:
        nonlocal xi, true
        values = full.predict(points)
        xi, true = np.vstack([xi, points]), np.vstack([true, values])
        return log_likelihood(*full.noise.misfit(full.data, full.noise.centre(values)))

    drawn = chains.xi
    for attempt in range(_MOST_ROUNDS):
        flat = drawn.reshape(-1, space.size)
        count = min(_FIRST * 2 ** (attempt // 2), max(left() // 3, min(_FEWEST, left())))
        few = rng.choice(flat, count)
        off_by = largest_shift(solve(few) - _log_likelihoods(now, few))
        # Chains never enter where a surrogate wrongly takes the model to fail.
        doubtful = not attempt and context.polynomial(using).cut is not None
        if (
            (off_by <= CLOSE and not doubtful)
            or left() < 2 * _FEWEST
            or attempt == _MOST_ROUNDS - 1
        ):
            break
        wide = flat.mean(0) + _WIDER * (rng.choice(flat, min(count, left() // 2)) - flat.mean(0))
        solve(np.where(np.isfinite(space.log_density(wide))[:, None], wide, few[: len(wide)]))
        recent = slice(-8 * count, None)
        kept = {
            "patch_at": Table(xi[recent], csv=False),
            "patch_to": Table(true[recent], csv=False),
        }
        now = replace(now, predict=patched(base, xi[recent], true[recent]))
        weights = _log_likelihoods(now, chains.xi) - _log_likelihoods(ran, chains.xi)
        if min(map(effective_share, weights)) > _ENOUGH_OVERLAP and not doubtful:
            drawn = resampled(chains.xi, weights)
        else:
            chains = sample(
                context.again(f"patched {attempt}"), step, replace(target, likelihood=now)
            )
            ran = now
            drawn = chains.xi
    if off_by > CLOSE and min(left(), _MOST_REWEIGHTED) >= _FEWEST_REWEIGHTED:
        each = min(min(left(), _MOST_REWEIGHTED) // len(drawn), drawn.shape[1])
        thinned = drawn[:, np.linspace(0, drawn.shape[1] - 1, each).astype(int)]
        weights = _log_likelihoods(full, thinned) - _log_likelihoods(now, thinned)
        if (share := effective_share(weights)) > _ENOUGH_OVERLAP / 2:
            drawn, off_by = resampled(thinned, weights), (share * weights.size) ** -0.5
    remarks = chains.remarks + Remarks(lost=solver.take_lost())
    off_by = min(off_by, 1e6)
    if off_by > CLOSE:
        remarks += warned(
            f"The posterior may be off from the full model's by up to {off_by:.2g} of its standard "
            f"deviations. {how_to_improve(context, context.polynomial(using))}"
        )
    return Verified(Chains(drawn, chains.acceptance, remarks), now, float(off_by), kept)
