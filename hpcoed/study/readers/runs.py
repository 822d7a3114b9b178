"""A time course's data, from a row for each sample to a row for each call of the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.study.experiments import Experiments
from hpcoed.study.readers.table import Data
from hpcoed.study.study_file import StudyFile


def _calls(times: Any, rows: Any, count: int, fixed: list[float] | None) -> list[tuple[Any, Any]]:
    """For one run: each call's times, and the row that stands at each, or −1.

    A run that is longer than the model's calls, or that repeats a time, takes several.
    """
    calls, rows = [], rows[np.argsort(times[rows], kind="stable")]
    slots = np.abs(times[rows, None] - np.array(fixed or [np.inf])).argmin(1)
    on_the_list = fixed and np.allclose(np.array(fixed)[slots], times[rows], 1e-9, 0)
    while len(rows):
        first = np.unique(times[rows], return_index=True)[1][:count]
        placed = np.full(count, -1)
        placed[slots[first] if on_the_list else np.arange(len(first))] = rows[first]
        calls.append(
            (
                fixed
                if on_the_list
                else np.where(placed < 0, times[rows[first[-1]]], times[placed]),
                placed,
            )
        )
        rows, slots = np.delete(rows, first), np.delete(slots, first)
    return calls


def by_call(study: StudyFile, long: Data, run: Any) -> Data:
    """`long` has the study's columns as written. `run` tells runs of the same settings apart."""
    written, settings = study.written, long.experiments.settings
    time = list(written.design).index(study.written_name(study.times[0]))
    variable = list(written.design.values())[time]
    others = np.column_stack(
        [run, np.delete(settings, time, 1), np.nan_to_num(long.parameters, nan=np.inf)]
    )
    _, first, which = np.unique(others, axis=0, return_index=True, return_inverse=True)
    runs = np.split(np.argsort(which.ravel(), kind="stable"), np.bincount(which.ravel()).cumsum())
    calls = [
        call
        for n in np.argsort(first)
        for call in _calls(settings[:, time], runs[n], variable.samples, variable.at)
    ]
    times, rows = map(np.array, zip(*calls, strict=True))
    head = rows.max(1)

    sources = []  # for each observable, the row of `long` that each call takes it from
    for k, observable in enumerate(written.observables.values()):
        if observable.series:
            sources += [(k, column) for column in rows.T]
            continue
        # A run's one value may be repeated on each of its rows.
        has = np.isfinite(long.measured[:, k])
        distinct = np.unique(
            np.column_stack([which.ravel(), np.nan_to_num(long.measured[:, k])])[has],
            axis=0,
            return_index=True,
        )[1]
        taken = np.where(np.isin(rows, np.flatnonzero(has)[distinct]), rows, -1)
        if len(twice := np.flatnonzero((taken >= 0).sum(1) > 1)):
            name = list(written.observables)[k]
            where = long.where(taken[twice[0]].max())
            raise InputError(
                f"{where}: the run has another '{name}' above. "
                "Give one, or tell the runs apart in a column 'run'."
            )
        sources.append((k, taken.max(1) if has.any() else head))

    def spread(values: Any, blank: float) -> Any:
        return np.column_stack([np.where(at < 0, blank, values[at, k]) for k, at in sources])

    lines = spread(long.lines, 0)
    lines[:, 0] = np.where(lines.any(1), lines[:, 0], long.lines[head, 0])
    return replace(
        long,
        parameters=long.parameters[head],
        experiments=Experiments.designed(
            np.hstack([settings[head, :time], times, settings[head, time + 1 :]])
        ),
        measured=spread(long.measured, np.nan),
        errors=spread(long.errors, 0),
        beyond=spread(long.beyond, 0),
        lines=lines,
        file=long.file[head],
    )
