"""What a step reports. Each record is stored as JSON, without its parts that are None."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel, ConfigDict

from hpcoed.numerics import Array
from hpcoed.storage.outputs import StepResult, Table

Experiment = dict[str, float | list[float] | str]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Gain(Part):
    """In nats, with a 95% interval."""

    eig: float
    se: float
    lower: float
    upper: float


class OnModel(Part):
    """The gain on the full model, and the solves that it took."""

    eig: float
    lower: float
    upper: float
    solves: int


class ScoredDesign(Part):
    label: str | None = None
    experiments: int | None = None
    design: list[Experiment]
    eig: float
    se: float
    lower: float
    upper: float
    cost: float | None = None
    observables: list[str] | None = None
    members: int | None = None
    on_model: OnModel | None = None


class SurrogateError(Part):
    over_noise: dict[str, float]
    divergence: float


class Marginal(Part):
    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    rhat: float
    ess: float


class EvaluateSummary(Part):
    points: int


class SurrogateSummary(Part):
    evaluations: int
    terms: int
    error: dict[str, float]
    logarithmic: list[str]


class DesignSummary(Part):
    best: ScoredDesign
    sd_ratio: dict[str, float]
    settled: bool | None = None  # could the full model's corrections no longer change the best?
    surrogate_error: SurrogateError | None = None


class ScanSummary(DesignSummary):
    designs: list[ScoredDesign]
    fresh: Gain
    tied: list[str]


class OptimizeSummary(DesignSummary):
    members: list[ScoredDesign]
    optima: list[ScoredDesign]
    tied: list[ScoredDesign]
    samples: int
    curve: list[ScoredDesign] | None = None


class Worth(Part):
    eig: float
    lower: float
    upper: float
    design: list[Experiment] | None = None


class PolicySummary(Worth):
    first: Experiment
    strategy: str
    greedy: Worth
    fixed: Worth
    surrogate_error: SurrogateError | None = None


class Share(Part):
    parameter: str
    share: float
    meaning: str | None = None


class SensitivitySummary(Part):
    ranking: list[Share]


class Outlier(Part):
    label: str
    observable: str
    sd: float  # measured less predicted, in those of the noise
    set_aside: bool


class InferSummary(Part):
    posterior: dict[str, Marginal]
    acceptance: float
    outliers: list[Outlier] = []
    log_evidence: float | None = None  # with its standard error, for rivals
    se: float | None = None
    fits: bool | None = None
    off_by: float | None = None  # posterior sds, at most, from the full model's posterior
    surrogate_error: SurrogateError | None = None


@dataclass(frozen=True)
class Remarks:
    """What a piece of work has to say beside its result. Those of several pieces add up."""

    warnings: tuple[str, ...] = ()
    lost: int = 0  # points at which the model failed
    cut: float = 0.0  # the share of the prior in which it does

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            self.warnings + other.warnings, self.lost + other.lost, max(self.cut, other.cut)
        )


def warned(*warnings: str) -> Remarks:
    return Remarks(warnings)


def cut_from(values: Array) -> Remarks:
    """From predictions (samples, columns) at samples of the prior."""
    return Remarks(cut=float(np.isnan(values).any(1).mean()))


def together(remarks: Iterable[Remarks]) -> Remarks:
    return sum(remarks, Remarks())


def step_result(
    summary: Part, tables: dict[str, Table], remarks: Remarks, files: dict[str, str] | None = None
) -> StepResult:
    document = summary.model_dump(exclude_none=True)
    if remarks.lost or remarks.cut:
        failed = f"The model failed at {remarks.lost:,} points, which were left out. "
        cut = f": about {remarks.cut:.0%} of the prior is cut" if remarks.cut >= 0.005 else ""
        remarks += warned(
            f"{failed * bool(remarks.lost)}The result holds only where the model works{cut}."
        )
    if remarks.cut:
        document["prior_cut"] = remarks.cut
    document |= {"failed": remarks.lost, "warnings": list(dict.fromkeys(remarks.warnings))}
    return StepResult(document, tables, files or {})


def of_rivals(parts: dict[str, StepResult], lead: str, *warnings: str) -> StepResult:
    """One result from each rival's. Its summary is the lead's, with everyone's under `rivals`."""
    said = [
        f"Rival '{name}': {text}"
        for name, part in parts.items()
        for text in part.summary["warnings"]
    ]
    own = {
        "failed": sum(part.summary["failed"] for part in parts.values()),
        "warnings": [*warnings, *said],
    }
    return StepResult(
        parts[lead].summary
        | own
        | {"rivals": {name: part.summary for name, part in parts.items()}},
        {
            f"{name}/{key}": table
            for name, part in parts.items()
            for key, table in part.tables.items()
        },
        {f"{name}/{key}": text for name, part in parts.items() for key, text in part.files.items()},
    )


def part_of(result: StepResult, rival: str) -> StepResult:
    """The inverse of `of_rivals`. A result that is common to all is each one's."""
    if "rivals" not in result.summary:
        return result
    own = {
        key.partition("/")[2]: table
        for key, table in result.tables.items()
        if key.startswith(f"{rival}/")
    }
    return StepResult(result.summary["rivals"][rival], own)
