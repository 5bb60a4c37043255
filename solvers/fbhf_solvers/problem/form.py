"""The one form that the backend solves:  0 ∈ F(x) + ∂g(x) + Kᵀ ∂h(Kx + b).

Everything here is immutable. A re-solve passes the same objects for the parts that did not change, and
the backend keeps the scaling, constants and factorisations that depend only on those.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linear import LinearMap
from ..resolvents.resolvent import Resolvent
from ..runtime.arrays import Indices, Vector, vector


class Field(ABC):
    """A continuous map φ. Outside its domain it gives NaN or inf, and does not raise."""

    curvature: Vector | float | None = None
    """c such that <Δφ, Δu> >= Σ Δφ²/c; a scalar c is 1/β. Terms that have one are cocoercive (A1)."""
    lipschitz: float | None = None
    symmetric: bool = False
    """Whether φ is the gradient of a convex function."""
    linear: bool = False
    """Whether φ is affine, so that its Jacobian is the same everywhere."""
    separable: bool = False
    """Whether φ acts entry by entry."""
    differentiable: bool = True
    """False if `jacobian` gives None."""
    image: tuple[Vector | float, Vector | float] = (-np.inf, np.inf)
    """A box that holds every value of φ."""
    domain: tuple[Vector | float, Vector | float] = (-np.inf, np.inf)
    """A box in whose interior φ is finite, as far as is known."""
    work: float = 0.0
    """Nanoseconds that a value takes, beyond a few for each entry."""

    @abstractmethod
    def value(self, u: Vector) -> Vector:
        """φ(u). `u` is left as it is; the caller does not change the result, nor keep it past the next call."""

    def jacobian(self, u: Vector) -> LinearMap | None:
        """The Jacobian of φ, factored where multiplying out would fill it."""
        return None

    def support(self, e: Vector) -> tuple[Vector, float]:
        """(e', s): e' is near e, and s bounds <e', φ(u)> over all u. Used to prove unboundedness."""
        ends = np.where(e > 0, self.image[1], self.image[0])
        bounded = np.isfinite(ends)
        return e * bounded, float(e[bounded] @ ends[bounded])

    def potential(self, u: Vector) -> float:
        """The function whose gradient is φ. Needed only in a problem that is `optimisation`."""
        return float(self.potentials(u).sum())

    def potentials(self, u: Vector) -> Vector:
        """The potential, shared out among the entries. Each group holds its own value."""
        return np.zeros(u.size)

    def groups(self, arguments: int, values: int) -> tuple[Indices, Indices] | None:
        """A number for each entry of u and of φ(u), which depends only on its own group. None if `separable`."""
        return None if self.separable else (np.zeros(arguments, np.intp), np.zeros(values, np.intp))


@dataclass(frozen=True, eq=False)
class Term:
    """x -> outer φ(inner x + offset). `outer` is innerᵀ if None, as it must be if φ has a curvature."""

    label: str
    field: Field
    inner: LinearMap
    offset: Vector
    outer: LinearMap | None = None

    @cached_property
    def left(self) -> LinearMap:
        return self.inner.T if self.outer is None else self.outer

    def argument(self, x: Vector) -> Vector:
        u = self.offset.copy()
        self.inner.add_to(x, u)
        return u

    @cached_property
    def curvature_bound(self) -> LinearMap:
        """innerᵀ curvature inner, for a term that has a curvature."""
        return self.left @ (LinearMap.diagonal(vector(self.field.curvature, self.offset.size)) @ self.inner)

    @cached_property
    def _as_affine(self) -> tuple[LinearMap, Vector] | None:
        """The term as one map and a constant, where that is possible and quicker."""
        slopes = self.field.jacobian(self.offset) if self.field.linear and self.inner.has_large_rows else None
        if slopes is None:
            return None
        return self.left @ (slopes @ self.inner), self.left.apply(self.field.value(self.offset.copy()))

    def add_to(self, x: Vector, out: Vector) -> None:
        if self._as_affine is None:
            self.left.add_to(self.field.value(self.argument(x)), out)
        else:
            self._as_affine[0].add_to(x, out)
            out += self._as_affine[1]


@dataclass(frozen=True, eq=False)
class Block:
    """A part of g: `resolvent` acts on x[indices]."""

    resolvent: Resolvent
    indices: Indices


@dataclass(frozen=True, eq=False)
class Problem:
    """F(x) = psd x + linear x + offset + Σ terms."""

    offset: Vector
    psd: LinearMap
    """Symmetric positive semidefinite, hence cocoercive (A1)."""
    linear: LinearMap
    """Any other linear part (A2)."""
    terms: tuple[Term, ...]
    direct: tuple[Block, ...]
    """g. The blocks are disjoint; entries in none of them are free."""
    K: LinearMap
    b: Vector
    composed: tuple[Resolvent, ...]
    """h, on consecutive rows of Kx + b. Each row has a multiplier y ∈ ∂h(Kx + b)."""
    optimisation: bool = False
    """Whether F is a gradient and the objective's value matters. Then `linear` is zero."""
    constant: float = 0.0
    """The objective is constant + offset·x + x·psd x / 2 + Σ potentials + g(x) + h(Kx + b)."""
    own_constants: Vector | None = None
    """The parts of `constant` that belong to each entry of x, as a² does to x in (x − a)²."""
    maximised: Indices | None = None
    """If `linear` is skew and only couples these entries of x with the others: the entries."""
    monotone: bool | None = True
    """True if proved or declared. None if it is not known, but each row of F belongs to its own entry of x.
    False if it is refuted, or if rows and entries are paired arbitrarily."""
    equations: Indices | None = None
    """Entries of x whose row of F must vanish. Their bounds only limit where a solution is sought."""

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def rows(self) -> int:
        return self.b.size

    @cached_property
    def row_blocks(self) -> tuple[tuple[Resolvent, slice], ...]:
        stops = np.cumsum([resolvent.size for resolvent in self.composed]).tolist()
        return tuple((r, slice(stop - r.size, stop)) for r, stop in zip(self.composed, stops))

    @property
    def affine(self) -> bool:
        return all(term.field.linear for term in self.terms)

    @cached_property
    def bare(self) -> NDArray[np.bool_]:
        """Marks the `equations`, but for those of fixed entries, whose rows are ignored."""
        bare = np.zeros(self.size, dtype=bool)
        if self.equations is not None:
            bare[self.equations] = True
            bare &= np.less(*self.bounds())
        return bare

    def operator(self, x: Vector) -> Vector:
        """F(x)"""
        out = self.offset.copy()
        self.psd.add_to(x, out)
        self.linear.add_to(x, out)
        for term in self.terms:
            term.add_to(x, out)
        return out

    def bounds(self) -> tuple[Vector, Vector]:
        """A box that holds the domain of g."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for block in self.direct:
            lower[block.indices], upper[block.indices] = block.resolvent.bounds()
        return lower, upper


@dataclass
class Candidate:
    """A point offered to the stopping test: normal ∈ ∂g(x) and y ∈ ∂h(u), with u meant to be Kx + b.

    On the smoothed path they are only ε-subgradients, and `slack` holds the ε of each entry of (x, u).
    """

    x: Vector
    normal: Vector
    u: Vector
    y: Vector
    slack: Vector | None = None
    blur: Vector | None = None
    """Each entry's gap that rounding could hide: a subgradient found by a resolvent is a difference of two points."""
    found_by: str | None = None
    """The method whose step gave the point. The monitor fills it in."""
