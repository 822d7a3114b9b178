"""The study as a whole."""

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field

from hpcoed.study.kinds import KINDS
from hpcoed.study.schema.design import DesignVariable
from hpcoed.study.schema.fields import Count, Section
from hpcoed.study.schema.models import (
    CommandModel,
    IgnitionModel,
    NoModel,
    Pace,
    PythonModel,
    Rival,
    UmbridgeModel,
)
from hpcoed.study.schema.observables import Observable
from hpcoed.study.schema.parameters import Correlations, Parameter, Rates
from hpcoed.study.steps.base import Step

if TYPE_CHECKING:
    AnyStep = Step
else:
    AnyStep = functools.reduce(operator.or_, (kind.schema for kind in KINDS.values()))


_FEW_RATES = 10


def _with_kind(given: Any) -> Any:
    if isinstance(given, dict) and given.get("kind") == "kinetics":
        return {**given, "kind": "ignition"}
    if isinstance(given, dict) and "mechanism" in given:
        return {"kind": "ignition", **given}
    return given


class StudyFile(Section):
    seed: Annotated[Count, Field(ge=0)] = 1
    title: str | None = None
    extends: str | None = None
    figures: bool = True
    model: Annotated[
        IgnitionModel | PythonModel | CommandModel | UmbridgeModel | NoModel,
        Field(discriminator="kind"),
        BeforeValidator(_with_kind),
    ] = Field(default_factory=lambda: NoModel(kind="none"))
    rates: Rates | None = None
    rivals: Annotated[dict[str, Rival], Field(min_length=2, max_length=20)] | None = None
    parameters: Annotated[dict[str, Parameter], Field(max_length=10_000)] = {}
    design: Annotated[dict[str, DesignVariable], Field(max_length=50)] = {}
    observables: Annotated[dict[str, Observable], Field(min_length=1, max_length=1000)]
    correlations: Correlations = Field(default_factory=Correlations)
    steps: Annotated[list[Annotated[AnyStep, Field(discriminator="kind")]], Field(min_length=1)]

    _label: str = "study"
    _role: str = ""
    _variants: dict[str, "StudyFile"] = {}
    _callables: dict[str, Callable[..., Any]] = {}
    _written: "StudyFile | None" = None
    _samples: dict[str, tuple[str, int]] = {}

    @property
    def written(self) -> "StudyFile":
        """As its user wrote it: before a time course became a variable for each sample."""
        return self._written or self

    def written_name(self, name: str) -> str:
        return self._samples[name][0] if name in self._samples else name

    @property
    def times(self) -> list[str]:
        """The design variables that are the times of one run."""
        return [name for name in self.design if name in self._samples]

    def time_of(self, observable: str) -> str | None:
        """The design variable at which a sample of a series is taken."""
        return self.times[self._samples[observable][1]] if observable in self._samples else None

    @property
    def callables(self) -> dict[str, Callable[..., Any]]:
        """Functions that were given as objects, by the text that stands for them."""
        return self._callables

    @property
    def noise_parameters(self) -> list[str]:
        named = {name for observable in self.observables.values() for name in observable.unknowns}
        return [name for name in self.parameters if name in named]

    @property
    def whole_mechanism(self) -> bool:
        """Has it too many rates for a polynomial or a random walk, and an engine with slopes?"""
        flame = getattr(self.model, "reactor", None) == "flame"
        many = bool(self.rates) or len(self.parameters) > _FEW_RATES or flame
        exact = not any(variable.tolerance for variable in self.design.values())
        return self.model.kind == "ignition" and many and exact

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
