"""The matrices that linear maps are built from. A factor never changes after it is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector
from ..runtime.cores import entrywise
from ..runtime.jit import summing_kernel

DENSE_SPEEDUP = 5  # of BLAS over a sparse product, per entry
MOST_FORMING_PRODUCTS = 2000  # to write out a matrix that is only applied


@entrywise
@summing_kernel
def _step_from(z: Vector, steps: Vector, sign: float, direction: Vector) -> None:
    for i in range(z.size):
        direction[i] = z[i] + sign * steps[i] * direction[i]


class Factor(ABC):
    shape: tuple[int, int]
    entries: int
    """Stored entries of the explicit matrix, or a bound on them."""
    work: float
    """The cost of one product, in sparse multiply-adds."""
    explicit: bool = True
    """False if only products are available."""
    sized: bool = True
    """False if `magnitudes` is too rough to tell one row from another."""
    rounding: float = 0.0
    """The relative error of a product, if it is well above that of double precision."""
    is_transform: bool = False
    """Whether a product costs far less than the matrix would, as for an FFT or a user's operator."""

    @property
    def stored(self) -> int:
        """The numbers that the factor and its vectors take up as it is."""
        return self.entries

    @property
    def forming_work(self) -> float:
        """The cost of the products that would give the explicit matrix; inf if that is out of the question."""
        return 0.0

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

    def step(self, x: Vector, base: Vector, z: Vector, steps: Vector, sign: float, out: Vector) -> None:
        """out = z + sign · steps (base + A x). `out` may be `base`."""
        if out is not base:
            out[:] = base
        self.add_to(x, out)
        _step_from(z, steps, sign, out)

    @cached_property
    def T(self) -> Any:
        transposed = self._transposed()
        transposed.__dict__["T"] = self  # so that Aᵀ W A can be recognised by identity
        return transposed


class Kronecker(Factor):
    """vec X -> vec(A X), or vec(X Aᵀ) if `on_rows`, for X with `count` columns (rows). Never expanded."""

    def __init__(self, matrix: Any, count: int, on_rows: bool = False) -> None:
        self.matrix, self.count, self.on_rows = matrix, count, on_rows
        self.shape = (matrix.shape[0] * count, matrix.shape[1] * count)
        self.entries = matrix.size * count
        self.work = self.entries / (1 if sp.issparse(matrix) else 4 * DENSE_SPEEDUP)

    @property
    def stored(self) -> int:
        return self.matrix.size + sum(self.shape)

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

    explicit = sized = False

    def __init__(
        self,
        shape: tuple[int, int],
        product: Callable[[Vector], Any],
        adjoint: Callable[[Vector], Any] | None,
    ) -> None:
        self.shape, self.product, self.adjoint = shape, product, adjoint
        self.entries = shape[0] * shape[1]
        self.work = 20.0 * sum(shape) + 10_000

    @property
    def forming_work(self) -> float:
        return self.shape[1] * self.work if self.shape[1] <= MOST_FORMING_PRODUCTS else np.inf

    def add_to(self, x: Vector, out: Vector) -> None:
        out += np.ravel(self.product(x.copy()))

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, x.size))
        return np.max([np.abs(self.apply(x * sign)) for sign in signs], axis=0)

    def toarray(self) -> Vector:
        columns = np.empty(self.shape[::-1])
        for index, column in enumerate(columns):
            column[:] = self.apply(np.eye(1, len(columns), index)[0])
        return columns.T

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.toarray())

    def _transposed(self) -> "Opaque":
        def missing(_: Vector) -> Vector:
            raise NotImplementedError("this linear operator has no adjoint")

        return Opaque((self.shape[1], self.shape[0]), self.adjoint or missing, self.product)
