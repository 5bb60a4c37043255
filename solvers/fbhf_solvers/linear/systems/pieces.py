"""The forms in which the parts of a linear system reach its factorisation."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Indices, Vector


def triplets(matrix: Any) -> tuple[Indices, Indices, Vector]:
    if not sp.issparse(matrix):
        present = matrix != 0
        rows = np.repeat(np.arange(len(matrix)), np.count_nonzero(present, axis=1))
        return rows, np.flatnonzero(present) - rows * matrix.shape[1], matrix[present]
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp), matrix.data


@dataclass(frozen=True, eq=False)
class Strip:
    """A tall dense block. It stands at (long, short) if `down`, and transposed at (short, long) if `across`."""

    long: Indices
    short: Indices
    values: Vector
    down: bool
    across: bool

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values.sum()))

    @cached_property
    def listed(self) -> "Entries":
        """The same block as triplets."""
        entries, (rows, columns, values) = Entries(), triplets(self.values)
        places = self.long[rows], self.short[columns]
        entries.add(*(places if self.down else places[::-1]), values, self.down and self.across)
        return entries


class Core(NamedTuple):
    """The rows of these unknowns v hold R x so far, and are to become `matrix` R x − v."""

    unknowns: Indices
    matrix: Vector


@dataclass
class Entries:
    """Lists of pieces. Repeated positions add up."""

    rows: list[Indices] = field(default_factory=list)
    columns: list[Indices] = field(default_factory=list)
    values: list[Vector] = field(default_factory=list)
    strips: list[Strip] = field(default_factory=list)
    cores: list[Core] = field(default_factory=list)
    pivoted: list[Indices] = field(default_factory=list)
    """Unknowns whose pivots have no known sign, which must wait for the dense remainder."""

    def add(self, rows: Indices, columns: Indices, values: Vector, mirrored: bool = False) -> None:
        self.rows += [rows, columns] if mirrored else [rows]
        self.columns += [columns, rows] if mirrored else [columns]
        self.values += [values] * (1 + mirrored)

    def extend(self, other: "Entries") -> None:
        for name, pieces in vars(other).items():
            getattr(self, name).extend(pieces)

    def list_strips(self) -> None:
        strips, self.strips = self.strips, []
        for strip in strips:
            self.extend(strip.listed)

    @property
    def keeps_symmetry(self) -> bool:
        """Whether a symmetric operator gives a matrix that can be factorised as symmetric."""
        return not self.pivoted and all(strip.down and strip.across for strip in self.strips)

    @property
    def has_finite_blocks(self) -> bool:
        cores = (np.isfinite(core.matrix.sum()) for core in self.cores)
        return all(cores) and all(strip.is_finite for strip in self.strips)

    def border(self) -> Indices:
        """The unknowns that must be eliminated last, in ascending order."""
        return union([*self.pivoted, *(strip.short for strip in self.strips)])


def union(parts: list[Indices]) -> Indices:
    return np.flatnonzero(np.bincount(np.concatenate(parts))) if parts else np.zeros(0, np.intp)
