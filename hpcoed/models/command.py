"""A model that is a program, run without a shell in a scratch folder of its own."""

import json
import math
import os
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import InputError, KeyProblem
from hpcoed.models import fingerprints
from hpcoed.models.answers import Answer, PointFailed, at_point
from hpcoed.models.base import Model
from hpcoed.models.decks import Template, read_output
from hpcoed.models.processes import Process
from hpcoed.study import units
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema.models import CommandModel
from hpcoed.study.study_file import StudyFile

_LAST_OUTPUT = 1500  # bytes


def _last_output(scratch: Path) -> str:
    path = scratch / ".console"
    if not path.stat().st_size and (scratch / ".stdout").exists():
        path = scratch / ".stdout"
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _LAST_OUTPUT))
        text = file.read().decode(errors="replace").strip()
    return f"; its last output was:\n{text}" if text else "; it printed nothing"


class ProgramModel(Model):
    def __init__(self, study: StudyFile, spec: CommandModel, folder: Path) -> None:
        # The program runs elsewhere, so words that name files beside the study become absolute.
        copied = {*spec.templates, *(Path(name).name for name in spec.templates)}
        copied |= {o.read.file for o in study.observables.values() if o.read and o.read.file}
        plain = [word for word in spec.command if os.path.normpath(word) not in copied]
        files = {word: folder / word for word in plain if os.path.isfile(folder / word)}
        self._words = [str(files[w].absolute()) if w in files else w for w in spec.command]
        self._words = [word.replace("{python}", sys.executable) for word in self._words]
        if not (program := shutil.which(self._words[0])):
            fix = "Make it executable" if spec.command[0] in files else "Check its path"
            raise KeyProblem("model.command", f"'{spec.command[0]}' cannot be run. {fix}.")
        self._files = list(files.values())
        own = (
            [Path(program)]
            if spec.command[0] not in files and fingerprints.is_users(program)
            else []
        )
        decks = [folder / Path(name).expanduser() for name in spec.templates]
        super().__init__(study, folder, fingerprints.with_imports(own + self._files) + decks)
        self._readings = {n: o.read for n, o in study.written.observables.items() if o.read}
        self.identity.append(spec.command)
        if labels := [slot.labels for slot in self.layout.inputs if slot.labels]:
            self.identity.append(labels)
        readings = (self._readings.get(study.written_name(name)) for name in self.outputs)
        self.output_keys = [
            f"{n} {r!r}" if r else n for n, r in zip(self.outputs, readings, strict=True)
        ]
        self._templates = [Template(path, self._named([0.0] * len(self.inputs))) for path in decks]
        if len({path.name for path in decks}) < len(decks):
            raise KeyProblem("model.templates", "two of them have the same name. Rename one.")
        self._timeout = units.duration(spec.timeout) if spec.timeout else None

    def content_in_format_1(self) -> str:
        return fingerprints.in_format_1(self._files)

    def _named(self, point: list[float]) -> dict[str, Any]:
        """Everything that a deck may ask for, with each time of a run on its own as well."""
        named = dict(zip(self.inputs, point, strict=True)) | self.layout.arguments(
            point, self.inputs
        )
        return {name: np.asarray(value).tolist() for name, value in named.items()}

    def _run(self, scratch: Path) -> None:
        words = [word.replace("{input}", str(scratch / "input.json")) for word in self._words]
        words = [word.replace("{output}", str(scratch / "output.json")) for word in words]
        printed = ".stdout" if any(not r.file for r in self._readings.values()) else ".console"
        with open(scratch / ".console", "ab") as console, open(scratch / printed, "ab") as out:
            try:
                # Cached bytecode is trusted by size and time, which a quick edit may leave alone.
                fresh = {"PYTHONDONTWRITEBYTECODE": "1"}
                process = Process(words, fresh, cwd=scratch, stdout=out, stderr=console)
            except OSError as error:
                raise PointFailed(f"{words[0]} did not start ({error.strerror})") from None
        process.tidy = lambda: shutil.rmtree(scratch, ignore_errors=True)  # if the job ends first
        late = threading.Event()

        def expire() -> None:
            late.set()
            process.popen.kill()

        timer = threading.Timer(min(self._timeout or math.inf, threading.TIMEOUT_MAX), expire)
        timer.daemon = True
        timer.start()
        try:
            code = process.popen.wait()
        finally:
            timer.cancel()
            process.tidy = lambda: None
            process.end()
        if late.is_set():
            raise PointFailed(f"the program hit the timeout of {self._timeout:g} s")
        if code:
            raise PointFailed(f"the program {process.ending()}")

    def _answer(self, scratch: Path) -> Answer:
        slots = self.layout.outputs
        given = {
            name: read_output(reading, scratch / (reading.file or ".stdout"), count)
            for name, count, _, _ in slots
            if (reading := self._readings.get(name))
        }
        try:
            if len(given) < len(slots):
                written = json.loads(read_text(scratch / "output.json"))
                given = written | given if isinstance(written, dict) else written
            answer = at_point(given, slots, True)
        except InputError:
            raise PointFailed("the program wrote no {output} file") from None
        except (ValueError, RecursionError) as error:
            raise PointFailed(f"its {{output}} file is not JSON ({error})") from None
        for name, number in zip(self.outputs, answer.numbers, strict=True):
            if not math.isfinite(number):
                raise PointFailed(f"'{name}' is {number}")
        return answer

    def solve_point(self, point: list[float]) -> Answer:
        with tempfile.TemporaryDirectory(prefix="hpcoed-", ignore_cleanup_errors=True) as name:
            scratch = Path(name)
            text = json.dumps(self.layout.arguments(point), default=np.ndarray.tolist)
            (scratch / "input.json").write_text(text)
            for template in self._templates:
                template.write(scratch, self._named(point))
            try:
                self._run(scratch)
                return self._answer(scratch)
            except PointFailed as failure:
                raise PointFailed(f"{failure}{_last_output(scratch)}") from None
