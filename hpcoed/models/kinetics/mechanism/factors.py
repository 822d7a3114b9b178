"""`[rates]`: a parameter for the A of every reaction."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError
from hpcoed.models.kinetics.mechanism.loading import load_mechanism
from hpcoed.models.kinetics.mechanism.names import Reactions
from hpcoed.study.checks import at_key
from hpcoed.study.readers.text import read_text
from hpcoed.study.schema.models import IgnitionModel
from hpcoed.study.study_file import StudyFile

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?")


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(n, line) for n, line in lines if not re.match(r'\s*"?([#!]|sep=.\s*$)', line)]
    delimiter = next((d for d in "\t;|," if all(d in line for _, line in lines[-2:])), None)
    for number, line in lines:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.rsplit(None, 1)
        )
        yield number, [cell.strip() for cell in cells]


def read_factors(path: Path, reactions: Reactions) -> dict[int, float]:
    """By the number of each reaction, or of its first duplicate."""
    factors: dict[int, float] = {}
    columns, width = [0, 1], None
    for line, cells in _rows(read_text(path)):
        words = [cell.lower() for cell in cells]
        try:
            if not factors and not any(_NUMBER.fullmatch(c) or "=" in c for c in cells):
                named = [
                    [k for k, w in enumerate(words) if re.search(p, w)]
                    for p in ("reac|equa|numb", "factor|^u?f$")
                ]
                columns = [named[0][0], named[1][-1]] if all(named) else [0, 1]
                width = len(cells)
                continue
            reaction, factor = ([*cells, *[""] * max(columns)][k] for k in columns)
            if any(cells[max(width or 2, 2) :]):
                raise ValueError(
                    "it has too many cells. With decimal commas, separate by semicolons."
                )
            if (
                not _NUMBER.fullmatch(factor)
                or not 1 <= (value := float(factor.replace(",", "."))) < math.inf
            ):
                raise ValueError(
                    f"the factor '{factor:.40}' is not a number from 1 up. Give 1 to fix a rate."
                )
            number = reactions.first_number(re.sub(r"^(?:R|lnA_)?(\d+)(\.0+)?$", r"\1", reaction))
            if factors.setdefault(number, value) != value:
                raise ValueError(
                    f"reaction {number}, or a duplicate, has another factor above. Keep one."
                )
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    if not factors:
        raise InputError(f"{path}: it has no rows. Give a reaction and its factor on each.")
    return factors


def rate_parameters(study: StudyFile, folder: Path) -> dict[str, Any]:
    """As a study would write them. Those that it does write take their place."""
    assert isinstance(study.model, IgnitionModel) and study.rates
    mechanism, rates = load_mechanism(study.model, folder), study.rates
    reactions = Reactions(mechanism.gas(), mechanism.numbers)
    factors = dict.fromkeys(map(reactions.first_number, mechanism.numbers), rates.factor or 1.0)
    if rates.table:
        factors |= read_factors(folder / Path(rates.table).expanduser(), reactions)
    for name, parameter in study.parameters.items():
        if parameter.quantity == "ln_A" and parameter.reaction is not None:
            with at_key(f"parameters.{name}.reaction"):
                factors[reactions.first_number(parameter.reaction)] = 1.0
    return {
        f"lnA_{number}": {
            "reaction": number,
            "quantity": "ln_A",
            "prior": {"kind": "normal", "mean": 0.0, "sd": math.log(factor) / rates.sigmas},
        }
        for number, factor in factors.items()
        if factor > 1
    }
