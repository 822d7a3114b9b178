"""The part of a mechanism that a mixture can reach. The rest stays at exactly zero."""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Part(NamedTuple):
    species: tuple[str, ...]
    reactions: tuple[int, ...]  # Cantera's indices


class Network:
    def __init__(self, gas: Any) -> None:
        self._species = gas.species_names
        self.whole = Part(tuple(self._species), tuple(range(gas.n_reactions)))
        self._ways = []  # a reaction; what it needs; what it makes; colliders, if it needs one
        for r, reaction in enumerate(gas.reactions()):
            body = reaction.third_body
            sides = ({*reaction.reactants, *reaction.orders}, set(reaction.products))
            colliders = set(body.efficiencies) if body and not body.default_efficiency else None
            self._ways.append((r, *sides, colliders))
            if reaction.reversible:
                self._ways.append((r, sides[1], sides[0], colliders))

    def reacts(self, species: str) -> bool:
        return any(species in needed - made for _, needed, made, _ in self._ways)

    def reached_from(self, species: Iterable[str]) -> Part:
        present, running, before = set(species), set[int](), -1
        while len(running) > before:
            before = len(running)
            for r, needed, made, colliders in self._ways:
                if needed <= present and (colliders is None or colliders & present):
                    present |= made
                    running.add(r)
        if not running:  # the tables cannot be empty
            return self.whole
        return Part(tuple(s for s in self._species if s in present), tuple(sorted(running)))
