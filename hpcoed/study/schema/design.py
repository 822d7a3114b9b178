"""What an experimenter sets: ranges, listed values, categories and sampling times."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcoed.errors import suggest
from hpcoed.study.schema.fields import NEWER, Count, NotNegative, Number, Section, check_range

Condition = Literal[
    "temperature",
    "pressure",
    "equivalence_ratio",
    "dilution",
    "time",
    "residence_time",
    "pressure_rise",
]
DIMENSION_OF = {
    "temperature": "temperature",
    "pressure": "pressure",
    "time": "time",
    "residence_time": "time",
    "pressure_rise": "rate",
}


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
        check_range(self.low, self.high)
        if any(not self.low <= value <= self.high for value in levels):
            raise ValueError("some values lie outside low and high. Widen the range or drop them.")
        self._check_times()
        return self
