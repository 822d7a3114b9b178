"""A model that is a program, run without a shell in a scratch folder of its own."""

import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from hpcoed.errors import InputError, KeyProblem
from hpcoed.models.base import Model, PointFailed, as_numbers, digest_files
from hpcoed.parallel.launch import LAUNCHER_PREFIXES
from hpcoed.study import units
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema import CommandModel
from hpcoed.study.study_file import StudyFile

_LAST_OUTPUT = 1500  # bytes
_running: dict[int, str] = {}  # this process's programs, and their scratch folders


def _end_group(process: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process, signal.SIGKILL)


def end_programs() -> None:
    for process, scratch in list(_running.items()):
        _end_group(process)
        shutil.rmtree(scratch, ignore_errors=True)


def _last_output(path: Path) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _LAST_OUTPUT))
        text = file.read().decode(errors="replace").strip()
    return f"; its last output was:\n{text}" if text else "; it printed nothing"


class ProgramModel(Model):
    def __init__(self, study: StudyFile, spec: CommandModel, folder: Path) -> None:
        super().__init__(study)
        # The program runs elsewhere, so words that name files beside the study become absolute.
        files = {word: folder / word for word in spec.command if os.path.isfile(folder / word)}
        self._words = [str(files[w].absolute()) if w in files else w for w in spec.command]
        self._words = [word.replace("{python}", sys.executable) for word in self._words]
        if not shutil.which(self._words[0]):
            fix = "Make it executable" if spec.command[0] in files else "Check its path"
            raise KeyProblem("model.command", f"'{spec.command[0]}' cannot be run. {fix}.")
        self.content = digest_files(files.values())
        self._timeout = units.duration(spec.timeout) if spec.timeout else None

    def _run(self, scratch: Path) -> None:
        words = [word.replace("{input}", str(scratch / "input.json")) for word in self._words]
        words = [word.replace("{output}", str(scratch / "output.json")) for word in words]
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(LAUNCHER_PREFIXES) or name.startswith("OMPI_ALLOW_RUN_AS_ROOT")
        }
        with open(scratch / ".console", "wb") as console:
            try:
                process = subprocess.Popen(
                    words,
                    cwd=scratch,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=console,
                    stderr=console,
                    start_new_session=True,
                )
            except OSError as error:
                raise PointFailed(f"{words[0]} did not start ({error.strerror})") from None
        _running[process.pid] = str(scratch)
        late = threading.Event()

        def expire() -> None:
            late.set()
            _end_group(process.pid)

        timer = threading.Timer(self._timeout or threading.TIMEOUT_MAX, expire)
        timer.daemon = True
        timer.start()
        try:
            code = process.wait()
        finally:
            timer.cancel()
            _end_group(process.pid)  # children that it left behind
            del _running[process.pid]
        if late.is_set():
            raise PointFailed(f"the program hit the timeout of {self._timeout:g} s")
        if code:
            ending = f"died of signal {-code}" if code < 0 else f"exited with code {code}"
            raise PointFailed(f"the program {ending}")

    def _answer(self, scratch: Path) -> list[float]:
        try:
            numbers = as_numbers(json.loads(read_text(scratch / "output.json")), self.outputs)
        except InputError:
            raise PointFailed("the program wrote no {output} file") from None
        except ValueError as error:
            raise PointFailed(f"its {{output}} file is not JSON ({error})") from None
        for name, number in zip(self.outputs, numbers, strict=True):
            if not math.isfinite(number):
                raise PointFailed(f"'{name}' is {number}")
        return numbers

    def solve_point(self, point: dict[str, float]) -> list[float]:
        with tempfile.TemporaryDirectory(prefix="hpcoed-", ignore_cleanup_errors=True) as name:
            scratch = Path(name)
            (scratch / "input.json").write_text(json.dumps(point))
            try:
                self._run(scratch)
                return self._answer(scratch)
            except PointFailed as failure:
                raise PointFailed(f"{failure}{_last_output(scratch / '.console')}") from None
