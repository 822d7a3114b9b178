"""The `infer` step: the posterior p(θ | y) ∝ p(y | θ) p(θ), sampled by DRAM chains."""

import itertools

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.problem import posteriors
from hpcoed.problem.advice import checked_points, checking_solver, surrogate_error
from hpcoed.problem.chains import Target, sample, solves_to_sample
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.measurements import (
    experiments_carried,
    experiments_measured,
    measurements,
    solves_to_measure,
)
from hpcoed.problem.plan import Plan
from hpcoed.problem.reweighting import solves_to_reweight, verified
from hpcoed.problem.summaries import InferSummary, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.steps.infer import Infer


def check(plan: Plan, step: Infer) -> None:
    variables, names = plan.variables, step.observables or []
    if step.synthetic:
        truth = np.array([[step.synthetic.truth[name] for name in variables.parameters]])
        if variables.outside_prior(truth)[0]:
            cause = "it lies outside the priors. Check its units."
            raise KeyProblem(f"{step.key}.synthetic.truth", cause)
        return
    data = plan.data[step.name]
    measured = data.measured[:, variables.columns(names)]
    if np.isnan(measured).all():
        raise InputError(f"{data.files[0][0]}: it measures none of {names}. Add some values.")
    no_logarithm = np.argwhere((measured <= 0) & variables.noise(names).logarithmic).tolist()
    if no_logarithm:
        row, k = no_logarithm[0]
        cause = f"'{names[k]}' is not positive, and its noise is logarithmic"
        raise InputError(f"{data.where(row)}: {cause}. Correct it, or change the noise.")


def cost(plan: Plan, step: Infer) -> int:
    rows = experiments_measured(plan, step)
    checks = rows * checked_points(plan.study, step, rows)
    checks += solves_to_reweight(plan, step, experiments_carried(plan, step))
    return solves_to_measure(plan, step) + solves_to_sample(plan, step) + checks


def run(context: Context, step: Infer) -> StepResult:
    variables, names = context.variables, context.variables.parameters
    data = measurements(context, step)
    tables = data.tables(context)
    if step.synthetic:
        drawn = np.hstack([data.experiments.settings, data.values])
        tables["data"] = variables.table(drawn, [*variables.design, *context.observables])

    solver = context.solver(pooled=False)
    likelihood, size = likelihood_of(context, step, tables, solver)
    space = variables.coordinates.space.extended(size - len(names))
    target, carried = Target(space, likelihood, solver), experiments_carried(context.plan, step)
    with np.errstate(all="ignore"):
        checked = verified(context, step, tables, target, sample(context, step, target), carried)
    (xi, acceptance, remarks), tables = checked.chains, tables | checked.tables
    chains = variables.coordinates.values(xi[..., : len(names)])
    posterior = posteriors.marginals(context, chains)
    remarks += context.plan.remarks(step, data.experiments)
    remarks += posteriors.check_convergence(posterior)
    remarks += posteriors.check_against_prior(context, xi)

    flat = xi.reshape(-1, size)
    count = checked_points(context.study, step, len(data.experiments))
    few = flat[np.linspace(0, len(flat) - 1, count).astype(int)]
    measured = list(
        itertools.compress(context.observables, np.ravel(~np.isnan(data.values).all(0)))
    )
    error, on_surrogate = surrogate_error(context, step.using, data.experiments, measured, few)
    pooled = likelihood_of(context, step, tables, checking_solver(context, data.experiments))[0]
    tables["predictive"], on_fit = posteriors.check_fit(context, pooled, few, data)

    offsets = variables.own(*(f"offset {n + 1}" for n in range(size - len(names))))
    tables["posterior"] = posteriors.marginals_table(posterior)
    tables["chains"] = variables.table(chains, names, csv=False)
    tables["coordinates"] = Table(xi, names + offsets, csv=False)
    summary = InferSummary(
        posterior=posterior, acceptance=acceptance, off_by=checked.off_by, surrogate_error=error
    )
    return step_result(summary, tables, remarks + on_surrogate + on_fit)
