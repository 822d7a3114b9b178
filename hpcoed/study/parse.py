"""From TOML text and overrides to a checked StudyFile, with errors in the user's own terms."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli
from pydantic import ValidationError

from hpcoed.errors import InputError, KeyProblem, suggest
from hpcoed.study import bounds
from hpcoed.study.checks import at_key, check_variables, within
from hpcoed.study.courses import written_out
from hpcoed.study.kinetics_checks import check_kinetics
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema.models import AnyModel
from hpcoed.study.steps.checker import check_steps
from hpcoed.study.study_file import StudyFile

Source = str | Path | Mapping[str, Any]  # a study's file, or the same as a dict

RateReader = Callable[[StudyFile, Path], dict[str, Any]]  # gives the parameters of [rates]
_MOST_EXTENDED = 10  # studies in a row
_LONG_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+")[ \t]*+\.[ \t]*+){{{bounds.DEPTH}}}""", re.M
)
_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "tuple_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
}


def _loads(text: str) -> dict[str, Any]:
    """TOMLDecodeError if it is not TOML; another ValueError if it is past the bounds."""
    too_deep = ValueError(f"it is nested over {bounds.DEPTH} deep. Check its brackets and dots.")
    if _LONG_KEY.search(text):  # the parser's time grows with the square of a key's parts
        raise too_deep
    try:
        document = tomli.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomli.TOMLDecodeError:
        raise
    except ValueError:
        raise ValueError("a number in it has thousands of digits. Correct it.") from None
    bounds.check_document(document)
    return document


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, bounds.STUDY_BYTES)
    try:
        return _loads(text)
    except tomli.TOMLDecodeError as error:
        hint = "Correct the TOML there."
        if re.search("[“”‘’]", text):
            hint = "If that line has curly quotes, make them straight."
        raise InputError(f"{path}: {error}. {hint}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _plain(value: Any, callables: dict[str, Any]) -> Any:
    """A copy of a study from Python, in the types that TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item, callables) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, callables) for item in value]
    if isinstance(value, Path):
        return str(value)
    if callable(value):
        name = f"callable {len(callables) + 1}:{getattr(value, '__name__', 'function')}"
        callables[name] = value
        return name
    return value.tolist() if hasattr(value, "tolist") else value


def _merged(base: Any, own: Any, key: str = "") -> Any:
    if not (isinstance(base, dict) and isinstance(own, dict)) or key in ("prior", "noise"):
        return own
    return base | {name: _merged(base.get(name), value, name) for name, value in own.items()}


def _step_names(document: dict[str, Any]) -> list[Any]:
    steps = document.get("steps")
    return [isinstance(s, dict) and s.get("name") for s in steps] if isinstance(steps, list) else []


def _extended(document: dict[str, Any], folder: Path, depth: int = 0) -> tuple[Any, list[Any]]:
    """The study on top of the one that it extends, and the names of the steps that it asks for."""
    own = _step_names(document)
    if not isinstance(document.get("extends"), str):
        return document, own
    if depth > _MOST_EXTENDED:
        raise KeyProblem("extends", "these studies extend each other in a circle. Break it.")
    path = folder / document["extends"]
    base, inherited = _extended(read_toml(path), path.parent, depth + 1)
    merged = _merged(base, document)
    if own and inherited:
        named = zip(_step_names(base), base["steps"], strict=True)
        merged["steps"] = [step for name, step in named if name not in own] + document["steps"]
    return merged, own or inherited


def _drop_unused(study: StudyFile, own: list[str]) -> None:
    """An inherited step stays only if one of the study's own steps needs it."""
    needed = set(own)
    for step in reversed(study.steps):
        if step.name in needed:
            needed.update(step.upstream())
    study.steps = [step for step in study.steps if step.name in needed]


def _override(document: dict[str, Any], assignment: str) -> None:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise KeyProblem(f"--set {assignment}", "an override needs a value. Write KEY=VALUE.")
    try:
        value = _loads(f"value = {text}")["value"]
    except tomli.TOMLDecodeError:
        value = text.strip()
    except ValueError as error:
        raise KeyProblem(f"--set {key:.100}", str(error)) from None
    *path, last = [
        quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key.strip())
    ] or [""]
    table: Any = document
    for part in path:
        if isinstance(table, list):
            named = {str(step.get("name")): step for step in table if isinstance(step, dict)}
            if part not in named:
                raise KeyProblem(
                    f"--set {key}", f"no step is named '{part}'. {suggest(part, named)}"
                )
            table = named[part]
        elif isinstance(table, dict):
            table = table.setdefault(part, {})
    if not isinstance(table, dict):
        raise KeyProblem(f"--set {key}", "that is not a key of a table. Set the whole value.")
    table[last] = value


def _located(document: Any, error: Mapping[str, Any]) -> list[str]:
    """The keys that lead to an error, without the names that pydantic gives to alternatives."""
    keys: list[str] = []
    for n, part in enumerate(error["loc"]):
        if isinstance(document, list) and isinstance(part, int) and part < len(document):
            document = document[part]
            name = (
                document.get("name") if keys == ["steps"] and isinstance(document, dict) else None
            )
            keys.append(str(name or part + 1))
        elif isinstance(document, dict) and part in document:
            document = document[part]
            keys.append(str(part))
        elif error["type"] == "missing" and n == len(error["loc"]) - 1:
            keys.append(str(part))
    return keys


