"""A run's folder: what an earlier run left in it, and writing this one's outputs."""

import logging
import shutil
import time
from pathlib import Path
from typing import Any

from hpcoed.storage import hdf5
from hpcoed.storage.files import read_json, write_json
from hpcoed.storage.outputs import StepResult, Table, as_csv, write_results
from hpcoed.storage.ownership import REPORT, RESULTS, SUMMARY, Owned

log = logging.getLogger("hpcoed")


class Folder:
    def __init__(self, path: Path, study: dict[str, Any], run: dict[str, Any]) -> None:
        self.path, self.study, self.run, self.owned = path, study, run, Owned(path)
        self.results: dict[str, StepResult] = {}
        self.earlier = read_json(path / SUMMARY) or {"steps": {}, "run": {}}

    @property
    def earlier_inputs(self) -> dict[str, dict[str, str]]:
        return self.earlier["run"].get("inputs", {})

    def changes(self, step: str) -> list[str]:
        """What has changed for a step since the earlier run."""
        now, before = self.run["inputs"][step], self.earlier_inputs.get(step)
        if not before:
            return []
        return [name for name in now | before if now.get(name) != before.get(name)]

    def set_aside(self) -> None:
        """Keep the earlier outputs if this study would replace any finished step."""
        before = self.earlier_inputs
        changed = [step for step in before if before[step] != self.run["inputs"].get(step)]
        replaced = [step for step in changed if step in self.earlier["steps"]]
        if replaced:
            shelf = self.path / "replaced"
            aside = shelf / f"{len(list(shelf.glob('*'))) + 1:03}-{time.strftime('%Y%m%d-%H%M%S')}"
            aside.mkdir(parents=True)
            shutil.copy(self.path / SUMMARY, aside)
            for name in (RESULTS, REPORT):
                if (self.path / name).exists():
                    (self.path / name).replace(aside / name)
            self.owned.move(["figures", *replaced], aside)
            log.info(f"The earlier results of {', '.join(replaced)} are kept in {aside}.")
        for step in changed:
            self.owned.remove(step)  # what an unfinished step left

    def write_table(self, step: str, name: str, table: Table) -> None:
        self.owned.write(f"{step}/{name}.csv", as_csv(table))

    def add(self, step: str, result: StepResult, fresh: bool) -> None:
        """The tables of a result that is not `fresh` are written only if they are missing."""
        self.results[step] = result
        for name, table in result.tables.items():
            if table.csv and (fresh or not (self.path / step / f"{name}.csv").exists()):
                self.write_table(step, name, table)
        for name, text in result.files.items():
            if fresh or not (self.path / step / name).exists():
                self.owned.write(f"{step}/{name}", [text.encode()])

    def _in_order(self) -> dict[str, StepResult]:
        return {name: self.results[name] for name in self.run["inputs"] if name in self.results}

    def write_summary(self, status: str) -> None:
        steps = {name: result.summary for name, result in self._in_order().items()}
        write_json(self.path / SUMMARY, {"status": status, "steps": steps, "run": self.run})

    def write_results(self, write: hdf5.Writer) -> None:
        write_results(self.path / RESULTS, self.study, self.run, self._in_order(), write)
