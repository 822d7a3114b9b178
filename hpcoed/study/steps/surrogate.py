"""The keys of a `surrogate` step."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcoed.study.schema.fields import NEWER, Count, NotNegative
from hpcoed.study.steps.base import (
    Design,
    Files,
    NamedDesign,
    Names,
    Step,
    as_list,
    designs_among,
    files_among,
)
from hpcoed.study.steps.checker import Checker

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_DEFAULT_ORDER = 6
_EVALUATIONS, _FEWER_EVALUATIONS = 10_000, 1000
_FEWEST_VALIDATING, _MOST_VALIDATING = 20, 1000
_LEAST_VALIDATION = 4  # under max_solves
_MOST_TERMS = 10**6


class Surrogate(Step):
    kind: Literal["surrogate"]
    method: Literal["pseudospectral", "quadrature"] = "pseudospectral"
    order: Annotated[Count, Field(ge=1, le=30)] | None = None
    indicator: Literal["max", "2-norm"] | None = None
    max_evaluations: Annotated[Count, Field(ge=1, le=10**7)] | None = None
    tolerance: NotNegative = 1e-5
    validation: Annotated[Count, Field(ge=8, le=10**6)] | None = None
    at: Design | Names | None = None
    model: Annotated[dict[str, Any] | None, NEWER] = None
    simulations: Annotated[Files | None, NEWER] = None

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.method == "quadrature":
            self.order, self.indicator = self.order or _DEFAULT_ORDER, self.indicator or "max"
        elif self.order or self.indicator:
            raise ValueError('order and indicator need method = "quadrature". Set it or drop them.')
        return self

    def data_files(self) -> list[str]:
        return as_list(self.simulations) or files_among(self.at)

    def named_designs(self) -> list[NamedDesign]:
        return designs_among(self.at, self.using)

    def check(self, checker: Checker) -> None:
        study = checker.study
        checker.uncertain()
        if self.model and self.using != "model":
            raise checker.refuse("model", "the step fits another surrogate. Remove this, or using.")
        if self.simulations and (
            self.at or self.model or self.order or self.using != "model" or study.rivals
        ):
            cause = "a table is fitted as it is. Remove at, model, method, using and [rivals]."
            raise checker.refuse("simulations", cause)
        if self.model and study.rivals:
            raise checker.refuse(
                "model", "each rival's surrogate is of its own model. Remove this."
            )
        if checker.misses_unknown or not self.at:
            checker.varies_conditions()
        if not self.max_evaluations:
            fewer = self.at or study.pace(self.using) == "slow"
            self.max_evaluations = _FEWER_EVALUATIONS if fewer else _EVALUATIONS
        if not self.validation:
            tenth = self.max_evaluations // 10
            self.validation = min(max(tenth, _FEWEST_VALIDATING), _MOST_VALIDATING)
        inputs = len(study.parameters) + (0 if self.at else len(study.design))
        if self.order and math.comb(inputs + self.order, inputs) > _MOST_TERMS:
            raise checker.refuse("order", "this gives over a million terms. Lower it.")

    def _shrink(self, study: "StudyFile") -> None:
        if self.using == "model" and not self.model:
            self.max_evaluations = max(int((self.max_evaluations or 0) * self.thrift), 1)
            self.validation = max(int((self.validation or 0) * self.thrift), _LEAST_VALIDATION)
