"""What data files hold, as arrays in the study's order and units."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.study.experiments import Experiments
from hpcoed.study.readers.cases import VALUE, Case


@dataclass
class Data:
    """One row for each point or experiment; NaN where a file gives no value."""

    parameters: Any
    experiments: Experiments
    measured: Any
    errors: Any  # that a sheet states for each of those, or 0
    beyond: Any  # −1 or 1 where the truth is only known to be below or above, or 0
    lines: Any  # the line or the point that each of those is on, or 0
    file: Any  # of each row, in `files`
    files: list[tuple[Path, str]]  # each with its word for a row
    cases: dict[int, Case] = field(default_factory=dict)  # by row
    notes: list[str] = field(default_factory=list)

    def where(self, row: int, short: bool = False, column: int | None = None) -> str:
        (path, word), lines = self.files[self.file[row]], self.lines[row]
        line = lines[lines > 0].min() if column is None else lines[column]
        return f"{path.name if short else path}, {word} {line}"

    def digest(self) -> str:
        """Of the numbers alone, so that saving a file again in another way changes nothing."""
        stated = repr([case.uncertainties for case in self.cases.values()])
        as_in_format_1 = stated.replace(f"'{VALUE}'", "'ignition-delay'")
        digest = hashlib.sha256(as_in_format_1.encode())
        added = (part for part in (self.errors, self.beyond) if part.any())
        for part in (self.parameters, self.experiments.as_rows(), self.measured, *added):
            digest.update(part.tobytes())
        return digest.hexdigest()

    @staticmethod
    def joined(parts: Sequence["Data"]) -> "Data":
        """Of one file each."""
        offsets = np.cumsum([0, *(len(part.measured) for part in parts)]).tolist()
        arrays = ("parameters", "measured", "errors", "beyond", "lines")
        return Data(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays},
            experiments=Experiments.joined([part.experiments for part in parts]),
            file=np.repeat(np.arange(len(parts)), np.diff(offsets)),
            files=[part.files[0] for part in parts],
            cases={
                offsets[n] + row: c for n, part in enumerate(parts) for row, c in part.cases.items()
            },
            notes=[note for part in parts for note in part.notes],
        )
