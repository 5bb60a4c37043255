"""The problem as a square system Φ(x, y) = 0.

Each entry of x and each row has a level and a slope: x and F(x) + Kᵀy, or Kx + b and −y. At a solution the
slope's negative is a subgradient at the level. Φ says so by the Fischer-Burmeister function on intervals, and by
the natural residual, level − resolvent(level − slope), elsewhere.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear import LinearMap
from ...linear.square import suits_dense
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...resolvents import Box, SecondOrderCones
from ...resolvents.block_sum import BlockSum
from ...runtime.arrays import Vector
from .fischer_burmeister import fischer_burmeister
from .rounded_cones import RoundedCones
from .units import Units


@dataclass
class Point:
    """z = (x, y), with its levels and slopes in the problem's own units."""

    work: Workspace
    z: Vector
    level: Vector
    slope: Vector

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.slope @ self.slope + self.level @ self.level))

    @cached_property
    def jacobian(self) -> LinearMap:
        jacobian = self.work.jacobian(self.z[: self.work.n])
        assert jacobian is not None
        if jacobian.is_sparse or not suits_dense(self.z.size, jacobian):
            return jacobian
        return LinearMap.of(jacobian.toarray())  # so that a long product is multiplied out only once


class Pull(NamedTuple):
    """A proximal term: `weights` times the distance from `anchor`, in scaled units."""

    anchor: Vector
    weights: Vector
    rounding: float = 0.0
    """The radius by which the edges of second-order cones are rounded."""


def has_derivatives(work: Workspace) -> bool:
    fields = all(term.field.differentiable for term in work.nonlinear)
    return fields and work.g.differentiable and work.h.differentiable


