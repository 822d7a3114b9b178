"""The keys of a `policy` step."""

from typing import Annotated, Literal

from pydantic import Field

from hpcoed.study.checks import require_known
from hpcoed.study.schema.fields import Count, NotNegative, Positive
from hpcoed.study.steps.base import ExperimentCount, Step
from hpcoed.study.steps.checker import Checker

_ROUNDS_IN_ALL, _FEWEST, _MOST = 1500, 64, 400  # of the simulated campaigns; campaigns


class Policy(Step):
    kind: Literal["policy"]
    rounds: ExperimentCount
    max_move: dict[str, NotNegative] = {}
    constraints: list[str] = []
    cost: NotNegative | str | None = None
    max_cost: Positive | None = None
    campaigns: Annotated[Count, Field(ge=8, le=10**6)] | None = None

    def check(self, checker: Checker) -> None:
        study = checker.study
        observables = [study.observables[name] for name in self.observables or ()]
        checker.uncertain()
        checker.varies_conditions()
        checker.noise(self.observables)
        checker.limits(self.constraints, self.cost)
        if not study.design:
            raise checker.refuse("", "there is nothing to design. Add a [design.NAME] table.")
        for name in self.max_move:
            require_known(f"{self.key}.max_move", name, checker.numbers, "a design variable")
        if self.max_cost and not (self.cost or any(observable.cost for observable in observables)):
            raise checker.refuse("cost", "max_cost needs a cost. Give one.")
        plain = not any(
            o.readable or (o.noise and (o.noise.dof or o.noise.counts)) for o in observables
        )
        for present, what in (
            (study.rivals, "[rivals]"),
            (
                any(parameter.nuisance for parameter in study.parameters.values()),
                "nuisance parameters",
            ),
            (any(variable.tolerance for variable in study.design.values()), "tolerances"),
            (any(o.noise and o.noise.shared for o in observables), "shared errors"),
            (
                any(o.discrepancy for o in observables) and not plain,
                "a discrepancy beside other noise than Gaussian",
            ),
        ):
            if present:
                raise checker.refuse(
                    "", f"a policy cannot allow for {what}. Use optimize and infer in turn."
                )
        self.campaigns = self.campaigns or min(max(_ROUNDS_IN_ALL // self.rounds, _FEWEST), _MOST)
