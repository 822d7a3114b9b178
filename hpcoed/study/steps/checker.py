"""Checks of a step against the study and the steps before it."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcoed.errors import KeyProblem
from hpcoed.study.checks import at_key, require_known
from hpcoed.study.formulas import Constraint, Formula
from hpcoed.study.steps.base import Step

if TYPE_CHECKING:
    from hpcoed.study.study_file import StudyFile

_RESERVED = {"model", "checkpoint", "figures", "replaced"}
_LONGEST_NAME = 100  # bytes


class Checker:
    """The checks that several kinds of step share."""

    def __init__(
        self, study: "StudyFile", step: Step, earlier: dict[str, Any], folder: Path
    ) -> None:
        self.study, self.step, self.earlier, self._folder = study, step, earlier, folder

    def refuse(self, field: str, cause: str) -> KeyProblem:
        return KeyProblem(f"{self.step.key}.{field}".rstrip("."), cause)

    def name(self) -> None:
        name = self.step.name
        if not name.strip() or not name.isprintable() or len(name.encode()) > _LONGEST_NAME:
            cause = f"it names a folder. Use 1 to {_LONGEST_NAME} visible characters."
            raise self.refuse("name", cause)
        if set(name) & set("/\\.") or name.lower() in _RESERVED:
            raise self.refuse("name", "it is reserved, or has a dot or a slash. Rename the step.")
        if name.lower() in map(str.lower, self.earlier):
            raise self.refuse("name", "an earlier step has this name. Rename one.")

    def reference(self, field: str, name: str, *kinds: str) -> Any:
        """The earlier step of this name, or None for the model."""
        known = [other for other, step in self.earlier.items() if step.kind in kinds]
        if kinds == ("surrogate",):
            known.append("model")
        what = f"an earlier {' or '.join(kinds)} step"
        require_known(f"{self.step.key}.{field}", name, known, what)
        return self.earlier.get(name)

    def source(self, field: str, using: str, observables: list[str] | None) -> list[str]:
        """The observables of a step that reads this model or surrogate."""
        surrogate = self.reference(field, using, "surrogate")
        offered = dict.fromkeys(surrogate.observables if surrogate else self.study.observables)
        key = f"{self.step.key}.{field.replace('using', 'observables')}"
        for name in observables or ():
            require_known(key, name, offered, f"an observable of '{using}'")
        wanted = set(observables or offered)
        of_files = {name for name in wanted if self.study.observables[name].feature == "measured"}
        if of_files and (field != "using" or not self.step.data_files()):
            if observables or of_files == wanted:
                cause = (
                    f"'{min(of_files)}' is what a data file measured. "
                    "Use an observable with another feature."
                )
                raise KeyProblem(key, cause)
            wanted -= of_files
        if (
            using == "model"
            and self.study.model.kind == "none"
            and not getattr(self.step, "simulations", None)
        ):
            raise self.refuse(
                field, "the study has no [model]. Add one, or use a surrogate of simulations."
            )
        return [name for name in offered if name in wanted]

    def complete(
        self, field: str, given: Collection[str], names: Collection[str], what: str
    ) -> None:
        for name in given:
            require_known(f"{self.step.key}.{field}", name, names, f"a {what}")
        for name in names:
            if name not in given:
                raise self.refuse(field, f"the {what} '{name}' has no value. Give it one.")

    def design(self, field: str, design: Any) -> None:
        if isinstance(design, str):
            self.reference(field, design, "scan", "optimize")
            return
        for experiment in design:
            if isinstance(experiment, str):
                raise self.refuse(field, f"'{experiment}' is not a data file. List only files.")
            fixed = {name: v.at for name, v in self.study.design.items() if v.at}
            self.complete(field, fixed | experiment, self.study.design, "design variable")
            for name, value in experiment.items():
                if cause := self.study.design[name].objection(value):
                    raise self.refuse(f"{field}.{name}", cause)

    def mark_folder(self) -> None:
        """In `at`, a bare name that is no step's may be a folder's."""
        at = getattr(self.step, "at", None)
        if isinstance(at, str) and at not in self.earlier and os.path.isdir(self._folder / at):
            self.step.at = os.path.join(at, "")  # type: ignore[attr-defined]

    @property
    def numbers(self) -> list[str]:
        """The design variables that a formula may use."""
        return [name for name, variable in self.study.design.items() if not variable.categories]

    def limits(self, constraints: list[str], cost: float | str | None = None) -> None:
        for constraint in constraints:
            with at_key(f"{self.step.key}.constraints"):
                Constraint(constraint, self.numbers)
        with at_key(f"{self.step.key}.cost"):
            Formula(cost or 0, self.numbers)

    def noise(self, observables: list[str] | None) -> None:
        for name in observables or ():
            if self.study.observables[name].noise is None:
                fix = "Add noise = { relative = 0.1 }."
                raise KeyProblem(f"observables.{name}", f"{self.step.key} needs its noise. {fix}")

    def uncertain(self) -> None:
        if not (self.study.parameters or self.study.rivals or self.study.rates):
            raise self.refuse("", "nothing is uncertain. Add a [parameters.NAME] table.")

    def varies_conditions(self) -> None:
        """For a step that cannot keep to the experiments of a local surrogate."""
        for name in self.step.sources():
            source = self.earlier.get(name)
            if source and source.kind == "surrogate" and source.at:
                cause = f"'{name}' holds at one design, and this step varies the conditions."
                raise self.refuse("using", f"{cause} Use a surrogate without `at`.")

    @property
    def misses_unknown(self) -> bool:
        """Can an experiment miss its setting without that being recorded?"""
        return any(v.tolerance and not v.recorded for v in self.study.design.values())


def check_steps(study: "StudyFile", folder: Path) -> None:
    earlier: dict[str, Step] = {}
    for step in study.steps:
        checker = Checker(study, step, earlier, folder)
        checker.name()
        checker.mark_folder()
        step.observables = checker.source("using", step.using, step.observables)
        if step.prior:
            checker.reference("prior", step.prior, "infer")
        step.check(checker)
        for field, design, _ in step.named_designs():
            checker.design(field, design)
        earlier[step.name] = step
    if study.model.keep_solves is None:
        study.model.keep_solves = study.pace() != "quick"
