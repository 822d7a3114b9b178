"""Values as a data file holds them: a row for each experiment, or for each sample of a run."""

import numpy as np

from hpcoed.numerics import Array
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import Table
from hpcoed.study.experiments import Experiments
from hpcoed.study.study_file import StudyFile


def long_table(
    study: StudyFile,
    variables: Variables,
    experiments: Experiments,
    values: Array,
    names: list[str],
    parameters: Array | None = None,
    lines: Array | None = None,
) -> Table:
    """`lines` (experiments, times) puts the samples in order, and is 0 for those to leave out."""
    given = [] if parameters is None else [parameters]
    whole = np.hstack([*given, experiments.settings, values])
    columns = [*(variables.parameters if given else ()), *variables.design, *names]
    if not study.times:
        return variables.table(whole, columns)
    places: dict[str, list[int]] = {}
    for k, name in enumerate(columns):
        places.setdefault(study.written_name(name), []).append(k)
    shape = len(whole), len(study.times)
    parts = [np.arange(1, len(whole) + 1)[:, None], *(whole[:, own] for own in places.values())]
    rows = np.stack([np.broadcast_to(part, shape) for part in parts], axis=-1).reshape(
        -1, len(parts)
    )
    if lines is not None:
        order = np.argsort(lines.ravel(), kind="stable")
        rows = rows[order[lines.ravel()[order] > 0]]
    return variables.table(rows, [*variables.own("run"), *places])
