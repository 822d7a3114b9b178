"""The keys of an `infer` step."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcoed.study.checks import require_known
from hpcoed.study.schema.fields import NEWER, Count, Number, Section
from hpcoed.study.steps.base import Design, Files, NamedDesign, Step, as_list
from hpcoed.study.steps.checker import Checker

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_SAMPLES = {"surrogate": 50_000, "quick": 10_000, "solver": 4_000, "slow": 2_000}
_BURN_IN_FOR_EACH_PARAMETER = 250
_HAMILTONIAN_SAMPLES, _HAMILTONIAN_BURN_IN = 1500, 100
_FEWEST_SAMPLES = 10
_MOST_NUMBERS = 10**8


class Synthetic(Section):
    at: Design
    truth: dict[str, Number]
    rival: Annotated[str | None, NEWER] = None


class Infer(Step):
    kind: Literal["infer"]
    data: Files | None = None
    synthetic: Synthetic | None = None
    chains: Annotated[Count, Field(ge=1, le=10**4)] = 4
    samples: Annotated[Count, Field(ge=_FEWEST_SAMPLES, le=10**7)] | None = None
    burn_in: Annotated[Count, Field(ge=0, le=10**7)] | None = None
    verify: Annotated[bool, NEWER] = True
    screen: Annotated[bool, NEWER] = False

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.data is None) == (self.synthetic is None):
            raise ValueError("inference needs either data or synthetic. Give exactly one.")
        return self

    def data_files(self) -> list[str]:
        return as_list(self.data)

    def named_designs(self) -> list[NamedDesign]:
        if not self.synthetic:
            return []
        return [NamedDesign("synthetic.at", self.synthetic.at, self.using)]

    def check(self, checker: Checker) -> None:
        parameters = checker.study.parameters
        checker.uncertain()
        if checker.misses_unknown:
            checker.varies_conditions()
        checker.noise(self.observables)
        if self.synthetic:
            self._check_truth(checker, self.synthetic)
        if self.screen and checker.study.rivals:
            raise checker.refuse("screen", "rivals must be judged on the same data. Remove it.")
        if checker.study.whole_mechanism and self.using == "model":
            self.samples = self.samples or _HAMILTONIAN_SAMPLES
            self.burn_in = _HAMILTONIAN_BURN_IN if self.burn_in is None else self.burn_in
        self.samples = self.samples or _SAMPLES[checker.study.pace(self.using)]
        if self.burn_in is None:
            self.burn_in = max(self.samples // 4, _BURN_IN_FOR_EACH_PARAMETER * len(parameters))
        if self.chains * self.samples * len(parameters) > _MOST_NUMBERS:
            cause = f"the chains would hold over {_MOST_NUMBERS:,} numbers"
            raise checker.refuse("samples", f"{cause}. Lower samples or chains.")

    def _check_truth(self, checker: Checker, synthetic: Synthetic) -> None:
        study = checker.study
        if study.rivals or synthetic.rival:
            synthetic.rival = synthetic.rival or next(iter(study.rivals or ()))
            require_known(
                f"{self.key}.synthetic.rival", synthetic.rival, study.rivals or (), "a rival"
            )
            if study.role != f"rivals.{synthetic.rival}":
                return
        if study.rates:  # a rate that is left out is as the mechanism has it
            nominal = (name for name, p in study.parameters.items() if p.quantity == "ln_A")
            synthetic.truth = dict.fromkeys(nominal, 0.0) | synthetic.truth
        checker.complete("synthetic.truth", synthetic.truth, study.parameters, "parameter")

    def _shrink(self, study: "StudyFile") -> None:
        if self.using == "model":
            self.samples = max(int((self.samples or 0) * self.thrift), _FEWEST_SAMPLES)
            self.burn_in = int((self.burn_in or 0) * self.thrift)
