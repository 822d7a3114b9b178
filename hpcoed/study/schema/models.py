"""The keys of `[model]`, for each kind of model, and of its rivals."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from hpcoed.study import units
from hpcoed.study.schema.fields import NEWER, Count, NotNegative, Number, Positive, Section

Pace = Literal["surrogate", "quick", "solver", "slow"]

Reactor = Literal["constant-pressure", "constant-volume", "isothermal", "stirred", "flame"]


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


class Rival(Section):
    weight: Positive = 1.0
    model: dict[str, Any] = {}
    parameters: dict[str, Any] | None = None
