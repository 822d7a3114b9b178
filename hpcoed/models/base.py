"""What every model is, and the retries that all of them share."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.readers.cases import Case
from hpcoed.study.study_file import StudyFile


class Solved(NamedTuple):
    values: Array  # NaN in every row that failed
    failures: dict[int, str]


class PointFailed(Exception):
    """The model gave no answer at one point; the message says what it did."""


def digest_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        try:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(
                f"{path}: cannot be read ({error.strerror}). Check the path."
            ) from None
    return digest.hexdigest()


class Model:
    """Maps points to observables."""

    content = ""  # a digest of the files that define the model
    task_sizes = (1, 1)  # the fewest and most points worth a task
    tasks_wanted = 256  # from one request, as far as those sizes allow

    def __init__(self, study: StudyFile) -> None:
        self.inputs = [*study.parameters, *study.design]
        self.outputs = list(study.observables)
        self.retries, self.skip = study.model.retries, study.model.on_failure == "skip"
        self.patience = [self.retries, getattr(study.model, "timeout", None)]  # with each point
        self.notes: list[str] = []  # for the log
        self.warnings: dict[float, str] = {}  # by the tag of the case that they concern
        self.nominal = np.full(len(study.parameters), np.nan)

    def impossible(self, experiments: Experiments) -> Array:
        """Which experiments are known beforehand to make no sense to the model."""
        return np.zeros(len(experiments), bool)

    def add_case(self, case: Case) -> None:
        """Learn the conditions that a tag stands for. Only a reactor has any."""
        raise NotImplementedError

    def history(self, point: Points) -> tuple[list[str], Array] | None:
        """The state against time at one point, as named columns, if the model has such a thing."""
        return None

    def solve_point(self, point: dict[str, float]) -> Iterable[float]:
        raise NotImplementedError

    def attempt(self, points: Points) -> Solved:
        solved = Solved(np.full((len(points), len(self.outputs)), np.nan), {})
        for row, point in enumerate(points.inputs.tolist()):
            try:
                solved.values[row] = [*self.solve_point(dict(zip(self.inputs, point, strict=True)))]
            except PointFailed as failure:
                solved.failures[row] = str(failure)
        return solved

    def _checked(self, points: Points) -> Solved:
        values, failures = self.attempt(points)
        if not np.isfinite(values).all():
            for row, column in np.argwhere(~np.isfinite(values)).tolist():
                failures.setdefault(row, f"'{self.outputs[column]}' is {values[row, column]}")
            values[list(failures)] = np.nan
        return Solved(values, failures)

    def solve(self, points: Points) -> Solved:
        values, failures = self._checked(points)
        for _ in range(self.retries):
            if not failures:
                break
            rows = sorted(failures)
            values[rows], again = self._checked(points[rows])
            failures = {rows[row]: cause for row, cause in again.items()}
        return Solved(values, failures)

    def describe(self, point: Points) -> str:
        pairs = zip(self.inputs, point.inputs[0].tolist(), strict=True)
        return ", ".join(f"{name} = {value:.10g}" for name, value in pairs)


def named_outputs(answer: object, names: list[str]) -> list[object]:
    """The entries of a mapping that a user's model returned."""
    if not hasattr(answer, "keys") or not hasattr(answer, "__getitem__"):
        raise PointFailed(f"it gave a {type(answer).__name__}, not a mapping from observable names")
    given = answer.keys()
    for name in names:
        if name not in given:
            raise PointFailed(f"its output lacks '{name}'; it has {list(given)[:20]}")
    return [answer[name] for name in names]


def as_numbers(answer: object, names: list[str]) -> list[float]:
    numbers = []
    for name, value in zip(names, named_outputs(answer, names), strict=True):
        try:
            numbers.append(float(np.asarray(value).item()))
        except (TypeError, ValueError):
            raise PointFailed(f"'{name}' is {value!r:.60}, not a number") from None
    return numbers
