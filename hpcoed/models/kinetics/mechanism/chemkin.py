"""Chemkin files as people save them, converted by Cantera. Lines keep their numbers in messages."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError
from hpcoed.study.readers.text import read_text

_SECTION = re.compile(r"\s*(ELEM|SPEC|THER|REAC|TRAN)(ENTS|IES|MO|TIONS|SPORT)?\b", re.I)
_ITEM = re.compile(r"[^\s/]+\s*/[^/]*/|[^\s/]+")
_FORTRAN = re.compile(r"(?<![\w(])([-+]?\d+\.?\d*|\.\d+)[dD]([-+]?\d+)(?![\w)])")
_KEYWORDS = re.compile(
    r"(LOW|HIGH|TROE|SRI|REV|FORD|RORD|PLOG|[TP]?CHEB|DUP|DUPLICATE)\b(?![-(])", re.I
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+ ]?\d+)?")


def gist(complaint: Any) -> str:
    lines = [line.strip() for line in str(complaint).splitlines()]
    kept = [line for line in lines if line.strip("*") and not line.startswith(("|", "Cantera"))]
    return " ".join(kept)[:700].rstrip(".")


def file_numbers(chemkin: str) -> tuple[int, ...]:
    """Cantera makes a second reaction of each REV line, which the file does not count."""
    numbers: list[int] = []
    for line in (line for section, line in _by_section(chemkin) if section == "REAC"):
        line = line.partition("!")[0]
        reverse = re.search(r"\bREV\s*/\s*([-+.\deEdD]+)", line, re.I)
        if "=" in line:
            numbers.append(numbers[-1] + 1 if numbers else 1)
        elif reverse and numbers and float(reverse[1].lower().replace("d", "e")):
            numbers.append(numbers[-1])
    return tuple(numbers)


def _by_section(text: str) -> Iterator[tuple[str, str]]:
    """Each line, and its section: "" outside any."""
    section = ""
    for line in text.split("\n"):
        if (start := _SECTION.match(line)) and "=" not in line.partition("!")[0]:
            section = start[1].upper()
        yield section, line
        if re.search(r"(^|\s)END\w{0,9}\s*$", line.partition("!")[0], re.I):
            section = ""


def _reaction_lines(line: str) -> list[str]:
    """With a line for each keyword: the converter reads only the first on a line."""
    code, mark, comment = line.partition("!")
    code = _FORTRAN.sub(r"\1E\2", code)
    if "=" in code or _SECTION.match(code):
        if found := re.fullmatch(
            rf"(.*?)((?:[\s,]+{_NUMBER.pattern}){{3}})(\s+[A-Za-z].*)?\s*", code
        ):
            rest = _reaction_lines(found[5]) if found[5] else []
            return [found[1] + found[2].replace(",", " ") + " " + mark + comment, *rest]
        return [code + mark + comment]
    code = re.sub(r"/[^/]*/", lambda values: values[0].replace(",", " "), code)
    items = _ITEM.findall(code)
    if len(items) > 1 and any(map(_KEYWORDS.match, items)) and code.count("/") % 2 == 0:
        return items
    return [code + mark + comment]


def _without_unused(lines: list[str], species: set[str]) -> list[str]:
    """Thermodynamic entries of other species become blank lines."""
    kept, wanted = [], True
    for line in lines:
        first = line[79:80] == "1" or re.match(r"[^\s!]{1,18}\s.{20,}G\s*\d.*\s1\s*(!.*)?$", line)
        if first and not line.lstrip().startswith("!"):
            wanted = line.split()[0].upper() in species
        wanted |= bool(re.match(r"\s*(END|THER)", line, re.I))
        kept.append(line if wanted else "")
    return kept


def tidied(text: str) -> tuple[str, list[int], set[str], list[str]]:
    """The text; each line's number in the file; the species; and notes on what was left out."""
    lines, numbers, species, notes, ended = [], [], set[str](), [], False
    for number, (section, line) in enumerate(_by_section(text), 1):
        code = line.partition("!")[0]
        species.update(code.upper().split() if section == "SPEC" else ())
        parts = _reaction_lines(line) if section == "REAC" else [line]
        ended |= section == "REAC"
        if ended and not section and code.strip():
            notes.append(f"line {number}, after the last END, is not read")
            parts = [""]
        lines += parts
        numbers += [number] * len(parts)
    return "\n".join(lines), numbers, species, notes[:1]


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


def convert(path: Path, text: str, others: dict[str, Path], scratch: Path) -> tuple[str, list[str]]:
    """YAML, and notes. `others` are the thermo and transport files.

    Strictly if possible; the permissive mode accepts such things as repeated species.
    """
    from cantera import ck2yaml

    text, numbers, species, notes = tidied(text)
    notes = [f"{path.name}: {note}." for note in notes]
    sources = {"input": (path, text)} | {k: (p, read_text(p)) for k, p in others.items()}
    copies = {f"{role}_file": scratch / role / p.name for role, (p, _) in sources.items()}
    complaint = ""
    for permissive, pruned in ((False, False), (True, False), (True, True)):
        for copy, (role, (_, content)) in zip(copies.values(), sources.items(), strict=True):
            if pruned and role != "transport":
                parts = list(_by_section(content))
                bare = _without_unused([line for _, line in parts], species)
                pairs = zip(parts, bare, strict=True)
                content = "\n".join(
                    b if s == "THER" or role == "thermo" else a for (s, a), b in pairs
                )
            copy.parent.mkdir(exist_ok=True)
            copy.write_bytes(content.encode("ascii", "replace") + b"\n")
        with _converter_log() as said:
            try:
                files = {key: str(copy) for key, copy in copies.items()}
                ck2yaml.convert(**files, out_name=str(scratch / "out.yaml"), permissive=permissive)
                if complaint:
                    notes.append(
                        f"{path.name} converts only in Cantera's permissive mode: {complaint[:300]}"
                    )
                return (scratch / "out.yaml").read_text(), notes
            except (Exception, SystemExit) as error:
                complaint = gist(f"{said.getvalue()}\n{error}").replace(f"{scratch}/", "")
        if not any(other.name in complaint for other in others.values()):
            complaint = re.sub(
                r"(?<=line )\d+",
                lambda n: str(numbers[min(int(n[0]), len(numbers)) - 1]),
                complaint,
            )
    fix = (
        "Correct it"
        if "thermo" in others
        else 'Correct it, or name its thermodynamics with thermo = "..."'
    )
    raise InputError(f"{path}: Cantera cannot read it as Chemkin: {complaint}. {fix}.")
