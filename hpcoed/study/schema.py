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

Reactor = Literal["constant-pressure", "constant-volume", "isothermal", "stirred", "flame"]
Condition = Literal[
    "temperature",
    "pressure",
    "equivalence_ratio",
    "dilution",
    "time",
    "residence_time",
    "pressure_rise",
]
Feature = Literal[
    "peak_time", "peak_value", "ignition_delay", "value", "burning_velocity", "measured"
]
DIMENSION_OF = {
    "temperature": "temperature",
    "pressure": "pressure",
    "time": "time",
    "residence_time": "time",
    "pressure_rise": "rate",
}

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

Rate = Annotated[str | NotNegative, _readable(lambda given: units.quantity(given, "rate") + 1e-300)]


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
    transport: Annotated[str | None, NEWER] = None
    reactor: Reactor | None = None
    mixture: Annotated[str | None, NEWER] = None
    fuel: str | None = None
    oxidizer: str | None = None
    diluent: str | None = None
    temperature: Temperature | None = None
    pressure: Pressure | None = None
    equivalence_ratio: Positive | None = None
    dilution: Annotated[Number, Field(ge=0, lt=1)] | None = None
    time: Annotated[Duration | None, NEWER] = None
    residence_time: Annotated[Duration | None, NEWER] = None
    pressure_rise: Annotated[Rate | None, NEWER] = None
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
    templates: Annotated[list[str], NEWER] = []


class NoModel(AnyModel):
    """The study has only tables of simulations."""

    kind: Literal["none"]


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


class BetaPrior(Section):
    kind: Literal["beta"]
    a: Annotated[Positive, Field(le=1e6)]
    b: Annotated[Positive, Field(le=1e6)]
    low: Number = 0.0
    high: Number = 1.0

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _check_range(self.low, self.high)
        return self


class GammaPrior(Section):
    kind: Literal["gamma"]
    shape: Annotated[Positive, Field(le=1e8)]
    scale: Positive


class TriangularPrior(Section):
    kind: Literal["triangular"]
    low: Number
    mode: Number
    high: Number

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _check_range(self.low, self.high)
        if not self.low <= self.mode <= self.high:
            raise ValueError("the mode lies outside low and high. Put it between them.")
        return self


Prior = UniformPrior | NormalPrior | LognormalPrior | BetaPrior | GammaPrior | TriangularPrior


class Rates(Section):
    factor: Annotated[Number, Field(ge=1, le=1e6)] | None = None
    sigmas: Positive = 2.0
    table: str | None = None

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.factor is None and self.table is None:
            raise ValueError("it says nothing of any rate. Give a factor, a table or both.")
        return self


class Parameter(Section):
    prior: Annotated[Prior, Field(discriminator="kind")]
    nuisance: bool = False
    unit: str | None = None
    reaction: str | int | None = None
    quantity: Literal["ln_A", "b", "Ea"] | None = None
    limit: Literal["high", "low"] | None = None

    @property
    def dimension(self) -> str:
        return "activation energy" if self.quantity == "Ea" else "number"


Values = Annotated[list[Number] | list[str], Field(min_length=2, max_length=1000)]
MOST_SAMPLES = 1000  # of one run


