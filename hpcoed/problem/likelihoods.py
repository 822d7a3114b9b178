"""The likelihood of an infer step's data, and of all the data before it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.patch import patched
from hpcoed.numerics.noise.base import Likelihood, Predict
from hpcoed.numerics.noise.table import ErrorTable
from hpcoed.problem.context import Context
from hpcoed.problem.noises import with_data
from hpcoed.problem.solves import Solver
from hpcoed.problem.sources import Polynomial, carrying_sizes, response, side_by_side
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.base import Step


class Observed(NamedTuple):
    predict: Predict
    errors: ErrorTable
    data: Array
    size: int  # of ξ: the parameters, then each condition's unknown miss


def own_errors(
    context: Context, step: Step, tables: Mapping[str, Table]
) -> tuple[ErrorTable, Array]:
    """Of every observable at each of the step's experiments, with NaN for data where none are."""
    names, values = step.observables or [], tables["measured"].values
    errors = context.variables.noises.of(
        names, Experiments.from_rows(tables["experiments"].values).settings
    )
    file, beyond = (
        tables[name].values if name in tables else np.zeros(values.shape, int)
        for name in ("file", "beyond")
    )
    errors = errors.having(stated=tables["stated"].values.ravel(), group=file.ravel())
    return with_data(errors, values.ravel(), beyond.ravel())


def observed(
    context: Context,
    step: Step,
    tables: Mapping[str, Table],
    solver: Solver,
    on_model: bool,
    with_patches: bool,
) -> Observed:
    """A surrogate comes with the patch that its step gave it, or else uncut where it fails."""
    patch = with_patches and not on_model and "patch_at" in tables
    with_patches = with_patches and not patch
    variables, parts, size = context.variables, [], len(context.variables.parameters)
    if step.prior:
        earlier = context.study.step(step.prior), context.results[step.prior].tables
        parts.append(observed(context, *earlier, solver, on_model, with_patches))
        size = parts[0].size

    experiments = Experiments.from_rows(tables["experiments"].values)
    inexact = np.flatnonzero((variables.tolerance > 0) & ~variables.recorded)
    source = context.source("model" if on_model else step.using, solver)
    if isinstance(source, Polynomial) and not with_patches:
        source.cut = None
    errors, data = own_errors(context, step, tables)
    taken = np.flatnonzero(~np.isnan(data))
    predict = response(source, variables, experiments, step.observables or [], inexact, size)
    parts.append(Observed(side_by_side([predict], taken), errors.part(taken), data[taken], size))

    predict = side_by_side([part.predict for part in parts])
    data = np.concatenate([part.data for part in parts])
    if patch:
        predict = patched(
            predict, tables["patch_at"].values, tables["patch_to"].values[:, : len(data)]
        )
    errors = ErrorTable.joined([part.errors for part in parts])
    return Observed(predict, errors, data, size + len(experiments) * len(inexact))


def as_likelihood(found: Observed, variables: Variables) -> Likelihood:
    data = np.append(found.data, np.zeros(len(variables.carriers)))
    return Likelihood(carrying_sizes(found.predict, variables), found.errors.noise(), data)


def likelihood_of(
    context: Context,
    step: Step,
    tables: Mapping[str, Table],
    solver: Solver,
    on_model: bool = False,
    with_patches: bool = True,
) -> tuple[Likelihood, int]:
    """And its number of coordinates."""
    found = observed(context, step, tables, solver, on_model, with_patches)
    return as_likelihood(found, context.variables), found.size
