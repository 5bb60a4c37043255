"""The linear part of an affine expression, as triplets that cost microseconds to index, add and stack.

A product that is best left factored becomes a `Source`. Its outputs are extra columns, numbered far above
those of x, so the triplet operations need not know about it.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import Dense, Factor, Kronecker, LinearMap, Sparse
from fbhf_solvers.linear.maps import SPARSE_SHARE
from fbhf_solvers.runtime.arrays import Indices, Vector

from .map_sums import image, without_zero_rows
from .rounding import carried, group_sums, sparse_sums, without_noise

_SOURCE_BITS = 32
FIRST_SOURCE = 1 << _SOURCE_BITS
_SMALL = 4096  # entries; below this, structure saves nothing
_MOST_CHAINS = 24  # each costs a pass over all rows, so further small ones are joined or multiplied out
_MERGE_FROM = 8  # triplets a row in a sum, from which repeats are worth a sort
_MOST_COPIES = 4  # triplets for each row and entry; a matrix or a broadcast with more stays a product
_MOST_FILL = 2  # a product is multiplied out only if it grows by less than this
_ROUNDING = 1e-15  # of each entry of an outer product
_numbers = itertools.count(1)
_NO_SOURCES: dict[int, "Source"] = {}


class Source:
    """factor @ argument"""

    def __init__(self, factor: Factor, argument: "Entries") -> None:
        self.factor, self.argument = factor, argument
        self._map: LinearMap | None = None

    def map(self, width: int) -> LinearMap:
        if self._map is None or self._map.shape[1] != width:
            self._map = LinearMap.of(self.factor) @ self.argument.as_written(width)
        return self._map


class Entries:
    """Immutable. Triplets may repeat. `rows` is None if triplet i is in row i.

    `sizes` are those of the sums that gave the values, or None if there were none.
    """

    __slots__ = ("_by_row", "_rows", "_shared", "_sizes", "columns", "count", "sources", "values")

    def __init__(
        self,
        count: int,
        rows: Indices | None,
        columns: Indices,
        values: Vector,
        sources: dict[int, Source] = _NO_SOURCES,
        sizes: Vector | None = None,
    ) -> None:
        self.count, self._rows, self.columns, self.values = count, rows, columns, values
        self.sources, self._sizes = sources, sizes
        self._by_row: tuple[Indices, Indices] | None = None
        self._shared: Entries | None = None

    @staticmethod
    def zero(count: int) -> "Entries":
        return Entries(count, np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @staticmethod
    def unit(start: int, count: int) -> "Entries":
        return Entries(count, None, np.arange(start, start + count), np.ones(count))

    @staticmethod
    def total(*parts: "Entries") -> "Entries":
        if len(parts) == 1:
            return parts[0]
        total = _gathered(parts, parts[0].count, np.concatenate([part.rows for part in parts]))
        return total.merged() if total.values.size > max(_SMALL, _MERGE_FROM * total.count) else total

    @staticmethod
    def stack(*parts: "Entries") -> "Entries":
        if len(parts) <= 1:
            return parts[0] if parts else Entries.zero(0)
        stops = list(itertools.accumulate(part.count for part in parts))
        if all(part._rows is None for part in parts):
            return _gathered(parts, stops[-1], None)
        starts = np.repeat([0, *stops[:-1]], [part.values.size for part in parts])
        return _gathered(parts, stops[-1], np.concatenate([part.rows for part in parts]) + starts)

    @property
    def rows(self) -> Indices:
        return np.arange(self.count) if self._rows is None else self._rows

    @property
    def sizes(self) -> Vector:
        return np.abs(self.values) if self._sizes is None else self._sizes

    @property
    def is_row_by_row(self) -> bool:
        """Whether triplet i is in row i."""
        return self._rows is None

    def rows_of(self, triplets: slice) -> Indices:
        return np.arange(*triplets.indices(self.count)) if self._rows is None else self._rows[triplets]

    def row_lengths(self) -> Indices:
        return np.bincount(self.rows, minlength=self.count)

    def take(self, rows: Indices, may_factor: bool = True) -> "Entries":
        """Long rows that are taken many times, as in `x + sum(x)`, are computed once."""
        if self._rows is None:
            return self._picked(rows, rows.size, None)
        if self._by_row is None:
            starts = np.concatenate([[0], self.row_lengths().cumsum()])
            self._by_row = (np.argsort(self._rows, kind="stable"), starts)
        order, starts = self._by_row
        first = starts[rows]
        lengths = starts[rows + 1] - first
        if may_factor and lengths.sum() > max(_SMALL, _MOST_COPIES * (rows.size + self.values.size)):
            if self._shared is None:  # a copy is its argument, so that there is no cycle to collect
                self._shared = self.where(slice(None)).through(Sparse(sp.eye_array(self.count, format="csr")))
            return self._shared.take(rows)
        owners = np.repeat(np.arange(rows.size), lengths)
        picked = order[np.arange(owners.size) + (first + lengths - lengths.cumsum())[owners]]
        return self._picked(picked, rows.size, owners)

    def _picked(self, triplets: Indices, count: int, rows: Indices | None) -> "Entries":
        sizes = None if self._sizes is None else self._sizes[triplets]
        return Entries(count, rows, self.columns[triplets], self.values[triplets], self.sources, sizes)

    def scaled(self, weights: Any) -> "Entries":
        """By a scalar, or row by row."""
        if self._rows is not None and np.ndim(weights):
            weights = weights[self._rows]
        sizes = None if self._sizes is None else self._sizes * np.abs(weights, dtype=float)
        return Entries(self.count, self._rows, self.columns, self.values * weights, self.sources, sizes)

    def where(self, kept: Any) -> "Entries":
        """With only the triplets that a mask or their positions pick."""
        return self._picked(kept, self.count, self.rows[kept])

    def summed(self, targets: Indices, count: int) -> "Entries":
        """Row i is added to row targets[i] of the result."""
        rows = targets if self._rows is None else targets[self._rows]
        return Entries(count, rows, self.columns, self.values, self.sources, self._sizes)

    def merged(self) -> "Entries":
        """Sorted by row and column, with no repeats and no zeros."""
        order = np.lexsort((self.columns, self.rows))
        rows, columns = self.rows[order], self.columns[order]
        first = np.ones(rows.size, dtype=bool)
        first[1:] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
        if first.all():
            return self.where(order[self.values[order] != 0])
        values, sizes = group_sums(first.cumsum() - 1, self.values[order], self.sizes[order])
        kept, sizes = np.flatnonzero(first)[values != 0], carried(values, sizes)[values != 0]
        return Entries(self.count, rows[kept], columns[kept], values[values != 0], self.sources, sizes)

    def as_selection(self) -> tuple[Indices, Vector] | None:
        """(columns, scales) if each row is a nonzero multiple of its own entry of x."""
        if self.sources or not self.count <= self.values.size <= _MOST_COPIES * self.count:
            return None
        plain = self if self._rows is None else self.merged()
        if plain.values.size != self.count or (plain is not self and (plain.row_lengths() != 1).any()):
            return None
        distinct = self.count == 1 or np.diff(np.sort(plain.columns)).all()
        return (plain.columns, plain.values) if distinct and plain.values.all() else None

    def times(self, matrix: Any, count: int = 1, on_rows: bool = False) -> "Entries":
        """vec(matrix @ X), where these rows are vec(X) and X has `count` columns; or vec(X @ matrixᵀ)."""
        height, inner = matrix.shape
        sparse = sp.issparse(matrix)
        stored = matrix.nnz if sparse else matrix.size
        limit = max(_SMALL // max(count, 1), _MOST_COPIES * (height + inner))
        if not sparse and stored > limit:
            stored = np.count_nonzero(matrix)
        if stored > limit and not sparse and (pair := _rank_one(matrix)):
            return self.times(pair[1], count, on_rows).times(pair[0], count, on_rows)
        if stored <= limit or (count == 1 and (sparse or stored < SPARSE_SHARE * matrix.size)):
            product = self._multiplied_out(*_triplets(matrix, count, on_rows), height * count)
            if product is not None:
                return product
        if count > 1:
            return self.through(Kronecker(sp.csr_array(matrix) if sparse else matrix, count, on_rows))
        return self.through(LinearMap.of(matrix).chains[0][0] if sparse else Dense(matrix))

    def through(self, factor: Factor) -> "Entries":
        """factor @ self, left as a product."""
        number = next(_numbers)
        unit = Entries.unit(number << _SOURCE_BITS, factor.shape[0])
        return Entries(unit.count, None, unit.columns, unit.values, {number: Source(factor, self)})

    def _multiplied_out(self, rows: Indices, used: Indices, values: Vector, count: int) -> "Entries | None":
        """The product with a matrix given by its triplets, unless that would fill it."""
        if self._rows is not None:
            fill, affordable = (
                self.row_lengths()[used].sum(),
                max(_SMALL, _MOST_FILL * (used.size + self.values.size)),
            )
            if fill > affordable:
                distinct, columns = np.unique(self.columns, return_inverse=True)
                if count * distinct.size > affordable:
                    return None
                left = sp.csr_array((values, (rows, used)), shape=(count, self.count))
                return self._product(left, distinct, columns)
        product = self.take(used, False).scaled(values).summed(rows, count)
        # Repeats would double at each step of a recursion by a 2 by 2 matrix.
        crowded = product.values.size > max(_SMALL, _MERGE_FROM * count, _MOST_COPIES * used.size)
        return product.merged() if crowded and product.values.size > self.values.size else product

    def _product(self, left: sp.csr_array, distinct: Indices, columns: Indices) -> "Entries":
        """left @ self, which has few entries: self.columns is distinct[columns]."""
        right, right_sizes = (
            sp.csr_array((numbers, (self.rows, columns)), shape=(self.count, distinct.size))
            for numbers in (self.values, self.sizes)
        )
        sizes = (abs(left) @ right_sizes).toarray()
        product = without_noise((left @ right).toarray(), sizes)
        at = product.nonzero()
        values = product[at]
        return Entries(len(product), at[0], distinct[at[1]], values, self.sources, carried(values, sizes[at]))

    def adjoint(self, weights: Vector, width: int) -> Vector:
        """Aᵀ weights"""
        if self.sources:
            return image(self.as_written(width).T, weights)
        terms = self.scaled(weights)
        return group_sums(self.columns, terms.values, terms.sizes, width)[0]

    def pattern(self, width: int) -> sp.csr_array:
        """The matrix on x, and a last column that is nonzero in the rows that use a source."""
        plain = self.columns < FIRST_SOURCE
        values, columns = (
            np.where(plain, self.values, np.abs(self.values)),
            np.where(plain, self.columns, width),
        )
        return sparse_sums(values, self._sizes, self.rows, columns, (self.count, width + 1))

    def map(self, width: int) -> LinearMap:
        return without_zero_rows(self.as_written(width))

    def as_written(self, width: int) -> LinearMap:
        """The map, in which factored products may still cancel each other."""
        if not self.sources:
            return LinearMap.of(self._matrix(width))
        numbers, rows = self.columns >> _SOURCE_BITS, self.rows
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if order.size else []
        sizes = sorted(source.factor.entries for source in self.sources.values())
        smallest = sizes[-_MOST_CHAINS - 1] if len(sizes) > _MOST_CHAINS else -1
        chains, plain = [], [Entries.zero(self.count)]
        lefts, rights = [], []
        for group in groups:
            part = self._picked(group, self.count, rows[group])
            part.columns, part.sources = part.columns & (FIRST_SOURCE - 1), _NO_SOURCES
            source = self.sources.get(int(numbers[group[0]]))
            if source is None:
                plain.append(part)
                continue
            inner = source.map(width)
            if source.factor.entries > smallest or not inner.explicit:
                chains.append(LinearMap.of(part._matrix(inner.shape[0])) @ inner)
            elif inner.is_sparse and _fills(part, inner.tosparse()):
                lefts.append(part._matrix(inner.shape[0]))
                rights.append(inner.tosparse())
            else:
                explicit = Entries.of(inner.tosparse()).take(part.columns, False)
                plain.append(explicit.scaled(part.values).summed(part.rows, self.count))
        if lefts:  # side by side, they are one product
            chains.append(
                LinearMap.of(sp.hstack(lefts, format="csr")) @ LinearMap.of(sp.vstack(rights, format="csr"))
            )
        rest = _gathered(plain, self.count, np.concatenate([part.rows for part in plain]))
        return LinearMap.sum([rest.as_written(width), *chains])

    def _matrix(self, width: int) -> sp.csr_array:
        return sparse_sums(self.values, self._sizes, self.rows, self.columns, (self.count, width))

    @staticmethod
    def of(matrix: Any) -> "Entries":
        return Entries(matrix.shape[0], *_triplets(matrix))


def _gathered(parts: Sequence[Entries], count: int, rows: Indices | None) -> Entries:
    sources = {number: source for part in parts for number, source in part.sources.items()}
    columns, values = np.concatenate([p.columns for p in parts]), np.concatenate([p.values for p in parts])
    sized = any(part._sizes is not None for part in parts)
    sizes = np.concatenate([part.sizes for part in parts]) if sized else None
    return Entries(count, rows, columns, values, sources, sizes)


def _fills(left: Entries, right: sp.csr_array) -> bool:
    return np.diff(right.indptr)[left.columns].sum() > _MOST_FILL * (left.values.size + right.nnz)


def _rank_one(matrix: Vector) -> tuple[Vector, Vector] | None:
    """A column and a row with this product, as for a matrix of ones, unless its first column is zero."""
    top = int(np.abs(matrix[:, 0]).argmax())
    if not matrix[top, 0]:
        return None
    column, row = matrix[:, :1] / matrix[top, 0], matrix[top : top + 1]
    for part in slice(-2, None), slice(None):  # two columns tell most matrices apart
        if not np.allclose(column * row[:, part], matrix[:, part], rtol=_ROUNDING, atol=0):
            return None
    return column, row


def _triplets(matrix: Any, count: int = 1, on_rows: bool = False) -> tuple[Indices, Indices, Vector]:
    """The nonzeros of I ⊗ matrix, or of matrix ⊗ I."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        values = matrix[rows, columns]
    else:
        stored = matrix.tocoo()
        rows, columns, values = stored.row.astype(np.intp), stored.col.astype(np.intp), stored.data
    if count == 1:
        return rows, columns, values
    copies = np.arange(count)[:, None]
    rows, columns = (
        (index * count + copies if on_rows else index + size * copies).ravel()
        for index, size in zip((rows, columns), matrix.shape)
    )
    return rows, columns, np.tile(values, count)
