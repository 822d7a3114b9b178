"""A sheet's columns, as the study's variables."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.study import units
from hpcoed.study.experiments import Experiments
from hpcoed.study.readers.runs import by_call
from hpcoed.study.readers.spreadsheet import Sheet, read_sheet
from hpcoed.study.readers.table import Data
from hpcoed.study.schema.design import DIMENSION_OF
from hpcoed.study.steps.base import Step
from hpcoed.study.study_file import StudyFile

_RUN = "run"
_CONDITIONS = {
    "pressure": ("pressure", "p", "p0", "p5"),
    "temperature": ("temperature", "temp", "T0", "T5", "T"),
    "equivalence_ratio": ("equivalence_ratio", "phi", "φ"),
    "dilution": ("dilution",),
    "residence_time": ("residence_time",),
}
_SCATTER, _CONTRADICTION = 0.01, 0.2  # shares by which a column may differ from a fixed condition


def _against_conditions(study: StudyFile, path: Path, text: str, sheet: Sheet) -> list[str]:
    """A column that is not read may still say that the experiments were not the study's."""
    notes = []
    for condition, aliases in _CONDITIONS.items():
        fixed = getattr(study.model, condition, None)
        for alias in (a for a in aliases if fixed and sheet.ignored and a not in study.units()):
            dimension = DIMENSION_OF.get(condition, "number")
            unit = str(fixed).lstrip("0123456789.eE+- ") or units.si_unit(dimension)
            with contextlib.suppress(InputError, ValueError):
                column = read_sheet(path, text, study.units() | {alias: unit}, [alias], [])
                given = units.convert(column.columns[alias], unit, units.si_unit(dimension))
                apart = np.nan_to_num(np.abs(given / units.quantity(fixed, dimension) - 1))
                cause = (
                    f"line {column.lines[apart.argmax()]}: its {alias} is {apart.max():.0%} off "
                    f"model.{condition}, which is {fixed}. Make it a design variable."
                )
                notes += [(apart.max(), cause)] * bool(apart.max() > _SCATTER)
    if notes and max(notes)[0] > _CONTRADICTION:
        raise InputError(f"{path}, {max(notes)[1]}")
    return [f"{path.name}, {cause}" for _, cause in notes]


def _columns(study: StudyFile, step: Step) -> tuple[list[str], list[str]]:
    """Those to read, and those that must be there."""
    wanted = list(study.design)
    simulations = getattr(step, "simulations", None)
    measures = step.kind in ("infer", "policy") or simulations
    required = [name for name, v in study.design.items() if measures or not v.at]
    if step.kind == "evaluate" or simulations:
        wanted += study.parameters
        if study.model.kind != "ignition" or simulations:  # a rate has a nominal value
            sizes = study.noise_parameters
            required += [name for name in study.parameters if name not in sizes]
    return wanted + list(study.observables if measures else ()), required


def from_sheet(whole: StudyFile, step: Step, path: Path, text: str) -> Data:
    study, known = whole.written, whole.written.units()
    wanted, required = _columns(study, step)
    words = {name: v.categories for name, v in study.design.items() if v.categories}
    runs = {_RUN: ""} if whole.times and _RUN not in known else {}
    sheet = read_sheet(
        path, text, known | runs, [*wanted, *runs], required, words | {name: [] for name in runs}
    )
    observed = dict.fromkeys(map(whole.written_name, step.observables or ()))
    if observed.keys() <= set(wanted) and not sheet.columns.keys() & observed:
        raise InputError(f"{path}: no column is an observable. Name one of {list(observed)}.")

    notes = sheet.notes + _against_conditions(study, path, text, sheet)
    # A heading that was not understood matters only if it could be a column that is missing.
    lacking = [name for name in wanted if name not in sheet.columns]
    if lacking and sheet.ignored:
        notes.append(
            f"{path.name} has no column for {', '.join(lacking[:20])}, and its columns "
            f"{', '.join(sheet.ignored)} were not read. Rename them if they are the same."
        )
    for name in sheet.errors.keys() & study.design.keys():
        notes.append(
            f"{path.name}: the errors of {name} are not used. Give design.{name} a tolerance."
        )

    fixed = {name: v.at for name, v in study.design.items() if v.at and name not in sheet.columns}
    each = max(map(len, fixed.values()), default=1)  # a row with no time stands for a whole run

    def block(names: Any, columns: dict[str, Any], blank: float) -> Any:
        table = np.full((len(sheet.lines), each, len(names)), blank)
        for k, name in enumerate(names):
            table[..., k] = fixed.get(name) or np.reshape(columns.get(name, blank), (-1, 1))
        return table.reshape(len(sheet.lines) * each, len(names))

    lines = sheet.lines.repeat(each)
    data = Data(
        block(study.parameters, sheet.columns, np.nan),
        Experiments.designed(block(study.design, sheet.columns, np.nan)),
        block(study.observables, sheet.columns, np.nan),
        block(study.observables, sheet.errors, 0.0),
        block(study.observables, sheet.beyond, 0.0).astype(np.int8),
        np.broadcast_to(lines[:, None].astype(np.int32), (len(lines), len(study.observables))),
        np.zeros(len(lines), int),
        [(path, "line")],
        notes=notes,
    )
    return (
        by_call(whole, data, lines if fixed else block([_RUN], sheet.columns, 0.0))
        if whole.times
        else data
    )
