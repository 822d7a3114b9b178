"""What a step is given to work with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcoed.numerics.sampling import Key
from hpcoed.parallel.pool import Pool
from hpcoed.parallel.tasks import Task
from hpcoed.problem.plan import Plan
from hpcoed.problem.solves import Solver, Solves
from hpcoed.problem.sources import Polynomial, Source
from hpcoed.problem.summaries import DesignSummary
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import StepResult
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Experiments
from hpcoed.study.steps.base import Step
from hpcoed.study.study_file import StudyFile


@dataclass(frozen=True)
class Context:
    """It is only read: a step returns its warnings and lost points with its result."""

    plan: Plan
    step: Step
    prefix: str  # of this step's tasks; it changes whenever the step's inputs do
    pool: Pool
    solves: Solves
    results: Mapping[str, StepResult]  # of the earlier steps
    folder: Path
    expect: Callable[[str, int, Callable[[], int]], None]  # what, how many, how many done

    @property
    def study(self) -> StudyFile:
        return self.plan.study

    @property
    def variables(self) -> Variables:
        return self.plan.variables

    @property
    def observables(self) -> list[str]:
        return self.step.observables or []

    @property
    def key(self) -> Key:
        """Of the step's random numbers."""
        return self.study.seed, self.step.name

    @property
    def label(self) -> str:
        """What messages call the step."""
        return f"{self.study.label}: {self.step.key}"

    def task(self, name: str, function: Callable[..., Record], shared: Any, *args: Any) -> Task:
        return Task(self.prefix + name, function, shared, args)

    def run_tasks(self, what: str, tasks: Sequence[Task]) -> list[Record]:
        """On the pool, with their progress shown as so many `what`."""
        pool = self.pool
        before = pool.finished - sum(task.key in pool.checkpoint.payloads for task in tasks)
        self.expect(what, len(tasks), lambda: pool.finished - before)
        return pool.map(tasks)

    def solver(self, pooled: bool) -> Solver:
        """A pooled solver, for the master only, spreads its points over ranks and keeps them."""
        return Solver(self.plan.model, self.solves if pooled else None)

    def polynomial(self, name: str) -> Polynomial:
        return Polynomial(name, self.variables, self.results[name])

    def source(self, using: str, solver: Solver) -> Source:
        return solver if using == "model" else self.polynomial(using)

    def require_covered(self, using: str, experiments: Experiments, field: str) -> None:
        if using != "model":
            self.polynomial(using).require_covered(experiments, f"{self.label}.{field}")

    def experiments(self, design: Any) -> Experiments:
        """A design as written, or the best of the step that it names."""
        if isinstance(design, str):
            design = DesignSummary.model_validate(self.results[design].summary).best.design
        return self.variables.experiments(design)
