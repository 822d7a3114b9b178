"""ChemKED ignition-delay files."""

import difflib
import re
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError, suggest
from hpcoed.study import units
from hpcoed.study.readers.cases import (
    DIMENSIONS,
    Case,
    checked_state,
    require_positive,
    uncertainties_of,
    with_ignition,
)
from hpcoed.study.readers.text import read_text
from hpcoed.study.readers.yaml_text import load_yaml

_AMOUNTS = {"mole fraction": 1.0, "mass fraction": 1.0, "mole percent": 0.01}
_KEYS = {*DIMENSIONS, "composition", "ignition-type", "equivalence-ratio", "rcm-data"}
_KEYS |= {"volume-history", "time-histories", "first-stage-ignition-delay"}
_KEYS |= {"compressed-pressure", "compressed-temperature"}


_UNUSUAL = ("pressure-rise", "volume-history", "compression-time")  # whose loss nothing would show
_UNCERTAINTY_KEYS = {"uncertainty-type", "uncertainty", "upper-uncertainty", "lower-uncertainty"}


def _require_known(table: dict[str, Any], keys: set[str]) -> None:
    for key in table:
        if key not in keys:
            raise ValueError(f"unknown key '{key}'. {suggest(str(key), sorted(keys))}")


def _require_unit(text: Any, dimension: str, what: str) -> None:
    if (
        dimension != "number"
        and text != 0
        and not any(c.isalpha() and c not in "eE" for c in str(text))
    ):
        raise ValueError(f"the {what} '{text}' has no unit. Add one.")


def _measured(given: Any, name: str) -> tuple[float, float]:
    """The value and uncertainty of `[value, {uncertainty}]`."""
    dimension = DIMENSIONS.get(name, "number")
    text, *rest = given if isinstance(given, list) else [given]
    _require_unit(text, dimension, name)
    value = units.quantity(text, dimension)
    stated = rest[0] if rest else {}
    sizes = [stated[key] for key in stated if key.endswith("uncertainty")]
    _require_known(stated, _UNCERTAINTY_KEYS)
    kind = str(stated.get("uncertainty-type", "")).strip().lower()
    if sizes and kind == "relative":
        return value, max(abs(value * units.quantity(size, "number")) for size in sizes)
    if sizes and kind not in ("absolute", ""):
        raise ValueError(f"uncertainty-type is '{kind:.40}'. Write absolute or relative.")
    for size in sizes:
        _require_unit(size, dimension, f"{name}'s uncertainty")
    return value, max((abs(units.quantity(size, dimension, True)) for size in sizes), default=0.0)


def _volumes(point: dict[str, Any], folder: Path) -> list[tuple[float, float]]:
    histories = [h for h in point.get("time-histories", []) if h["type"] == "volume"]
    history = point.get("volume-history") or next(iter(histories), None)
    if history is None:
        return []
    time = history["time"]
    volume = history.get("quantity") or history["volume"]
    rows = history["values"]
    if isinstance(rows, dict):
        rows = [line.split(",") for line in read_text(folder / rows["filename"]).split()]
    factor = units.scale(time["units"], "time")[0]
    return [(float(row[time["column"]]) * factor, float(row[volume["column"]])) for row in rows]


def _case(
    where: str, number: int, own: dict[str, Any], common: dict[str, Any], folder: Path
) -> Case:
    _require_known(own, _KEYS)
    # Files hang their anchors on common keys of their own, so only a near miss is a slip.
    _require_known(
        {
            key: None
            for key in common
            if re.sub("[ _]", "-", str(key).lower()) in _KEYS
            or difflib.get_close_matches(str(key)[:40], _UNUSUAL, cutoff=0.85)
        },
        _KEYS,
    )
    point = {**common, **own, **own.get("rcm-data", {})}
    measured = {name: _measured(point[name], name) for name in DIMENSIONS if name in point}
    kind = point["composition"]["kind"]
    if kind not in _AMOUNTS:
        raise ValueError(f"'{kind}' is not a kind of composition. {suggest(kind, _AMOUNTS)}")
    composition = [
        (str(species["species-name"]), _measured(species["amount"], "amount")[0] * _AMOUNTS[kind])
        for species in point["composition"]["species"]
    ]
    values = {name: value for name, (value, _) in measured.items()}
    state = checked_state(values, composition, kind == "mass fraction", _volumes(point, folder))
    require_positive(values, "ignition-delay")
    ignition = str(point["ignition-type"]["target"]), str(point["ignition-type"]["type"])
    stated = uncertainties_of(
        {name: size for name, (_, size) in measured.items() if size}, "ignition-delay"
    )
    return Case(where, with_ignition(state, *ignition), values["ignition-delay"], stated, number)


def read_chemked(path: Path, text: str) -> list[Case]:
    document = load_yaml(path, text)
    points = document.get("datapoints") if isinstance(document, dict) else None
    if not isinstance(points, list) or not points:
        raise InputError(f"{path}: it has no datapoints. Name a ChemKED ignition-delay file.")
    if str(document.get("experiment-type", "ignition delay")).lower() != "ignition delay":
        raise InputError(f"{path}: experiment-type is not 'ignition delay'. Only those are read.")
    cases, common = [], document.get("common-properties") or {}
    for number, point in enumerate(points, 1):
        where = f"{path}, point {number}"
        try:
            cases.append(_case(where, number, point, common, path.parent))
        except KeyError as error:
            raise InputError(f"{where}: {error} is missing. Add it.") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
        except (TypeError, AttributeError, IndexError, OverflowError):
            raise InputError(f"{where}: not laid out as ChemKED. Check its indentation.") from None
    return cases
