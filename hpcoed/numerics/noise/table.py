"""All that is said of each measurement's error, and the simplest noise that has those errors."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Independent, Misfit, Noise
from hpcoed.numerics.noise.columnwise import Counts, Student
from hpcoed.numerics.noise.correlation import Correlation, block_diagonal
from hpcoed.numerics.noise.covarying import Covarying
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.noise.shared import Shared

SIZES = ("relative", "absolute", "dof", "shared", "discrepancy")
NO_ERROR = {
    **dict.fromkeys(SIZES, 0.0),
    **{f"{size} from": -1 for size in SIZES},  # the carrier that holds it, if it is unknown
    "dof": np.inf,
    "logarithmic": False,
    "in variance": False,  # do the relative and the absolute error add so?
    "stated": 0.0,
    "trials": 0.0,  # of counts; infinite for Poisson's
    "low": -np.inf,
    "high": np.inf,
    "process": 0,  # columns of one process have one discrepancy,
    "group": 0,  # and those that are in one group as well have one shared error
    "known": np.nan,  # the datum of an earlier measurement
}
_COUPLED_UP_TO = 64  # columns, for the compiled kernels
_GAUSSIAN, _LIGHT, _HEAVY, _POISSON, _BINOMIAL = range(5)
_WITH_SHARED = 5  # added to those


@dataclass(frozen=True)
class ErrorTable:
    """Each entry of `columns` has a value for each measurement; limits are on the noise's scale."""

    columns: dict[str, Array]
    position: Array  # (measurements, axes), in the discrepancy's lengths
    correlation: Correlation | None = None
    carriers: int = 0

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.position)

    def having(self, **columns: Array | float) -> "ErrorTable":
        given = {name: np.broadcast_to(value, len(self)).copy() for name, value in columns.items()}
        return replace(self, columns=self.columns | given)

    def part(self, chosen: Array) -> "ErrorTable":
        columns = {name: values[..., chosen] for name, values in self.columns.items()}
        return ErrorTable(
            columns,
            self.position[chosen],
            self.correlation and self.correlation.part(chosen),
            self.carriers,
        )

    def repeated(self, times: int) -> "ErrorTable":
        columns = {name: np.tile(values, times) for name, values in self.columns.items()}
        correlation = self.correlation and self.correlation.repeated(times)
        return ErrorTable(columns, np.tile(self.position, (times, 1)), correlation, self.carriers)

    @staticmethod
    def joined(parts: Sequence["ErrorTable"]) -> "ErrorTable":
        """No group spans two of them."""
        columns = {name: np.concatenate([part[name] for part in parts]) for name in NO_ERROR}
        columns["group"] = np.concatenate(
            [part["group"] * len(parts) + n for n, part in enumerate(parts)]
        )
        correlation = block_diagonal([part.correlation for part in parts], list(map(len, parts)))
        return ErrorTable(
            columns,
            np.concatenate([part.position for part in parts]),
            correlation,
            parts[0].carriers,
        )

    def sized(self, carried: Array) -> "ErrorTable":
        """With the unknown sizes taken from (..., carriers)."""
        columns = dict(self.columns)
        for size in SIZES if self.carriers else ():
            if (unknown := self[f"{size} from"] >= 0).any():
                columns[size] = np.where(unknown, carried[..., self[f"{size} from"]], self[size])
        return replace(self, columns=columns, carriers=0)

    def has(self, size: str) -> Array:
        """Which measurements have an error of this kind."""
        values = (
            self[size][(0,) * (self[size].ndim - 1)] if self[size].size else np.zeros(len(self))
        )
        return (values != NO_ERROR[size]) | (self[f"{size} from"] >= 0)

    def rough(self) -> "ErrorTable":
        """A noise that ranks designs much as this one does, and is far quicker to sum."""
        limited = np.isfinite(self["low"]) | np.isfinite(self["high"])
        unshared = {
            "shared": np.where(limited, 0, self["shared"]),
            "shared from": np.where(limited, -1, self["shared from"]),
        }
        stated = np.hypot(self["stated"], self["shared"] * limited)
        return self.having(**unshared, **{"dof from": -1}, dof=np.inf, stated=stated)

    def _families(self) -> Array:
        family = np.where(np.isfinite(self["low"]) | np.isfinite(self["high"]), _LIGHT, _GAUSSIAN)
        family[self.has("dof")] = _HEAVY
        family[self["trials"] > 0] = _BINOMIAL
        family[np.isinf(self["trials"])] = _POISSON
        dense = (
            self.has("discrepancy")
            | bool(self.correlation)
            | (len(self) <= _COUPLED_UP_TO and not self.has("relative").any())
        )
        alone = self.has("shared") & ~((family == _GAUSSIAN) & dense)
        return np.where(alone, np.maximum(family, _LIGHT) + _WITH_SHARED, family)

    def _gaussian(self, own: Gaussian, group: Array) -> Noise:
        processes = []
        if self.has("shared").any():
            processes.append((self["shared"], 1.0 * (group[:, None] == group)))
        if self.has("discrepancy").any():
            from scipy.spatial.distance import cdist

            near = np.exp(-0.5 * cdist(self.position, self.position, "sqeuclidean"))
            processes.append(
                (self["discrepancy"], near * (self["process"][:, None] == self["process"]))
            )
        if not processes:
            return own
        noise = Covarying(own, tuple(processes), self["known"])
        return (len(self) <= _COUPLED_UP_TO and noise.as_gaussian()) or noise

    def _of_family(self, family: int) -> Noise:
        limits = self["logarithmic"], self["low"], self["high"]
        if family in (_POISSON, _BINOMIAL):
            return Counts(*limits, self["trials"])
        absolute, stated = self["absolute"], self["stated"]
        if self["in variance"].any():
            stated = np.hypot(stated, absolute * self["in variance"])
            absolute = absolute * ~self["in variance"]
        group = self["group"] * (self["process"].max() + 1) + self["process"]
        if family == _GAUSSIAN:
            return self._gaussian(
                Gaussian(self["relative"], absolute, limits[0], stated, self.correlation), group
            )
        own = Student(*limits, self["relative"], absolute, stated, self["dof"])
        return Shared(own, self["shared"], group) if family > _WITH_SHARED else own

    def noise(self) -> Noise:
        if self.carriers:
            return Unknown(self)
        families, owner = np.unique(self._families(), return_inverse=True)
        if len(families) == 1:
            return self._of_family(families[0])
        parts = [
            self.part(np.flatnonzero(owner == n))._of_family(f) for n, f in enumerate(families)
        ]
        return Independent(parts, owner)


