"""What a step is given to work with."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hpcoed.numerics.sampling import Key
from hpcoed.parallel.pool import Pool, Routine
from hpcoed.parallel.tasks import Task
from hpcoed.problem.plan import Plan
from hpcoed.problem.solves import Solver, Solves
from hpcoed.problem.sources import Polynomial, Source
from hpcoed.problem.summaries import DesignSummary, part_of
from hpcoed.problem.sweeps import Sweeper
from hpcoed.problem.variables import Variables
from hpcoed.storage.outputs import StepResult, Table
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Experiments
from hpcoed.study.kinds import module_of
from hpcoed.study.steps.base import Step
from hpcoed.study.study_file import StudyFile


@dataclass(frozen=True)
class Context:
    """It is only read: a step returns its warnings and lost points with its result."""

    plan: Plan
    step: Step
    prefix: str  # of this step's tasks; it changes whenever the step's inputs do
    pool: Pool
    books: Mapping[str, Solves]  # of each model, by its role
    results: Mapping[str, StepResult]  # of the earlier steps
    write_table: Callable[[str, Table], None]  # as CSV, for a step that is about to fail
    expect: Callable[[str, int, Callable[[], int]], None]  # what, how many, how many done

    @property
    def study(self) -> StudyFile:
        return self.plan.study

    @property
    def solves(self) -> Solves:
        return self.books[self.study.role]

    def variant(self, role: str) -> "Context":
        """With another of the study's models."""
        return replace(self, plan=self.plan.variants[role], prefix=f"{self.prefix}{role}/")

    @functools.cached_property
    def rivals(self) -> dict[str, "Context"]:
        """Each with its own model and its own part of every result."""
        return {
            name: replace(
                self.variant(plan.study.role),
                results={s: part_of(r, name) for s, r in self.results.items()},
            )
            for name, plan in self.plan.rivals.items()
        }

    @property
    def lead(self) -> "Context":
        """The first rival's, if there are any."""
        return next(iter(self.rivals.values()), self)

    def again(self, name: str, mended: Mapping[str, StepResult] | None = None) -> "Context":
        """For another round of the same tasks, perhaps on mended surrogates."""
        return replace(
            self, prefix=f"{self.prefix}{name}/", results={**self.results, **(mended or {})}
        )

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

    def task(
        self,
        name: str,
        function: Callable[..., Record],
        shared: Any,
        *args: Any,
        solver: Any = None,
    ) -> Task:
        """One that calls a dear model through `solver` is hosted, so that every solve is kept."""
        return Task(self.prefix + name, function, shared, args, bool(solver and solver.hosted))

    def run_tasks(self, what: str, tasks: Sequence[Task]) -> list[Record]:
        """On the pool, with their progress shown as so many `what`."""
        done = 0

        def counted(task: Task) -> Routine:
            nonlocal done
            record = yield task
            done += 1
            return record

        self.expect(what, len(tasks), lambda: done)
        return self.pool.drive([counted(task) for task in tasks])

    def count_solves(self) -> None:
        """Show progress as the step's solves, against as many as it usually takes."""
        usual = module_of(self.step).cost(self.plan, self.step)
        self.expect(
            "solves, roughly", usual, lambda: sum(books.new for books in self.books.values())
        )

    def solver(self, pooled: bool) -> Solver:
        if pooled and self.study.whole_mechanism:
            return self.sweeper()
        return Solver(self.plan.model, self.solves, pooled)

    def sweeper(self, tolerant: bool = False) -> Sweeper:
        sweeper = Sweeper(self.plan.model, self.solves, f"{self.prefix}sweep/")
        sweeper.tolerant = tolerant
        return sweeper

    def polynomial(self, name: str) -> Polynomial:
        return Polynomial(name, self.lead.variables, self.lead.results[name])

    def source(self, using: str, solver: Solver) -> Source:
        if using != "model":
            return self.polynomial(using)
        solver.needed = True
        return solver

    def require_covered(self, using: str, experiments: Experiments, field: str) -> None:
        if using != "model":
            self.polynomial(using).require_covered(experiments, f"{self.label}.{field}")

    def experiments(self, design: Any) -> Experiments:
        """A design as written, or the best of the step that it names."""
        if isinstance(design, str):
            design = DesignSummary.model_validate(self.results[design].summary).best.design
        return self.variables.experiments(design)
