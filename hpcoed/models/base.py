"""What every model is, and the retries that all of them share."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcoed.models.answers import Answer, Layout, PointFailed, Slot
from hpcoed.models.fingerprints import Watched
from hpcoed.numerics import Array
from hpcoed.parallel import usage
from hpcoed.study.experiments import Experiments, Points
from hpcoed.study.readers.cases import Case
from hpcoed.study.study_file import StudyFile

_LISTED = 20  # inputs at each end of a long list


class Solved(NamedTuple):
    values: Array  # (points, outputs); NaN in every row that failed
    failures: dict[int, str]
    extras: dict[str, Array]  # further outputs that the model gave, by name; NaN where it did not

    @staticmethod
    def blank(points: int, outputs: int) -> "Solved":
        return Solved(np.full((points, outputs), np.nan), {}, {})

    def enter(self, row: int, answer: Answer | str) -> None:
        """One point's answer, or why it has none."""
        if isinstance(answer, str):
            self.failures[row] = answer
            return
        self.values[row] = answer.numbers
        for name, value in answer.extras.items():
            self._extra(name)[row] = value

    def merge(self, rows: Any, part: "Solved") -> None:
        """Take the outcome at these rows from another try."""
        rows = np.arange(len(self.values))[rows]
        self.values[rows] = part.values
        for row in self.failures.keys() & rows.tolist():
            del self.failures[row]
        self.failures.update({int(rows[row]): cause for row, cause in part.failures.items()})
        for name, values in part.extras.items():
            self._extra(name)[rows] = values

    def _extra(self, name: str) -> Array:
        if name not in self.extras:
            self.extras[name] = np.full(len(self.values), np.nan)
        return self.extras[name]


def _layout(study: StudyFile) -> Layout:
    written, unknowns = study.written, study.noise_parameters
    inputs = [Slot(name, optional=name in unknowns) for name in written.parameters]
    inputs += [Slot(name, v.samples, tuple(v.categories)) for name, v in written.design.items()]
    samples = max((slot.samples for slot in inputs), default=0)
    return Layout(
        inputs, [Slot(n, samples * bool(o.series)) for n, o in written.observables.items()]
    )


def _course_columns(study: StudyFile) -> tuple[list[int], list[list[int]]]:
    """The design variables that are one run's times, and the outputs of each series."""
    times = [k for k, name in enumerate(study.design) if name in study.times]
    outputs = [k for k, name in enumerate(study.observables) if study.time_of(name)]
    return times, [outputs[n : n + len(times)] for n in range(0, len(outputs), len(times) or 1)]


