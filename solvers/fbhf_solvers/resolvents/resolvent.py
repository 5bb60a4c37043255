"""What the algorithm asks of a set-valued operator B, usually the subdifferential of a convex f."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linear import LinearMap, Opaque, Sparse
from ..runtime.arrays import Indices, Mask, Vector, vector
from ..runtime.errors import ModelError

_LARGEST_WRITTEN_OUT = 1500  # entries of a point; the Jacobian holds their square


@dataclass(frozen=True)
class Derivative:
    """A resolvent's Jacobian D, symmetric with eigenvalues in [0, 1], in spectral form.

    D = diag(diagonal) + U diag(eigenvalues - replaced) Uᵀ. The columns of U are orthonormal or zero, and
    `diagonal` equals `replaced[j]` wherever column j is not zero, so any function of D has the same form.
    U stores its zeros, so that its pattern does not depend on the point.
    """

    diagonal: Vector
    vectors: sp.csc_array | None = None
    eigenvalues: Vector | None = None
    replaced: Vector | None = None

    @staticmethod
    def of_matrix(matrix: Vector) -> "Derivative":
        eigenvalues, basis = np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2)
        return Derivative.of_blocks(basis.T[None], eigenvalues)

    @staticmethod
    def of_blocks(bases: Vector, eigenvalues: Vector) -> "Derivative":
        """From a whole eigenbasis of each diagonal block, one vector a row."""
        zeros = np.zeros(eigenvalues.size)
        return Derivative(zeros, block_columns(bases), eigenvalues.ravel().clip(0, 1), zeros)

    def toarray(self) -> Vector:
        if self.vectors is None or self.eigenvalues is None or self.replaced is None:
            return np.diag(self.diagonal)
        basis = self.vectors.toarray()
        return np.diag(self.diagonal) + (basis * (self.eigenvalues - self.replaced)) @ basis.T


def symmetric_map(apply: Callable[[Vector], Vector], size: int) -> LinearMap:
    """From its products with one vector, or with a stack of them."""
    if size <= _LARGEST_WRITTEN_OUT:
        return LinearMap.of(np.ascontiguousarray(apply(np.eye(size))))
    return LinearMap.of(Opaque((size, size), apply, apply))


def block_columns(blocks: Vector) -> sp.csc_array:
    """The block-diagonal matrix whose k-th block has the rows of `blocks[k]` as its columns."""
    count, width, _ = blocks.shape
    rows = np.broadcast_to(np.arange(count * width).reshape(count, 1, width), blocks.shape).ravel()
    starts = np.arange(count * width + 1) * width
    return sp.csc_array((blocks.ravel(), rows, starts), shape=(count * width,) * 2)


def checked(values: Any, name: str, size: int | None = None, least: float = -np.inf) -> Vector:
    """A constructor's argument as a vector."""
    out = vector(values, size)
    if not (out >= least).all() or (size is not None and out.size != size):
        raise ModelError(f"The {name} must be {size or 'some'} numbers of at least {least}, not {out}.")
    return out


@dataclass(frozen=True)
class ConicForm:
    """f(u) = constant + min over t of cost·(u, t) such that matrix (u, t) + offset lies in the cones.

    `cones` are `Box`, `SecondOrderCones`, `PsdCone`, `ExponentialCones` or `PowerCones`, on consecutive rows.
    """

    cost: Vector
    matrix: sp.csr_array
    offset: Vector
    cones: tuple["Resolvent", ...]
    constant: float = 0.0

    @staticmethod
    def of(cost: Vector, *parts: tuple[Any, Any, "Resolvent"]) -> "ConicForm":
        """From (matrix, offset, cone) triples; a scalar offset is repeated."""
        parts = tuple(part for part in parts if part[2].size)
        matrices = [sp.csr_array(matrix) for matrix, _, _ in parts] or [sp.csr_array((0, cost.size))]
        offsets = [np.zeros(0), *(np.full(cone.size, offset) for _, offset, cone in parts)]
        cones = tuple(cone for _, _, cone in parts)
        return ConicForm(cost, sp.vstack(matrices, format="csr"), np.concatenate(offsets), cones)


def unknowns(*sizes: int) -> list[sp.csr_array]:
    """Matrices that pick consecutive blocks of (u, t), from which a conic form's rows are written."""
    stops = np.cumsum(sizes)
    return [
        sp.csr_array(
            (np.ones(size), np.arange(stop - size, stop), np.arange(size + 1)), shape=(size, stops[-1])
        )
        for size, stop in zip(sizes, stops)
    ]


