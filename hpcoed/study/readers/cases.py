"""One measurement, with its own conditions, as ChemKED and ReSpecTh give it."""

import functools
import hashlib
import itertools
import math
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, get_args

from hpcoed.errors import suggest
from hpcoed.study.schema.observables import IgnitionType

_TARGETS = {
    "p": "pressure",
    "t": "temperature",
    "pressure": "pressure",
    "temperature": "temperature",
}
_SUM_WITHIN = 2e-3  # rounding in a published table


VALUE = "value"  # among a case's uncertainties, that of the measurement itself
_IN_FORMAT_1 = 9  # fields of Conditions


class Shift(NamedTuple):
    """A profile's clock is set so that the target crosses `level` at `time`, as it was seen to."""

    target: str
    level: float  # 0 for its steepest change
    time: float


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
    reactor: str = ""  # if it is not the study's closed one
    time: float = 0.0  # of sampling, or of residence
    shift: Shift | None = None

    @property
    def is_delay(self) -> bool:
        return self.definition not in ("value", "burning_velocity")

    @functools.cached_property
    def tag(self) -> float:
        """A number that stands for these conditions in a point, whatever their file or row."""
        parts = tuple(getattr(self, part.name) for part in fields(self))
        parts = parts[:_IN_FORMAT_1] if self.is_delay else parts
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
    value: float  # in SI units, or a mole fraction
    uncertainties: dict[str, float] = field(default_factory=dict)  # VALUE, temperature, pressure
    point: int = 0  # its number in the file


def require_positive(values: dict[str, float], *names: str) -> None:
    for name in names:
        if name not in values:
            raise ValueError(f"the {name} is missing. Add it, here or to the common properties.")
        if not 0 < values[name] < math.inf:
            raise ValueError(f"the {name} is not a positive number. Correct it.")


def checked_state(
    values: dict[str, float],
    composition: list[tuple[str, float]],
    by_mass: bool,
    volumes: list[tuple[float, float]],
) -> Conditions:
    """What both formats must satisfy; ValueError otherwise. Nothing is yet measured in it."""
    require_positive(values, "temperature", "pressure")
    total = sum(amount for _, amount in composition)
    if not abs(total - 1) <= _SUM_WITHIN or any(amount < 0 for _, amount in composition):
        kind = "mass" if by_mass else "mole"
        raise ValueError(
            f"the {kind} fractions sum to {total:.6g}. Make them positive, with sum 1."
        )
    if len({name.lower() for name, _ in composition}) < len(composition):
        raise ValueError("a species is listed twice. List each once.")
    volumes = [row for row, _ in itertools.groupby(volumes)]  # tables often repeat a row
    rising = all(a[0] < b[0] for a, b in itertools.pairwise(volumes))
    if len(volumes) == 1 or not rising or any(not 0 < volume < math.inf for _, volume in volumes):
        raise ValueError("a volume history needs rising times and positive volumes. Correct it.")
    if volumes and values.get("pressure-rise"):
        raise ValueError("it has both a pressure rise and a volume history. Keep one.")
    if values.get("pressure-rise", 0) < 0:
        raise ValueError("the pressure rise is negative. Give a volume history for an expansion.")
    return Conditions(
        values["temperature"],
        values["pressure"],
        tuple((name, amount / total) for name, amount in composition),
        "temperature",
        "value",
        by_mass,
        values.get("pressure-rise", 0.0),
        tuple(volumes),
        values.get("compression-time"),
    )


def with_ignition(state: Conditions, target: str, definition: str) -> Conditions:
    target, definition = (part.strip().rstrip(";") for part in (target, definition))
    if definition not in get_args(IgnitionType):
        hint = suggest(definition, get_args(IgnitionType))
        raise ValueError(
            f"'{definition}' is not a definition of ignition that is supported. {hint}"
        )
    return replace(state, target=_TARGETS.get(target.lower(), target), definition=definition)


def uncertainties_of(stated: dict[str, float], measured: str) -> dict[str, float]:
    return {VALUE if name == measured else name: size for name, size in stated.items()}


DIMENSIONS = {
    "temperature": "temperature",
    "pressure": "pressure",
    "ignition-delay": "time",
    "pressure-rise": "rate",
    "compression-time": "time",
}
