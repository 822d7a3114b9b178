"""What both engines are asked to solve."""

from dataclasses import dataclass, replace

from hpcoed.numerics import Array

BULK_SIGNALS = ("heat_release", "temperature", "pressure")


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
    constant_pressure: bool
    wanted: tuple[tuple[str, int], ...]  # a signal and a feature, for each observable
    end_time: float

    def part(self, rows: Array) -> "Reactors":
        arrays = ("temperature", "pressure", "mole_fractions", "parameters")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    @property
    def signals(self) -> list[str]:
        """Each signal once, the heat release first: it tells whether the mixture ignited."""
        return list(dict.fromkeys(["heat_release", *(signal for signal, _ in self.wanted)]))
