"""Looking ahead: the rest of a campaign, played out on a table of particles and settings.

Each setting is a channel from the particles to a few typical outcomes. Under any weights its gain
is then one matrix product, so hundreds of futures are played at once, with no call of the model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.policy.rules import Position, Rules

_OUTCOMES = 64
_DEPTH = 3  # rounds, if neither money nor distance ties the later ones to this
_FUTURES, _PLAYED = 32, 96  # for each option; times the rounds, at most
_CLEARLY, _WORTH_IT = 1.5, 0.01  # standard errors; nats


class Option(NamedTuple):
    """A first setting, and a habit for the rounds after it, which are otherwise greedy."""

    first: int
    paced: bool = False  # never spend more than an even share of what is left
    target: int = -1  # a setting to go to


def _channels(centres: Array, noise: Noise, rng: np.random.Generator) -> Array:
    """(particles, settings, outcomes), from centres (particles, settings, columns)."""
    channels = np.empty((*centres.shape[:2], _OUTCOMES), np.float32)
    normals = rng.standard_normal((_OUTCOMES, noise.randomness))
    for c in range(centres.shape[1]):
        typical = centres[
            np.argsort(centres[:, c, 0])[np.linspace(0, len(centres) - 1, _OUTCOMES).astype(int)], c
        ]
        logs = np.maximum(
            noise.log_density(noise.draw(typical, normals), centres[:, c, None]), -1e30
        )
        logs -= logs.max(0)
        logs -= np.log(np.exp(np.maximum(logs, -50)).sum(0))
        channels[:, c] = softmax(np.maximum(logs - logs.max(1, keepdims=True), -25), axis=1)
    return channels


def best_option(
    options: list[Option],
    settings: Array,
    centres: Array,
    noise: Noise,
    rules: Rules,
    at: Position,
    rng: np.random.Generator,
) -> Option:
    """The first of them, unless another is clearly better."""
    depth = at.left if rules.travels or rules.budget < np.inf else min(at.left, _DEPTH)
    futures = int(np.clip(_PLAYED // depth, 8, _FUTURES))
    channels = _channels(centres, noise, rng)
    flat = channels.reshape(len(channels), -1)
    unevenness = entr(channels).sum(2)
    costs = rules.costs(settings)
    least = rules.least_costs(settings, at.left)
    linked = rules.linked(settings[:, None], settings)
    distance = np.linalg.norm((settings[:, None] - settings) / np.maximum(rules.move, 1e-9), axis=2)

    chosen, paced, target = (np.repeat(part, futures) for part in zip(*options, strict=True))
    truth = np.tile(rng.permutation(len(centres))[np.arange(futures) % len(centres)], len(options))
    weights = np.full((len(chosen), len(centres)), 1 / len(centres), np.float32)
    spent = np.full(len(chosen), at.spent)
    total = np.zeros(len(chosen))
    rows = np.arange(len(chosen))
    for n in range(depth):
        few = weights if n else weights[:1]
        gains = entr((few @ flat).reshape(len(few), len(settings), -1)).sum(2) - few @ unevenness
        gains = np.broadcast_to(gains, (len(chosen), len(settings)))
        if n:
            left, target = at.left - n, np.where(chosen == target, -1, target)
            wish = np.where(target[:, None] >= 0, -distance[target], gains)
            wish = wish - 1e3 * (paced[:, None] & (costs > (rules.budget - spent[:, None]) / left))
            chosen = (
                wish - 1e6 * ~(linked[chosen] & (spent[:, None] + least[left] <= rules.budget))
            ).argmax(1)
        total, spent = total + gains[rows, chosen], spent + costs[chosen]
        outcome = (
            channels[truth, chosen].cumsum(1) < np.tile(rng.random(futures), len(options))[:, None]
        ).sum(1)
        weights = np.maximum(
            weights * channels[:, chosen, np.minimum(outcome, _OUTCOMES - 1)].T, 1e-20
        )
        weights /= weights.sum(1, keepdims=True)
    lead = total.reshape(len(options), futures) - total[:futures]
    clear = lead.mean(1) - _CLEARLY * lead.std(1) / np.sqrt(futures) > _WORTH_IT
    return options[int(np.argmax(np.where(clear, lead.mean(1), 0)))]
