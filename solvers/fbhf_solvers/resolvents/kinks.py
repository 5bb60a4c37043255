"""Functions and sets whose entries can rest: at a kink or a bound, a small change of the operator moves nothing."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linear import LinearMap
from ..runtime.arrays import Mask, Vector
from .box import Box
from .group_norm import GroupNorm
from .l1_ball import L1Ball
from .piecewise_linear import PiecewiseLinear
from .resolvent import Resolvent
from .simplex import Simplex

_ON_THE_SPHERE = 1e-9  # of the radius: a point this near the edge of a ball was projected on it


class Face(NamedTuple):
    """Where the function is smooth near a point: lower <= u <= upper, with `sums @ u` constant."""

    slope: Vector
    lower: Vector
    upper: Vector
    sums: sp.csr_array | None = None
    hessian: LinearMap | None = None
    """None if the function is affine there."""


class Kinks(ABC):
    width: float = 1.0
    """How many entries leave their kinks together, on average."""

    @abstractmethod
    def excess(self, u: Vector, pull: Vector) -> Vector:
        """How far `pull` lies outside the subdifferential at each resting entry; negative inside, inf elsewhere."""

    @abstractmethod
    def restricted(self, kept: Mask) -> Resolvent:
        """The function of the kept entries, when the others rest."""

    def at_rest(self, pull: Vector) -> Vector:
        """A point of the domain at which entries rest, from which to start."""
        return np.zeros(pull.size)

    def whole_groups(self, kept: Mask) -> Mask:
        """With the entries that can only move together with these."""
        return kept

    @abstractmethod
    def face(self, u: Vector) -> Face:
        """Entries that rest have equal bounds."""

    def stopped(self, u: Vector, moved: Vector) -> Vector:
        """Where a move from u ends, at kinks that the face's box cannot express."""
        return moved


class _Pieces(Kinks):
    def __init__(self, function: PiecewiseLinear) -> None:
        self._left, self._right, self._kink = function.left, function.right, function.kink
        self._lower, self._upper = function.bounds()
        self._function: Resolvent = function

    def excess(self, u: Vector, pull: Vector) -> Vector:
        least = np.where(u > self._kink, self._right, self._left)
        most = np.where(u < self._kink, self._left, self._right)
        least[u <= self._lower], most[u >= self._upper] = -np.inf, np.inf
        return np.where(least < most, np.maximum(pull - most, least - pull), np.inf)

    def restricted(self, kept: Mask) -> Resolvent:
        return self._function.part(kept)

    def at_rest(self, pull: Vector) -> Vector:
        return self._kink.clip(self._lower, self._upper)

    def face(self, u: Vector) -> Face:
        bent, inside = self._left < self._right, (self._lower < u) & (u < self._upper)
        lower = np.where(bent & (u >= self._kink), np.maximum(self._lower, self._kink), self._lower)
        upper = np.where(bent & (u <= self._kink), np.minimum(self._upper, self._kink), self._upper)
        slope = np.where(u > self._kink, self._right, self._left)
        return Face(slope, np.where(inside, lower, u), np.where(inside, upper, u))


class _Bounds(_Pieces):
    def __init__(self, box: Box) -> None:
        self._left = self._right = self._kink = np.zeros(box.size)
        self._lower, self._upper = box.bounds()
        self._function = box


class _Groups(Kinks):
    def __init__(self, norm: GroupNorm) -> None:
        self._norm, self.width = norm, norm.size / norm.count

    def excess(self, u: Vector, pull: Vector) -> Vector:
        norm = self._norm
        excess = (norm.norms(pull) - norm.weights) / np.sqrt(norm.sizes)
        return np.where(norm.largest(np.abs(u)) > 0, np.inf, excess)[norm.group]

    def whole_groups(self, kept: Mask) -> Mask:
        return np.logical_or.reduceat(kept, self._norm.heads)[self._norm.group]

    def restricted(self, kept: Mask) -> Resolvent:
        return self._norm.part(kept)

    def face(self, u: Vector) -> Face:
        norm, lengths = self._norm, self._norm.norms(u)
        inverse = (1 / np.where(lengths > 0, lengths, np.inf))[norm.group]
        bending, room = norm.slopes() * inverse, np.where(inverse > 0, np.inf, 0.0)
        radial = LinearMap.of(norm.columns(np.sqrt(bending) * inverse * u))
        return Face(bending * u, -room, room, hessian=LinearMap.diagonal(bending) - radial @ radial.T)

    def stopped(self, u: Vector, moved: Vector) -> Vector:
        return moved * (self._norm.sums(u * moved) > 0)[self._norm.group]


class _Budgets(Kinks):
    """Simplices and l1 balls. An entry at zero is drawn in if its pull exceeds that of the entries in use."""

    def __init__(self, budget: Simplex | L1Ball) -> None:
        self._set = budget
        self._totals = budget.totals if isinstance(budget, Simplex) else budget.radii
        self._signed = isinstance(budget, L1Ball)
        self._at_most = not isinstance(budget, Simplex) or budget.at_most

    def excess(self, u: Vector, pull: Vector) -> Vector:
        level = np.where(self._totals > 0, self._set.sums(pull * u) / self._totals, np.inf)
        level = np.maximum(level, 0.0) if self._at_most else level
        return np.where(u == 0, (np.abs(pull) if self._signed else pull) - level[self._set.group], np.inf)

    def restricted(self, kept: Mask) -> Resolvent:
        sizes = self._set.sums(kept.astype(float))
        sizes, totals = sizes[sizes > 0], self._totals[sizes > 0]
        return L1Ball(sizes, totals) if self._signed else Simplex(sizes, totals, self._at_most)

    def at_rest(self, pull: Vector) -> Vector:
        u = np.zeros(pull.size)
        if not self._at_most:
            u[np.lexsort((-pull, self._set.group))[self._set.heads]] = self._totals
        return u

    def face(self, u: Vector) -> Face:
        spent = self._set.sums(np.abs(u)) >= (1 - _ON_THE_SPHERE) * self._totals
        sums = sp.csr_array(self._set.columns(np.sign(u)).T)[np.flatnonzero(spent & (self._totals > 0))]
        return Face(np.zeros(u.size), np.where(u < 0, -np.inf, 0.0), np.where(u > 0, np.inf, 0.0), sums)

    def stopped(self, u: Vector, moved: Vector) -> Vector:
        return self._set(moved)


_KINDS: dict[type, type] = {
    PiecewiseLinear: _Pieces,
    Box: _Bounds,
    GroupNorm: _Groups,
    Simplex: _Budgets,
    L1Ball: _Budgets,
}


def kinks_of(resolvent: Resolvent) -> Kinks | None:
    kind = _KINDS.get(type(resolvent))
    return None if kind is None else kind(resolvent)
