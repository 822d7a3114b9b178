"""The keys of a `scan` step."""

import math
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcoed.study.schema.fields import Count
from hpcoed.study.steps.base import Design, ExperimentCount, NamedDesign
from hpcoed.study.steps.checker import Checker
from hpcoed.study.steps.gain import Estimator, GainStep, default_estimator

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_MOST_DESIGNS = 100_000


class Scan(GainStep):
    kind: Literal["scan"]
    designs: Annotated[dict[str, Design], Field(min_length=1)] | None = None
    grid: dict[str, Annotated[Count, Field(ge=1, le=10**5)]] | None = None
    experiments: ExperimentCount = 1
    estimator: Estimator = Field(default_factory=default_estimator)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.designs is None) == (self.grid is None):
            raise ValueError("a scan needs either designs or grid. Give exactly one.")
        if self.designs and (self.experiments > 1 or self.constraints):
            raise ValueError("experiments and constraints go with grid, not designs. Drop them.")
        return self

    def named_designs(self) -> list[NamedDesign]:
        own = (self.designs or {}).items()
        listed = [NamedDesign(f"designs.{name}", design, self.using) for name, design in own]
        return super().named_designs() + listed

    def check(self, checker: Checker) -> None:
        super().check(checker)
        self.check_estimator(checker, "estimator", self.estimator, self.using)
        if self.grid is None:
            return
        checker.varies_conditions()
        variables = checker.study.design
        self.grid |= {name: len(v.levels) for name, v in variables.items() if v.levels}
        checker.complete("grid", self.grid, variables, "design variable")
        settings = math.prod(
            math.comb(size, variables[name].samples or 1) for name, size in self.grid.items()
        )
        if math.comb(settings + self.experiments - 1, self.experiments) > _MOST_DESIGNS:
            cause = f"this gives over {_MOST_DESIGNS:,} designs. Coarsen it, or optimize."
            raise checker.refuse("grid", cause)

    def _shrink(self, study: "StudyFile") -> None:
        if self.solves_to_score(self.using):
            self.estimator.shrink(self.thrift)
