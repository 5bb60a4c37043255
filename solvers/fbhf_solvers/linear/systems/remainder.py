"""Factorisations of the dense remainder of a quasi-definite matrix, by LAPACK."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ...runtime.arrays import Indices, Mask, Vector
from ...runtime.jit import kernel

_LARGEST_LOOP = 64  # rows; a larger block is quicker in halves, by LAPACK


@dataclass(frozen=True)
class PivotedLU:
    factors: Vector
    swaps: Indices
    balance: Vector

    @staticmethod
    def of(block: Vector) -> "PivotedLU | None":
        """Overwrites `block`. None if it is singular."""
        # Pivoting goes astray on rows of very different sizes.
        balance = 1 / np.sqrt(np.maximum(np.abs(block.diagonal()), 1.0))
        block *= balance
        block *= balance[:, None]
        factors, swaps, failed = lapack.dgetrf(block.T, overwrite_a=True)
        return None if failed else PivotedLU(factors, swaps, balance)

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        found = lapack.dgetrs(self.factors, self.swaps, right * self.balance, int(not transposed), True)[0]
        return found * self.balance


@kernel
def _negative_pivots(block: Vector) -> Mask:
    size = len(block)
    for k in range(size):
        for i in range(k + 1, size):
            ratio = block[i, k] / (block[k, k] or 1e-300)
            for j in range(k + 1, size):
                block[i, j] -= ratio * block[k, j]
    return np.diag(block) < 0


def negative_pivots(block: Vector) -> Mask:
    """Marks the pivots that are negative in Gauss's elimination without exchanges."""
    if len(block) <= _LARGEST_LOOP:
        return _negative_pivots(block.copy())
    first, second = slice(len(block) // 2), slice(len(block) // 2, None)
    solved = lapack.dgesv(block[first, first], block[first, second])[2]
    rest = block[second, second] - block[second, first] @ solved
    return np.concatenate([negative_pivots(block[first, first]), negative_pivots(rest)])


def symmetrising_signs(block: Vector) -> Vector | None:
    """Signs for the rows that make `block` symmetric, as for the two sides of a saddle problem; or None."""
    size = len(block)
    full = max(range(0, size, 1 + size // 8), key=lambda row: np.count_nonzero(block[row]))
    flips = np.where(block[full] * block[:, full] < 0, -1.0, 1.0)
    diagonal = np.abs(block.diagonal())
    roots = np.sqrt(np.maximum(diagonal, np.median(diagonal)))
    probe = np.cos(np.arange(size)) / roots
    down, across = flips * (block @ probe), (flips * probe) @ block
    return flips if (np.abs(down - across) <= 1e-11 * (np.abs(down) + roots)).all() else None


@kernel
def _gather(block: Vector, signs: Vector, rows: Indices, columns: Indices, upper: bool, out: Vector) -> None:
    for i in range(rows.size):
        row, sign = block[rows[i]], signs[rows[i]]
        for j in range(i if upper else 0, columns.size):
            out[i, j] = sign * row[columns[j]]


def _part(block: Vector, signs: Vector, rows: Indices, columns: Indices) -> Vector:
    """The transpose of some signed rows and columns; only its lower triangle if it is on the diagonal."""
    out = np.zeros((rows.size, columns.size))
    _gather(block, signs, rows, columns, rows is columns, out)
    return out.T


@dataclass(frozen=True)
class BlockCholesky:
    """[[A, B], [Bᵀ, −C]] with A = L Lᵀ, W = L⁻¹ B and C + WᵀW = M Mᵀ: half the work of LU."""

    flips: Vector
    first: Indices
    second: Indices
    L: Vector
    W: Vector
    M: Vector

    @staticmethod
    def of(block: Vector, flips: Vector, signs: Vector) -> "BlockCholesky | None":
        """`flips` on the rows make `block` symmetric, and `signs` are its pivots'. None if they are not."""
        if (flips * signs).sum() < 0:
            flips = -flips
        first, second = np.flatnonzero(flips * signs > 0), np.flatnonzero(flips * signs < 0)
        L, failed = lapack.dpotrf(_part(block, flips, first, first), 1, 0, 1)
        W, M = _part(block, flips, second, first), _part(block, -flips, second, second)
        if second.size and not failed:
            W = blas.dtrsm(1.0, L, W, lower=1, overwrite_b=1)
            M, failed = lapack.dpotrf(blas.dsyrk(1.0, W, 1.0, M, trans=1, lower=1, overwrite_c=1), 1, 0, 1)
        return None if failed else BlockCholesky(flips, first, second, L, W, M)

    def solve(self, right: Vector) -> Vector:
        out = self.flips * right
        half = blas.dtrsv(self.L, out[self.first], lower=1)
        if self.second.size:
            rest = blas.dtrsv(self.M, half @ self.W - out[self.second], lower=1)
            out[self.second] = rest = blas.dtrsv(self.M, rest, lower=1, trans=1)
            half -= self.W @ rest
        out[self.first] = blas.dtrsv(self.L, half, lower=1, trans=1)
        return out