class Unknown(Noise):
    """A noise whose sizes are parameters. The predictions carry them, in their last columns."""

    def __init__(self, table: ErrorTable) -> None:
        self._table, self.carriers = table, table.carriers
        self.logarithmic = np.append(table["logarithmic"], np.zeros(table.carriers, bool))
        self._typical = table.sized(np.ones(table.carriers)).noise()
        self.gaussian = self._typical.gaussian

    @functools.cached_property
    def randomness(self) -> int:
        return self._typical.randomness

    def _at(self, centre: Array) -> tuple[Noise, Array]:
        """The noise at each row of centres, and the measured columns of those."""
        return self._table.sized(centre[..., -self.carriers :]).noise(), self._own(centre)

    def _own(self, values: Array) -> Array:
        return values[..., : -self.carriers]

    def sd(self, centre: Array) -> Array:
        noise, own = self._at(centre)
        return np.concatenate([noise.sd(own), centre[..., -self.carriers :]], axis=-1)

    def draw(self, centre: Array, normals: Array) -> Array:
        noise, own = self._at(centre)
        return np.concatenate(
            [noise.draw(own, normals), 0 * centre[..., -self.carriers :]], axis=-1
        )

    def misfit(self, data: Array, centre: Array) -> Misfit:
        noise, own = self._at(centre)
        return noise.misfit(self._own(data), own)

    def log_density(self, data: Array, centre: Array) -> Array:
        noise, own = self._at(centre)
        return noise.log_density(self._own(data), own)

    def below(self, data: Array, centre: Array) -> Array:
        noise, own = self._at(centre)
        found = noise.below(self._own(data), own)
        return np.concatenate([found, np.full((*found.shape[:-1], self.carriers), 0.5)], axis=-1)

    def slopes(self, data: Array, centre: Array) -> Array:
        noise, own = self._at(centre)
        by_size = self.by_differences(data, centre, range(len(self._table), self.columns))
        return np.concatenate([noise.slopes(self._own(data), own), by_size], axis=-1)

    def normaliser(self, data: Array) -> float:
        return self._typical.normaliser(self._own(data))

    def part(self, columns: Array) -> Noise:
        """`columns` must end with the carriers."""
        return (
            self
            if len(columns) == self.columns
            else Unknown(self._table.part(columns[: -self.carriers]))
        )
