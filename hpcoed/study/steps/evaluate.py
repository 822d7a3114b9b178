"""The keys of an `evaluate` step."""

from typing import Literal

from hpcoed.study.steps.base import Files, Step, as_list
from hpcoed.study.steps.checker import Checker


class Evaluate(Step):
    kind: Literal["evaluate"]
    points: Files

    def data_files(self) -> list[str]:
        return as_list(self.points)

    def check(self, checker: Checker) -> None:
        if self.prior:
            raise checker.refuse("prior", "an evaluation draws nothing from a prior. Remove it.")
