"""A point near a solution of F(x) + Aᵀy = 0 and y ∈ ∂h(Ax + b), and the units in which to measure there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linear import LinearMap
from ..problem.scaling import equilibrate
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak

_LEAST_SIZE = 1e-6  # of the points against the multipliers, and the reverse: either may vanish at a solution
_LEAST_REACH = 1e-4  # of the distance over which the operator could change by its own size


@dataclass(frozen=True)
class Metric:
    """x / primal, dual · rows and y / dual are comparable entry by entry."""

    primal: Vector
    dual: Vector
    length: float
    """The size of the first two."""
    slope: float
    """The size of the third, and of primal · F."""

    @staticmethod
    def at(work: Workspace, jacobian: LinearMap, x: Vector, y: Vector) -> "Metric":
        K = work.problem.K
        terms = np.abs(work.operator(x)) + jacobian.magnitudes(np.abs(x)) + K.T.magnitudes(np.abs(y))
        steepest = peak(jacobian.magnitudes(np.ones(x.size), True))
        least = _LEAST_REACH * peak(terms) / steepest if steepest else 0.0
        if (
            least
        ):  # an entry with hardly any curvature, such as an empty road's flow, would get an enormous unit
            jacobian = jacobian + LinearMap.diagonal(terms / max(peak(x), least))
        scaling = equilibrate(jacobian, work.symmetric, K, work.g, work.h)
        primal, dual = scaling.primal, scaling.dual
        length, slope = max(peak(x / primal), least / peak(primal)), peak(primal * terms)
        length, slope = length or slope or 1.0, slope or length or 1.0
        return Metric(primal, dual, max(length, _LEAST_SIZE * slope), max(slope, _LEAST_SIZE * length))

    @cached_property
    def steps(self) -> Vector:
        return self.length / self.slope / self.dual**2

    def size(self, dx: Vector, rows: Vector) -> float:
        """Relative to the solution."""
        return max(peak(dx / self.primal), peak(rows * self.dual)) / self.length


class Point:
    """x, with the pair (u, y) on the graph of ∂h that is nearest to its rows and the given multipliers."""

    def __init__(self, work: Workspace, metric: Metric, x: Vector, y: Vector) -> None:
        rows, steps, u = work.rows_at(x), metric.steps, np.empty(work.m)
        self.v = rows + steps * y
        work.h.prox(self.v, steps, u)
        self.x, self.u, self.y = x, u, (self.v - u) / steps
        self.imbalance, self.gap = work.operator(x) + work.problem.K.T.apply(self.y), rows - u
        self.residual = peak(metric.primal * self.imbalance) / metric.slope + metric.size(0 * x, self.gap)
