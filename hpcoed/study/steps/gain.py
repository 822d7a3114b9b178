"""The keys that `scan` and `optimize` share: the estimator, and what the gain is about."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpcoed.study.schema.fields import NEWER, Count, Positive, Section
from hpcoed.study.schema.observables import NoiseModel
from hpcoed.study.steps.base import Design, NamedDesign, Names, Step
from hpcoed.study.steps.checker import Checker

_FEWEST_EVALUATIONS = 100
_TOLERANCE_FOR_MECHANISMS = 0.09  # nats
_EVALUATIONS = {"surrogate": 10**8, "quick": 10**8, "solver": 10**6, "slow": 10**5}


class NestedEstimator(Section):
    method: Literal["nested"]
    n_out: Annotated[Count, Field(ge=1, le=10**8)] = 10_000
    n_in: Annotated[Count, Field(ge=2, le=10**7)] = 10_000
    reuse: bool = False

    def shrink(self, share: float) -> None:
        self.n_out, self.n_in = (max(int(n * share), 2) for n in (self.n_out, self.n_in))


class AutoEstimator(Section):
    method: Literal["auto"]
    tolerance: Positive = 0.01
    max_evaluations: Annotated[Count, Field(ge=_FEWEST_EVALUATIONS, le=10**12)] | None = None

    def shrink(self, share: float) -> None:
        self.max_evaluations = max(int((self.max_evaluations or 0) * share), _FEWEST_EVALUATIONS)


def default_estimator() -> AutoEstimator:
    return AutoEstimator(method="auto")


def _with_method(given: Any) -> Any:
    if not isinstance(given, dict) or "method" in given:
        return given
    nested = given.keys() & {"n_out", "n_in", "reuse"}
    return {"method": "nested" if nested else "auto", **given}


Estimator = Annotated[
    NestedEstimator | AutoEstimator, Field(discriminator="method"), BeforeValidator(_with_method)
]


class Prediction(Section):
    at: Design
    observables: Names
    using: str = "model"
    noise: NoiseModel | None = None


class GainStep(Step):
    predict: Prediction | None = None
    constraints: list[str] = []
    verify: Annotated[bool, NEWER] = True
    goal: Annotated[Literal["parameters", "model", "both"], NEWER] = "parameters"

    def named_designs(self) -> list[NamedDesign]:
        if not self.predict:
            return []
        return [NamedDesign("predict.at", self.predict.at, self.predict.using)]

    def solves_to_score(self, using: str) -> bool:
        """Does an estimate on this source call the full model?"""
        return using == "model" or bool(self.predict and self.predict.using == "model")

    def check(self, checker: Checker) -> None:
        study = checker.study
        checker.uncertain()
        if any(variable.tolerance for variable in study.design.values()):
            checker.varies_conditions()
        if not study.design:
            raise checker.refuse("", "there is nothing to design. Add a [design.NAME] table.")
        wanted_more = self.predict or study.rivals
        if all(parameter.nuisance for parameter in study.parameters.values()) and not wanted_more:
            raise checker.refuse("", "every parameter is a nuisance. Unmark one, or add predict.")
        checker.noise(self.observables)
        checker.limits(self.constraints, getattr(self, "cost", None))
        if self.goal != "parameters" and (not study.rivals or self.predict):
            raise checker.refuse(
                "goal", "it needs [rivals], and no predict. Add them, or remove it."
            )
        if wanted := self.predict:
            wanted.observables = checker.source("predict.using", wanted.using, wanted.observables)
            if wanted.noise and any(isinstance(size, str) for size in wanted.noise.sizes.values()):
                raise checker.refuse(
                    "predict.noise", "it says how closely to predict. Give numbers."
                )
            if not wanted.noise:
                checker.noise(wanted.observables)

    def check_estimator(
        self, checker: Checker, field: str, estimator: Estimator | None, using: str
    ) -> None:
        study = checker.study
        if isinstance(estimator, AutoEstimator):
            if (
                using == "model"
                and study.whole_mechanism
                and "tolerance" not in estimator.model_fields_set
            ):
                estimator.tolerance = _TOLERANCE_FOR_MECHANISMS
            estimator.max_evaluations = estimator.max_evaluations or _EVALUATIONS[study.pace(using)]
            return
        nuisance = any(parameter.nuisance for parameter in study.parameters.values())
        inexact = any(variable.tolerance for variable in study.design.values())
        if estimator and self.prior and (nuisance or inexact):
            cause = "nested cannot sample nuisance parameters or tolerances under a posterior."
            raise checker.refuse(field, f'{cause} Use method = "auto".')
