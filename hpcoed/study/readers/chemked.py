"""ChemKED ignition-delay files."""

from pathlib import Path
from typing import Any

from hpcoed.errors import InputError, suggest
from hpcoed.study import units
from hpcoed.study.readers.cases import DIMENSIONS, Case, checked_case
from hpcoed.study.readers.text import read_text
from hpcoed.study.readers.yaml_text import load_yaml

_AMOUNTS = {"mole fraction": 1.0, "mass fraction": 1.0, "mole percent": 0.01}
_KEYS = {*DIMENSIONS, "composition", "ignition-type", "equivalence-ratio", "rcm-data"}
_KEYS |= {"volume-history", "time-histories", "first-stage-ignition-delay"}
_KEYS |= {"compressed-pressure", "compressed-temperature"}


def _measured(given: Any, dimension: str) -> tuple[float, float]:
    """The value and uncertainty of `[value, {uncertainty}]`."""
    text, *rest = given if isinstance(given, list) else [given]
    if dimension != "number" and not any(c.isalpha() and c not in "eE" for c in str(text)):
        raise ValueError(f"the {dimension} '{text}' has no unit. Add one.")
    value, stated = units.quantity(text, dimension), rest[0] if rest else {}
    sizes = [stated[key] for key in stated if key.endswith("uncertainty")]
    if stated.get("uncertainty-type") == "relative":
        return value, max((abs(value * float(size)) for size in sizes), default=0.0)
    return value, max((abs(units.quantity(size, dimension, True)) for size in sizes), default=0.0)


def _volumes(point: dict[str, Any], folder: Path) -> list[tuple[float, float]]:
    histories = [h for h in point.get("time-histories", []) if h["type"] == "volume"]
    history = point.get("volume-history") or next(iter(histories), None)
    if history is None:
        return []
    time, volume = history["time"], history.get("quantity") or history["volume"]
    rows = history["values"]
    if isinstance(rows, dict):
        rows = [line.split(",") for line in read_text(folder / rows["filename"]).split()]
    factor = units.scale(time["units"], "time")[0]
    return [(float(row[time["column"]]) * factor, float(row[volume["column"]])) for row in rows]


def _case(where: str, own: dict[str, Any], common: dict[str, Any], folder: Path) -> Case:
    for key in own:
        if key not in _KEYS:
            raise ValueError(f"unknown key '{key}'. {suggest(str(key), sorted(_KEYS))}")
    point = {**common, **own, **own.get("rcm-data", {})}
    measured = {
        name: _measured(point[name], DIMENSIONS[name]) for name in DIMENSIONS if name in point
    }
    kind = point["composition"]["kind"]
    if kind not in _AMOUNTS:
        raise ValueError(f"'{kind}' is not a kind of composition. {suggest(kind, _AMOUNTS)}")
    composition = [
        (str(species["species-name"]), _measured(species["amount"], "number")[0] * _AMOUNTS[kind])
        for species in point["composition"]["species"]
    ]
    return checked_case(
        where,
        {name: value for name, (value, _) in measured.items()},
        {name: size for name, (_, size) in measured.items() if size},
        composition,
        kind == "mass fraction",
        (str(point["ignition-type"]["target"]), str(point["ignition-type"]["type"])),
        _volumes(point, folder),
    )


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
            cases.append(_case(where, point, common, path.parent))
        except KeyError as error:
            raise InputError(f"{where}: {error} is missing. Add it.") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
        except (TypeError, AttributeError, IndexError, OverflowError):
            raise InputError(f"{where}: not laid out as ChemKED. Check its indentation.") from None
    return cases
