"""The master's work: run each step that the checkpoint does not already hold."""

import contextlib
import functools
import importlib.metadata
import itertools
import logging
import platform
import socket
import time
from pathlib import Path
from typing import Any

import hpcoed
from hpcoed.driver import format_1
from hpcoed.driver.accounts import TRIAL, Account
from hpcoed.driver.folder import Folder
from hpcoed.driver.progress import Progress, logging_to
from hpcoed.errors import HpcoedError, RunError, Stopped, unexpected
from hpcoed.models.base import Solved
from hpcoed.parallel import usage
from hpcoed.parallel.pool import Pool
from hpcoed.parallel.tasks import Task
from hpcoed.problem import shares, solves, versions
from hpcoed.problem.context import Context
from hpcoed.problem.plan import Plan, digest
from hpcoed.problem.rivalry import require_same_observables
from hpcoed.problem.scoring import NO_NOISE
from hpcoed.report import page, words
from hpcoed.storage.checkpoint import Checkpoint
from hpcoed.storage.lock import OWNER, locked
from hpcoed.storage.outputs import StepResult
from hpcoed.storage.ownership import LOG, require_free
from hpcoed.storage.records import decode, encode
from hpcoed.study.experiments import Points
from hpcoed.study.kinds import module_of
from hpcoed.study.steps.base import Step

log = logging.getLogger("hpcoed")

_BETWEEN_RESULTS = 50  # times as long as writing results.h5 took
_LIBRARIES = ("numpy", "scipy", "numba", "cantera", "h5py", "mpi4py")


def _describe_run(plan: Plan, pool: Pool, models: dict[str, str]) -> dict[str, Any]:
    own = {"hpcoed": hpcoed.__version__, "python": platform.python_version()}
    return {
        "study": plan.study.label,
        "study_folder": str(plan.model.folder),
        "ranks": pool.size,
        "host": socket.gethostname(),
        "parallel_hdf5": pool.parallel_hdf5,
        "versions": own | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "seconds": {},
        "idle": {},
        "solves": 0,
        "inputs": plan.inputs(models),
    }


