"""What is uncertain: parameters, rates, their priors and correlations."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcoed.study.schema.fields import (
    Number,
    Positive,
    Section,
    check_range,
)

_FARTHEST_RANGE = 10  # standard deviations from a normal prior's mean


class UniformPrior(Section):
    kind: Literal["uniform", "loguniform"]
    low: Number
    high: Number

    @model_validator(mode="after")
    def _sound(self) -> Self:
        check_range(self.low, self.high)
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
            check_range(self.low, self.high)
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
        check_range(self.low, self.high)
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
        check_range(self.low, self.high)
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


def _as_tuple(given: Any) -> Any:
    return tuple(given) if isinstance(given, list) else given


Pair = Annotated[tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]], BeforeValidator(_as_tuple)]


class Correlations(Section):
    parameters: list[Pair] = []
    observables: list[Pair] = []
