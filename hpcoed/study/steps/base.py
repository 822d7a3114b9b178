"""What every step has."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field

from hpcoed.study.schema.fields import Count, Number, Section

if TYPE_CHECKING:
    from hpcoed.study.steps.checker import Checker
    from hpcoed.study.study_file import StudyFile

MOST_EXPERIMENTS = 100


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, dict) else given


Setting = Number | list[Number] | str  # a number, the times of a run, or a category
Settings = Annotated[list[dict[str, Setting]], Field(min_length=1, max_length=1000)]
Design = Annotated[str | Settings, BeforeValidator(_listed)]
Files = str | Annotated[list[str], Field(min_length=1)]
Names = Annotated[list[str], Field(min_length=1)]
ExperimentCount = Annotated[Count, Field(ge=1, le=MOST_EXPERIMENTS)]


class NamedDesign(NamedTuple):
    """A design that a step gives, and the model or surrogate that must answer there."""

    field: str
    design: Any  # a list of experiments, or the name of the step that finds them
    using: str


def as_list(files: str | list[str] | None) -> list[str]:
    return [files] if isinstance(files, str) else files or []


def files_among(at: Any) -> list[str]:
    """A step's name has no dot or slash, so a name with one, or a pattern, is a file's."""
    named = [at] if isinstance(at, str) else at or []
    return [name for name in named if isinstance(name, str) and set(name) & set("./*")]


def designs_among(at: Any, using: str) -> list[NamedDesign]:
    """For a key that takes a design or data files."""
    named = [at] if isinstance(at, str) else at or []
    return [] if len(named) == len(files_among(at)) else [NamedDesign("at", at, using)]


class Step(Section):
    name: str
    using: str = "model"
    observables: Names | None = None
    prior: str | None = None

    if TYPE_CHECKING:
        kind: Any

    _thrift: float = 1.0

    @property
    def thrift(self) -> float:
        """The share of its usual solves that `max_solves` leaves it."""
        return self._thrift

    def economised(self, thrift: float, study: "StudyFile") -> Self:
        """A copy with smaller sizes, which spends about this share of the solves."""
        step = self.model_copy(deep=True)
        step._thrift = thrift
        if thrift < 1:
            step._shrink(study)
        return step

    def _shrink(self, study: "StudyFile") -> None:
        """Lower the keys that cost solves of the full model, by `thrift`."""

    @property
    def key(self) -> str:
        return f"steps.{self.name}"

    def data_files(self) -> list[str]:
        return []

    def named_designs(self) -> list[NamedDesign]:
        return []

    def sources(self) -> list[str]:
        """The models and surrogates that it reads, beside those of its designs."""
        return [self.using]

    def upstream(self) -> list[str]:
        """The names of the steps whose results this one reads."""
        first, *others = self.sources()
        named = [first, self.prior, *others]
        for _, design, using in self.named_designs():
            named += [design, using]
        return list(dict.fromkeys(n for n in named if isinstance(n, str) and n != "model"))

    def check(self, checker: "Checker") -> None:
        """Refuse what does not fit the rest of the study, and fill in the remaining defaults."""
        raise NotImplementedError
