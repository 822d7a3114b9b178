"""One ignition-delay measurement, with its own conditions, as ChemKED and ReSpecTh give it."""

import functools
import hashlib
import itertools
import math
from dataclasses import dataclass, field, fields
from typing import get_args

from hpcoed.errors import suggest
from hpcoed.study.schema import IgnitionType

_TARGETS = {
    "p": "pressure",
    "t": "temperature",
    "pressure": "pressure",
    "temperature": "temperature",
}
_SUM_WITHIN = 2e-3  # rounding in a published table


@dataclass(frozen=True)
class Conditions:
    """All that a simulation needs, in SI units."""

    temperature: float
    pressure: float
    composition: tuple[tuple[str, float], ...]
    target: str
    definition: str
    by_mass: bool = False
    pressure_rise: float = 0.0
    volumes: tuple[tuple[float, float], ...] = ()  # time and volume
    compression_time: float | None = None

    @functools.cached_property
    def tag(self) -> float:
        """A number that stands for these conditions in a point, whatever their file or row."""
        parts = tuple(getattr(self, part.name) for part in fields(self))
        return float(1 + int(hashlib.sha256(repr(parts).encode()).hexdigest()[:12], 16))

    @functools.cached_property
    def compression_end(self) -> float:
        """A delay counts from here: the time that the file gives, or that of the least volume."""
        if not self.volumes:
            return 0.0
        least = min(self.volumes, key=lambda pair: pair[1])[0] - self.volumes[0][0]
        return self.compression_time or least

    @property
    def history_after_compression(self) -> float:
        length = self.volumes[-1][0] - self.volumes[0][0] if self.volumes else math.inf
        return length - self.compression_end

    @property
    def driven(self) -> bool:
        return bool(self.pressure_rise or self.volumes)


@dataclass(frozen=True)
class Case:
    where: str
    conditions: Conditions
    delay: float
    uncertainties: dict[str, float] = field(default_factory=dict)  # delay, temperature, pressure


def checked_case(
    where: str,
    values: dict[str, float],
    uncertainties: dict[str, float],
    composition: list[tuple[str, float]],
    by_mass: bool,
    ignition: tuple[str, str],
    volumes: list[tuple[float, float]],
) -> Case:
    """What both formats must satisfy; ValueError otherwise."""
    for name in ("temperature", "pressure", "ignition-delay"):
        if name not in values:
            raise ValueError(f"the {name} is missing. Add it, here or to the common properties.")
        if not 0 < values[name] < math.inf:
            raise ValueError(f"the {name} is not a positive number. Correct it.")
    total = sum(amount for _, amount in composition)
    if not abs(total - 1) <= _SUM_WITHIN or any(amount < 0 for _, amount in composition):
        kind = "mass" if by_mass else "mole"
        raise ValueError(
            f"the {kind} fractions sum to {total:.6g}. Make them positive, with sum 1."
        )
    if len({name.lower() for name, _ in composition}) < len(composition):
        raise ValueError("a species is listed twice. List each once.")
    target, definition = (part.strip().rstrip(";") for part in ignition)
    if definition not in get_args(IgnitionType):
        hint = suggest(definition, get_args(IgnitionType))
        raise ValueError(
            f"'{definition}' is not a definition of ignition that is supported. {hint}"
        )
    volumes = [row for row, _ in itertools.groupby(volumes)]  # tables often repeat a row
    rising = all(a[0] < b[0] for a, b in itertools.pairwise(volumes))
    if len(volumes) == 1 or not rising or any(not 0 < volume < math.inf for _, volume in volumes):
        raise ValueError("a volume history needs rising times and positive volumes. Correct it.")
    if volumes and values.get("pressure-rise"):
        raise ValueError("it has both a pressure rise and a volume history. Keep one.")
    if values.get("pressure-rise", 0) < 0:
        raise ValueError("the pressure rise is negative. Give a volume history for an expansion.")
    conditions = Conditions(
        values["temperature"],
        values["pressure"],
        tuple((name, amount / total) for name, amount in composition),
        _TARGETS.get(target.lower(), target),
        definition,
        by_mass,
        values.get("pressure-rise", 0.0),
        tuple(volumes),
        values.get("compression-time"),
    )
    return Case(where, conditions, values["ignition-delay"], uncertainties)


DIMENSIONS = {
    "temperature": "temperature",
    "pressure": "pressure",
    "ignition-delay": "time",
    "pressure-rise": "rate",
    "compression-time": "time",
}
