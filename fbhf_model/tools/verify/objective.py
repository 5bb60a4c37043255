"""Checks on the value of a cost, for where the residual misleads: heavy weights and unattained infima."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from ...expressions.summands import summands
from .feasible_set import Region
from .point import Point, flat, joined, probed
from .scales import Scales
from .subproblem import Program, Unsolved
from .violation import worst_violation

_SLACK = 10.0  # times the tolerance: many entries' errors add up in one value
_RESOLVED = 1e-10  # of the heaviest term's size: a lower gain may be the standard solver's own error
_FEASIBLE = 1e-7  # a rival point with a larger violation proves nothing
_VALLEY = 10.0  # times the size of the point and of the best one: a valley this long is taken to have no end
_LEVEL = 1e-2  # of the tolerance on the value: a valley's floor may rise by this much


def term_sizes(point: Point, scales: Scales, terms: list[cp.Expression]) -> np.ndarray:
    """How much each scalar term changes when the variables move by their own size."""
    return np.max(scales.response(lambda: joined(terms)), axis=0)


def light_term_gains(gains: np.ndarray, sizes: np.ndarray, value: float, tol: float) -> bool:
    """Whether the gain matters both to the whole cost and to a term that it comes from."""
    allowed = _SLACK * tol * np.maximum(sizes, abs(value))
    return bool((np.minimum(gains, gains.sum()) > allowed).any())


class Objective:
    """The objective of a `cp.Problem`, at a point that is feasible to the tolerance."""

    def __init__(self, point: Point, region: Region, scales: Scales, tol: float) -> None:
        self._point, self._region, self._scales, self._tol = point, region, scales, tol
        self._terms = [term for penalty in point.model.penalties for term in summands(penalty)]
        self._now = joined(self._terms)
        self._value = float(self._now.sum())

    @cached_property
    def _sizes(self) -> np.ndarray:
        return term_sizes(self._point, self._scales, self._terms)

    @cached_property
    def _unit(self) -> float:
        return max(abs(self._value), _RESOLVED * self._sizes.max(initial=0.0))

    @cached_property
    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        return self._least(self._region, self._unit)

    def missed_gain(self) -> float:
        """How much lower the objective can be, or 0 if that is within the tolerance or not known."""
        if not self._point.x.size or not self._terms or not np.isfinite(self._value):
            return 0.0
        gains = self._now - self._best[1]
        gain, allowed = float(gains.sum()), _SLACK * self._tol * abs(self._value)
        if not gain > allowed or self.is_near_unattained_infimum():
            return 0.0
        if light_term_gains(gains, self._sizes, self._value, self._tol):
            return gain
        # The weights may be inside one term. A right answer has nearly the best value close beside it.
        if gain <= _RESOLVED * self._sizes.max():
            return 0.0
        near = self._region.within(_SLACK * self._tol * self._scales.length)
        return gain if (self._now - self._least(near, self._unit)[1]).sum() < gain / 2 else 0.0

    def is_near_unattained_infimum(self) -> bool:
        """Whether the value is within the tolerance of the least, in a valley that runs outwards for ever."""
        region, x, length = self._region, self._point.x, self._scales.length
        polyhedral = not region.cones and all(row.is_pwl() for row, _, _ in region.rows)
        if polyhedral and all(term.is_qpwa() for term in self._terms):
            return False  # a quadratic program attains its infimum
        unit = max(abs(self._value), self._descent_so_far())
        if not 0 < unit < np.inf or not x.any():
            return False
        best, least = self._least(region, unit)
        if not self._value - least.sum() <= self._tol * unit:
            return False
        heading = x / length / np.linalg.norm(x / length)
        distance = _VALLEY * max(heading @ (x / length), heading @ (best / length))
        far = self._least(region, unit, heading / distance)[1].sum()
        return bool(far - self._value <= _LEVEL * self._tol * unit)

    def _descent_so_far(self) -> float:
        """How far the objective has fallen from the origin, or from unit size if it has no value there."""
        for start in (0 * self._point.x, np.clip(self._point.x, -1, 1)):
            if np.isfinite(value := self._at(self._region.clip(start)).sum()):
                return float(value) - self._value
        return 0.0

    def _at(self, x: np.ndarray) -> np.ndarray:
        self._point.show(x)
        values = np.array([np.sum(probed(flat, term)) for term in self._terms])
        self._point.show(self._point.x)
        return values

    def _least(
        self, region: Region, unit: float, beyond: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best point, with <beyond, y / length> >= 1, and its terms. They are NaN if it is not found."""
        point, scales = self._point, self._scales
        unknown = point.x, np.full(len(self._terms), np.nan)
        program = Program(point, region, list(point.model.variables), scales.length, scales.row_sizes)
        cost = sum(map(program.copy, point.model.penalties)) / (unit or 1.0)
        constraints = program.constraints + ([] if beyond is None else [beyond @ program.vector >= 1])
        try:
            best = program.solve(cp.Problem(cp.Minimize(cost), constraints))
        except Unsolved:
            return unknown
        if best is None:
            return unknown
        own = worst_violation(point, self._region, scales)[0]
        point.show(best)
        feasible = worst_violation(point, self._region, scales)[0] <= 2 * own + _FEASIBLE
        values = self._at(best)
        return (best, values) if feasible else unknown