class DesignVariable(Section):
    low: Number | None = None
    high: Number | None = None
    values: Values | None = None
    tolerance: NotNegative = 0.0
    recorded: bool = False
    unit: str | None = None
    quantity: Condition | None = None
    count: Annotated[Annotated[Count, Field(ge=1, le=MOST_SAMPLES)] | None, NEWER] = None
    spacing: Annotated[NotNegative, NEWER] = 0.0
    at: Annotated[
        Annotated[list[Number], Field(min_length=1, max_length=MOST_SAMPLES)] | None, NEWER
    ] = None

    @property
    def dimension(self) -> str:
        return DIMENSION_OF.get(str(self.quantity), "number")

    @property
    def categories(self) -> list[str]:
        """Inside hpcoed each is its place in this list."""
        return [value for value in self.values or () if isinstance(value, str)]

    @property
    def levels(self) -> list[Any]:
        """The only settings allowed, if it has any such."""
        return [*range(len(self.categories))] or self.values or self.at or []

    @property
    def samples(self) -> int:
        """How many times of one run it stands for; 0 if it is a plain variable."""
        return self.count or len(self.at or ())

    @property
    def range(self) -> tuple[float, float]:
        if self.categories:
            return 0, len(self.categories) - 1
        assert self.low is not None and self.high is not None
        return self.low, self.high

    def objection(self, setting: Any) -> str | None:
        """Why an experiment cannot have this setting."""
        if self.categories:
            known = setting in self.categories
            return (
                None
                if known
                else f"{setting!r} is not listed. {suggest(str(setting), self.categories)}"
            )
        if self.samples and not (isinstance(setting, list) and len(setting) == self.samples):
            return f"a run has {self.samples} times. Give a list of so many."
        if not self.samples and isinstance(setting, list | str):
            return f"{setting!r} is of the wrong type. Give a number, without quotes."
        return None

    def _check_times(self) -> None:
        if self.spacing and not self.count:
            raise ValueError("spacing is between the times of one run. Give their count.")
        if self.samples and (self.tolerance or self.categories or (self.at and self.values)):
            raise ValueError("a run's times have no tolerance, names or second list. Remove it.")
        if self.at and (self.count or self.at != sorted(set(self.at))):
            raise ValueError("at lists fixed times in place of count. List each once, in order.")
        room = (self.range[1] - self.range[0]) * (1 + 1e-12) if self.count else 0
        if self.count and (self.count - 1) * self.spacing > room:
            raise ValueError(f"{self.count} times so far apart do not fit. Lower count or spacing.")

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.categories:
            if len(set(self.categories)) < len(self.categories):
                raise ValueError("a name is listed twice. List each once.")
            if (
                self.quantity
                or self.tolerance
                or self.samples
                or (self.low, self.high) != (None,) * 2
            ):
                raise ValueError("names have no range, tolerance, count or quantity. Remove it.")
            return self
        if levels := self.levels:
            margin = 1e-6 * (abs(levels[0]) or 1) if self.at and len(levels) == 1 else 0
            self.low = min(levels) - margin if self.low is None else self.low
            self.high = max(levels) + margin if self.high is None else self.high
        if self.low is None or self.high is None:
            raise ValueError("its range is missing. Give low and high, or a list of values.")
        _check_range(self.low, self.high)
        if any(not self.low <= value <= self.high for value in levels):
            raise ValueError("some values lie outside low and high. Widen the range or drop them.")
        self._check_times()
        return self


Size = NotNegative | str  # a number, or the parameter that it is


class NoiseModel(Section):
    relative: Size = 0.0
    absolute: Size = 0.0
    log: Size = 0.0
    combine: Annotated[Literal["sd", "variance"], NEWER] = "sd"
    dof: Annotated[Positive | str | None, NEWER] = None
    shared: Annotated[Size, NEWER] = 0.0
    counts: Annotated[Literal["poisson", "binomial"] | None, NEWER] = None
    trials: Annotated[Annotated[Count, Field(ge=1, le=10**9)] | None, NEWER] = None

    @property
    def sizes(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("relative", "absolute", "log", "dof", "shared")}

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.counts == "binomial") != bool(self.trials):
            raise ValueError('trials and counts = "binomial" need each other. Give both.')
        if self.counts:
            if any(self.sizes.values()):
                raise ValueError("counts have a noise of their own. Remove the other keys.")
        elif bool(self.log) == bool(self.relative or self.absolute):
            raise ValueError("give a positive relative or absolute noise (or both), or log alone.")
        return self


class Readable(Section):
    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.low is not None and self.high is not None:
            _check_range(self.low, self.high)
        return self


class Discrepancy(Section):
    sd: Positive | str
    length: dict[str, Positive] = {}


class Reading(Section):
    """Where a program leaves an observable."""

    file: str | None = None
    after: Annotated[str, Field(min_length=1)] | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.after is None) == (self.column is None):
            raise ValueError("it needs either after or column. Give exactly one.")
        return self


class Observable(Section):
    noise: NoiseModel | None = None
    unit: str | None = None
    fit: Literal["log", "linear"] | None = None
    cost: NotNegative = 0.0
    signal: str | None = None
    feature: Feature | None = None
    definition: IgnitionType | None = None
    readable: Annotated[Readable | None, NEWER] = None
    discrepancy: Annotated[Discrepancy | None, NEWER] = None
    series: Annotated[bool | None, NEWER] = None
    read: Annotated[Reading | None, NEWER] = None

    @property
    def dimension(self) -> str:
        if self.feature not in ("peak_value", "value"):
            return {"burning_velocity": "speed", "measured": "number"}.get(
                str(self.feature), "time"
            )
        signal = str(self.signal).lower().replace("_", " ")
        return signal if signal in ("heat release", "temperature", "pressure") else "number"

    @property
    def unknowns(self) -> list[str]:
        """The parameters that are sizes of its errors."""
        sizes = [
            *(self.noise.sizes.values() if self.noise else ()),
            self.discrepancy and self.discrepancy.sd,
        ]
        return [size for size in sizes if isinstance(size, str)]


class Rival(Section):
    weight: Positive = 1.0
    model: dict[str, Any] = {}
    parameters: dict[str, Any] | None = None


def _as_tuple(given: Any) -> Any:
    return tuple(given) if isinstance(given, list) else given


Pair = Annotated[tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]], BeforeValidator(_as_tuple)]


class Correlations(Section):
    parameters: list[Pair] = []
    observables: list[Pair] = []
