"""The study as a whole."""

import functools
import operator
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field

from hpcoed.study.kinds import KINDS
from hpcoed.study.schema import (
    CommandModel,
    Correlations,
    Count,
    DesignVariable,
    IgnitionModel,
    Observable,
    Pace,
    Parameter,
    PythonModel,
    Section,
    UmbridgeModel,
)
from hpcoed.study.steps.base import Step

if TYPE_CHECKING:
    AnyStep = Step
else:
    AnyStep = functools.reduce(operator.or_, (kind.schema for kind in KINDS.values()))


def _with_kind(given: Any) -> Any:
    if isinstance(given, dict) and "mechanism" in given:
        return {"kind": "ignition", **given}
    return given


class StudyFile(Section):
    seed: Annotated[Count, Field(ge=0)] = 1
    title: str | None = None
    extends: str | None = None
    figures: bool = True
    model: Annotated[
        IgnitionModel | PythonModel | CommandModel | UmbridgeModel,
        Field(discriminator="kind"),
        BeforeValidator(_with_kind),
    ]
    parameters: Annotated[dict[str, Parameter], Field(max_length=200)] = {}
    design: Annotated[dict[str, DesignVariable], Field(max_length=50)] = {}
    observables: Annotated[dict[str, Observable], Field(min_length=1, max_length=1000)]
    correlations: Correlations = Field(default_factory=Correlations)
    steps: Annotated[list[Annotated[AnyStep, Field(discriminator="kind")]], Field(min_length=1)]

    _label: str = "study"
    _role: str = ""
    _variants: dict[str, "StudyFile"] = {}

    @property
    def role(self) -> str:
        """Empty; or for a variant, the key that gives it another model."""
        return self._role

    @property
    def variants(self) -> dict[str, "StudyFile"]:
        """The same study with each of its other models, by role."""
        return self._variants

    @property
    def label(self) -> str:
        """What messages call this study: its file."""
        return self._label

    def step(self, name: str) -> Any:
        return next(step for step in self.steps if step.name == name)

    def pace(self, using: str = "model") -> Pace:
        """How dear one evaluation is. Defaults follow this, and never a timing."""
        return self.model.pace if using == "model" else "surrogate"

    def units(self) -> dict[str, str]:
        """The unit of every parameter, design variable and observable; empty if it has none."""
        named: dict[str, Any] = {**self.parameters, **self.design, **self.observables}
        return {name: variable.unit or "" for name, variable in named.items()}
