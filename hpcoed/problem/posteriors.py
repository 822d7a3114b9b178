"""What is said of a posterior: its marginals, and the reasons to doubt it."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcoed.errors import first_few
from hpcoed.numerics import Z95, Array
from hpcoed.numerics.calibration.modes import OUTLYING
from hpcoed.numerics.gain.problem import solved_rows
from hpcoed.numerics.mcmc import bridge
from hpcoed.numerics.mcmc.diagnostics import diagnose
from hpcoed.numerics.mcmc.predictive import predictive
from hpcoed.numerics.noise.base import LOG_ROOT_TWO_PI, Likelihood, log_likelihood
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import generator
from hpcoed.problem.chains import Chains
from hpcoed.problem.context import Context
from hpcoed.problem.measurements import Measurements
from hpcoed.problem.noises import in_units
from hpcoed.problem.summaries import Marginal, Outlier, Remarks, warned
from hpcoed.storage.outputs import Table
from hpcoed.storage.records import Record

_LARGEST_RHAT, _LEAST_ESS = 1.01, 400  # Vehtari et al.'s advice
_FARTHEST = 6  # standard deviations of a normal prior
_MOST_NAMED, _MOST_COVARIED = 20, 2000
_BRIDGED = 1000  # draws of each chain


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
        f"The chains have not converged for {first_few(poor)}. Raise samples and burn_in. "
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
        f"The data put {first_few(far)} over {_FARTHEST} standard deviations from the prior. "
        "Check the units of both, or widen the prior."
    )


class Checked(NamedTuple):
    table: Table
    outliers: list[Outlier]
    remarks: Remarks


def check_fit(context: Context, likelihood: Likelihood, xi: Array, data: Measurements) -> Checked:
    """The posterior predictive distribution of this step's own data, which are the last."""
    (rows, columns), count = data.cells.T, len(data.cells)
    own = np.arange(len(likelihood.data))[-count - likelihood.noise.carriers :]
    noise = likelihood.noise.part(own)
    centre = noise.centre(likelihood.predict(xi)[:, own])
    *parts, excess = predictive(noise, likelihood.data[own], centre[solved_rows(centre)])
    mean, sd, scores, unfit = (part[:count] for part in parts)
    observables = list(map(context.study.written_name, context.observables))
    labels = [data.label(r, k) for r, k in data.cells.tolist()]
    names = [f"{label}: {observables[k]}" for label, k in zip(labels, columns, strict=True)]
    errors = context.variables.noises.of_one(context.observables)
    scales = {key: errors[key][columns] for key in ("logarithmic", "trials")}
    bands = [in_units(scales, mean + side * Z95 * sd) for side in (0, -1, 1)]
    values = [rows + 1, columns + 1, data.values[rows, columns], *bands, scores, unfit]
    heading = ["experiment", "observable", "measured", "predicted", "low", "high", "score", "unfit"]
    table = Table(np.column_stack(values), heading, labels=names)
    outliers = [
        Outlier(label=labels[n], observable=observables[columns[n]], sd=scores[n], set_aside=False)
        for n in np.flatnonzero(unfit | (np.abs(scores) > OUTLYING))
    ]
    worst = [n for n in np.argsort(-np.abs(scores)) if unfit[n]]
    if not worst:
        return Checked(table, outliers, Remarks())
    listed = [f"{names[n]} ({scores[n]:+.1f} sd)" for n in sorted(worst[:_MOST_NAMED])]
    if len(worst) > _MOST_NAMED:
        listed.append("and more")
    whole = f"As a whole the residuals are {excess:.2g} times the stated noise. " * bool(excess)
    return Checked(
        table,
        outliers,
        warned(
            f"The model cannot fit {len(worst)} of {len(rows)} measurements within the noise: "
            f"{'; '.join(listed)}. {whole}The posterior may mislead. "
            "Check these points, the noise, the priors and the model."
        ),
    )


def outliers_table(outliers: list[Outlier]) -> Table:
    names = list(dict.fromkeys(outlier.observable for outlier in outliers))
    rows = [[names.index(o.observable), o.sd, o.set_aside] for o in outliers]
    words = {"observable": names, "set_aside": ["no", "yes"]}
    return Table(
        np.array(rows, float),
        ["observable", "sd", "set_aside"],
        labels=[o.label for o in outliers],
        words=words,
    )


def covariance_table(context: Context, chains: Array, xi: Array) -> Table:
    """Of the parameters, or of the thousands that the data narrow most."""
    names = context.variables.parameters
    kept = np.sort(np.argsort(xi[..., : len(names)].std((0, 1)), kind="stable")[:_MOST_COVARIED])
    shown = [names[k] for k in kept]
    return Table(
        np.atleast_2d(np.cov(chains[..., kept].reshape(-1, len(kept)).T)), shown, labels=shown
    )


def evidence_of(
    context: Context, likelihood: Likelihood, space: Space, chains: Chains
) -> tuple[float, float]:
    """ln p(y) and its standard error. Half of each chain shapes the bridge; half crosses it."""
    constant = likelihood.noise.normaliser(likelihood.data) - math.log(
        1 - min(chains.remarks.cut, 0.999)
    )
    if not space.size:
        return float(log_likelihood(*likelihood.misfit(np.zeros((1, 0))))[0] + constant), 0.0
    shaping, crossing = np.array_split(space.as_normals(chains.xi), 2, axis=1)
    crossing = crossing[:, :: 1 + crossing.shape[1] // _BRIDGED]
    shaping = shaping.reshape(-1, space.size)
    mean = shaping.mean(0)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(shaping.T)) + 1e-20 * np.eye(space.size))

    def log_density(x: Array) -> Array:
        u = mean + x @ factor.T
        return log_likelihood(*likelihood.misfit(space.reaching().from_normals(u))) - 0.5 * (
            u * u
        ).sum(1)

    value, se = bridge.log_evidence(
        log_density,
        (crossing - mean) @ np.linalg.inv(factor).T,
        generator((*context.key, "bridge")),
    )
    return float(
        value + constant + np.log(factor.diagonal()).sum() - space.size * LOG_ROOT_TWO_PI
    ), se
