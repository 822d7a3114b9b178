"""A mechanism as flat tables, from which the compiled engine works.

The state is the amount of each species per initial kmol, then their sum N, then T. Carrying N
keeps the Jacobian sparse: third bodies and the volume depend on the other species through it.
"""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from hpcoed.models.kinetics.compiled.sparse import (
    Factorisation,
    elimination_order,
    plan_factorisation,
)
from hpcoed.models.kinetics.mechanism.pruning import Part
from hpcoed.numerics import Array

GAS_CONSTANT = 8314.46261815324  # J/kmol/K
ELEMENTARY, THREE_BODY, LINDEMANN, TROE, PLOG, SRI = range(6)
_KINDS = {
    "Arrhenius": ELEMENTARY,
    "three-body-Arrhenius": THREE_BODY,
    "falloff-Lindemann": LINDEMANN,
    "falloff-Troe": TROE,
    "falloff-SRI": SRI,
    "pressure-dependent-Arrhenius": PLOG,
    "three-body-pressure-dependent-Arrhenius": PLOG,  # a species on both sides; see `_sides`
}
_MOST_SPECIES = 4000  # the plan of the factorisation is made on a dense pattern
MOST_MOLECULES = 4  # on one side of a reaction that needs no `Powers`

# The columns of `Tables.reactions`. Each side lists a species once for each molecule, then -1.
REACTANTS, PRODUCTS = 0, MOST_MOLECULES
REVERSIBLE, RATE, BODY, LAW = range(2 * MOST_MOLECULES, 2 * MOST_MOLECULES + 4)


class PressureDependence(NamedTuple):
    """One row for each reaction that is not elementary."""

    kind: Array
    span: Array  # its Arrhenius expressions: fall-off has two, high pressure first; PLOG many
    broadening: Array  # Troe's a, 1/T3, 1/T1, T2; or SRI's a, b, 1/c, d, e
    default_efficiency: Array
    collider_start: Array  # its range of the next two lists
    colliders: Array
    efficiencies: Array  # above the default
    ln_pressure: Array  # of every expression in the mechanism; only PLOG reads it
    constant: Array  # for every expression: is it just A?


class Powers(NamedTuple):
    """Reactions with orders of their own, fractional coefficients or many molecules."""

    start: Array  # for each, its range of the next three lists
    species: Array
    made: Array  # the net coefficient
    orders: Array  # forward and reverse


class Sums(NamedTuple):
    """Each entry of a matrix, as a weighted sum of the reactions' partial derivatives."""

    start: Array  # for each entry, its range of the next two lists
    partials: Array
    weights: Array


class Tables(NamedTuple):
    thermo: Array  # for each species: the middle temperature, 7 low and 7 high NASA coefficients
    ln_reference: float  # of the standard pressure over R
    reactions: Array
    pressure: PressureDependence
    powers: Powers
    has_plog: bool
    partials: int
    jacobian: Sums
    matrix: Factorisation


def _sides(reaction: Any) -> list[dict[str, float]]:
    """Cantera takes a species on both sides for a third body; for PLOG it is put back."""
    sides = [dict(reaction.reactants), dict(reaction.products)]
    if reaction.third_body and _KINDS[reaction.reaction_type] == PLOG:
        for side in sides:
            side[reaction.third_body.name] = side.get(reaction.third_body.name, 0) + 1
    return sides


def unsupported(gas: Any) -> str | None:
    """What the compiled engine cannot represent in this mechanism, if anything."""
    if gas.thermo_model != "ideal-gas":
        return f"its phase is {gas.thermo_model}, not an ideal gas"
    if gas.n_species > _MOST_SPECIES:
        return f"it has more than {_MOST_SPECIES} species"
    for species in gas.species():
        if type(species.thermo).__name__ != "NasaPoly2":
            return f"species {species.name} has no 7-coefficient NASA polynomial"
    for reaction in gas.reactions():
        unnamed = (
            reaction.reaction_type.startswith("three-body-p") and reaction.third_body.name == "M"
        )
        if reaction.reaction_type not in _KINDS or unnamed:
            return f"reaction {reaction.equation} is of type {reaction.reaction_type}"
    return None


def arrhenius_expressions(reaction: Any) -> list[list[float]]:
    """A, b, Ea/R and ln P of each."""
    kind, rate = _KINDS[reaction.reaction_type], reaction.rate
    if kind == PLOG:
        levels = sorted(rate.rates, key=lambda level: level[0])
    elif kind in (LINDEMANN, TROE, SRI):
        levels = [(1.0, rate.high_rate), (1.0, rate.low_rate)]
    else:
        levels = [(1.0, rate)]
    return [
        [
            k.pre_exponential_factor,
            k.temperature_exponent,
            k.activation_energy / GAS_CONSTANT,
            math.log(pressure),
        ]
        for pressure, k in levels
    ]


def _broadening(reaction: Any) -> list[float]:
    if _KINDS[reaction.reaction_type] == SRI:
        a, b, c, d, e = [*reaction.rate.falloff_coeffs, 1.0, 0.0][:5]
        return [a, b, 1 / c if c else 1e300, d, e]
    if _KINDS[reaction.reaction_type] != TROE:
        return [0.0] * 5
    a, t3, t1, t2 = [*reaction.rate.falloff_coeffs, 0.0][:4]
    return [a, 1 / t3 if t3 else 1e300, 1 / t1 if t1 else 1e300, t2 or 1e300, 0.0]


