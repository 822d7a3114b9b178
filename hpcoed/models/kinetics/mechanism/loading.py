"""Mechanism files as users download them, parsed by Cantera."""

import ast
import atexit
import contextlib
import functools
import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cantera

from hpcoed.errors import InputError, KeyProblem, suggest
from hpcoed.models.kinetics.mechanism.chemkin import convert, file_numbers, gist
from hpcoed.study.readers.text import read_text
from hpcoed.study.readers.yaml_text import require_bounded
from hpcoed.study.schema.models import IgnitionModel

_SHIPPED = Path(__file__).parent / "shipped"


_CTI_CALLS = """units ideal_gas species NASA NASA9 Shomate const_cp gas_transport state reaction
three_body_reaction falloff_reaction chemically_activated_reaction pdep_arrhenius chebyshev_reaction
Troe SRI Lindemann Arrhenius element standard_pressure validate"""


@functools.cache
def _as_file(text: str) -> Any:
    """Given as a string, a mechanism takes Cantera memory that grows with its square."""
    file = tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="hpcoed-", suffix=".yaml")  # noqa: SIM115
    file.write(text)
    file.flush()
    atexit.register(file.close)
    return file


@dataclass(frozen=True)
class Mechanism:
    text: str  # complete YAML, from which any rank can make its own gas
    numbers: tuple[int, ...]  # each reaction's number in the user's file
    notes: tuple[str, ...] = ()
    name: str = ""  # of that file

    def gas(self, transport: str | None = None) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return cantera.Solution(_as_file(self.text).name, transport_model=transport)


def _locate(name: str, folder: Path) -> Path:
    own = folder / Path(name).expanduser()
    libraries = [_SHIPPED, *(Path(d) for d in cantera.get_data_directories() if d != ".")]
    for path in [own, *(d / f"{name}{end}" for d in libraries for end in ("", ".yaml"))]:
        if path.is_file():
            return path
    known = [path.stem for path in _SHIPPED.iterdir()] + ["gri30.yaml", "h2o2.yaml"]
    known += [str(Path(name).parent / path.name) for path in sorted(own.parent.glob("*.*"))]
    raise KeyProblem("model.mechanism", f"there is no file '{name}'. {suggest(name, known)}")


def _from_cti(path: Path, text: str, scratch: Path) -> str:
    """The converter runs the file as Python, so it may hold nothing but the format's entries."""
    from cantera import cti2yaml

    try:
        for node in ast.walk(ast.parse(text)):
            called = (
                isinstance(node, ast.Call)
                and getattr(node.func, "id", "") not in _CTI_CALLS.split()
            )
            statement = isinstance(node, ast.stmt) and not isinstance(node, ast.Expr)
            other = isinstance(
                node, ast.Attribute | ast.Lambda | ast.NamedExpr | ast.comprehension | ast.Pow
            )
            if called or statement or other:
                raise ValueError(f"line {getattr(node, 'lineno', '?')} is not an entry of a gas")
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            cti2yaml.convert(text=text, output_name=scratch / "out.yaml")
    except (Exception, SystemExit) as error:
        fix = "Correct it, or convert it with cti2yaml"
        raise InputError(f"{path}: cannot be read as CTI: {gist(error)}. {fix}.") from None
    return (scratch / "out.yaml").read_text()


def _companions(
    spec: IgnitionModel, folder: Path, path: Path, text: str, flames: bool
) -> tuple[dict[str, Path], list[str]]:
    """The thermo and transport files of a Chemkin mechanism: as named, or the one beside it."""
    files, notes = {}, []
    for key, word, needed in (("thermo", "ther", True), ("transport", "tran", flames)):
        beside = [p for p in path.parent.iterdir() if word in p.name.lower() and p != path]
        if given := getattr(spec, key):
            files[key] = folder / Path(given).expanduser()
        elif needed and len(beside) == 1 and not re.search(rf"^\s*{word}", text, re.I | re.M):
            files[key] = beside[0]
            notes.append(
                f"{key.replace('thermo', 'thermodynamic').capitalize()} data are read from "
                f"{beside[0]}."
            )
    return files, notes


def as_yaml(gas: Any) -> str:
    """Cantera takes a named collider's own efficiency for a field of the user's."""
    bodies = (reaction.third_body for reaction in gas.reactions())
    own = any(b and b.name != "M" and b.efficiencies.get(b.name, 1) != 1 for b in bodies)
    whole = gas.write_yaml(precision=17, skip_user_defined=not own, header=False)
    return re.sub(r"^(generator|cantera-version|git-commit|date):.*\n", "", whole, flags=re.M)


def load_mechanism(spec: IgnitionModel, folder: Path, flames: bool = False) -> Mechanism:
    path = _locate(spec.mechanism, folder)
    text, numbers, notes = read_text(path), None, list[str]()
    if not text.strip():
        raise InputError(f"{path}: is empty. Download it again, or name another mechanism.")
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        scratch = Path(name)
        is_yaml = path.suffix.lower() in (".yaml", ".yml") or re.search("^phases:", text, re.M)
        is_cti = path.suffix.lower() == ".cti" or re.search(r"^ideal_gas\s*\(", text, re.M)
        if not (is_yaml or is_cti):
            others, notes = _companions(spec, folder, path, text, flames)
            numbers = file_numbers(text)
            text, remarks = convert(path, text, others, scratch)
            notes += remarks
        elif spec.thermo or spec.transport:
            key = "model.thermo" if spec.thermo else "model.transport"
            raise KeyProblem(key, "a YAML mechanism holds its own. Remove this key.")
        elif is_yaml:
            require_bounded(path, text)
        else:
            text = _from_cti(path, text, scratch)
        try:
            cantera.add_directory(str(path.parent.absolute()))  # for files that it refers to
            (copy := scratch / "hpcoed-mechanism.yaml").write_text(text, "utf-8")
            gas = cantera.Solution(str(copy), name=spec.phase or "", transport_model=None)
        except (cantera.CanteraError, RuntimeError, ValueError) as error:
            said = gist(error).replace(str(copy), path.name)
            raise InputError(f"{path}: Cantera refuses it: {said}. Correct it.") from None
        if not gas.n_reactions:
            raise InputError(f"{path}: its phase has no reactions. Name another with model.phase.")
        whole = as_yaml(gas)
    if numbers is None or len(numbers) != gas.n_reactions:
        numbers = tuple(range(1, gas.n_reactions + 1))
    return Mechanism(whole, numbers, tuple(notes), path.name)