class Resolvent(ABC):
    """Immutable as far as callers can tell. Only `prox` is required; the rest unlocks faster routes."""

    size: int
    name: str
    """How `explain` describes the resolvent, such as "soft threshold"."""
    indicator: bool = False
    """Whether f is 0 on its domain, so that `prox` is a projection."""
    finite: bool = False
    """Whether f is finite everywhere, so that it constrains nothing."""
    curved: bool = False
    """Whether f is smooth and strictly convex, entry by entry."""

    @abstractmethod
    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        """out = (I + diag(step) B)⁻¹ v. `step` is positive and constant on each group; `out` is not `v`."""

    def dual_prox(self, v: Vector, step: Vector, out: Vector, u: Vector) -> None:
        """out = (I + diag(step) B⁻¹)⁻¹ v, by Moreau's identity, and the u with out ∈ B u."""
        scaled = v / step
        self.prox(scaled, 1 / step, u)
        np.multiply(step, scaled - u, out=out)

    def dual_step(self, v: Vector, step: Vector, out: Vector, scratch: Vector) -> None:
        """The `out` of `dual_prox`, which some resolvents find sooner without u."""
        self.dual_prox(v, step, out, scratch)

    def __call__(self, v: Vector, step: Vector | float = 1.0) -> Vector:
        """`prox` into a fresh array."""
        out = np.empty(self.size)
        self.prox(np.ascontiguousarray(v), np.full(self.size, step), out)
        return out

    def groups(self) -> Indices | None:
        """Each entry's group, numbered from 0, or None if all entries are independent."""
        return np.zeros(self.size, dtype=np.intp)

    def part(self, kept: Mask) -> "Resolvent":
        """The same function of only these entries, which are whole groups."""
        return self

    def value(self, u: Vector) -> float:
        """f(u) for u in the domain; 0 for an indicator or if there is no f."""
        return float(self.summands(u).sum())

    def summands(self, u: Vector) -> Vector:
        """f(u), shared out among the entries. Each group holds its own value."""
        return np.zeros(self.size)

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        """An element of the generalised Jacobian of `prox`, or None if there is no affordable one."""
        return None

    def derivative_entries(self) -> int | None:
        """The stored entries of the derivative's U, or None if `derivative` gives None."""
        return None

    @property
    def differentiable(self) -> bool:
        """Whether `linearised` may be called."""
        return self.derivative_entries() is not None

    def linearised(self, v: Vector, step: Vector) -> tuple[Vector, LinearMap | None]:
        """The Jacobian of `prox` as a diagonal plus a map, however costly its spectral form would be."""
        found = self.derivative(v, step)
        assert found is not None
        if found.vectors is None or found.eigenvalues is None or found.replaced is None:
            return found.diagonal, None
        vectors, rises = found.vectors, found.eigenvalues - found.replaced
        arrays = vectors.data * np.repeat(rises, np.diff(vectors.indptr)), vectors.indices, vectors.indptr
        right = sp.csr_array(arrays, shape=vectors.shape[::-1], copy=True)
        right.eliminate_zeros()
        return found.diagonal, LinearMap((self.size, self.size), [(Sparse(vectors), Sparse(right))])

    def conic(self) -> ConicForm | None:
        """f in cones that have a barrier, or None. The five cones themselves give None."""
        return None

    def bounds(self) -> tuple[Vector, Vector]:
        """A box that holds the domain. `prox` never leaves it, not even by rounding."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def support(self, y: Vector) -> tuple[Vector, float]:
        """(y', s): y' is near y, and s bounds <y', u> over the domain. Used to prove infeasibility."""
        return np.zeros(self.size), 0.0

    def recession(self, d: Vector) -> tuple[Vector, float]:
        """(d', s): d' is near d, and s bounds <d', y> over the range of B. Used to prove unboundedness."""
        return np.zeros(self.size), 0.0

    def lengths(self) -> Vector:
        """Each entry's typical size according to the data (bounds, radii, totals), or 0 if they give none."""
        return np.zeros(self.size)

    def slopes(self) -> Vector:
        """Each entry's typical subgradient size according to the data (weights), or 0 if they give none."""
        return np.zeros(self.size)

    def gradient(self, u: Vector) -> Vector:
        """f′(u), if `curved`."""
        return np.zeros(self.size)

    def stiffness(self, u: Vector) -> Vector:
        """f″(u), if `curved`."""
        return np.zeros(self.size)

    def work(self) -> float:
        """The cost of one `prox`, in sparse multiply-adds (about a nanosecond each)."""
        return 3.0 * self.size


class Separable(Resolvent):
    """Acts on each entry alone."""

    def groups(self) -> None:
        return None

    def derivative_entries(self) -> int:
        return 0


class Cone(Resolvent):
    """The projection on a closed convex cone."""

    indicator = True

    def support(self, y: Vector) -> tuple[Vector, float]:
        return y - self(y), 0.0

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return self(d), 0.0