def _cause(error: Mapping[str, Any]) -> str:
    kind, details, given = error["type"], error.get("ctx", {}), error["input"]
    choices = re.findall(r"'([^']*)'", details.get("expected") or details.get("expected_tags", ""))
    if kind == "value_error":
        return str(details["error"])
    if kind == "missing":
        return "this key is missing. Add it."
    if kind == "union_tag_not_found":
        return f"the key {details['discriminator']} is missing. Add it."
    if choices:
        word = str(details.get("tag", given))
        return f"'{word}' is not one of the choices. {suggest(word, choices)}"
    shown = repr(given) if len(repr(given)) < 60 else "this value"
    if kind in _EXPECTED:
        return f"{shown} is of the wrong type. Give {_EXPECTED[kind]}."
    if "le" in details:
        return f"{shown} is past the limit. Give at most {details['le']:,}."
    rule = error["msg"].replace("Input", "It").replace(" after validation", "")
    return f"{shown} is not allowed. {rule}."


def study_folder(study: Source) -> Path:
    """What the paths in a study are relative to."""
    return Path() if isinstance(study, Mapping) else Path(study).parent


def _validated(document: Any) -> StudyFile:
    try:
        return StudyFile.model_validate(document)
    except ValidationError as errors:
        first = _located(document, errors.errors()[0])
        # Of the alternatives for one key, report the one that the value came closest to.
        error = max(
            (e for e in errors.errors() if _located(document, e)[: len(first)] == first),
            key=lambda e: (len(_located(document, e)), e["type"] not in _EXPECTED),
        )
        key = ".".join(_located(document, error)) or "top level"
        raise KeyProblem(key, _cause(error)) from None


def _with_rates(parsed: StudyFile, document: Any, folder: Path, rates: RateReader) -> StudyFile:
    if parsed.model.kind != "ignition":
        raise KeyProblem("rates", "only a mechanism has rates. Name one, or remove this table.")
    added = rates(parsed, folder)
    for name in added.keys() & parsed.parameters.keys():
        raise KeyProblem(f"parameters.{name}", "[rates] has a parameter of this name. Rename it.")
    return _validated(document | {"parameters": added | document.get("parameters", {})})


def _checked(
    document: Any, own: list[Any], folder: Path, rates: RateReader | None, role: str = ""
) -> StudyFile:
    parsed = _validated(document)
    if parsed.rates and rates:
        parsed = _with_rates(parsed, document, folder, rates)
    parsed._role = role
    if parsed.extends:
        _drop_unused(parsed, own)
    check_variables(parsed)
    check_kinetics(parsed)
    check_steps(parsed, folder)
    return parsed


def _with_model(document: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The cap on solves is the full model's alone, and so are its keys if the kind differs."""
    model = {key: value for key, value in document.get("model", {}).items() if key != "max_solves"}
    kinds = {str(table.get("kind", model.get("kind", "ignition"))) for table in (model, overrides)}
    if len(kinds) > 1 and kinds != {"ignition", "kinetics"}:
        model = {key: value for key, value in model.items() if key in AnyModel.model_fields}
    if "mechanism" in overrides:  # its companions are its own
        model = {
            k: value for k, value in model.items() if k not in ("thermo", "transport", "phase")
        }
    return document | {"model": model | overrides}


def _variants(study: StudyFile, document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    coarse = {step.key: getattr(step, "model", None) for step in study.steps}
    found = {role: _with_model(document, model) for role, model in coarse.items() if model}
    for name, rival in (study.rivals or {}).items():
        changed = found[f"rivals.{name}"] = _with_model(document, rival.model)
        if rival.parameters is not None:
            pairs = study.correlations.parameters
            kept = [list(pair) for pair in pairs if rival.parameters.keys() >= set(pair[:2])]
            correlations = document.get("correlations", {}) | {"parameters": kept}
            changed |= {"parameters": rival.parameters, "correlations": correlations}
    return found


def parse_study(
    study: Source, overrides: Sequence[str] = (), rates: RateReader | None = None
) -> StudyFile:
    """Everything that can be checked without the model or the data files."""
    label = "study" if isinstance(study, Mapping) else str(study)
    folder = study_folder(study)
    callables: dict[str, Any] = {}

    def ready(parsed: StudyFile) -> StudyFile:
        parsed._label, parsed._callables = label, callables
        return written_out(parsed)

    try:
        if isinstance(study, Mapping):
            with at_key("top level"):
                bounds.check_document(study)
        document = (
            _plain(study, callables) if isinstance(study, Mapping) else read_toml(Path(study))
        )
        document, own = _extended(document, folder)
        for assignment in overrides:
            _override(document, assignment)
        with at_key("--set"):
            bounds.check_document(document)
        parsed = ready(_checked(document, own, folder, rates))
        for role, changed in _variants(parsed, document).items():
            with within(role):
                parsed.variants[role] = ready(_checked(changed, own, folder, rates, role))
    except KeyProblem as problem:
        raise InputError(f"{label}: {problem}") from None
    return parsed
