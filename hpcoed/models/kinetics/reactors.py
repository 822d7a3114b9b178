"""What both engines are asked to solve."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array

BULK_SIGNALS = ("heat_release", "temperature", "pressure")
CONSTANT_PRESSURE, CONSTANT_VOLUME, ISOTHERMAL, STIRRED, FLAME = range(5)
VESSELS = {
    "constant-pressure": CONSTANT_PRESSURE,
    "constant-volume": CONSTANT_VOLUME,
    "isothermal": ISOTHERMAL,
    "stirred": STIRRED,
    "flame": FLAME,
}
STEADY = 200  # residence times for which a stirred reactor runs


class Wall(NamedTuple):
    """A volume that is linear between these times, and then held."""

    times: Array  # from 0
    volumes: Array  # from 1
    compressed: float = 0.0  # features count from this time

    @property
    def speeds(self) -> Array:
        return np.append(np.diff(self.volumes) / np.diff(self.times), 0.0)


@dataclass(frozen=True)
class RateChange:
    """What one parameter does to the mechanism."""

    quantity: str  # ln_A, b or Ea
    reactions: tuple[int, ...]  # Cantera's indices
    low_pressure: bool = False  # which limit of a fall-off reaction has the b or Ea


@dataclass(frozen=True)
class Reactors:
    """Initial conditions and rate parameters, in SI units, one row for each reactor."""

    temperature: Array
    pressure: Array
    mole_fractions: Array  # in the mechanism's order
    parameters: Array
    time: Array  # when each is read or given up; for a stirred reactor, its residence time
    vessel: int
    wanted: tuple[tuple[str, int], ...]  # a signal and a feature, for each observable
    timed: bool = False  # does it run until `time`, and not until it has burnt out?
    walls: Array | None = None  # a Wall for each
    level: float = 0.0  # that a signal crosses

    def part(self, rows: Array | slice) -> "Reactors":
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        arrays = {name: part[rows] for name, part in parts.items() if isinstance(part, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    @property
    def end_time(self) -> Array:
        if self.walls is not None and self.timed:
            return self.time + [wall.compressed for wall in self.walls]
        return self.time * (STEADY if self.vessel == STIRRED else 1)

    @property
    def signals(self) -> list[str]:
        """Each signal once, the heat release first: it tells whether the mixture ignited."""
        return list(dict.fromkeys(["heat_release", *(signal for signal, _ in self.wanted)]))
