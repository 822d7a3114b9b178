"""Find species and reactions as people write them. Each function raises ValueError otherwise."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcoed.errors import suggest
from hpcoed.models.kinetics.reactors import BULK_SIGNALS, RateChange
from hpcoed.numerics import Array
from hpcoed.study.schema.parameters import Parameter


def find_species(name: str, species: Sequence[str]) -> str:
    name = name.strip()
    alike = [name] if name in species else [s for s in species if s.lower() == name.lower()]
    if len(alike) > 1:
        raise ValueError(f"'{name}' could be any of {', '.join(alike)}. Write one exactly.")
    if not alike:
        raise ValueError(f"the mechanism has no species '{name}'. {suggest(name, species)}")
    return alike[0]


def find_signal(name: str, species: Sequence[str]) -> tuple[str, str | None]:
    """The signal, and a warning if it stands in for another."""
    if name.lower() in BULK_SIGNALS:
        return name.lower(), None
    known = {s.upper() for s in species}
    emitter = re.fullmatch(r"(OH|CH|CO2|C2|CN|NH|NO2?|CH2O|HCO)(\*|EX|V)", name.strip().upper())
    if emitter and name.upper() not in known:
        ground = emitter[1]
        if excited := sorted(known & {ground + mark for mark in ("*", "EX", "V")}):
            return find_species(excited[0], species), None
        warning = (
            f"The mechanism has no {ground}*, so {ground} is read in its place; their timing can "
            "differ."
        )
        return find_species(ground, species), warning
    return find_species(name, [*species, *BULK_SIGNALS]), None


def mixture(text: str, species: Sequence[str]) -> Array:
    """Mole fractions from 'O2' or 'O2:1, N2:3.76'."""
    amounts = np.zeros(len(species))
    for part in re.findall(r"\S+?:[^\s,;]*", re.sub(r"\s*:\s*", ":", text)) or [f"{text}:1"]:
        name, _, amount = part.lstrip(",;").rpartition(":")
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", amount):
            raise ValueError(f"'{amount}' is not an amount. Write it like 'O2:1, N2:3.76'.")
        amounts[species.index(find_species(name, species))] += float(amount)
    left_over = ":" in text and re.sub(r"\S+?\s*:\s*[^\s,;]*", "", text).strip(" ,;")
    if left_over or not amounts.sum():
        raise ValueError(f"'{text}' lacks an amount. Write it like 'O2:1, N2:3.76'.")
    return amounts / amounts.sum()


class _Equation(NamedTuple):
    left: frozenset[tuple[str, float]]
    right: frozenset[tuple[str, float]]
    body: str  # "", "M", or what stands in "(+...)"

    def reversed(self) -> "_Equation":
        return _Equation(self.right, self.left, self.body)

    def loosely(self) -> "_Equation":
        return self._replace(body="M" if self.body else "")


def _parse(text: str, species: Sequence[str], known: set[str]) -> _Equation:
    sides = re.split(r"<=>|<->|=>|->|=|⇌|↔|→", "".join(text.split()))
    if len(sides) != 2:
        raise ValueError(f"'{text}' is not an equation. Write it like 'H + O2 <=> O + OH'.")
    body, counted = "", []
    for side in sides:
        if falloff := re.search(r"\(\+(.+)\)$", side):
            side, body = side[: falloff.start()], f"(+{falloff[1].upper()})"
        counts: Counter[str] = Counter()
        for term in re.split(r"\+(?=[^+])", side):
            amount, name = re.findall(r"^([\d.]*)(.*)", term)[0]
            amount, name = ("", term) if term.upper() in known else (amount, name)
            if name.upper() == "M" and "M" not in known:
                body = "M"
            else:
                counts[find_species(name, species)] += float(amount or 1)  # type: ignore[assignment]
        counted.append(frozenset(counts.items()))
    return _Equation(counted[0], counted[1], body)


class Reactions:
    def __init__(self, gas: Any, numbers: Sequence[int]) -> None:
        self._reactions, self._species, self._numbers = gas.reactions(), gas.species_names, numbers
        self._known = {s.upper() for s in self._species}
        self._equations = [_parse(r.equation, self._species, self._known) for r in self._reactions]
        self._with_equation: dict[_Equation, list[int]] = {}
        self._with_number: dict[int, list[int]] = {}
        for r, (equation, number) in enumerate(zip(self._equations, numbers, strict=True)):
            self._with_equation.setdefault(equation, []).append(r)
            self._with_number.setdefault(number, []).append(r)

    def listed(self, indices: Sequence[int]) -> str:
        return "; ".join(f"{self._numbers[r]}: {self._reactions[r].equation}" for r in indices)

    def _by_equation(self, text: str) -> list[int]:
        wanted = _parse(text, self._species, self._known)
        every = list(enumerate(self._equations))
        for loosen in (lambda e: e, _Equation.loosely, lambda e: e._replace(body="")):
            for form in (wanted, wanted.reversed()):
                found = [r for r, equation in every if loosen(equation) == loosen(form)]
                if len({self._equations[r] for r in found}) > 1:
                    raise ValueError(f"it could be any of {self.listed(found)}. Give its number.")
                if found:
                    return found
        hint = suggest(text, [reaction.equation for reaction in self._reactions])
        raise ValueError(f"the mechanism has no reaction '{text}'. {hint}")

    def _whole_rate(self, found: list[int]) -> list[int]:
        """With all duplicates, whichever way they are written, and the halves of a REV pair."""
        equation, reversible = self._equations[found[0]], self._reactions[found[0]].reversible
        turned = self._with_equation.get(equation.reversed(), [])
        alike = self._with_equation[equation] + [
            r for r in turned if reversible or self._reactions[r].reversible
        ]
        return sorted({r for other in alike for r in self._with_number[self._numbers[other]]})

    def _find(self, reaction: str | int | None) -> list[int]:
        given = str(reaction).strip()
        if not given.lstrip("-").isdigit():
            return self._by_equation(given)
        if int(given) not in self._with_number:
            raise ValueError(f"there is no reaction {given}. Give 1 to {self._numbers[-1]}.")
        return self._with_number[int(given)][:1]

    def first_number(self, reaction: str | int | None) -> int:
        """That of the reaction, or of the first of its duplicates."""
        return self._numbers[self._whole_rate(self._find(reaction))[0]]

    def change(self, parameter: Parameter) -> tuple[RateChange, float]:
        """What a parameter changes, and its nominal value in SI units."""
        found = self._find(parameter.reaction)
        rate = self._reactions[found[0]].rate
        falloff = hasattr(rate, "high_rate")
        if parameter.limit and (parameter.quantity == "ln_A" or not falloff):
            raise ValueError("limit is for the b or Ea of a fall-off reaction. Remove it.")
        if parameter.quantity == "ln_A":
            return RateChange("ln_A", tuple(self._whole_rate(found))), 0.0
        if len(found) > 1:
            raise ValueError(f"it has duplicates ({self.listed(found)}). Give the number of one.")
        if falloff and not parameter.limit:
            raise ValueError('a fall-off rate has two of these. Add limit = "high" or "low".')
        if falloff:
            rate = rate.low_rate if parameter.limit == "low" else rate.high_rate
        elif rate.type != "Arrhenius":
            raise ValueError(f'a {rate.type} rate has no single b or Ea. Use quantity = "ln_A".')
        nominal = rate.temperature_exponent if parameter.quantity == "b" else rate.activation_energy
        return RateChange(str(parameter.quantity), tuple(found), parameter.limit == "low"), nominal
