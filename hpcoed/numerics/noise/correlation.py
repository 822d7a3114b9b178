"""Correlations among many variables, of which each is tied to few."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hpcoed.numerics import Array

_DENSE_UP_TO = 256  # variables; below it a dense product is the quicker
_ROUNDING = 1e-14


class Correlation:
    """R = L Lᵀ, kept sparse. L is found for each group of variables that are tied together."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)

    @staticmethod
    def of_pairs(size: int, pairs: Sequence[tuple[int, int, float]]) -> "Correlation | None":
        """From (a, b, R_ab); None stands for independence, here and below."""
        if not any(value for _, _, value in pairs):
            return None
        a, b, values = map(list, zip(*pairs, strict=True))
        upper = sparse.coo_array((values, (a, b)), shape=(size, size))
        return Correlation(upper + upper.T + sparse.eye_array(size))

    def part(self, chosen: Array) -> "Correlation | None":
        matrix = self.matrix[chosen][:, chosen]
        return Correlation(matrix) if matrix.count_nonzero() > len(chosen) else None

    def repeated(self, times: int) -> "Correlation":
        return Correlation(sparse.kron(sparse.eye_array(times), self.matrix, format="csr"))

    @functools.cached_property
    def factors(self) -> tuple[Any, Any]:
        """L and its inverse. LinAlgError if R is not positive definite."""
        from scipy.sparse.csgraph import connected_components

        if self.matrix.shape[0] <= _DENSE_UP_TO:
            factor = np.linalg.cholesky(self.matrix.toarray())
            return factor, np.linalg.inv(factor)
        group = connected_components(self.matrix, directed=False)[1]
        order = np.argsort(group, kind="stable")
        size_of_group = np.bincount(group)[group[order]]
        entries = []
        for size in np.unique(size_of_group):
            members = order[size_of_group == size].reshape(-1, size)
            rows = members.repeat(size, 1).ravel()
            columns = np.tile(members, size).ravel()
            factor = np.linalg.cholesky(self.matrix[rows, columns].reshape(-1, size, size))
            entries.append((rows, columns, factor.ravel(), np.linalg.inv(factor).ravel()))
        rows, columns, *both = map(np.concatenate, zip(*entries, strict=True))
        factor, inverse = (sparse.csr_array((values, (rows, columns))) for values in both)
        return factor, inverse

    @functools.cached_property
    def couplings(self) -> tuple[Array, Array]:
        """Pairs (a, b) and weights w with rᵀ R⁻¹ r = Σ r² + Σ w r_a r_b."""
        inverse = sparse.csr_array(self.factors[1])
        extra = inverse.T @ inverse - sparse.eye_array(inverse.shape[0])
        extra = (sparse.triu(extra) + sparse.triu(extra, 1)).tocoo()
        kept = np.abs(extra.data) > _ROUNDING
        return np.column_stack([extra.row, extra.col])[kept].astype(np.int64), extra.data[kept]


def times(vectors: Array, matrix: Any) -> Array:
    """A dense or sparse matrix, applied to each vector along the last axis."""
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.T
    return (matrix @ vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(*vectors.shape[:-1], -1)


def block_diagonal(parts: Sequence[Correlation | None], sizes: Sequence[int]) -> Correlation | None:
    """Of independent sets of variables, side by side."""
    if not any(parts):
        return None
    pairs = zip(parts, sizes, strict=True)
    blocks = [part.matrix if part else sparse.eye_array(size) for part, size in pairs]
    return Correlation(sparse.block_diag(blocks, format="csr"))
