"""A surrogate through scattered points: a table of simulations, or where no grid can lie.

A grid would fall between listed values, and would take each time of a run for another input.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.chaos.regression import regress
from hpcoed.numerics.priors import Axis
from hpcoed.numerics.sampling import generator
from hpcoed.problem.sources import Polynomial
from hpcoed.study.study_file import StudyFile

MOST_ROWS = 3000
_MOST_TERMS = 800
_FOLDS, _FOLDED_UP_TO = 8, 300  # rows; with more, choosing the fit hardly flatters its errors


def _fit(axes: Sequence[Axis], xi: Array, values: Array, owner: Array) -> tuple[Expansion, Array]:
    """And each row as predicted without the rows of its `owner`."""
    rows = np.sort(generator(("rows",)).permutation(len(xi))[:MOST_ROWS])
    fit = regress(axes, xi[rows], values[rows], _MOST_TERMS)
    predicted = fit.expansion(xi)
    predicted[rows] = values[rows] - fit.missed
    for fold in np.unique(owner % _FOLDS) if len(xi) <= _FOLDED_UP_TO else ():
        out = owner % _FOLDS == fold
        predicted[out] = regress(axes, xi[~out], values[~out], _MOST_TERMS).expansion(xi[out])
    return fit.expansion, predicted


def _placed(expansion: Expansion, axes: Sequence[Axis], places: list[int]) -> Expansion:
    degrees = np.zeros((len(expansion.coefficients), len(axes)), int)
    degrees[:, places] = expansion.basis.degrees
    return replace(expansion, basis=Basis(axes, degrees))


def fit_scattered(
    study: StudyFile, names: list[str], axes: Sequence[Axis], xi: Array, values: Array
) -> tuple[Expansion, Array]:
    """The expansion of values (points, names) as fitted, and its cross-validated predictions.

    The samples of a series at designed times are fitted together, as one function of the time.
    """
    first = len(study.parameters)
    times = [first + list(study.design).index(name) for name in study.times]
    others = [k for k in range(len(axes)) if k not in times]
    free = bool(times) and not study.written.design[study.written_name(study.times[0])].at
    groups: dict[str | bytes, list[int]] = {}
    for k, name in enumerate(names):
        groups.setdefault(
            study.written_name(name)
            if free and study.time_of(name)
            else np.isnan(values[:, k]).tobytes(),
            [],
        ).append(k)
    parts, predicted = [], np.full(values.shape, np.nan)
    for key, columns in groups.items():
        if isinstance(key, str):
            run, sample = np.nonzero(~np.isnan(values[:, columns]))
            at = np.column_stack([xi[run][:, others], xi[run, np.array(times)[sample]]])
            fit, own = _fit(
                [*(axes[k] for k in others), Axis()], at, values[:, columns][run, sample, None], run
            )
            predicted[run, np.array(columns)[sample]] = own[:, 0]
            parts += [_placed(fit, axes, [*others, time]) for time in times]
        else:
            run = np.flatnonzero(~np.isnan(values[:, columns[0]]))
            fit, predicted[run[:, None], columns] = _fit(
                [axes[k] for k in others], xi[run][:, others], values[run][:, columns], run
            )
            parts.append(_placed(fit, axes, others))
    return Expansion.joined(parts).part(
        np.argsort(np.concatenate(list(groups.values())))
    ), predicted


def cross_validated(
    surrogate: Polynomial, names: Sequence[str], logarithmic: Array, values: Array
) -> Array:
    """Its RMS error near these values (..., names), in the logarithm where that is asked."""
    error = surrogate.missed[surrogate.columns(names)]
    fitted = np.isin(names, surrogate.summary.logarithmic)
    size = np.abs(values) + 1e-300
    return error * np.where(fitted, size, 1.0) / np.where(logarithmic, size, 1.0)