class ResidualMap:
    def __init__(self, work: Workspace) -> None:
        self.work, n, self.size = work, work.n, work.n + work.m
        entries = np.arange(self.size)
        blocks = [(r, entries[:n][at]) for r, at in work.g.blocks]
        blocks += [(r, entries[n:][at]) for r, at in work.h.blocks]
        self.others = BlockSum(self.size, [block for block in blocks if not isinstance(block[0], Box)])
        self.has_cones = any(isinstance(resolvent, SecondOrderCones) for resolvent, _ in blocks)
        self._boxed = boxed = self.others.free > 0
        low, high = (np.concatenate(ends) for ends in zip(work.g.bounds, work.h.bounds))
        self._pinned, self._of_x = boxed & (low == high), entries < n
        self.fixed = self._pinned & self._of_x
        self.lower = np.where(self._of_x, low, np.where(boxed & (low == -np.inf), 0.0, -np.inf))
        self.upper = np.where(self._of_x, high, np.where(boxed & (high == np.inf), 0.0, np.inf))
        """With `lower`, the box that the iterates stay in."""
        self.bare = boxed & np.concatenate([work.problem.bare, np.zeros(work.m, dtype=bool)])
        self._low, self._high = np.where(self.bare, -np.inf, low), np.where(self.bare, np.inf, high)

    def at(self, z: Vector) -> Point:
        work = self.work
        x, y = z[: work.n], z[work.n :]
        slope = work.operator(x)
        if not work.m:
            return Point(work, z, z, np.where(self.fixed, 0.0, slope))
        work.problem.K.T.add_to(y, slope)
        slope = np.where(self.fixed, 0.0, np.concatenate([slope, -y]))
        return Point(work, z, np.concatenate([x, work.rows_at(x)]), slope)

    def conditions(self, point: Point) -> Vector:
        """F(x) + Kᵀy, and then Kx + b measured from a bound."""
        bound = np.nan_to_num(np.where(np.isfinite(self._low), self._low, self._high), posinf=0.0)
        return np.where(self._of_x, point.slope, point.level - bound)

    def orientation(self, point: Point) -> Vector:
        """The sign that a proximal term needs in each row. That of a bare equation may be either."""
        signs, n = np.ones(self.size), self.work.n
        if self.bare.any() and (point.jacobian.is_sparse or suits_dense(self.size, point.jacobian)):
            signs[:n][self.bare[:n] & (point.jacobian.tosparse().diagonal() < 0)] = -1.0
        return signs

    def _pulled(self, point: Point, units: Units, pull: Pull | None) -> tuple[Vector, Vector]:
        """The level in its own units and the slope in scaled ones."""
        level, slope = point.level, point.slope / units.slope
        if pull is None:
            return level, slope
        term = pull.weights * (point.z - pull.anchor) / units.unknown
        return level - units.level * term * ~self._of_x, slope + term * self._of_x

    def _parts(self, level: Vector, slope: Vector, units: Units) -> Vector:
        above, below = (level - self._low) / units.level, (self._high - level) / units.level
        parts = fischer_burmeister(above, below, slope)
        pinned = self._pinned
        parts[0, pinned], parts[1, pinned], parts[2, pinned] = above[pinned], 1.0, 0.0
        return parts

    def _sets(self, units: Units, pull: Pull | None) -> BlockSum:
        if pull is None or not pull.rounding:
            return self.others
        radii = pull.rounding * units.level
        blocks = [
            (RoundedCones(r, radii[at]) if isinstance(r, SecondOrderCones) else r, at)
            for r, at in self.others.blocks
        ]
        return BlockSum(self.size, blocks)

    def value(self, point: Point, units: Units, pull: Pull | None = None) -> Vector:
        level, slope = self._pulled(point, units, pull)
        value = self._parts(level, slope, units)[0]
        if not self.others.blocks:
            return value
        resolved = np.empty(self.size)
        self._sets(units, pull).prox(level - units.level * slope, units.level / units.slope, resolved)
        return np.where(self._boxed, value, (level - resolved) / units.level)

    def linearised(self, point: Point, units: Units, pull: Pull | None = None) -> Vector | LinearMap:
        """The derivative of `value` by z / units.unknown."""
        level, slope = self._pulled(point, units, pull)
        _, by_level, by_slope = self._parts(level, slope, units)
        bend = None
        if self.others.blocks:
            found = self._sets(units, pull).derivative(level - units.level * slope, units.level / units.slope)
            assert found is not None
            by_level = np.where(self._boxed, by_level, 1 - found.diagonal)
            by_slope = np.where(self._boxed, by_slope, found.diagonal)
            if found.vectors is not None and found.eigenvalues is not None and found.replaced is not None:
                bend = found.vectors, found.eigenvalues - found.replaced
        weights = np.zeros(self.size) if pull is None else pull.weights
        # In an entry of x the level is the unknown, and in a row the slope is the unknown's negative.
        own = np.where(self._of_x, by_level + by_slope * weights, -by_slope - by_level * weights)
        coupled = np.where(self._of_x, by_slope, by_level)
        rows = ~self.fixed / np.where(self._of_x, units.slope, units.level)
        columns = ~self.fixed * units.unknown
        own_bend, coupled_bend = weights - 1, np.where(self._of_x, rows, -rows)
        work = self.work
        if suits_dense(self.size, point.jacobian, work.problem.K):
            coupling = self.dense_coupling(point) * columns
            matrix = (coupled * rows)[:, None] * coupling
            matrix.flat[:: self.size + 1] += own
            if bend is not None:
                coupling *= coupled_bend[:, None]
                coupling.flat[:: self.size + 1] += own_bend
                matrix += bend[0] @ (bend[1][:, None] * (bend[0].T @ coupling))
            return matrix
        diagonal = LinearMap.diagonal
        scaled = self.coupling(point) @ diagonal(columns)
        whole = diagonal(own) + diagonal(coupled * rows) @ scaled
        if bend is not None:
            left, right = (LinearMap.of(part) for part in (bend[0] @ sp.diags_array(bend[1]), bend[0].T))
            whole = whole + left @ (right @ (diagonal(own_bend) + diagonal(coupled_bend) @ scaled))
        return whole

    def coupling(self, point: Point) -> LinearMap:
        """[[J, Kᵀ], [K, 0]]"""
        if not self.work.m:
            return point.jacobian
        pick, border = self._border
        return pick.T @ (point.jacobian @ pick) + border

    @cached_property
    def _border(self) -> tuple[LinearMap, LinearMap]:
        x, y = (
            LinearMap.selection(part, self.size) for part in np.split(np.arange(self.size), [self.work.n])
        )
        below = y.T @ (self.work.problem.K @ x)
        return x, below + below.T

    @cached_property
    def _dense_border(self) -> Any:
        return self._border[1].toarray()

    def dense_coupling(self, point: Point) -> Vector:
        if not self.work.m:
            return point.jacobian.toarray()
        coupling = self._dense_border.copy()
        coupling[: self.work.n, : self.work.n] = point.jacobian.toarray()
        return coupling

    def candidate(self, point: Point, units: Units) -> Candidate:
        """The exact pair next to the point. An entry of an interval moves only if it goes to a bound."""
        work, n, steps = self.work, self.work.n, units.level / units.slope
        target = point.level - steps * point.slope
        pushed = np.where(point.slope > 0, target < self._low, target > self._high) | self._pinned
        level = np.clip(np.where(pushed, target, point.level), self._low, self._high)
        normal, blur = np.where(pushed, -point.slope, 0.0), None
        if self.others.blocks:
            pair = work.pair_at(
                point.z[:n], -point.slope[:n], point.level[n:], point.z[n:], steps[:n], 1 / steps[n:]
            )
            level = np.where(self._boxed, level, np.concatenate([pair.x, pair.u]))
            normal, blur = np.where(self._boxed, normal, np.concatenate([pair.normal, pair.y])), pair.blur
        x, y = level[:n].copy(), normal[n:].copy()
        if self.fixed.any():
            slope = work.operator(x) + work.problem.K.T.apply(y)
            normal[self.fixed] = -slope[self.fixed[:n]]
        return Candidate(x, normal[:n].copy(), level[n:].copy(), y, blur=blur)
