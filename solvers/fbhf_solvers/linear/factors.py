"""The matrices that linear maps are built from. A factor never changes after it is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Vector
from ..jit import kernel, summing_kernel
from .second_core import entrywise, in_halves

_TWO_CORE_ENTRIES = 400_000
_LONG = 2000
_DENSE_SPEEDUP = 5  # of BLAS over a sparse product, per entry


class Factor(ABC):
    shape: tuple[int, int]
    entries: int
    """Stored entries of the explicit matrix, or a bound on them."""
    work: float
    """The cost of one product, in sparse multiply-adds."""
    explicit: bool = True
    """False if only products are available."""

    @abstractmethod
    def add_to(self, x: Vector, out: Vector) -> None:
        """out += A x"""

    @abstractmethod
    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        """For x >= 0, each row's sum (or largest) of |A_ij| x_j. An upper bound for products."""

    @abstractmethod
    def tosparse(self) -> sp.csr_array:
        """The explicit matrix. It may be shared: do not change it."""

    @abstractmethod
    def _transposed(self) -> "Factor": ...

    def toarray(self) -> Vector:
        """The explicit matrix. It may be shared: do not change it."""
        return self.tosparse().toarray()

    def apply(self, x: Vector) -> Vector:
        out = np.zeros(self.shape[0])
        self.add_to(x, out)
        return out

    @cached_property
    def T(self) -> Any:
        transposed = self._transposed()
        transposed.__dict__["T"] = self  # so that Aᵀ W A can be recognised by identity
        return transposed


@kernel
def _add_sparse(
    start: int, stop: int, starts: Any, columns: Any, data: Vector, x: Vector, out: Vector
) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for k in range(starts[row], starts[row + np.uint64(1)]):
            total += data[k] * x[columns[k]]
        out[row] += total


@entrywise
@kernel
def _add_narrow(out: Vector, width: int, columns: Any, data: Vector, whole: tuple[Vector]) -> None:
    """Every row has one entry, or two: selections, diagonals and differences. x is wrapped, to stay unsplit."""
    x = whole[0]
    if width == 1:
        for row in range(out.size):
            out[row] += data[row] * x[columns[row]]
    else:
        for row in range(out.size):
            k, j = np.uint64(2 * row), np.uint64(2 * row + 1)
            out[row] += data[k] * x[columns[k]] + data[j] * x[columns[j]]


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
        self.matrix = matrix
        self.shape = matrix.shape
        self.entries = int(matrix.indptr[-1])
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

    def add_to(self, x: Vector, out: Vector) -> None:
        starts, columns, data = self._arrays
        if self._width:
            _add_narrow(out, self._width, columns, data, (x,))
        elif self.entries < _TWO_CORE_ENTRIES:
            _add_sparse(0, self.shape[0], starts, columns, data, x, out)
        else:
            middle = int(starts.searchsorted(np.uint32(self.entries // 2)))
            in_halves(_add_sparse, middle, self.shape[0], starts, columns, data, x, out)

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        out = np.empty(self.shape[0])
        _sparse_magnitudes(*self._arrays, x, largest, out)
        return out

    def tosparse(self) -> sp.csr_array:
        return self.matrix

    def _transposed(self) -> "Sparse":
        return Sparse(self.matrix.T.tocsr())


@summing_kernel
def _row_magnitudes(matrix: Vector, x: Vector, largest: bool, out: Vector) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        if largest:
            for j in range(matrix.shape[1]):
                total = max(total, abs(matrix[i, j]) * x[j])
        else:
            for j in range(matrix.shape[1]):
                total += abs(matrix[i, j]) * x[j]
        out[i] = total


@summing_kernel
def _column_magnitudes(matrix: Vector, x: Vector, largest: bool, out: Vector) -> None:
    for i in range(matrix.shape[0]):
        if largest:
            for j in range(matrix.shape[1]):
                out[j] = max(out[j], abs(matrix[i, j]) * x[i])
        else:
            for j in range(matrix.shape[1]):
                out[j] += abs(matrix[i, j]) * x[i]


class Dense(Factor):
    """Shares `matrix` if it is contiguous float64, in either order."""

    def __init__(self, matrix: Any) -> None:
        matrix = np.asarray(matrix, dtype=np.float64)
        self.matrix = matrix if matrix.flags.forc else np.ascontiguousarray(matrix)
        self.shape = matrix.shape
        self.entries = matrix.size
        self.work = matrix.size / _DENSE_SPEEDUP

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self.matrix @ x

    def apply(self, x: Vector) -> Vector:
        return self.matrix @ x

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        out = np.zeros(self.shape[0])
        if self.matrix.flags.c_contiguous:
            _row_magnitudes(self.matrix, x, largest, out)
        else:
            _column_magnitudes(self.matrix.T, x, largest, out)
        return out

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.matrix)

    def toarray(self) -> Vector:
        return self.matrix

    def _transposed(self) -> "Dense":
        return Dense(self.matrix.T)


class Kronecker(Factor):
    """vec X -> vec(A X), or vec(X Aᵀ) if `on_rows`, for X with `count` columns (rows). Never expanded."""

    def __init__(self, matrix: Any, count: int, on_rows: bool = False) -> None:
        self.matrix, self.count, self.on_rows = matrix, count, on_rows
        self.shape = (matrix.shape[0] * count, matrix.shape[1] * count)
        self.entries = matrix.size * count
        self.work = self.entries / (1 if sp.issparse(matrix) else 4 * _DENSE_SPEEDUP)

    def _product(self, matrix: Any, x: Vector) -> Vector:
        order: Any = "C" if self.on_rows else "F"
        return (matrix @ x.reshape((-1, self.count), order=order)).ravel(order=order)

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self._product(self.matrix, x)

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        return self._product(abs(self.matrix), x)

    def tosparse(self) -> sp.csr_array:
        pair = (sp.eye_array(self.count), sp.csr_array(self.matrix))
        return sp.kron(*(pair[::-1] if self.on_rows else pair), format="csr")

    def _transposed(self) -> "Kronecker":
        return Kronecker(self.matrix.T, self.count, self.on_rows)


class Opaque(Factor):
    """A matrix known only by its products. `adjoint` is None if it has none."""

    explicit = False

    def __init__(
        self,
        shape: tuple[int, int],
        product: Callable[[Vector], Any],
        adjoint: Callable[[Vector], Any] | None,
    ) -> None:
        self.shape, self.product, self.adjoint = shape, product, adjoint
        self.entries = shape[0] * shape[1]
        self.work = 20.0 * sum(shape) + 10_000

    def add_to(self, x: Vector, out: Vector) -> None:
        out += np.ravel(self.product(x.copy()))

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, x.size))
        return np.max([np.abs(self.apply(x * sign)) for sign in signs], axis=0)

    def toarray(self) -> Vector:
        return np.column_stack([self.apply(unit) for unit in np.eye(self.shape[1])])

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.toarray())

    def _transposed(self) -> "Opaque":
        def missing(_: Vector) -> Vector:
            raise NotImplementedError("this linear operator has no adjoint")

        return Opaque((self.shape[1], self.shape[0]), self.adjoint or missing, self.product)
