"""A smooth loss that is a sum over the rows of a Dask array, worked out where the blocks are.

The backend sees a function of the array's few columns. Its gradient takes one round of tasks, and no vector with
an entry for each row leaves a worker.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap, Opaque
from fbhf_solvers.linear.norms import largest_eigenvalue
from fbhf_solvers.problem.form import Field, Term
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.applied.dask_rows import DaskRows, Held, slabs
from ...expressions.applied.factor_choice import OnCluster
from ..affine.entries import FIRST_SOURCE, Entries

_MOST_EXTRA_COLUMNS = 64  # such as an intercept. Variables for each row keep the loss on the driver
_WIDEST_GRAM = 2000  # columns: 32 MB for each block
_STRETCH = 100_000  # entries that are looked at together, so that the driver makes no long copies
_REMEMBERED = 8  # points; the stopping test returns to the same few


def is_row_map(entries: Entries) -> bool:
    """Whether row i is a multiple of row i of one Dask array, plus a combination of a few other variables."""
    if len(entries.sources) != 1:
        return False
    (source,) = entries.sources.values()
    factor, remote = source.factor, entries.columns >= FIRST_SOURCE
    if not isinstance(factor, OnCluster) or factor.transposed or factor.shape[0] != entries.count:
        return False
    first = next(iter(entries.sources)) * FIRST_SOURCE
    for start in range(0, remote.size, _STRETCH):
        at = slice(start, start + _STRETCH)
        if ((entries.columns[at] - first != entries.rows_of(at)) & remote[at]).any():
            return False
    return int(np.count_nonzero(np.bincount(entries.columns[~remote]))) <= _MOST_EXTRA_COLUMNS


def is_tall(entries: Entries) -> bool:
    """Whether it is such a map, whose Gram matrix is smaller than the array."""
    if not is_row_map(entries):
        return False
    rows, columns = next(iter(entries.sources.values())).factor.shape
    return columns <= min(rows, _WIDEST_GRAM)


@dataclass(frozen=True)
class _Share:
    """One block's rows are scales * (block v) + extras w + offset, for the argument (v, w)."""

    scales: Vector
    extras: Vector
    offset: Vector
    make: Callable[..., Any]
    data: tuple[Vector, ...]

    def parts(self, block: Any) -> Iterator["_Slab"]:
        count = block.shape[0]
        scales, offset, *data = (
            np.broadcast_to(v.astype(float, copy=False), count)
            for v in (self.scales, self.offset, *self.data)
        )
        extras = np.broadcast_to(self.extras.astype(float), (count, self.extras.shape[1]))
        for rows, slab in slabs(block):
            yield _Slab(slab, scales[rows], extras[rows], offset[rows], self.make(*(d[rows] for d in data)))


@dataclass(frozen=True)
class _Slab:
    matrix: Any
    scales: Vector
    extras: Vector
    offset: Vector
    loss: Any

    def times(self, u: Vector) -> Vector:
        width = self.matrix.shape[1]
        return self.scales * (self.matrix @ u[:width]) + self.extras @ u[width:]

    def pulled_back(self, y: Vector) -> Vector:
        return np.concatenate([(self.scales * y) @ self.matrix, y @ self.extras])

    def weights(self, at: Vector | None) -> Vector:
        """The loss's second derivatives at a point, or their bounds."""
        return self.loss.curvature if at is None else self.loss.bends(self.times(at) + self.offset)


def _gradient_and_value(block: Any, share: _Share, u: Vector) -> Vector:
    out = np.zeros(u.size + 1)
    with np.errstate(all="ignore"):
        for slab in share.parts(block):
            rows = slab.times(u) + slab.offset
            out[:-1] += slab.pulled_back(slab.loss.value(rows))
            out[-1] += slab.loss.potential(rows)
    return out


def _hessian(block: Any, share: _Share, at: Vector | None) -> Vector:
    out = np.zeros((block.shape[1] + share.extras.shape[1],) * 2)
    for slab in share.parts(block):
        roots = np.sqrt(slab.weights(at))[:, None]
        root = slab.matrix * (roots * slab.scales[:, None])
        if slab.extras.size:
            extras = roots * slab.extras
            root = sp.hstack([root, sp.csr_array(extras)]) if sp.issparse(root) else np.hstack([root, extras])
        out += root.T @ root
    return out


def _hessian_product(block: Any, share: _Share, at: Vector | None, v: Vector) -> Vector:
    products = (slab.pulled_back(slab.weights(at) * slab.times(v)) for slab in share.parts(block))
    return sum(products, np.zeros(v.size))


