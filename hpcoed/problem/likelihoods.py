"""The likelihood of an infer step's data, and of all the data before it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcoed.numerics.chaos.patch import patched
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.problem.context import Context
from hpcoed.problem.solves import Solver
from hpcoed.problem.sources import Polynomial, response, side_by_side
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.base import Step


def likelihood_of(
    context: Context,
    step: Step,
    tables: Mapping[str, Table],
    solver: Solver,
    on_model: bool = False,
    with_patches: bool = True,
) -> tuple[Likelihood, int]:
    """And its number of coordinates: the parameters, then each condition's unknown miss.

    A surrogate comes with the patch that its step gave it, or else whole: not cut where it fails.
    """
    patch = with_patches and not on_model and "patch_at" in tables
    with_patches = with_patches and not patch
    variables, names = context.variables, step.observables or []
    parts, size = [], len(variables.parameters)
    if step.prior:
        earlier = context.study.step(step.prior), context.results[step.prior].tables
        likelihood, size = likelihood_of(context, *earlier, solver, on_model, with_patches)
        parts.append(likelihood)
    experiments = Experiments.from_rows(tables["experiments"].values)
    values = tables["measured"].values.ravel()
    inexact = np.flatnonzero((variables.tolerance > 0) & ~variables.recorded)
    source = context.source("model" if on_model else step.using, solver)
    if isinstance(source, Polynomial) and not with_patches:
        source.cut = None
    taken = np.flatnonzero(~np.isnan(values))
    predict = response(source, variables, experiments, names, inexact, size)
    noise = variables.noise(names).repeated(len(experiments))
    noise = replace(noise, stated=tables["stated"].values.ravel()).part(taken)
    parts.append(Likelihood(side_by_side([predict], taken), noise, noise.centre(values[taken])))
    joined = Likelihood(
        side_by_side([part.predict for part in parts]),
        parts[0].noise.followed_by([part.noise for part in parts[1:]]),
        np.concatenate([part.data for part in parts]),
    )
    if patch:
        mended = patched(joined.predict, tables["patch_at"].values, tables["patch_to"].values)
        joined = replace(joined, predict=mended)
    return joined, size + len(experiments) * len(inexact)