class Model:
    """Maps points to observables."""

    task_sizes = (1, 1)  # the fewest and most points worth a task
    tasks_wanted = 256  # from one request, as far as those sizes allow
    block = 0  # if it knows its slopes: how many points that are not dear make a good task
    batched = False  # does one call take many points, so that they fail together?

    def __init__(self, study: StudyFile, folder: Path, programs: Iterable[Path] = ()) -> None:
        self.role = study.role
        self.inputs = [*study.parameters, *study.design]
        self.outputs = list(study.observables)
        self.layout, self._course = _layout(study), _course_columns(study)
        self.meanings: dict[str, str] = {}  # what a parameter stands for, if its name does not say
        self.retries, self.skip = study.model.retries, study.model.on_failure == "skip"
        self.patience = [self.retries, getattr(study.model, "timeout", None)]  # with each point
        self.notes: list[str] = []  # for the log
        self.warnings: dict[float, str] = {}  # by the tag of the case that they concern
        self.nominal = np.full(len(study.parameters), np.nan)
        self.folder = folder.absolute()
        self.watched = Watched([*programs, *(folder / name for name in study.model.files)])
        # A stored solve serves again if the identity, the code and these keys are the same.
        self.identity: list[Any] = [study.model.kind, self.watched.fingerprints]
        self.code: dict[str, str] = {}  # fingerprints of the files that loading the model ran
        self.input_keys, self.output_keys = self.inputs, self.outputs

    def content_in_format_1(self) -> str:
        """The digest of its own files by which that format knew the model."""
        return ""

    def impossible(self, experiments: Experiments) -> Array:
        """Which experiments are known beforehand to make no sense to the model."""
        return np.zeros(len(experiments), bool)

    def answers(self, experiments: Experiments) -> Array:
        """Which outputs mean something in each experiment. The others are 1."""
        return np.ones((len(experiments), len(self.outputs)), bool)

    def dear(self, experiments: Experiments) -> Array:
        """Which experiments take far longer than the model's others, and are nearly linear."""
        return np.zeros(len(experiments), bool)

    def as_file(self, parameters: Array, origin: str) -> dict[str, str]:
        """The model with these parameters, as the text of each file that its field would use."""
        return {}

    def add_case(self, case: Case) -> None:
        """Learn the conditions that a tag stands for. Only a reactor has any."""
        raise NotImplementedError

    def history(self, point: Points) -> tuple[list[str], Array] | None:
        """The state against time at one point, as named columns, if the model has such a thing."""
        return None

    def solve_point(self, point: list[float]) -> Answer:
        raise NotImplementedError

    def attempt(self, points: Points, extras: bool) -> Solved:
        """One try at each point. `extras` says whether further outputs are wanted."""
        solved = Solved.blank(len(points), len(self.outputs))
        for row, point in enumerate(points.inputs.tolist()):
            try:
                solved.enter(row, self.solve_point(point))
            except PointFailed as failure:
                solved.enter(row, str(failure))
        return solved

    def attempt_with_slopes(self, points: Points) -> tuple[Solved, Array]:
        """With (points, outputs, parameters), NaN where unknown. For a model that has a `block`."""
        raise NotImplementedError

    def solve_with_slopes(self, points: Points) -> tuple[Solved, Array]:
        start = time.perf_counter()
        solved, slopes = self.attempt_with_slopes(points)
        usage.note(self.role, len(points), time.perf_counter() - start)
        return solved, slopes

    def _attempt_in_order(self, points: Points, extras: bool) -> Solved:
        """A model gets the times of a run strictly ascending."""
        times, series = self._course
        if not times:
            return self.attempt(points, extras)
        settings = points.experiments.settings.copy()
        order = np.argsort(settings[:, times], axis=1, kind="stable")
        settings[:, times] = np.take_along_axis(settings[:, times], order, 1)
        for before, k in zip(times, times[1:], strict=False):
            least = settings[:, before] + 1e-12 * np.abs(settings[:, before]) + 1e-100
            settings[:, k] = np.maximum(settings[:, k], least)
        solved = self.attempt(
            Points(points.parameters, points.experiments.with_settings(settings)), extras
        )
        for columns in series:
            solved.values[:, columns] = np.take_along_axis(
                solved.values[:, columns], order.argsort(1), 1
            )
        return solved

    def solve_once(self, points: Points, extras: bool = False) -> Solved:
        """Exactly one solve for each point. A batched model may raise PointFailed for them all."""
        watching = bool(self.watched.paths)
        if watching:
            self.watched.touched()
        start = time.perf_counter()
        try:
            solved = self._attempt_in_order(points, extras)
        except PointFailed:
            if watching:
                self.watched.touched()
            raise
        finally:
            usage.note(self.role, len(points), time.perf_counter() - start)
        if watching and self.watched.touched():  # it may have been changed, and changed back
            solved.values[:] = np.nan
            solved.failures.update(dict.fromkeys(range(len(points)), "its files were being saved"))
        if not np.isfinite(solved.values).all():
            for row, column in np.argwhere(~np.isfinite(solved.values)).tolist():
                cause = f"'{self.outputs[column]}' is {solved.values[row, column]}"
                solved.failures.setdefault(row, cause)
            solved.values[list(solved.failures)] = np.nan
        return solved

    def _halving(self, points: Points, extras: bool) -> Solved:
        """Halve a batch that fails whole, to find the points that are to blame."""
        try:
            return self.solve_once(points, extras)
        except PointFailed as failure:
            solved = Solved.blank(len(points), len(self.outputs))
            half = len(points) // 2
            if not half:
                solved.enter(0, str(failure))
                return solved
        for rows in (slice(half), slice(half, None)):
            solved.merge(rows, self._halving(points[rows], extras))
        return solved

    def solve(self, points: Points, extras: bool = False) -> Solved:
        solved = self._halving(points, extras)
        for _ in range(self.retries):
            if not solved.failures:
                break
            rows = sorted(solved.failures)
            solved.merge(rows, self._halving(points[rows], extras))
        return solved

    def listed(self, inputs: Array) -> list[str]:
        pairs = zip(self.inputs, inputs.tolist(), strict=False)
        texts = [f"{name} = {value:.10g}" for name, value in pairs]
        return texts if len(texts) <= 2 * _LISTED else [*texts[:_LISTED], "...", *texts[-_LISTED:]]

    def describe(self, point: Points) -> str:
        return ", ".join(self.listed(point.inputs[0]))
