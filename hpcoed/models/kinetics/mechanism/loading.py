"""Mechanism files as users download them, parsed by Cantera."""

import contextlib
import io
import logging
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cantera

from hpcoed.errors import InputError, KeyProblem, suggest
from hpcoed.study.readers.text import read_text
from hpcoed.study.readers.yaml_text import require_bounded
from hpcoed.study.schema import IgnitionModel

_SHIPPED = Path(__file__).parent / "shipped"


@dataclass(frozen=True)
class Mechanism:
    text: str  # complete YAML, from which any rank can make its own gas
    numbers: tuple[int, ...]  # each reaction's number in the user's file
    notes: tuple[str, ...] = ()

    def gas(self) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return cantera.Solution(yaml=self.text, transport_model=None)


def _gist(complaint: Any) -> str:
    lines = [line.strip() for line in str(complaint).splitlines()]
    kept = [line for line in lines if line.strip("*") and not line.startswith(("|", "Cantera"))]
    return " ".join(kept)[:700].rstrip(".")


def _locate(name: str, folder: Path) -> Path:
    own = folder / Path(name).expanduser()
    libraries = [_SHIPPED, *(Path(d) for d in cantera.get_data_directories() if d != ".")]
    for path in [own, *(d / f"{name}{end}" for d in libraries for end in ("", ".yaml"))]:
        if path.is_file():
            return path
    known = [path.stem for path in _SHIPPED.iterdir()] + ["gri30.yaml", "h2o2.yaml"]
    known += [str(Path(name).parent / path.name) for path in sorted(own.parent.glob("*.*"))]
    raise KeyProblem("model.mechanism", f"there is no file '{name}'. {suggest(name, known)}")


def _file_numbers(chemkin: str) -> tuple[int, ...]:
    """Cantera makes a second reaction of each REV line, which the file does not count."""
    numbers: list[int] = []
    body = re.split(r"^\s*REAC.*", re.sub(r"!.*", "", chemkin), maxsplit=1, flags=re.I | re.M)[-1]
    for line in body.splitlines():
        reverse = re.search(r"\bREV\s*/\s*([-+.\deEdD]+)", line, re.I)
        if "=" in line:
            numbers.append(numbers[-1] + 1 if numbers else 1)
        elif reverse and numbers and float(reverse[1].lower().replace("d", "e")):
            numbers.append(numbers[-1])
    return tuple(numbers)


@contextlib.contextmanager
def _converter_log() -> Iterator[io.StringIO]:
    from cantera import ck2yaml

    said, logger = io.StringIO(), ck2yaml.logger
    kept = logger.handlers[:], logger.propagate
    logger.handlers, logger.propagate = [logging.StreamHandler(said)], False
    try:
        with contextlib.redirect_stdout(said):
            yield said
    finally:
        logger.handlers, logger.propagate = kept


def _convert(path: Path, text: str, thermo: Path | None, scratch: Path) -> tuple[str, list[str]]:
    """Strictly if possible; the permissive mode accepts such things as repeated species."""
    from cantera import ck2yaml

    copies = []
    for role, source in (("chemkin", path), ("thermo", thermo)):
        if source:
            copies.append(scratch / role / source.name)
            copies[-1].parent.mkdir()
            content = text if source is path else read_text(source)
            copies[-1].write_bytes(content.encode("ascii", "replace") + b"\n")
    notes: list[str] = []
    for permissive in (False, True):
        with _converter_log() as said:
            try:
                ck2yaml.convert(
                    str(copies[0]),
                    thermo_file=str(copies[1]) if thermo else None,
                    out_name=str(scratch / "converted.yaml"),
                    permissive=permissive,
                )
                return (scratch / "converted.yaml").read_text(), notes
            except (Exception, SystemExit) as error:
                complaint = _gist(f"{said.getvalue()}\n{error}").replace(f"{scratch}/", "")
        notes = [f"{path.name} converts only in Cantera's permissive mode: {complaint[:300]}"]
    fix = "Correct it" if thermo else 'Correct it, or name its thermodynamics with thermo = "..."'
    raise InputError(f"{path}: Cantera cannot read it as Chemkin: {complaint}. {fix}.")


def load_mechanism(spec: IgnitionModel, folder: Path) -> Mechanism:
    path = _locate(spec.mechanism, folder)
    text, numbers = read_text(path), None
    if not text.strip():
        raise InputError(f"{path}: is empty. Download it again, or name another mechanism.")
    notes: list[str] = []
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() not in (".yaml", ".yml") and not re.search("^phases:", text, re.M):
            thermo = folder / Path(spec.thermo).expanduser() if spec.thermo else None
            if thermo is None and not re.search(r"^\s*THER", text, re.I | re.M):
                beside = [p for p in path.parent.iterdir() if "therm" in p.name.lower()]
                if len(beside) == 1:
                    thermo = beside[0]
                    notes.append(f"Thermodynamics are read from {thermo}.")
            numbers = _file_numbers(text)
            text, remarks = _convert(path, text, thermo, Path(scratch))
            notes += remarks
        elif spec.thermo:
            raise KeyProblem("model.thermo", "a YAML mechanism holds its own. Remove this key.")
        else:
            require_bounded(path, text)
        try:
            cantera.add_directory(str(path.parent.absolute()))  # for files that it refers to
            gas = cantera.Solution(yaml=text, name=spec.phase or "", transport_model=None)
        except (cantera.CanteraError, RuntimeError, ValueError) as error:
            raise InputError(f"{path}: Cantera refuses it: {_gist(error)}. Correct it.") from None
        if not gas.n_reactions:
            raise InputError(f"{path}: its phase has no reactions. Name another with model.phase.")
        whole = gas.write_yaml(precision=17, skip_user_defined=True, header=False)
    if numbers is None or len(numbers) != gas.n_reactions:
        numbers = tuple(range(1, gas.n_reactions + 1))
    undated = re.sub(r"^(generator|cantera-version|git-commit|date):.*\n", "", whole, flags=re.M)
    return Mechanism(undated, numbers, tuple(notes))
