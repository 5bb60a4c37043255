"""A sparse factor. Products are bound by memory traffic, so the kernels read as little as they can."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector
from ..runtime.cores import in_pieces, piece_count
from ..runtime.jit import kernel
from .factors import Factor

_TWO_CORE_SIZE = 450_000  # entries and rows together, from which a second core pays
_LONG = 2000


@kernel
def _add_sparse(
    start: int, stop: int, starts: Any, columns: Any, data: Vector, x: Vector, out: Vector
) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for k in range(starts[row], starts[row + np.uint64(1)]):
            total += data[k] * x[columns[k]]
        out[row] += total


@kernel
def _add_narrow(
    start: int, stop: int, width: int, columns: Any, data: Vector, x: Vector, out: Vector
) -> None:
    """Every row has one entry, or two: selections, diagonals and differences."""
    if width == 1:
        for row in range(np.uint64(start), np.uint64(stop)):
            out[row] += data[row] * x[columns[row]]
    else:
        for row in range(np.uint64(start), np.uint64(stop)):
            k, j = row + row, row + row + np.uint64(1)
            out[row] += data[k] * x[columns[k]] + data[j] * x[columns[j]]


@kernel
def _step_sparse(
    start: int,
    stop: int,
    matrix: tuple[Any, Any, Vector],
    width: int,
    sign: float,
    vectors: tuple[Vector, ...],
) -> None:
    starts, columns, data = matrix
    x, base, z, steps, out = vectors
    if width == 2:
        for row in range(np.uint64(start), np.uint64(stop)):
            k, j = row + row, row + row + np.uint64(1)
            total = base[row] + data[k] * x[columns[k]] + data[j] * x[columns[j]]
            out[row] = z[row] + sign * steps[row] * total
    else:
        for row in range(np.uint64(start), np.uint64(stop)):
            total = base[row]
            for k in range(starts[row], starts[row + np.uint64(1)]):
                total += data[k] * x[columns[k]]
            out[row] = z[row] + sign * steps[row] * total


@kernel
def _sparse_magnitudes(
    starts: Any, columns: Any, data: Vector, x: Vector, largest: bool, out: Vector
) -> None:
    for row in range(out.size):
        total = 0.0
        for k in range(starts[row], starts[row + 1]):
            entry = abs(data[k]) * x[columns[k]]
            total = max(total, entry) if largest else total + entry
        out[row] = total


class Sparse(Factor):
    """Takes ownership of `matrix`."""

    def __init__(self, matrix: Any) -> None:
        if not (isinstance(matrix, sp.csr_array) and matrix.dtype == np.float64):
            matrix = sp.csr_array(matrix, dtype=np.float64)
        if not matrix.has_canonical_format:
            # SciPy would sort it in place at some later time, under the kernels' copy of the indices.
            matrix = matrix.copy()
            matrix.sum_duplicates()
        self.matrix = matrix
        self.shape = matrix.shape
        self.entries = int(matrix.indptr[-1])
        self._short = self.shape[0] < _LONG and self.entries < _TWO_CORE_SIZE
        self.work = self.entries + 2.0 * self.shape[0]

    @cached_property
    def _arrays(self) -> tuple[Any, Any, Vector]:
        # Unsigned indices spare Numba its test for negative ones.
        matrix = self.matrix
        data = np.require(matrix.data, requirements=["C", "W"])
        return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), data

    @cached_property
    def _width(self) -> int:
        """1 or 2 if the matrix is long and every row has that many entries; else 0."""
        if self.shape[0] < _LONG:
            return 0
        width = self.entries // self.shape[0]
        return width if width <= 2 and (np.diff(self.matrix.indptr) == width).all() else 0

    @cached_property
    def _compact(self) -> tuple[Any, Any, Any]:
        """`_arrays`, with the entries in single precision if that loses nothing, as for ±1."""
        starts, columns, data = self._arrays
        with np.errstate(over="ignore"):
            single = data.astype(np.float32)
        return starts, columns, single if (single == data).all() else data

    @cached_property
    def _edges(self) -> list[int]:
        """Of runs of rows that take about the same work."""
        rows = self.shape[0]
        count = piece_count(self.entries + rows, _TWO_CORE_SIZE / 2)
        work = self.matrix.indptr + np.arange(rows + 1)
        return work.searchsorted(work[-1] * np.arange(count + 1) // count).tolist()

    def _over_rows(self, run: Callable[..., None], *arguments: Any) -> None:
        if self.entries + self.shape[0] < _TWO_CORE_SIZE:
            run(0, self.shape[0], *arguments)
        else:
            in_pieces(run, self._edges, *arguments)

    def add_to(self, x: Vector, out: Vector) -> None:
        starts, columns, data = self._arrays
        if self._short:  # spares small models a call
            _add_sparse(0, out.size, starts, columns, data, x, out)
        elif self._width:
            self._over_rows(_add_narrow, self._width, columns, data, x, out)
        else:
            self._over_rows(_add_sparse, starts, columns, data, x, out)

    def step(self, x: Vector, base: Vector, z: Vector, steps: Vector, sign: float, out: Vector) -> None:
        if self.shape[0] < _LONG:  # not worth compiling another kernel for
            super().step(x, base, z, steps, sign, out)
        else:
            self._over_rows(_step_sparse, self._compact, self._width, sign, (x, base, z, steps, out))

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        out = np.empty(self.shape[0])
        _sparse_magnitudes(*self._arrays, x, largest, out)
        return out

    def diagonal(self) -> Vector | None:
        """The entries, if they are exactly those of the diagonal."""
        if not self.shape[0] == self.shape[1] == self.entries:
            return None
        matrix, count = self.matrix, np.arange(self.entries)
        return (
            matrix.data if (matrix.indices == count).all() and (matrix.indptr[:-1] == count).all() else None
        )

    def tosparse(self) -> sp.csr_array:
        return self.matrix

    def _transposed(self) -> "Sparse":
        return Sparse(self.matrix.T.tocsr())


def as_graph(matrix: Any) -> sp.csr_array:
    """With the 32-bit indices that `scipy.sparse.csgraph` needs in SciPy's older releases."""
    rows = sp.csr_array(matrix)
    arrays = rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sp.csr_array(arrays, rows.shape)
