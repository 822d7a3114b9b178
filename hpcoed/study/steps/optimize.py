"""The keys of an `optimize` step."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from hpcoed.study.schema.fields import Count, NotNegative, Positive
from hpcoed.study.steps.base import ExperimentCount
from hpcoed.study.steps.checker import Checker
from hpcoed.study.steps.gain import Estimator, GainStep, NestedEstimator, default_estimator

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_PAPERS_BUDGET = 10_000  # outer samples for each member


class Optimize(GainStep):
    kind: Literal["optimize"]
    method: Literal["gradient", "spsa", "nelder-mead"] = "gradient"
    experiments: ExperimentCount | Annotated[list[ExperimentCount], Field(min_length=1)] = 1
    members: Annotated[Count, Field(ge=1, le=10**4)] = 16
    budget: Annotated[Count, Field(ge=1, le=10**9)] | None = None
    estimator: Estimator | None = None
    rescore: Estimator = Field(default_factory=default_estimator)
    rescore_using: str | None = None
    rescore_history: Annotated[Count, Field(ge=0, le=100)] = 0
    cost: NotNegative | str | None = None
    max_cost: Positive | None = None
    penalty: NotNegative = 0.0
    choose: Annotated[Count, Field(ge=1)] | None = None

    @property
    def counts(self) -> list[int]:
        """The numbers of experiments to search."""
        given = self.experiments
        return sorted(set(given)) if isinstance(given, list) else [given]

    @property
    def scored_using(self) -> str:
        return self.rescore_using or self.using

    def sources(self) -> list[str]:
        return [self.using, self.scored_using]

    def check(self, checker: Checker) -> None:
        super().check(checker)
        checker.varies_conditions()
        checker.source("rescore_using", self.scored_using, self.observables)
        self.check_estimator(checker, "estimator", self.estimator, self.using)
        self.check_estimator(checker, "rescore", self.rescore, self.scored_using)
        study, observables = checker.study, self.observables or []
        priced = self.cost or any(study.observables[name].cost for name in observables)
        if (self.max_cost or self.penalty) and not priced:
            raise checker.refuse("cost", "max_cost and penalty need a cost. Give one.")
        if self.choose and self.choose > len(observables):
            cause = f"there are only {len(observables)} observables. Lower it."
            raise checker.refuse("choose", cause)
        if self.choose and any(study.observables[name].series for name in observables):
            raise checker.refuse("choose", "it cannot choose among time courses. Scan each set.")
        if self.method != "gradient":
            self._check_noisy(checker)

    def _check_noisy(self, checker: Checker) -> None:
        variables = checker.study.design
        listed = any(variable.levels for variable in variables.values())
        if listed or self.constraints or self.max_cost or self.choose:
            cause = f"{self.method} keeps no constraints, max_cost, choose or lists of values."
            raise checker.refuse("method", f'{cause} Use "gradient".')
        self.budget = self.budget or _PAPERS_BUDGET
        self.estimator = self.estimator or default_estimator()
        n_out = self.estimator.n_out if isinstance(self.estimator, NestedEstimator) else 1
        least = n_out * (max(self.counts) * len(variables) + 1)
        if self.budget < least:
            cause = f"it pays for no step. Give at least {least}, or lower n_out."
            raise checker.refuse("budget", cause)

    def _shrink(self, study: "StudyFile") -> None:
        """Half of the saving is in the number of members, and half in what each spends."""
        searching, scoring = self.using == "model", self.solves_to_score(self.scored_using)
        half = math.sqrt(self.thrift)
        if searching or scoring:
            self.members, self.rescore_history = math.ceil(self.members * half), 0
        if searching and isinstance(self.estimator, NestedEstimator):
            self.estimator.shrink(half)
        if scoring:
            self.rescore.shrink(half)