def _law(reaction: Any, index: dict[str, int]) -> list[tuple[int, float, float, float]]:
    """Its rows of `Powers`; none if plain lists of molecules will do."""
    left, right = sides = _sides(reaction)
    whole = all(amount == round(amount) for side in sides for amount in side.values())
    if whole and not reaction.orders and max(sum(s.values()) for s in sides) <= MOST_MOLECULES:
        return []
    forward, backward = left | reaction.orders, right if reaction.reversible else {}
    return [
        (index[s], right.get(s, 0) - left.get(s, 0), forward.get(s, 0), backward.get(s, 0))
        for s in forward | right
    ]


def _participants(reaction: Any, index: dict[str, int]) -> tuple[list[int], list[int], dict]:
    reactants, products = (
        [index[name] for name, amount in side.items() for _ in range(round(amount))]
        for side in ([{}, {}] if _law(reaction, index) else _sides(reaction))
    )
    body: Any = None if _KINDS[reaction.reaction_type] == PLOG else reaction.third_body
    colliders = {
        index[name]: efficiency - body.default_efficiency
        for name, efficiency in (body.efficiencies if body else {}).items()
        if name in index and efficiency != body.default_efficiency
    }
    return reactants, products, colliders


def _jacobian_terms(reactions: list[Any], index: dict[str, int]) -> tuple[Array, int]:
    """Each term of −J as (row, column, partial derivative, weight); and the number of partials.

    Those are of the reactions' rates, in the order in which `equations.jacobian` makes them.
    """
    terms, partials, moles = [], 0, len(index)
    for reaction in reactions:
        reactants, products, colliders = _participants(reaction, index)
        used: Any = collections.Counter(reactants)
        used.subtract(products)
        law = _law(reaction, index)
        used.subtract({k: made for k, made, _, _ in law})
        reactants += [k for k, _, forward, backward in law if forward or backward]
        used[moles] = used.total()
        reversing = products if reaction.reversible else []
        for column in [*reactants, *reversing, *colliders, moles, moles + 1]:
            terms += [(row, column, partials, weight) for row, weight in used.items() if weight]
            partials += 1
    return np.array(terms, float).reshape(-1, 4), partials


def _sums(terms: Array, position: Array, entries: int) -> Sums:
    entry = position[tuple(terms[:, :2].astype(int).T)]
    ordered = terms[np.argsort(entry, kind="stable")]
    start = np.cumsum([0, *np.bincount(entry, minlength=entries)])
    return Sums(start.astype(np.uint32), ordered[:, 2].astype(np.uint32), ordered[:, 3] * 1.0)


def build_tables(gas: Any, part: Part) -> tuple[Tables, list[str]]:
    """The tables, and the species in the order that the state holds them."""
    reactions = [gas.reaction(r) for r in part.reactions]
    names = list(part.species)
    terms = _jacobian_terms(reactions, {name: k for k, name in enumerate(names)})[0].astype(int)
    names = [names[k] for k in elimination_order(len(names), terms)]
    index = {name: k for k, name in enumerate(names)}
    terms, partials = _jacobian_terms(reactions, index)
    matrix, position = plan_factorisation(len(names), terms.astype(int))
    rates = [arrhenius_expressions(reaction) for reaction in reactions]
    start = np.cumsum([0, *map(len, rates)])
    kinds = np.array([_KINDS[reaction.reaction_type] for reaction in reactions], np.int32)
    table = np.full((len(reactions), LAW + 1), -1, np.int32)
    colliders: list[dict[int, float]] = []
    laws: list[list[tuple[int, float, float, float]]] = []
    for r, reaction in enumerate(reactions):
        if law := _law(reaction, index):
            table[r, LAW] = len(laws)
            laws.append(law)
        reactants, products, efficiencies = _participants(reaction, index)
        table[r, REACTANTS : REACTANTS + len(reactants)] = reactants
        table[r, PRODUCTS : PRODUCTS + len(products)] = products
        table[r, [REVERSIBLE, RATE]] = reaction.reversible, start[r]
        if kinds[r] != ELEMENTARY:
            table[r, BODY] = len(colliders)
            colliders.append(efficiencies)
    special = np.flatnonzero(kinds != ELEMENTARY)
    bodies = [reactions[r].third_body for r in special]
    pressure = PressureDependence(
        kinds[special],
        np.column_stack([start[special], start[special + 1]]),
        np.array([_broadening(reactions[r]) for r in special]).reshape(-1, 5),
        np.array([body.default_efficiency if body else 0.0 for body in bodies]),
        np.cumsum([0, *map(len, colliders)]).astype(np.uint32),
        np.array([k for each in colliders for k in each], np.uint32),
        np.array([efficiency for each in colliders for efficiency in each.values()], float),
        np.concatenate(rates)[:, 3].copy(),
        np.count_nonzero(np.concatenate(rates)[:, 1:3], axis=1) == 0,
    )
    listed = np.array([row for law in laws for row in law], float).reshape(-1, 4)
    starts = np.cumsum([0, *map(len, laws)])
    powers = Powers(starts, listed[:, 0].astype(int), listed[:, 1].copy(), listed[:, 2:].copy())
    thermo = [gas.species(name).thermo.coeffs for name in names]
    tables = Tables(
        np.array([[fit[0], *fit[8:], *fit[1:8]] for fit in thermo]),
        math.log(gas.reference_pressure / GAS_CONSTANT),
        table,
        pressure,
        powers,
        bool(np.any(kinds == PLOG)),
        partials,
        _sums(terms, position, len(matrix.column)),
        matrix,
    )
    return tables, names
