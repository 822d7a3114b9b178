"""The keys of a `sensitivity` step."""

from typing import Literal

from hpcoed.study.steps.base import Design, NamedDesign, Names, Step, designs_among, files_among
from hpcoed.study.steps.checker import Checker


class Sensitivity(Step):
    kind: Literal["sensitivity"]
    at: Design | Names

    def data_files(self) -> list[str]:
        return files_among(self.at)

    def named_designs(self) -> list[NamedDesign]:
        return designs_among(self.at, self.using)

    def check(self, checker: Checker) -> None:
        checker.uncertain()
        if self.prior:
            raise checker.refuse("prior", "slopes are taken at the priors' medians. Remove it.")
