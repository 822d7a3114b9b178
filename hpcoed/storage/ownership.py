"""Which files in a run's folder hpcoed wrote. It changes, moves or deletes no others."""

import contextlib
import hashlib
import logging
import re
from collections.abc import Iterable
from pathlib import Path

from hpcoed.errors import InputError
from hpcoed.storage.files import drafted, publish, read_json, write_json
from hpcoed.storage.lock import LOCK, OWNER
from hpcoed.storage.outputs import as_csv, read_results

log = logging.getLogger("hpcoed")

MANIFEST = ".hpcoed.json"
SUMMARY, RESULTS, REPORT, LOG = "summary.json", "results.h5", "report.html", "run.log"
PROGRESS, TALLY = "checkpoint/progress.json", "checkpoint/solves.json"
_FIRST_LINE = re.compile(rb"[-\d]+ [:\d]+ hpcoed \d")


def _digest(path: Path) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:24]
    except OSError:
        return None


def _is_a_run(folder: Path) -> bool:
    summary = read_json(folder / SUMMARY) or {}
    return "inputs" in summary.get("run", ()) and "steps" in summary


def _made_by_a_run(path: Path, name: str) -> bool:
    """For the names that every run uses, by what the file holds."""
    with contextlib.suppress(OSError):
        if name == LOG:
            with open(path, "rb") as file:
                return not (start := file.read(100)) or bool(_FIRST_LINE.match(start))
        if name == LOCK:
            return path.is_file()  # it is never written to
        if name in (PROGRESS, TALLY, OWNER):
            return not path.stat().st_size or read_json(path) is not None
    return _is_a_run(path.parent) if name == SUMMARY else False


def require_free(folder: Path) -> None:
    """Refuse a folder in which a stranger's file has one of the names that every run uses."""
    listed = read_json(folder / MANIFEST) is not None
    for name in (SUMMARY, RESULTS, REPORT, LOG, PROGRESS, TALLY, OWNER, LOCK, MANIFEST):
        path = folder / name
        if not path.exists() or _made_by_a_run(path, name):
            continue
        ours = name in (RESULTS, REPORT) and _is_a_run(folder)
        if not (ours or (listed and name != LOG)):
            cause = f"it holds a {name} that no run wrote"
            raise InputError(f"{folder}: {cause}. Choose another folder with --out.")


class Owned:
    """The tables and figures of a run. One is ours only for as long as it is as we wrote it."""

    def __init__(self, folder: Path) -> None:
        self.folder, manifest = folder, read_json(folder / MANIFEST)
        self._digests: dict[str, list[str]] = manifest["files"] if manifest else {}
        if manifest is None:
            with contextlib.suppress(InputError):
                self._recognise()
            self._save()

    def _recognise(self) -> None:
        """Format 1 kept no list. Its tables are known by their content, its figures by name."""
        study, results = read_results(self.folder / RESULTS)
        names = ["figures/time-steps.png", "figures/time-steps.pdf"]
        for index, step in enumerate(each["name"] for each in study["steps"]):
            drawn = self.folder.glob(f"figures/{figure_stem(index, step)}-*.p[nd][gf]")
            names += [f"figures/{path.name}" for path in drawn]
            for name, table in results[step].tables.items() if step in results else ():
                if (self.folder / step / f"{name}.csv").exists():
                    content = hashlib.sha256(b"".join(as_csv(table))).hexdigest()[:24]
                    self._digests[f"{step}/{name}.csv"] = [content]
            with contextlib.suppress(OSError), open(self.folder / step / "failures.csv") as file:
                if file.readline().rstrip() == ",".join(
                    ["label", *study["parameters"], *study["design"]]
                ):
                    names.append(f"{step}/failures.csv")
        self._digests |= {name: [mark] for name in names if (mark := _digest(self.folder / name))}

    def _save(self) -> None:
        write_json(self.folder / MANIFEST, {"files": self._digests}, durable=False)

    def _is_ours(self, name: str) -> bool:
        return _digest(self.folder / name) in self._digests.get(name, ())

    def within(self, subfolder: str) -> list[str]:
        listed = (name for name in self._digests if name.startswith(f"{subfolder}/"))
        return [name for name in listed if self._is_ours(name)]

    def write(self, name: str, content: Iterable[bytes]) -> None:
        """Beside a stranger's file of that name, under another."""
        wanted = Path(name)
        while (self.folder / name).exists() and not self._is_ours(name):
            name = str(Path(name).with_suffix(f".hpcoed{wanted.suffix}"))
        if name != str(wanted):
            log.warning(
                f"{self.folder / wanted} is not as hpcoed wrote it, so it stays. See {name}."
            )
        with drafted(self.folder / name) as draft:
            with open(draft, "wb") as file:
                file.writelines(content)
            # Listed first, and with the one that it replaces, in case the job dies in between.
            self._digests[name] = [str(_digest(draft)), *self._digests.get(name, ())[:1]]
            self._save()
            publish(draft, self.folder / name)

    def remove(self, subfolder: str) -> None:
        for name in self.within(subfolder):
            (self.folder / name).unlink()
            del self._digests[name]

    def move(self, subfolders: Iterable[str], aside: Path) -> None:
        moved = {}
        for subfolder in subfolders:
            for name in self.within(subfolder):
                (aside / subfolder).mkdir(exist_ok=True)
                (self.folder / name).replace(aside / name)
                moved[name] = self._digests.pop(name)
        write_json(aside / MANIFEST, {"files": moved})
        self._save()


def figure_stem(index: int, step: str) -> str:
    return f"{index + 1:02}-{re.sub(r'[^A-Za-z0-9_-]+', '_', step)}"
