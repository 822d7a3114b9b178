"""What is said of a posterior: its marginals, and the reasons to doubt it."""

import itertools

import numpy as np

from hpcoed.numerics import Z95, Array
from hpcoed.numerics.gain.problem import solved_rows
from hpcoed.numerics.mcmc.diagnostics import diagnose
from hpcoed.numerics.mcmc.predictive import predictive
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.problem.context import Context
from hpcoed.problem.measurements import Measurements
from hpcoed.problem.summaries import Marginal, Remarks, warned
from hpcoed.storage.outputs import Table
from hpcoed.storage.records import Record

_LARGEST_RHAT, _LEAST_ESS = 1.01, 400  # Vehtari et al.'s advice
_FARTHEST = 6  # standard deviations of a normal prior
_MOST_NAMED = 20


def _marginal(_: None, chains: Array) -> Record:
    quantiles = np.quantile(chains, [0.05, 0.5, 0.95])
    numbers = [chains.mean(), chains.std(ddof=1), *quantiles, *diagnose(chains)]
    return dict(zip(Marginal.model_fields, map(float, numbers), strict=True))


def marginals(context: Context, chains: Array) -> dict[str, Marginal]:
    """From the parameters' values (chain, draw, parameter)."""
    names = context.variables.parameters
    tasks = [
        context.task(f"marginal/{k}", _marginal, None, chains[..., k]) for k in range(len(names))
    ]
    records = context.pool.map(tasks)
    return {name: Marginal(**record) for name, record in zip(names, records, strict=True)}


def marginals_table(posterior: dict[str, Marginal]) -> Table:
    rows = [list(marginal.model_dump().values()) for marginal in posterior.values()]
    return Table(np.array(rows), list(Marginal.model_fields), labels=list(posterior))


def check_convergence(posterior: dict[str, Marginal]) -> Remarks:
    poor = [
        f"{name} (R-hat {m.rhat:.3f}, effective size {m.ess:.0f})"
        for name, m in posterior.items()
        if m.rhat > _LARGEST_RHAT or m.ess < _LEAST_ESS
    ]
    if not poor:
        return Remarks()
    return warned(
        f"The chains have not converged for {', '.join(poor)}. Raise samples and burn_in. "
        "If R-hat stays high the posterior has modes or ridges that these chains cannot cross."
    )


def check_against_prior(context: Context, xi: Array) -> Remarks:
    variables = context.variables
    space = variables.coordinates.space
    shifts = np.abs(xi[..., : space.size].mean((0, 1)) - space.median)
    far = list(itertools.compress(variables.parameters, shifts > _FARTHEST))
    if not far:
        return Remarks()
    return warned(
        f"The data put {', '.join(far)} over {_FARTHEST} standard deviations from the prior. "
        "Check the units of both, or widen the prior."
    )


def check_fit(
    context: Context, likelihood: Likelihood, xi: Array, data: Measurements
) -> tuple[Table, Remarks]:
    """The posterior predictive distribution of this step's own data, which are the last columns."""
    rows, columns = np.nonzero(~np.isnan(data.values))
    own = np.arange(len(likelihood.data))[-len(rows) :]
    noise = likelihood.noise.part(own)
    centre = noise.centre(likelihood.predict(xi)[:, own])
    mean, sd, scores, unfit, excess = predictive(
        noise, likelihood.data[own], centre[solved_rows(centre)]
    )
    observables = context.observables
    names = [f"{data.labels[r]}: {observables[k]}" for r, k in zip(rows, columns, strict=True)]
    bands = [noise.values(mean + side * Z95 * sd) for side in (0, -1, 1)]
    values = [rows + 1, columns + 1, data.values[rows, columns], *bands, scores, unfit]
    heading = ["experiment", "observable", "measured", "predicted", "low", "high", "score", "unfit"]
    table = Table(np.column_stack(values), heading, labels=names)
    worst = [n for n in np.argsort(-np.abs(scores)) if unfit[n]]
    if not worst:
        return table, Remarks()
    listed = [f"{names[n]} ({scores[n]:+.1f} sd)" for n in sorted(worst[:_MOST_NAMED])]
    if len(worst) > _MOST_NAMED:
        listed.append("and more")
    whole = f"As a whole the residuals are {excess:.2g} times the stated noise. " * bool(excess)
    return table, warned(
        f"The model cannot fit {len(worst)} of {len(rows)} measurements within the noise: "
        f"{'; '.join(listed)}. {whole}The posterior may mislead. "
        "Check these points, the noise, the priors and the model."
    )
