"""How far the data of a design should shrink each parameter's standard deviation."""

import numpy as np
from scipy.special import softmax

from hpcoed.numerics import Array, laplace
from hpcoed.numerics.gain.problem import Problem, solved_rows
from hpcoed.numerics.noise.base import Misfit


def _ratios(variances: Array, xi: Array, mixing: Array) -> Array:
    return np.minimum(np.sqrt(variances / (xi @ mixing.T).var(0, ddof=1)), 1.0)


def weighted_sd_ratios(problem: Problem, xi: Array, normals: Array, mixing: Array) -> Array:
    """Posterior over prior sd (parameters,), by weighting the samples ξ (samples, coordinates).

    The first of them give the simulated data, with `normals` (data sets, columns) as their noise.
    `mixing` (parameters, coordinates) turns ξ into standardised parameters.
    """
    centre = problem.centres(xi)
    solved, measured = solved_rows(centre), problem.terms[0].columns
    centre, noise = centre[solved][:, measured], problem.noise.part(measured)
    normals = normals[:, : noise.randomness]
    values, variances = xi[solved] @ mixing.T, []
    for own, errors in zip(centre, normals, strict=False):
        weights = softmax(noise.log_density(noise.draw(own, errors), centre))
        variances.append(weights @ (values - weights @ values) ** 2)
    return _ratios(np.mean(variances, axis=0), xi, mixing)


def linearised_sd_ratios(problem: Problem, xi: Array, mixing: Array) -> Array:
    """The same from the model's slopes at each ξ, for posteriors too narrow for weights."""
    measured, rows = problem.terms[0].columns, np.arange(len(xi))
    centre = problem.centres(xi)[:, measured]
    noise = problem.noise.part(measured)

    def misfit(outer: Array, points: Array) -> Misfit:
        return noise.misfit(centre[outer], problem.centres(points)[:, measured])

    jacobian = laplace.slopes(misfit, problem.space, rows, xi, noise.misfit(centre, centre))[0]
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(xi.T)))
    root = laplace.precision_root(factor.T @ jacobian, np.ones(problem.space.size))
    spread = laplace.solve_lower(root[:, None], (mixing @ factor)[None].repeat(len(xi), 0))
    return _ratios((spread**2).sum(2).mean(0), xi, mixing)


def regressed_sd_ratios(problem: Problem, xi: Array, normals: Array, values: Array) -> Array:
    """The same for any number of parameters `values` (samples, parameters), from the share of
    each one's variance that simulated data explain. `normals` has a row for each sample."""
    centre, measured = problem.centres(xi), problem.terms[0].columns
    solved, noise = solved_rows(centre), problem.noise.part(measured)
    data = noise.draw(centre[solved][:, measured], normals[solved][:, : noise.randomness])
    ranks = (np.argsort(np.argsort(data, axis=0), axis=0) + 0.5) / len(data) - 0.5
    terms = np.hstack([np.ones((len(data), 1)), data - data.mean(0), ranks * data.std(0)])
    fit, _, rank, _ = np.linalg.lstsq(terms, values[solved], rcond=1e-9)
    left = ((values[solved] - terms @ fit) ** 2).sum(0) / max(len(data) - rank, 1)
    return np.minimum(np.sqrt(left / values[solved].var(0, ddof=1)), 1.0)