class Master:
    def __init__(self, plan: Plan, pool: Pool, path: Path) -> None:
        self.plan, self.pool, self.progress = plan, pool, Progress(path)
        self.folder = Folder(path, plan.study.written.model_dump(exclude_none=True), {})
        pool.checkpoint, pool.tick = Checkpoint(path / "checkpoint"), self.progress.tick
        self.accounts = {role: Account(each, pool, path) for role, each in plan.by_role.items()}
        self.models = {role: account.digest for role, account in self.accounts.items()}
        self.full, pool.audit = self.accounts[usage.FULL], self._audit
        self.solves, self.tally = self.full.solves, self.full.tally
        self.run = self.folder.run = _describe_run(plan, pool, self.models)
        self.digests = {step: digest(parts) for step, parts in self.run["inputs"].items()}
        self._spent: dict[str, int] = {}  # by each finished step, of its share of max_solves
        self._results_due = 0.0

    def _audit(self, used: usage.ByRole) -> None:
        for role, each in used.items():
            self.accounts[role].enter(each)
        paying = (self.plan, *self.plan.rivals.values())
        self.run["solves"] = sum(self.accounts[plan.study.role].tally.paid for plan in paying)

    def _forget_spent_tasks(self) -> None:
        """Solves stay for good. A step's other tasks stay until its result does."""
        checkpoint = self.pool.checkpoint
        results = {f"step/{step}" for step in self.digests.values()}
        unfinished = [d for d in self.digests.values() if f"step/{d}" not in checkpoint.payloads]
        prefixes = (
            solves.PREFIX,
            versions.PREFIX,
            TRIAL,
            *(f"task/{step}/" for step in unfinished),
        )
        checkpoint.keep_only(lambda key: key in results or key.startswith(prefixes))

    def _restore(self) -> None:
        stored = self.pool.checkpoint, self.tally, self.folder.earlier_inputs
        format_1.migrate(self.plan, self.models, self.full.version.name, *stored)
        self._audit({})
        self.folder.set_aside()
        self._forget_spent_tasks()
        for step, key in self.digests.items():
            changes = self.folder.changes(step)
            for measure in ("seconds", "idle"):
                if not changes and step in self.folder.earlier["run"].get(measure, {}):
                    self.run[measure][step] = self.folder.earlier["run"][measure][step]
            if record := self.pool.recall(f"step/{key}"):
                self.folder.add(step, StepResult.from_record(record), fresh=False)
                self._spent[step] = record.get("spent", 0)
                self.run["seconds"][step] = record["seconds"]
                self.run["idle"][step] = record["idle"]
                log.info(f"{step}: kept from an earlier run.")
            elif changes:
                log.info(f"{step}: will be redone, because {' and '.join(changes)} changed.")
        self.folder.write_summary("running")
        if len(self.folder.results) < len(self.digests):
            self._write_results()

    def _write_results(self) -> None:
        start = time.monotonic()
        self.folder.write_results(self.pool.write)
        self._results_due = time.monotonic() + _BETWEEN_RESULTS * (time.monotonic() - start)

    def _compute(self, step: Step) -> StepResult:
        pool, name = self.pool, step.name
        write_table = functools.partial(self.folder.write_table, name)
        start, busy = time.monotonic(), pool.busy_seconds
        books = {role: account.solves for role, account in self.accounts.items()}
        for each in books.values():
            each.begin_step()
        self.progress.begin(name)
        prefix, results = f"task/{self.digests[name]}/", self.folder.results
        context = Context(
            self.plan, step, prefix, pool, books, results, write_table, self.progress.expect
        )
        try:
            pool.attend()
            result: StepResult = module_of(step).run(context, step)
            self._audit(usage.take())
            self.folder.owned.remove(name)
        except FloatingPointError:
            raise RunError(NO_NOISE) from None
        finally:
            self.progress.end()
            seconds = time.monotonic() - start
            earlier = self.run["seconds"].get(name, 0.0)
            idle = max(seconds - (pool.busy_seconds - busy) / pool.size, 0.0)
            idle += earlier * self.run["idle"].get(name, 0.0)
            self.run["seconds"][name] = earlier + seconds
            self.run["idle"][name] = idle / (earlier + seconds)
            if self.solves.lost:
                points, causes = self.solves.lost_points()
                table = self.plan.variables.table(
                    points.inputs, self.plan.model.inputs, labels=causes
                )
                write_table("failures", table)
        return result

    def _run_step(self, step: Step) -> None:
        name = step.name
        log.info(f"{name}: {step.kind} started.")
        before = itertools.takewhile(lambda other: other != name, self.digests)
        step = shares.within_share(self.plan, step, sum(self._spent[other] for other in before))
        if step.thrift < 1:
            log.info(f"{name}: max_solves leaves it {shares.cost(self.plan, step):,} solves.")
        record = self._compute(step).to_record()
        asked = self.solves.new + self.solves.reused
        record["spent"] = self._spent[name] = shares.spent(self.plan, step, asked)
        payload = encode(record | {key: self.run[key][name] for key in ("seconds", "idle")})
        del record
        self.pool.checkpoint.put(f"step/{self.digests[name]}", payload)
        self._forget_spent_tasks()
        self.pool.end_step()
        for account in self.accounts.values():
            account.tally.save()
        # Read back, so that later steps see the same arrays as they would after a restart.
        result = StepResult.from_record(decode(payload))
        self.folder.add(name, result, fresh=True)
        self.folder.write_summary("running")
        if time.monotonic() > self._results_due and len(self.folder.results) < len(self.digests):
            self._write_results()
        spent = f"{self.run['seconds'][name]:.1f} s, {self.run['idle'][name]:.0%} idle"
        books = [account.solves for account in self.accounts.values()]
        new, reused = sum(each.new for each in books), sum(each.reused for each in books)
        if new or reused:
            spent += f", {new:,} new solves, {reused:,} reused"
        log.info(f"{name}: done in {spent}. {words.outcome(result.summary)}")
        for warning in result.summary["warnings"]:
            log.warning(f"{name}: {warning}")

    def _solve_one(self, plan: Plan, point: Points) -> Solved:
        books = self.accounts[plan.study.role].solves
        return books.gather(books.request(point))

    def _draw(self, function: Any, run: Any, jobs: list[Any]) -> list[Any]:
        self.progress.begin("report")
        before = self.pool.finished
        self.progress.expect("sets of figures", len(jobs), lambda: self.pool.finished - before)
        return self.pool.map([Task(None, function, run, (job,)) for job in jobs])

    def _end_early(self, error: HpcoedError) -> None:
        """The checkpoint comes first: a launcher may allow only a second after its signal."""
        self.progress.end()
        stopped = isinstance(error, Stopped)
        log.error("\n".join([str(error), *getattr(error, "__notes__", ())]))
        # A failure to save must not hide the failure that came first.
        with contextlib.nullcontext() if stopped else contextlib.suppress(HpcoedError):
            self.pool.save()
            self.tally.save()
        with contextlib.nullcontext() if stopped else contextlib.suppress(HpcoedError):
            self.run["message"] = str(error)
            self.folder.write_summary("stopped" if stopped else "failed")
            self._write_results()
            page.write_report(self.folder.owned, draw=None)

    def execute(self) -> None:
        ranks = words.counted(self.pool.size, "rank")
        hdf5 = "parallel" if self.pool.parallel_hdf5 else "serial"
        log.info(f"hpcoed {hpcoed.__version__}: {self.plan.study.label} on {ranks}, {hdf5} HDF5.")
        for note in self.plan.model.notes:
            log.info(note)
        try:
            self._restore()
            if len(self.folder.results) < len(self.digests):
                for account in self.accounts.values():
                    account.try_vectorised()
                require_same_observables(self.plan, self._solve_one)
            for step in self.plan.study.steps:
                if step.name not in self.folder.results:
                    self._run_step(step)
            self.run["checkpoint_seconds"] = self.pool.checkpoint.seconds
            self._write_results()
            draw = self._draw if self.plan.study.figures else None
            page.write_report(self.folder.owned, draw, status="complete")
            self.progress.end()
            self.folder.write_summary("complete")
        except Exception as cause:
            error = unexpected(cause, 0)
            if isinstance(error, Stopped):
                error = Stopped(f"Stopped by {error}, with a checkpoint. The same command resumes.")
            self._end_early(error)
            raise error from None
        steps = {name: result.summary for name, result in self.folder.results.items()}
        lines = words.conclusion(self.folder.study, steps)
        log.info(
            "\n".join(["Finished.", "", *lines, f"Report: {self.folder.path / 'report.html'}"])
        )


def run_plan(plan: Plan, pool: Pool, folder: Path) -> None:
    require_free(folder)
    usage.take()  # of an earlier run in this process
    with locked(folder) as token, logging_to(folder / LOG):
        pool.look_for(folder.absolute() / OWNER, token)
        Master(plan, pool, folder).execute()
