"""The books of each model in a study: its version, what was paid for, and its solves."""

from pathlib import Path

from hpcoed.parallel import usage
from hpcoed.parallel.pool import Pool
from hpcoed.parallel.tasks import Task
from hpcoed.problem import shares, vectorised
from hpcoed.problem.plan import Plan
from hpcoed.problem.solves import Solves
from hpcoed.problem.tally import Tally
from hpcoed.problem.versions import Version
from hpcoed.storage.ownership import TALLY

TRIAL = "vectorised/"


class Account:
    def __init__(self, plan: Plan, pool: Pool, folder: Path) -> None:
        self.plan, self.pool, spec = plan, pool, plan.study.model
        self.version = Version(plan.model, pool.checkpoint)
        name = self.version.name
        self.digest = plan.model_digest(name)
        self.tally = Tally(folder / TALLY, name, spec.max_solves, shares.spare(plan))
        self.solves = Solves(pool, plan.model, name, self.tally, bool(spec.keep_solves))

    def enter(self, used: usage.Usage) -> None:
        self.tally.add(used)
        for file, fingerprint in used.code:
            self.version.ran(file, fingerprint)

    def try_vectorised(self) -> None:
        if points := vectorised.trial_points(self.plan):
            key = TRIAL + self.digest
            if key not in self.pool.checkpoint.payloads:
                self.tally.begin(vectorised.trial_cost(self.plan))
            task = Task(key, vectorised.try_together_and_alone, self.plan.model, (points,))
            (record,) = self.pool.map([task])
            vectorised.judge(self.plan, record)
            self.solves.seconds_for_call = record["seconds"]
