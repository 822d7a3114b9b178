"""A mechanism with other rates."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import cantera

from hpcoed.models.kinetics.mechanism.loading import Mechanism, as_yaml
from hpcoed.models.kinetics.reactors import RateChange
from hpcoed.numerics import Array


def set_rates(gas: Any, changes: Sequence[RateChange], parameters: Array) -> None:
    """ln A is a multiplier, which only some versions of Cantera write."""
    for change, value in zip(changes, parameters, strict=True):
        for r in change.reactions:
            if change.quantity == "ln_A":
                gas.set_multiplier(math.exp(min(value, 700)), r)
                continue
            reaction = gas.reaction(r)
            limit = "low_rate" if change.low_pressure else "high_rate"
            old = getattr(reaction.rate, limit, reaction.rate)
            new = [old.pre_exponential_factor, old.temperature_exponent, old.activation_energy]
            new[1 if change.quantity == "b" else 2] = value
            if hasattr(reaction.rate, limit):
                setattr(reaction.rate, limit, cantera.ArrheniusRate(*new))
            else:
                reaction.rate = cantera.ArrheniusRate(*new)
            gas.modify_reaction(r, reaction)


def _scaled(entry: Any, factor: float) -> Any:
    """Every A of a reaction's entry, but not the parameter of a fall-off that has that name."""
    if isinstance(entry, list):
        return [_scaled(part, factor) for part in entry]
    if not isinstance(entry, dict):
        return entry
    if entry.get("type") == "Chebyshev":
        entry["data"][0][0] += math.log10(factor)
    if {"A", "b"} <= entry.keys():
        return entry | {"A": entry["A"] * factor}
    return {key: part if key == "eig0" else _scaled(part, factor) for key, part in entry.items()}


def written(
    mechanism: Mechanism, changes: Sequence[RateChange], parameters: Array, origin: str
) -> str:
    """As YAML, with `origin` as its description."""
    gas = mechanism.gas()
    set_rates(gas, changes, parameters)
    for r in range(gas.n_reactions):
        if (factor := gas.multiplier(r)) != 1:
            gas.set_multiplier(1.0, r)
            reaction = gas.reaction(r)
            reaction.rate = cantera.Reaction.from_dict(
                _scaled(dict(reaction.input_data), factor), gas
            ).rate
            gas.modify_reaction(r, reaction)
    text = as_yaml(gas)
    if all(species.transport for species in gas.species()):
        text = text.replace(
            "    kinetics: ",
            "    transport: mixture-averaged\n    kinetics: ",
            "  transport: mix" not in text,
        )
    origin = "".join(c if c.isprintable() else " " for c in f"{mechanism.name}, {origin}")
    return f"description: |-\n{textwrap.indent(textwrap.fill(origin.strip(), 90), '  ')}\n{text}"
