"""Gather one axis's points where the model turns sharply, as at an explosion limit.

Clenshaw–Curtis points crowd the ends of an axis, the worst place for a feature inside it. The
grid is therefore laid in u, with ξ = centre + width · sinh(·) (Tee and Trefethen's map), and the
finished expansion is projected back on polynomials in ξ, so nothing downstream knows of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from hpcoed.numerics import Array
from hpcoed.numerics.chaos import rules
from hpcoed.numerics.chaos.adaptive import Construction
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.chaos.grid import shifted
from hpcoed.numerics.priors import Axis

_LEVEL = 5  # 33 points along one axis
_UNRESOLVED = 3e-3  # what that level must still add, against the output's size
_LOCAL = 0.35  # the widest spread of the curvature that counts as one feature
_INSIDE = 0.85  # beyond it, the points crowd there as they are
_WIDTH = 0.16
_TAIL = 120  # degrees that the map itself needs


@dataclass(frozen=True)
class Focus:
    """The map of one axis, which gathers its points about `centre`."""

    axis: int
    centre: float

    @property
    def _ends(self) -> tuple[float, float]:
        """The middle and half the length of sinh's argument."""
        low, high = np.arcsinh((np.array([-1, 1]) - self.centre) / _WIDTH)
        return (high + low) / 2, (high - low) / 2

    def _to_grid(self, x: Array) -> Array:
        return (np.arcsinh((x - self.centre) / _WIDTH) - self._ends[0]) / self._ends[1]

    def to_grid(self, xi: Array) -> Array:
        """u from ξ, both (points, axes)."""
        u = xi.copy()
        u[:, self.axis] = self._to_grid(xi[:, self.axis])
        return u

    def from_grid(self, u: Array) -> Array:
        """ξ from u, both (points, axes)."""
        xi, along = u.copy(), u[:, self.axis]
        inside = self.centre + _WIDTH * np.sinh(self._ends[0] + self._ends[1] * along)
        xi[:, self.axis] = np.where(np.abs(along) == 1, along, inside)
        return xi

    def _project(self, coefficients: Array) -> Array:
        """From polynomials in u to polynomials in ξ; a row for each degree."""
        highest = len(coefficients) - 1
        needed = int(highest / (_WIDTH * self._ends[1])) + _TAIL
        x, weights = roots_legendre(needed + 1)
        values = rules.polynomials(Axis(), self._to_grid(x), highest).T * (weights[:, None] / 2)
        return np.linalg.multi_dot([rules.polynomials(Axis(), x, needed), values, coefficients])

    def undo(self, expansion: Expansion, negligible: Array) -> Expansion:
        """The same function of ξ, without the terms that are negligible in every output."""
        degrees = expansion.basis.degrees
        along = degrees[:, self.axis]
        order = np.lexsort((along, *np.delete(degrees, self.axis, 1).T))
        # A sparse grid leaves no gaps, so each line along the axis holds the degrees from 0 up.
        starts = np.flatnonzero(along[order] == 0)
        lengths = np.diff(starts, append=len(order))
        kept_degrees, kept = [], []
        for length in np.unique(lengths):
            lines = order[np.arange(length)[:, None] + starts[lengths == length]]
            projected = self._project(expansion.coefficients[lines].reshape(length, -1))
            projected = projected.reshape(-1, lines.shape[1], len(negligible))
            line, degree = np.nonzero((np.abs(projected) > negligible).any(2).T)
            kept_degrees.append(degrees[lines[0, line]])
            kept_degrees[-1][:, self.axis] = degree
            kept.append(projected[degree, line])
        basis = Basis(expansion.basis.axes, np.concatenate(kept_degrees))
        return Expansion(basis, np.concatenate(kept), expansion.logarithmic)


def find_focus(construction: Construction, sizes: Array) -> Focus | None:
    """Look along each uniform axis through the centre for an unresolved, local feature."""
    grid, found = construction.grid, []
    for k, axis in enumerate(grid.axes):
        line = shifted((0,) * len(grid.axes), k, _LEVEL)
        if axis.normal or line not in construction.contribution:
            continue
        unresolved = construction.contribution[line] / sizes
        if unresolved.max() <= _UNRESOLVED:
            continue
        x = rules.points(axis)[: rules.size(axis, _LEVEL)]
        order = np.argsort(x)
        x = x[order]
        values = grid.values.rows[grid.tensor[line][order]][:, unresolved > 0.1 * unresolved.max()]
        bend = np.diff(np.diff(values.T) / np.diff(x)) ** 2 / (x[2:] - x[:-2])
        sharpest = x[1:-1][bend.argmax(1)]
        centre = (sharpest.min() + sharpest.max()) / 2  # outputs may turn in different places
        spread = np.sqrt((bend @ (x[1:-1] - centre) ** 2 / bend.sum(1)).max())
        if spread < _LOCAL and abs(centre) < _INSIDE:
            found.append((unresolved.max(), k, round(float(centre), 2)))
    return Focus(*max(found)[1:]) if found else None
