"""Maps and weights as entries of one quasi-definite matrix, with extra unknowns for products."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Indices, Vector
from .. import Dense, LinearMap
from ..products import Chain, chain_entries, multiplied_out
from .elimination import MOST_ENTRIES, TooCostly
from .weights import Weights

_SECONDS_PER_ENTRY = 1e-7
_SMALL_SUPPORT = 6
_MOST_OPAQUE_COLUMNS = 2000


@dataclass
class Entries:
    """Lists of pieces. Repeated positions add up."""

    rows: list[Indices] = field(default_factory=list)
    columns: list[Indices] = field(default_factory=list)
    values: list[Vector] = field(default_factory=list)

    def add(self, rows: Indices, columns: Indices, values: Vector, mirrored: bool = False) -> None:
        self.rows += [rows, columns] if mirrored else [rows]
        self.columns += [columns, rows] if mirrored else [columns]
        self.values += [values] * (1 + mirrored)

    def extend(self, other: "Entries") -> None:
        self.rows += other.rows
        self.columns += other.columns
        self.values += other.values


def triplets(matrix: Any) -> tuple[Indices, Indices, Vector]:
    if not sp.issparse(matrix):
        present = matrix != 0
        rows = np.repeat(np.arange(len(matrix)), np.count_nonzero(present, axis=1))
        return rows, np.flatnonzero(present) - rows * matrix.shape[1], matrix[present]
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp), matrix.data


def materialised(chain: Chain, budget: float) -> Any:
    entries = chain_entries(chain)
    opaque = any(not factor.explicit and factor.shape[1] > _MOST_OPAQUE_COLUMNS for factor in chain)
    if opaque or entries > min(MOST_ENTRIES / 2, max(budget, 0.01) / _SECONDS_PER_ENTRY):
        raise TooCostly("the matrix is too large to write out")
    return multiplied_out(chain)


def _gram_root(chain: Chain, budget: float) -> tuple[Indices, Indices, Vector, int] | None:
    """The entries and height of R, if the chain is Rᵀ R and R is much the smaller."""
    if len(chain) == 1:
        return None
    cut = min(range(1, len(chain)), key=lambda k: (chain[k].shape[0], abs(2 * k - len(chain))))
    height = chain[cut].shape[0]
    if any(isinstance(factor, Dense) for factor in chain) and 2 * height > chain[0].shape[0]:
        return None
    if chain_entries(chain) <= max(2 * chain_entries(chain[cut:]), 10_000):
        return None
    left, right = (sp.csr_array(materialised(part, budget)) for part in (chain[:cut], chain[cut:]))
    squares = (right * right).sum(axis=1)
    ratios = (left.T * right).sum(axis=1) / np.where(squares > 0, squares, 1.0)
    mismatch = abs(left.T - sp.diags_array(ratios) @ right).sum(axis=1)
    if ratios.min() < 0 or (mismatch > 1e-12 * abs(left).sum(axis=0)).any():
        return None
    rows, columns, values = triplets(right)
    return rows, columns, values * np.sqrt(ratios)[rows], height


def operator_entries(J: LinearMap, scale: Vector, first: int, budget: float) -> tuple[Entries, int]:
    """Scaled J, and the number of extra unknowns. They start at `first` and have negative pivots."""
    entries, extra = Entries(), 0
    for chain in J.chains:
        if root := _gram_root(chain, budget):
            rows, columns, values, height = root
            lifted = np.arange(height) + first + extra
            entries.add(lifted[rows], columns, values * scale[columns], mirrored=True)
            entries.add(lifted, lifted, -np.ones(height))
            extra += height
        else:
            rows, columns, values = triplets(materialised(chain, budget))
            entries.add(rows, columns, values * scale[rows] * scale[columns])
    return entries, extra


class LowRank:
    """Assembles `sign` U diag(c) Uᵀ for one pattern of U, whose rows start at `offset`."""

    def __init__(self, vectors: sp.csc_array, offset: int, first: int, sign: float) -> None:
        self._starts, self._indices = vectors.indptr.copy(), vectors.indices.copy()
        self._first, self._sign = first, sign
        support = np.diff(self._starts)
        self._owners = owners = np.repeat(np.arange(support.size), support)
        large = support > _SMALL_SUPPORT
        self._large, self._lifted = np.flatnonzero(large), np.flatnonzero(large[owners])
        partners = np.where(large, 0, support)[owners]
        self._left = np.repeat(np.arange(owners.size), partners)
        within = np.arange(self._left.size) - (partners.cumsum() - partners)[self._left]
        self._right = self._starts[owners[self._left]] + within
        places = self._indices.astype(np.intp) + offset
        self._pairs = places[self._left], places[self._right]
        self._border = places[self._lifted], (large.cumsum() - 1 + first)[owners[self._lifted]]
        self._extra = np.arange(self._large.size) + first

    def fits(self, vectors: sp.csc_array, first: int) -> bool:
        same = np.array_equal(vectors.indptr, self._starts) and np.array_equal(vectors.indices, self._indices)
        return same and first == self._first

    def add_to(self, entries: Entries, weights: Weights, scale: Vector) -> Vector:
        """Returns the pivot signs of the extra unknowns."""
        assert weights.vectors is not None and weights.coefficients is not None
        signs = np.where(weights.coefficients < 0, -self._sign, self._sign)
        data = weights.vectors.data * scale[self._indices] * np.sqrt(abs(weights.coefficients))[self._owners]
        entries.add(*self._pairs, (data * signs[self._owners])[self._left] * data[self._right])
        entries.add(*self._border, data[self._lifted], mirrored=True)
        entries.add(self._extra, self._extra, -signs[self._large])
        return -signs[self._large]
