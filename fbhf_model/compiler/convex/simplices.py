"""Rows that add up entries with lower bounds: together they are simplices."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.form import Block
from fbhf_solvers.resolvents import Shifted, Simplex
from fbhf_solvers.runtime.arrays import Indices, Vector

from ..affine.parametric import Live, decide, lift, now
from .linear_rows import LinearRows, Mask


@dataclass(frozen=True)
class Sums:
    """Each row is coefficient * Σ x[its columns] + b."""

    rows: Indices
    coefficients: Vector
    columns: Indices
    starts: Indices
    sizes: Indices

    @staticmethod
    def of(pattern: sp.csr_array, rows: Indices) -> "Sums":
        part = pattern[rows]
        starts, sizes = part.indptr[:-1].astype(np.intp), np.diff(part.indptr).astype(np.intp)
        return Sums(rows, part.data[starts], part.indices.astype(np.intp), starts, sizes)

    def totals(self, b: Vector, lower: Vector) -> Vector:
        """What each row leaves to share out above the lower bounds."""
        return -b[self.rows] / self.coefficients - np.add.reduceat(lower[self.columns], self.starts)


@dataclass(frozen=True)
class Simplices:
    sums: Sums
    at_most: bool
    block: Live

    def share_out(self, normal: Vector, multipliers: Vector) -> None:
        """Moves the sums' part of `normal` to their rows' multipliers, leaving the lower bounds' part."""
        sums = self.sums
        level = np.maximum.reduceat(normal[sums.columns], sums.starts)
        level = np.maximum(level, 0.0) if self.at_most else level
        multipliers[sums.rows] = level / sums.coefficients
        normal[sums.columns] -= np.repeat(level, sums.sizes)


def find_simplices(linear: LinearRows, taken: Mask) -> list[Simplices]:
    """Disjoint ones, on entries that are not yet `taken`. It marks those that it takes."""
    rows = decide(_uniform_rows, linear.pattern, linear.equality)
    if not rows.size:
        return []
    decide(lambda pattern: np.concatenate([pattern[rows].indices, pattern[rows].data]), linear.pattern)
    pattern, b = now(linear.pattern), linear.form.offset
    sums = Sums.of(pattern, rows)
    usable = decide(_usable, sums, b, linear.lower, linear.upper, linear.row_upper)
    chosen = np.zeros(rows.size, dtype=bool)
    for row in sorted(np.flatnonzero(usable), key=lambda row: not linear.equality[rows[row]]):
        columns = sums.columns[sums.starts[row] : sums.starts[row] + sums.sizes[row]]
        if not taken[columns].any():
            taken[columns] = chosen[row] = True
    found = []
    for at_most in (False, True):
        if (picked := rows[chosen & (linear.equality[rows] != at_most)]).size:
            own = Sums.of(pattern, picked)
            floors = lift(np.take, linear.lower, own.columns)
            block = lift(_block, own, at_most, lift(own.totals, b, linear.lower), floors)
            found.append(Simplices(own, at_most, block))
    return found


def _uniform_rows(pattern: sp.csr_array, equality: Mask) -> Indices:
    """Rows with several entries of x, all with one coefficient; a positive one in an inequality."""
    lengths = np.diff(pattern.indptr)
    rows = np.flatnonzero(lengths)
    if not rows.size:
        return rows
    starts = pattern.indptr[rows]
    least, most = np.minimum.reduceat(pattern.data, starts), np.maximum.reduceat(pattern.data, starts)
    plain = np.maximum.reduceat(pattern.indices, starts) < pattern.shape[1] - 1
    return rows[plain & (lengths[rows] > 1) & (least == most) & (equality[rows] | (least > 0))]


def _usable(sums: Sums, b: Vector, lower: Vector, upper: Vector, row_upper: Vector) -> Mask:
    """There is something to share out, and the upper bounds cannot bind."""
    totals = sums.totals(b, lower)
    room = np.minimum.reduceat((upper - lower)[sums.columns], sums.starts)
    return (totals > 0) & (totals < np.inf) & (room >= totals) & (row_upper[sums.rows] == 0)


def _block(sums: Sums, at_most: bool, totals: Vector, floors: Vector) -> Block:
    simplex = Simplex(sums.sizes, totals, at_most)
    return Block(Shifted(simplex, -floors) if floors.any() else simplex, sums.columns)
