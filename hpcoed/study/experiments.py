"""Experiments, and the points at which a model is solved. Both come in batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

NO_CASE = 0.0  # the experiment's conditions are its settings and the study's [model]


@dataclass(frozen=True, slots=True)
class Experiments:
    """Every part has a row for each experiment."""

    settings: Any  # (experiments, design variables), in the study's order and units
    case: Any  # the tag of a data file's own `Conditions`, or NO_CASE

    @staticmethod
    def designed(settings: Any) -> "Experiments":
        return Experiments(settings, np.full(len(settings), NO_CASE))

    @staticmethod
    def joined(batches: Sequence["Experiments"]) -> "Experiments":
        return Experiments(
            np.concatenate([batch.settings for batch in batches]),
            np.concatenate([batch.case for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, rows: Any) -> "Experiments":
        """`rows` is a slice, a mask or a list."""
        return Experiments(self.settings[rows], self.case[rows])

    @property
    def from_files(self) -> Any:
        """Which of them bring their own conditions."""
        return self.case != NO_CASE

    def with_settings(self, settings: Any) -> "Experiments":
        return Experiments(settings, self.case)

    def repeated(self, times: int) -> "Experiments":
        """Each one `times` over, before the next."""
        return Experiments(self.settings.repeat(times, 0), self.case.repeat(times))

    def distinct(self) -> tuple["Experiments", Any]:
        """Each once, in ascending order; and which of those each experiment is."""
        rows, which = np.unique(self.as_rows(), axis=0, return_inverse=True)
        return Experiments.from_rows(rows), which.ravel()

    def as_rows(self) -> Any:
        """The stored form: the settings, then the case."""
        return np.column_stack([self.settings, self.case])

    @staticmethod
    def from_rows(rows: Any) -> "Experiments":
        return Experiments(rows[:, :-1], rows[:, -1])


@dataclass(frozen=True, slots=True)
class Points:
    """Values of the parameters, each with an experiment."""

    parameters: Any  # (points, parameters), in the study's order and units
    experiments: Experiments

    @staticmethod
    def crossed(parameters: Any, experiments: Experiments) -> "Points":
        """Every row of parameters at the first experiment, then at the second, and so on."""
        if len(experiments) > 1:
            return Points(
                np.tile(parameters, (len(experiments), 1)), experiments.repeated(len(parameters))
            )
        return Points(parameters, experiments.repeated(len(parameters)))

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.parameters[rows], self.experiments[rows])

    @property
    def inputs(self) -> Any:
        """The parameters, then the design variables."""
        return np.concatenate([self.parameters, self.experiments.settings], axis=1)

    def as_rows(self) -> Any:
        """The stored form: the inputs, then the case."""
        return np.column_stack([self.parameters, self.experiments.settings, self.experiments.case])

    @staticmethod
    def from_rows(rows: Any, parameters: int) -> "Points":
        return Points(rows[:, :parameters], Experiments.from_rows(rows[:, parameters:]))
