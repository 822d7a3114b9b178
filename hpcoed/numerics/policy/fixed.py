"""The best campaign that is chosen all at once, by exchange."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.policy.rules import Rules

SAMPLES, _OUTER = 2048, 192
TRIED, SWEEPS = 24, 3  # settings for each round; times over the rounds


def best_fixed(
    centres: Callable[[Array], Array],
    noise: Noise,
    rules: Rules,
    starts: Sequence[Array],
    rng: np.random.Generator,
) -> Array:
    """From allowed campaigns (rounds, variables). `centres` gives (samples, settings, columns)."""
    normals = rng.standard_normal((len(starts[0]), _OUTER, noise.randomness))

    def pairs(settings: Array, place: int) -> list[Array]:
        """The log-likelihood of each outer sample's data at every sample."""
        tables = centres(settings).swapaxes(0, 1)
        return [
            np.maximum(
                noise.log_density(noise.draw(c[:_OUTER], normals[place])[:, None], c), -1e6
            ).astype(np.float32)
            for c in tables
        ]

    def gain(logs: Array) -> float:
        logs = np.maximum(logs - logs.max(1, keepdims=True), -40)
        weights = np.exp(logs)
        total = weights.sum(1)
        return float(np.mean((weights * logs).sum(1) / total - np.log(total)))

    def summed(design: Array) -> Array:
        return np.asarray(
            sum(pairs(setting[None], n)[0].astype(float) for n, setting in enumerate(design))
        )

    design = max(starts, key=lambda start: gain(summed(start))).copy()
    logs, (rounds, size) = summed(design), design.shape
    for sweep in range(SWEEPS * (2 if rounds < 6 else 1)):
        for n in range(rounds):
            near = design[n] + 0.3 * 0.5**sweep * rng.standard_normal((TRIED // 2, size))
            far = rules.region.snap(np.clip(rng.uniform(-0.1, 1.1, (TRIED // 2, size)), 0, 1))
            tried = np.unique(
                rules.within_reach(np.vstack([near, far]), design[n - 1] if n else None), axis=0
            )
            allowed = np.all(rules.region.margins(tried) >= -1e-9, axis=1)
            allowed &= (
                rules.costs(tried) + rules.costs(np.delete(design, n, 0)).sum() <= rules.budget
            )
            for neighbour in design[max(n - 1, 0) : n], design[n + 1 : n + 2]:
                allowed &= rules.linked(tried[:, None], neighbour).all(1)
            tried = np.vstack([design[n], tried[allowed]])
            own = pairs(tried, n)
            rest = (logs - own[0]).astype(np.float32)
            best = int(np.argmax([gain(rest + each) for each in own]))
            design[n], logs = tried[best], logs - own[0] + own[best]
    return design
