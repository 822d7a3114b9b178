"""The files that a step names, each by the reader of its format."""

import glob
import os
import pkgutil
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcoed.errors import InputError, KeyProblem, all_at_once
from hpcoed.study import bounds, units
from hpcoed.study.experiments import Experiments
from hpcoed.study.readers import workbook
from hpcoed.study.readers.cases import Case
from hpcoed.study.readers.from_sheet import from_sheet
from hpcoed.study.readers.table import Data
from hpcoed.study.readers.text import read_text, require_size
from hpcoed.study.steps.base import Step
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


_IN_A_FOLDER = (".csv", ".tsv", *workbook.SUFFIXES, *(s for kind in FORMATS for s in kind.suffixes))


def _observable_of(study: StudyFile, step: Step, path: Path, delays: bool) -> str:
    """The one of the step's that takes this file's measurements."""
    for feature in ("ignition_delay", "measured")[not delays :]:
        names = [
            name for name in step.observables or () if study.observables[name].feature == feature
        ]
        if len(names) == 1 or (names and step.kind != "infer"):
            return names[0]
        if names:
            break
    if delays and step.kind != "infer":
        return ""
    fix = (
        f"Give steps.{step.name} one observable with feature = "
        f'"{"ignition_delay" if delays else "measured"}".'
    )
    raise InputError(f"{path}: it is not clear which observable its points measure. {fix}")


def _from_cases(study: StudyFile, step: Step, path: Path, cases: list[Case]) -> Data:
    if study.model.kind != "ignition" or getattr(step, "simulations", None):
        raise InputError(f'{path}: its points need a model of kind "ignition". Use a CSV.')
    shape = len(cases), len(study.observables)
    measured = np.full(shape, np.nan)
    values = np.array([case.value for case in cases])
    if name := _observable_of(study, step, path, cases[0].conditions.is_delay):
        observable = study.observables[name]
        if observable.feature == "ignition_delay":
            values = units.convert(values, "s", observable.unit or "s")
        measured[:, list(study.observables).index(name)] = values
    notes = [
        f"{Path(case.where).name}: its volume history ends {span:.3g} s after compression, before "
        "the measured ignition, and the volume is then held. Check the history's time unit."
        for case in cases
        if case.conditions.is_delay
        and (span := case.conditions.history_after_compression) < case.value
    ]
    noise = study.observables[name].noise if name else None
    if step.kind == "infer" and noise and noise.log and (none := values <= 0).any():
        measured[none] = np.nan
        notes.append(
            f"{path.name}: {none.sum()} values are zero, which logarithmic noise cannot give. "
            "They are left out."
        )
    tags = np.array([case.conditions.tag for case in cases])
    return Data(
        np.full((len(cases), len(study.parameters)), np.nan),
        Experiments(np.zeros((len(cases), len(study.design))), tags),
        measured,
        np.zeros(shape),
        np.zeros(shape, np.int8),
        np.broadcast_to([[case.point] for case in cases], shape),
        np.zeros(len(cases), int),
        [(path, "point")],
        dict(enumerate(cases)),
        notes,
    )


def read_file(study: StudyFile, step: Step, path: Path) -> Data:
    if path.suffix.lower() in workbook.SUFFIXES and path.is_file():
        return from_sheet(study, step, path, workbook.read_workbook(path))
    named = (kind.most_bytes for kind in FORMATS if path.suffix.lower() in kind.suffixes)
    text = read_text(path, next(named, bounds.TEXT_BYTES))
    for suffixes, sign, most_bytes, reader in FORMATS:
        if path.suffix.lower() in suffixes or re.search(sign, text[:_SIGN_WITHIN], re.M):
            require_size(path, len(text), most_bytes)
            return _from_cases(study, step, path, pkgutil.resolve_name(reader)(path, text))
    return from_sheet(study, step, path, text)


def _paths(name: str, folder: Path) -> list[Path]:
    """A pattern or a folder stands for its files, in sorted order."""
    path = folder / Path(name).expanduser()
    if os.path.isdir(path):
        found = [each for each in path.iterdir() if each.suffix.lower() in _IN_A_FOLDER]
    elif set(name) & set("*?[") and not os.path.exists(path):
        found = [
            folder / each
            for each in glob.glob(os.path.expanduser(name), root_dir=folder, recursive=True)
        ]
    else:
        return [path]
    if not (
        found := sorted(f for f in found if f.is_file() and not f.name.startswith((".", "~$")))
    ):
        raise InputError(f"{path}: there are no data files there. Check the path.")
    return found


def read_data(study: StudyFile, step: Step, folder: Path) -> Data:
    paths = [path for name in step.data_files() for path in _paths(name, folder)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise KeyProblem(f"steps.{step.name}", "a file is listed twice. List each once.")
    return Data.joined(all_at_once(lambda path: read_file(study, step, path), paths))