def _bound_diagonal(block: Any, share: _Share) -> Vector:
    out = np.zeros(block.shape[1] + share.extras.shape[1])
    for slab in share.parts(block):
        bound = slab.weights(None)
        out += np.concatenate(
            [(bound * slab.scales**2) @ (slab.matrix * slab.matrix), bound @ slab.extras**2]
        )
    return out


class RowSum(Field):
    """The gradient of the loss that `make(*data)` gives, as a function of (v, w)."""

    symmetric = True

    def __init__(self, entries: Entries, offset: Vector, make: Callable[..., Any], *data: Vector) -> None:
        (source,) = entries.sources.values()
        assert isinstance(source.factor, OnCluster)
        self._blocks: DaskRows = source.factor.blocks
        self.work = self._blocks.round_work
        used, scales, extras = _taken_apart(entries)
        self.argument = Entries.stack(source.argument, Entries(used.size, None, used, np.ones(used.size)))
        self._size = self.argument.count
        shares = [
            _Share(
                _short(scales[at]),
                _short(extras[at].toarray()),
                _short(offset[at]),
                make,
                tuple(_short(d[at]) for d in data),
            )
            for at in self._blocks.spans
        ]
        self._shares = Held(shares)
        self._seen: OrderedDict[bytes, Vector] = OrderedDict()

    def _at(self, u: Vector) -> Vector:
        key = u.tobytes()
        if key not in self._seen:
            self._seen[key] = self._blocks.total(_gradient_and_value, u.size, self._shares, u=u)
            if len(self._seen) > _REMEMBERED:
                self._seen.popitem(last=False)
        self._seen.move_to_end(key)
        return self._seen[key]

    def value(self, u: Vector) -> Vector:
        return self._at(u)[:-1]

    def potentials(self, u: Vector) -> Vector:
        return np.full(u.size, self._at(u)[-1] / u.size)

    def jacobian(self, u: Vector | None) -> LinearMap:
        """With no point, its bound."""
        size, at = self._size, None if u is None else u.copy()
        if size <= _WIDEST_GRAM + _MOST_EXTRA_COLUMNS:
            return LinearMap.of(self._blocks.total(_hessian, size * size, self._shares, at=at))

        def product(v: Vector) -> Vector:
            return self._blocks.total(_hessian_product, size, self._shares, at=at, v=v)

        factor = Opaque((size, size), product, product)
        factor.work = self.work
        return LinearMap.of(factor)

    @cached_property
    def curvature(self) -> Vector:  # type: ignore[override]
        """The least multiple of the bound's diagonal that exceeds the bound."""
        bound = self.jacobian(None)
        if bound.explicit:
            diagonal = bound.toarray().diagonal()
        else:
            diagonal = self._blocks.total(_bound_diagonal, self._size, self._shares)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        return diagonal * largest_eigenvalue(lambda v: scale * bound.apply(scale * v), self._size)


def _taken_apart(entries: Entries) -> tuple[Indices, Any, sp.csr_array]:
    """The other variables, each row's multiple of the array's row, and the other variables' matrix."""
    plain = entries.columns < FIRST_SOURCE
    if entries.is_row_by_row and not plain.any():
        return np.zeros(0, np.intp), entries.values, sp.csr_array((entries.count, 0))
    scales = np.bincount(entries.rows, np.where(plain, 0.0, entries.values), entries.count)
    used = np.flatnonzero(np.bincount(entries.columns[plain]))
    places = entries.rows[plain].astype(np.int32), used.searchsorted(entries.columns[plain]).astype(np.int32)
    return used, scales, sp.csr_array((entries.values[plain], places), shape=(entries.count, used.size))


def _short(values: Any) -> Any:
    """One row if all are alike, and bytes if they hold labels. The scheduler keeps a copy, often in this process."""
    if (values == values[:1]).all():
        return values[:1].copy()
    with np.errstate(invalid="ignore"):
        small = values.astype(np.int8)
    return small if (small == values).all() else values


def row_sum_term(label: str, width: int, *arguments: Any) -> Term:
    """`arguments` are those of `RowSum`."""
    field = RowSum(*arguments)
    return Term(label, field, field.argument.map(width), np.zeros(field.argument.count))


def reduced_squares(entries: Entries, width: int, make: Callable[..., Any], weights: Vector) -> LinearMap:
    """The Hessian of a tall weighted sum of squares, from one round."""
    field = RowSum(entries, np.zeros(entries.count), make, weights)
    inner = field.argument.map(width)
    return inner.T @ (field.jacobian(None) @ inner)
