"""The units that studies and measurement files use.

Cantera's own conversion lacks torr, psi and degrees Celsius, and importing it would delay the
refusal of a typo.
"""

import math
import re
import unicodedata
from typing import Any

from hpcoed.errors import suggest
from hpcoed.study import bounds

_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_SECONDS |= {"sec": 1, "msec": 1e-3, "usec": 1e-6, "seconds": 1, "second": 1}
_SECONDS |= {"milliseconds": 1e-3, "millisecond": 1e-3, "microseconds": 1e-6, "microsecond": 1e-6}
_FACTORS: dict[str, dict[str, float]] = {
    "temperature": {"K": 1, "kelvin": 1, "degC": 1, "C": 1, "celsius": 1},
    "pressure": {
        "Pa": 1,
        "hPa": 100,
        "kPa": 1e3,
        "MPa": 1e6,
        "bar": 1e5,
        "mbar": 100,
        "atm": 101325,
        "torr": 101325 / 760,
        "mmHg": 133.322387415,
        "psi": 6894.757293168,
        "pascal": 1,
        "kilopascal": 1e3,
        "megapascal": 1e6,
        "millibar": 100,
        "atmosphere": 101325,
    },
    "time": _SECONDS,
    "rate": {f"1/{name}": 1 / factor for name, factor in _SECONDS.items()},
    "activation energy": {
        "J/kmol": 1,
        "J/mol": 1e3,
        "kJ/mol": 1e6,
        "cal/mol": 4184,
        "kcal/mol": 4184e3,
        "K": 8314.46261815324,
    },
    "heat release": {"W/m3": 1, "kW/m3": 1e3, "MW/m3": 1e6, "GW/m3": 1e9, "W/cm3": 1e6},
    "number": {"1": 1, "-": 1, "mol/mol": 1, "%": 1e-2, "percent": 1e-2, "ppm": 1e-6, "ppb": 1e-9},
    "speed": {"m/s": 1, "cm/s": 1e-2, "mm/s": 1e-3, "dm/s": 0.1},
    "length": {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6},
    "mass": {"kg": 1, "g": 1e-3, "mg": 1e-6, "ug": 1e-9},
    "volume": {"m3": 1, "dm3": 1e-3, "L": 1e-3, "cm3": 1e-6, "mL": 1e-6, "mm3": 1e-9},
}
_LONGEST = 1e300  # seconds
_ZERO_CELSIUS = 273.15
_CELSIUS = ("degC", "C", "celsius")
_WITH_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def _spelling(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("°", "deg")
    unit = re.sub(r"\s|\^|\*\*", "", unit)
    if re.fullmatch(r"[cdm]?ms-1", unit) and unit != "ms-1":
        return f"{unit[:-3]}/s"
    if unit.endswith("-1"):
        return f"1/{unit[:-2]}"
    return f"1{unit}" if unit.startswith("/") else unit


def _known(unit: str, dimension: str) -> str | None:
    unit, names = _spelling(unit), _FACTORS[dimension]
    if unit in names:
        return unit
    if unit[:2] in ("mP", "mW"):  # milli is not mega
        return None
    return next((name for name in names if name.lower() == unit.lower()), None)


def si_unit(dimension: str) -> str:
    return "" if dimension == "number" else next(iter(_FACTORS[dimension]))


def scale(unit: str | None, dimension: str) -> tuple[float, float]:
    """The factor and offset that give SI; ValueError if the unit is not of this dimension."""
    name = _known(unit, dimension) if unit else next(iter(_FACTORS[dimension]))
    if name is None:
        hint = suggest(str(unit), _FACTORS[dimension])
        raise ValueError(f"'{unit}' is not a unit of {dimension}. {hint}")
    return _FACTORS[dimension][name], _ZERO_CELSIUS if name in _CELSIUS else 0.0


def is_unit(unit: str) -> bool:
    return any(_known(unit, dimension) for dimension in _FACTORS)


def convert(values: Any, source: str, target: str) -> Any:
    """An empty target is a plain number. Units that we do not know convert only to themselves."""
    if _spelling(source) == _spelling(target):
        return values
    for dimension in _FACTORS:
        if _known(source, dimension) and _known(target or "1", dimension):
            factor, offset = scale(source, dimension)
            to_factor, to_offset = scale(target, dimension)
            return (values * factor + (offset - to_offset)) / to_factor
    wanted = f"'{target}'" if target else "a number without a unit"
    raise ValueError(f"'{source}' cannot be converted to {wanted}")


def quantity(given: Any, dimension: str, difference: bool = False) -> float:
    """A number in SI units, or text such as '1 atm', in SI units."""
    text = str(given).replace("−", "-")
    match = _WITH_UNIT.fullmatch(text) if len(text) <= bounds.WORD else None
    if not match or not math.isfinite(float(match[1])):
        example = f"1.5 {si_unit(dimension)}".strip()
        raise ValueError(f"'{text:.60}' is not a {dimension}. Write it like '{example}'.")
    factor, offset = scale(match[2], dimension)
    value = float(match[1]) * factor + (0 if difference else offset)
    if not math.isfinite(value):
        raise ValueError(f"'{text:.60}' is too large for a {dimension}. Correct it.")
    return value


def duration(given: Any) -> float:
    """Seconds, from 90, '90s', '30m', '4h', '2d', 'MM:SS', 'HH:MM:SS' or 'D-HH:MM:SS'."""
    text, seconds = str(given).strip().lower(), 0.0
    factors = _SECONDS | {"": 1, "m": 60, "d": 86400}
    if len(text) > bounds.WORD:
        text = text[:20] + "..."
    elif clock := re.fullmatch(r"(?:(?:(\d{1,9})-)?(\d{1,9}):)?(\d{1,9}):(\d\d)", text):
        parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(part) * factor for part, factor in parts)
    elif (match := _WITH_UNIT.fullmatch(text)) and match[2] in factors:
        seconds = float(match[1]) * factors[match[2]]
    if not 0 < seconds < _LONGEST:
        raise ValueError(f"'{text}' is not a positive duration. Write 90s, 30m, 4h or HH:MM:SS.")
    return seconds
