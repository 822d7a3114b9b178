"""The files that a step names, as arrays in the study's order and units."""

import hashlib
import pkgutil
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.study import bounds, units
from hpcoed.study.experiments import Experiments
from hpcoed.study.readers.cases import Case
from hpcoed.study.readers.spreadsheet import read_sheet
from hpcoed.study.readers.text import read_text, require_size
from hpcoed.study.schema import IgnitionModel
from hpcoed.study.steps.base import Step
from hpcoed.study.steps.evaluate import Evaluate
from hpcoed.study.steps.infer import Infer
from hpcoed.study.study_file import StudyFile


class Format(NamedTuple):
    """A kind of file whose points bring their own conditions. Any other file is a sheet."""

    suffixes: tuple[str, ...]
    sign: str  # a pattern that gives it away under another name
    most_bytes: int
    reader: str  # "module:function", from a path and its text to a list of cases


FORMATS = [
    Format(
        (".xml",), r"\A\s*<\?xml", bounds.XML_BYTES, "hpcoed.study.readers.respecth:read_respecth"
    ),
    Format(
        (".yaml", ".yml"),
        r"^datapoints:",
        bounds.YAML_BYTES,
        "hpcoed.study.readers.chemked:read_chemked",
    ),
]
_SIGN_WITHIN = 10_000  # characters


@dataclass
class Data:
    """One row for each point or experiment; NaN where a file gives no value."""

    parameters: Any
    experiments: Experiments
    measured: Any
    files: list[tuple[Path, str, Any]]  # each with its word for a row, and its rows' numbers
    cases: dict[int, Case] = field(default_factory=dict)  # by row
    notes: list[str] = field(default_factory=list)

    def where(self, row: int, short: bool = False) -> str:
        for path, word, numbers in self.files:
            if row < len(numbers):
                return f"{path.name if short else path}, {word} {numbers[row]}"
            row -= len(numbers)
        raise IndexError(row)

    def digest(self) -> str:
        """Of the numbers alone, so that saving a file again in another way changes nothing."""
        digest = hashlib.sha256(repr([case.uncertainties for case in self.cases.values()]).encode())
        for part in (self.parameters, self.experiments.as_rows(), self.measured):
            digest.update(part.tobytes())
        return digest.hexdigest()


def _from_cases(study: StudyFile, step: Step, path: Path, cases: list[Case]) -> Data:
    delays = [name for name, o in study.observables.items() if o.feature == "ignition_delay"]
    if not isinstance(study.model, IgnitionModel):
        raise InputError(f'{path}: ignition delays need a model of kind "ignition". Use a CSV.')
    if isinstance(step, Infer) and len(set(delays) & set(step.observables or ())) != 1:
        fix = f'Give steps.{step.name} one observable with feature = "ignition_delay".'
        raise InputError(f"{path}: it is not clear which observable its delays measure. {fix}")
    measured = np.full((len(cases), len(study.observables)), np.nan)
    for name in delays:
        seconds = np.array([case.delay for case in cases])
        column = list(study.observables).index(name)
        measured[:, column] = units.convert(seconds, "s", study.units()[name])
    tags = np.array([case.conditions.tag for case in cases])
    experiments = Experiments(np.zeros((len(cases), len(study.design))), tags)
    parameters = np.full((len(cases), len(study.parameters)), np.nan)
    files = [(path, "point", np.arange(1, len(cases) + 1))]
    notes = [
        f"{Path(case.where).name}: its volume history ends {span:.3g} s after compression, before "
        "the measured ignition, and the volume is then held. Check the history's time unit."
        for case in cases
        if (span := case.conditions.history_after_compression) < case.delay
    ]
    return Data(parameters, experiments, measured, files, dict(enumerate(cases)), notes)


def _from_sheet(study: StudyFile, step: Step, path: Path, text: str) -> Data:
    wanted, required = list(study.design), list(study.design)
    if isinstance(step, Evaluate):
        wanted += study.parameters
        if not isinstance(study.model, IgnitionModel):  # a rate has a nominal value
            required += study.parameters
    elif isinstance(step, Infer):
        wanted += study.observables
    sheet = read_sheet(path, text, study.units(), wanted, required)

    def block(names: Any) -> Any:
        table = np.full((len(sheet.lines), len(names)), np.nan)
        for k, name in enumerate(names):
            table[:, k] = sheet.columns.get(name, np.nan)
        return table

    experiments = Experiments.designed(block(study.design))
    files = [(path, "line", sheet.lines)]
    data = Data(block(study.parameters), experiments, block(study.observables), files)
    if isinstance(step, Infer) and not sheet.columns.keys() & set(step.observables or ()):
        raise InputError(f"{path}: no column is an observable. Name one of {step.observables}.")
    # A heading that was not understood matters only if it could be a column that is missing.
    lacking = [name for name in wanted if name not in sheet.columns]
    if lacking and sheet.ignored:
        data.notes.append(
            f"{path.name} has no column for {', '.join(lacking)}, and its columns "
            f"{', '.join(sheet.ignored)} were not read. Rename them if they are the same."
        )
    return data


def _read_file(study: StudyFile, step: Step, path: Path) -> Data:
    named = (kind.most_bytes for kind in FORMATS if path.suffix.lower() in kind.suffixes)
    text = read_text(path, next(named, bounds.TEXT_BYTES))
    for suffixes, sign, most_bytes, reader in FORMATS:
        if path.suffix.lower() in suffixes or re.search(sign, text[:_SIGN_WITHIN], re.M):
            require_size(path, len(text), most_bytes)
            return _from_cases(study, step, path, pkgutil.resolve_name(reader)(path, text))
    return _from_sheet(study, step, path, text)


def read_data(study: StudyFile, step: Step, folder: Path) -> Data:
    paths = [folder / Path(name).expanduser() for name in step.data_files()]
    if len({path.resolve() for path in paths}) < len(paths):
        raise KeyProblem(f"steps.{step.name}", "a file is listed twice. List each once.")
    parts = [_read_file(study, step, path) for path in paths]
    offsets = np.cumsum([0, *(len(part.measured) for part in parts)]).tolist()
    return Data(
        np.concatenate([part.parameters for part in parts]),
        Experiments.joined([part.experiments for part in parts]),
        np.concatenate([part.measured for part in parts]),
        [file for part in parts for file in part.files],
        {offsets[n] + row: c for n, part in enumerate(parts) for row, c in part.cases.items()},
        [note for part in parts for note in part.notes],
    )
