"""What is measured, and its errors."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcoed.study.schema.fields import (
    NEWER,
    Count,
    NotNegative,
    Number,
    Positive,
    Section,
    check_range,
)

IgnitionType = Literal["d/dt max", "max", "1/2 max", "min", "d/dt max extrapolated"]
Feature = Literal[
    "peak_time", "peak_value", "ignition_delay", "value", "burning_velocity", "measured"
]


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
            check_range(self.low, self.high)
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
