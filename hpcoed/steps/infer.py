"""The `infer` step: the posterior p(θ | y) ∝ p(y | θ) p(θ), sampled by DRAM chains.

A whole mechanism has too many parameters for those, and is calibrated from its slopes.
"""

import itertools
from typing import Any

import numpy as np

from hpcoed.errors import KeyProblem
from hpcoed.problem import mechanisms, posteriors
from hpcoed.problem.advice import checked_points, checking_solver, surrogate_error
from hpcoed.problem.calibrating import Calibrated, Calibration, solves_to_calibrate
from hpcoed.problem.chains import Chains, Target, sample, solves_to_sample
from hpcoed.problem.context import Context
from hpcoed.problem.likelihoods import likelihood_of
from hpcoed.problem.long_form import long_table
from hpcoed.problem.measurements import (
    Measurements,
    check_data,
    experiments_carried,
    experiments_measured,
    measurements,
    solves_to_measure,
)
from hpcoed.problem.plan import Plan
from hpcoed.problem.reweighting import Verified, solves_to_reweight, verified
from hpcoed.problem.rivalry import compared
from hpcoed.problem.screening import Climb, solves_to_climb
from hpcoed.problem.summaries import InferSummary, Outlier, Remarks, step_result
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.study.steps.infer import Infer


def check(plan: Plan, step: Infer) -> None:
    if not step.synthetic:
        check_data(plan.study, plan.variables, step.observables or [], plan.data[step.name])
        return
    own = plan.rivals.get(step.synthetic.rival or "", plan)
    truth = own.study.step(step.name).synthetic.truth
    values = np.array([[truth[name] for name in own.variables.parameters]])
    if own.variables.outside_prior(values).any():
        raise KeyProblem(
            f"{step.key}.synthetic.truth", "it lies outside the priors. Check its units."
        )


def cost(plan: Plan, step: Infer) -> int:
    if plan.rivals:
        return sum(cost(rival, step) for rival in plan.rivals.values())
    rows = experiments_measured(plan, step)
    carried = experiments_carried(plan, step)
    solves = solves_to_measure(plan, step) + solves_to_climb(plan, step, carried)
    if plan.calibrates(step):
        return solves + solves_to_calibrate(plan, step, carried)
    if plan.study.model.kind == "none":
        return 0
    solves += rows * (checked_points(plan.study, step, rows) + 2 * bool(plan.model.block))
    return solves + solves_to_sample(plan, step) + solves_to_reweight(plan, step, carried)


def _walk(context: Context, step: Infer, tables: dict[str, Table]) -> Calibrated:
    solver, space = context.solver(pooled=False), context.variables.coordinates.space
    likelihood, size = likelihood_of(context, step, tables, solver)
    target = Target(space.extended(size - space.size), likelihood, solver)
    if size:
        chains = sample(context, step, target)
        carried = experiments_carried(context.plan, step)
        checked = verified(context, step, tables, target, chains, carried)
    else:  # a rival with nothing uncertain
        checked = Verified(
            Chains(np.zeros((step.chains, 2, 0)), 1.0, Remarks()), likelihood, None, {}
        )
    if not context.study.rivals:
        return Calibrated(checked, None)
    evidence = posteriors.evidence_of(context, checked.likelihood, target.space, checked.chains)
    return Calibrated(checked, evidence)


def _posterior(context: Context, step: Infer, data: Measurements) -> StepResult:
    variables, names, tables = context.variables, context.variables.parameters, data.tables(context)
    calibrates = context.plan.calibrates(step) and bool(names)
    outliers = list[Outlier]()
    remarks = Remarks()
    sampled = None
    if calibrates or step.screen:
        context.count_solves()
        climb = Climb(context, step, data, tables)
        sampled = Calibration(climb).sample() if calibrates else None
        aside, remarks = climb.left_out()
        data = data.without(np.array(list(aside), int))
        outliers = list(aside.values())
        tables = data.tables(context)
    checked, evidence = sampled or _walk(context, step, tables)
    (xi, acceptance, on_chains), tables = checked.chains, tables | checked.tables
    chains = variables.coordinates.values(xi[..., : len(names)])
    posterior = posteriors.marginals(context, chains)
    remarks += (
        on_chains
        + context.plan.remarks(step, data.experiments)
        + posteriors.check_convergence(posterior)
    )
    if not calibrates:
        remarks += posteriors.check_against_prior(context, xi)

    flat = xi.reshape(xi.shape[0] * xi.shape[1], xi.shape[2])
    count = checked_points(context.study, step, len(data.experiments))
    few = flat[np.linspace(0, len(flat) - 1, count).astype(int)]
    measured = list(
        itertools.compress(context.observables, np.ravel(~np.isnan(data.values).all(0)))
    )
    error, on_surrogate = surrogate_error(context, step.using, data.experiments, measured, few)
    likelihood = (
        checked.likelihood
        if calibrates
        else likelihood_of(context, step, tables, checking_solver(context, data.experiments))[0]
    )
    fit = posteriors.check_fit(context, likelihood, few, data)
    outliers = sorted(outliers + fit.outliers, key=lambda outlier: -abs(outlier.sd))

    offsets = variables.own(*(f"offset {n + 1}" for n in range(xi.shape[2] - len(names))))
    mean = chains.mean((0, 1))
    tables |= {
        "predictive": fit.table,
        "chains": variables.table(chains, names, csv=False),
        "coordinates": Table(xi, names + offsets, csv=False),
    }
    if names:
        tables |= {
            "posterior": posteriors.marginals_table(posterior),
            "covariance": posteriors.covariance_table(context, chains, xi),
        }
    if outliers:
        tables["outliers"] = posteriors.outliers_table(outliers)
    if step.synthetic:
        tables["data"] = long_table(
            context.study, variables, data.experiments, data.values, context.observables
        )
    tables |= mechanisms.factors_table(context, posterior) | mechanisms.before_and_after(
        context, mean
    )
    judged: dict[str, Any] = (
        {"log_evidence": evidence[0], "se": evidence[1], "fits": not fit.remarks.warnings}
        if evidence
        else {}
    )
    summary = InferSummary(
        posterior=posterior,
        acceptance=acceptance,
        outliers=outliers,
        off_by=checked.off_by,
        surrogate_error=error,
        **judged,
    )
    return step_result(
        summary,
        tables,
        remarks + on_surrogate + fit.remarks,
        mechanisms.fitted_files(context, mean),
    )


def run(context: Context, step: Infer) -> StepResult:
    source = context.rivals.get((step.synthetic and step.synthetic.rival) or "", context.lead)
    data = measurements(source, source.study.step(step.name) if context.rivals else step)
    with np.errstate(all="ignore"):
        if not context.rivals:
            return _posterior(context, step, data)
        parts = {
            name: _posterior(rival, rival.study.step(step.name), data)
            for name, rival in context.rivals.items()
        }
    return compared(context, parts)
