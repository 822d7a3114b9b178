"""The tables of a study that describe the science. `steps/` has the steps."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpcoed.errors import suggest
from hpcoed.study import units

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Pace = Literal["surrogate", "quick", "solver", "slow"]
IgnitionType = Literal["d/dt max", "max", "1/2 max", "min", "d/dt max extrapolated"]

NEWER = "newer than format 1"  # a mark on a key
_FARTHEST_RANGE = 10  # standard deviations from a normal prior's mean


def whole(value: Any) -> Any:
    """TOML reads 1e4 as a float, and people mean a count by it."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(whole)]


def _readable(read: Callable[[Any], float]) -> AfterValidator:
    def check(given: Any) -> Any:
        if read(given) <= 0:
            raise ValueError(f"'{given}' is not above zero. Give a positive value.")
        return given

    return AfterValidator(check)


Duration = Annotated[str | float, _readable(units.duration)]
Pressure = Annotated[str | float, _readable(lambda given: units.quantity(given, "pressure"))]
Temperature = Annotated[str | float, _readable(lambda given: units.quantity(given, "temperature"))]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)

    def digested(self, **chosen: Any) -> dict[str, Any]:
        """Its keys for a digest. Those that format 1 lacked are left out at their defaults."""
        document = self.model_dump(**chosen)
        for key in list(document):
            value, field = getattr(self, key), type(self).model_fields[key]
            if NEWER in field.metadata and value == field.default:
                del document[key]
            elif isinstance(value, Section):
                document[key] = value.digested()
        return document

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return given


def _check_range(low: float, high: float) -> None:
    if not low < high:
        raise ValueError(f"the range from {low:g} to {high:g} is empty. Make low less than high.")


class AnyModel(Section):
    on_failure: Literal["stop", "skip"] = "stop"
    retries: Annotated[Count, Field(ge=0, le=100)] = 1
    keep_solves: bool | None = None
    files: list[str] = []
    max_solves: Annotated[Annotated[Count, Field(ge=1)] | None, NEWER] = None

    @property
    def pace(self) -> Pace:
        return "slow"


class IgnitionModel(AnyModel):
    kind: Literal["ignition"]
    mechanism: str
    thermo: str | None = None
    phase: str | None = None
    reactor: Literal["constant-pressure", "constant-volume"] | None = None
    fuel: str | None = None
    oxidizer: str | None = None
    diluent: str | None = None
    temperature: Temperature | None = None
    pressure: Pressure | None = None
    equivalence_ratio: Positive | None = None
    dilution: Annotated[Number, Field(ge=0, lt=1)] | None = None
    max_time: Duration = "100 s"
    engine: Literal["auto", "compiled", "cantera"] = "auto"

    @property
    def pace(self) -> Pace:
        return "solver"


class PythonModel(AnyModel):
    kind: Literal["python"]
    function: str
    vectorized: bool = True
    timeout: Duration | None = None

    @property
    def pace(self) -> Pace:
        return "quick" if self.vectorized else "solver"


class CommandModel(AnyModel):
    kind: Literal["command"]
    command: Annotated[list[str], Field(min_length=1)]
    timeout: Duration | None = None


class UmbridgeModel(AnyModel):
    kind: Literal["umbridge"]
    url: str
    name: str = "forward"
    config: dict[str, Any] = {}
    timeout: Duration = "1h"


class UniformPrior(Section):
    kind: Literal["uniform", "loguniform"]
    low: Number
    high: Number

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _check_range(self.low, self.high)
        if self.kind == "loguniform" and self.low <= 0:
            raise ValueError("a loguniform prior has no values at or below 0. Make low positive.")
        return self


class NormalPrior(Section):
    kind: Literal["normal"]
    mean: Number
    sd: Positive
    low: Number | None = None
    high: Number | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """In standard deviations from the mean."""
        low = -math.inf if self.low is None else (self.low - self.mean) / self.sd
        return low, math.inf if self.high is None else (self.high - self.mean) / self.sd

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.low is not None and self.high is not None:
            _check_range(self.low, self.high)
        if self.limits[0] > _FARTHEST_RANGE or self.limits[1] < -_FARTHEST_RANGE:
            cause = f"the range lies over {_FARTHEST_RANGE} sd from the mean"
            raise ValueError(f"{cause}. Check the units of each.")
        return self


class LognormalPrior(Section):
    kind: Literal["lognormal"]
    mu: Annotated[Number, Field(ge=-300, le=300)]
    sigma: Annotated[Positive, Field(le=30)]


class Parameter(Section):
    prior: Annotated[UniformPrior | NormalPrior | LognormalPrior, Field(discriminator="kind")]
    nuisance: bool = False
    unit: str | None = None
    reaction: str | int | None = None
    quantity: Literal["ln_A", "b", "Ea"] | None = None
    limit: Literal["high", "low"] | None = None

    @property
    def dimension(self) -> str:
        return "activation energy" if self.quantity == "Ea" else "number"


class DesignVariable(Section):
    low: Number | None = None
    high: Number | None = None
    values: Annotated[list[Number], Field(min_length=2, max_length=1000)] | None = None
    tolerance: NotNegative = 0.0
    recorded: bool = False
    unit: str | None = None
    quantity: Literal["temperature", "pressure", "equivalence_ratio", "dilution"] | None = None

    @property
    def dimension(self) -> str:
        return self.quantity if self.quantity in ("temperature", "pressure") else "number"

    @property
    def range(self) -> tuple[float, float]:
        assert self.low is not None and self.high is not None
        return self.low, self.high

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.values:
            self.low = min(self.values) if self.low is None else self.low
            self.high = max(self.values) if self.high is None else self.high
        if self.low is None or self.high is None:
            raise ValueError("its range is missing. Give low and high, or a list of values.")
        _check_range(self.low, self.high)
        if any(not self.low <= value <= self.high for value in self.values or ()):
            raise ValueError("some values lie outside low and high. Widen the range or drop them.")
        return self


class NoiseModel(Section):
    relative: NotNegative = 0.0
    absolute: NotNegative = 0.0
    log: NotNegative = 0.0

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if bool(self.log) == bool(self.relative or self.absolute):
            raise ValueError("give a positive relative or absolute noise (or both), or log alone.")
        return self


class Observable(Section):
    noise: NoiseModel | None = None
    unit: str | None = None
    fit: Literal["log", "linear"] | None = None
    cost: NotNegative = 0.0
    signal: str | None = None
    feature: Literal["peak_time", "peak_value", "ignition_delay"] | None = None
    definition: IgnitionType | None = None

    @property
    def dimension(self) -> str:
        if self.feature != "peak_value":
            return "time"
        signal = str(self.signal).lower().replace("_", " ")
        return signal if signal in ("heat release", "temperature", "pressure") else "number"


def _as_tuple(given: Any) -> Any:
    return tuple(given) if isinstance(given, list) else given


Pair = Annotated[tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]], BeforeValidator(_as_tuple)]


class Correlations(Section):
    parameters: list[Pair] = []
    observables: list[Pair] = []
