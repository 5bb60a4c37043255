"""What the algorithm asks of a set-valued operator B, usually the subdifferential of a convex f."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Indices, Vector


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


class Resolvent(ABC):
    """Immutable as far as callers can tell. Only `prox` is required; the rest unlocks faster routes."""

    size: int
    name: str
    """How `explain` describes the resolvent, such as "soft threshold"."""
    indicator: bool = False
    """Whether f is 0 on its domain, so that `prox` is a projection."""
    finite: bool = False
    """Whether f is finite everywhere, so that it constrains nothing."""

    @abstractmethod
    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        """out = (I + diag(step) B)⁻¹ v. `step` is positive and constant on each group; `out` is not `v`."""

    def groups(self) -> Indices | None:
        """Each entry's group, numbered from 0, or None if all entries are independent."""
        return np.zeros(self.size, dtype=np.intp)

    def value(self, u: Vector) -> float:
        """f(u) for u in the domain; 0 for an indicator or if there is no f."""
        return 0.0

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        """An element of the generalised Jacobian of `prox`, or None if there is no affordable one."""
        return None

    def derivative_entries(self) -> int | None:
        """The stored entries of the derivative's U, or None if `derivative` gives None."""
        return None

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

    def work(self) -> float:
        """The cost of one `prox`, in sparse multiply-adds (about a nanosecond each)."""
        return 3.0 * self.size
