"""How large the data say that things are. These are the floors for terms that vanish at a solution."""

from typing import NamedTuple

import numpy as np

from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak

_LONG = 2000  # values, from which three passes are quicker than sorting


class Range(NamedTuple):
    """Nonzero magnitudes in the equilibrated space."""

    least: float
    low: float
    """The lower quartile: huge stand-ins for infinity must not loosen a test."""
    largest: float

    def floor(self, current: float) -> float:
        return min(max(current, self.least), self.low)

    def times(self, factor: float) -> "Range":
        return Range(self.least * factor, self.low * factor, self.largest * factor)


def significant(data: Vector) -> Vector:
    """Magnitudes, with 0 for what is left of a zero after rounding in the program that made the data."""
    sizes = np.abs(data)
    if sizes.size:
        sizes[sizes < min(1e-7, 1e-12 * peak(sizes))] = 0.0
    return sizes


def bulk(values: Vector) -> float:
    """The size of the larger values, with outliers such as stand-ins for infinity left out."""
    values = values[values > 0]
    if not values.size:
        return 0.0
    middle = np.partition(values, (values.size - 1) // 2)[(values.size - 1) // 2]
    return float(np.sqrt(np.mean(np.minimum(values, 1e3 * middle) ** 2)))


def _range(*parts: Vector) -> Range | None:
    values = np.concatenate(parts)
    values = values[values > 0]
    if not 0 < peak(values) < np.inf:
        return None
    quartile = (values.size - 1) // 4
    if values.size < _LONG:
        values.sort()
        return Range(float(values[0]), float(values[quartile]), float(values[-1]))
    values.partition(quartile)
    return Range(float(values.min()), float(values[quartile]), float(values.max()))


def _least(values: Vector) -> float:
    return float(values.min(initial=np.inf, where=values > 0))


def _lightest_weights(work: Workspace) -> tuple[float, float]:
    """Of the objective's linear and quadratic parts, each taken before it is added to a heavier one."""
    problem, primal = work.problem, work.scaling.primal
    linear = [primal * significant(problem.offset), primal * work.g.slopes, work.h.slopes / work.scaling.dual]

    def lightest_curvature() -> float:
        least = _least(primal * problem.psd.magnitudes(primal))
        for term in problem.terms:
            if term.field.curvature is not None and (rows := _range(term.inner.magnitudes(primal))):
                least = min(least, _least(np.atleast_1d(term.field.curvature)) * rows.low**2)
        return least

    return min(map(_least, linear)), work.kept("lightest curvature", lightest_curvature)


class Sizes:
    """`length` is for x / primal and dual * (Kx + b); `operator` is for primal * F and y / dual."""

    def __init__(self, work: Workspace, start: Vector) -> None:
        scaling, g, h = work.scaling, work.g, work.h
        primal, dual = scaling.primal, scaling.dual
        self.own_operator = g.pooled(np.maximum(significant(work.offset), g.slopes))
        self.own_length = h.pooled(significant(np.maximum(np.abs(work.problem.b), h.lengths)))
        rows = dual * self.own_length
        length = _range(rows, significant(g.lengths) / primal)
        constants = primal * self.own_operator
        if work.nonlinear and not constants.all():
            constants = np.where(constants > 0, constants, self._nonlinear_values(work, start))
        operator = _range(constants, h.slopes / dual)
        if scaling.curvature and operator is not None:
            # The operator's constant also gives a length: the move that the curvature needs to cancel it.
            pushed = operator.times(1 / scaling.curvature)
            length = length or pushed
            length = Range(min(length.least, pushed.least), min(length.low, pushed.low), length.largest)
        shortest = min(length.least, 1.0) if length else 1.0
        length = length or _range(np.abs(start) / primal)
        if scaling.curvature and length is not None and operator is None:
            operator = length.times(scaling.curvature)
        self.length = length or Range(1.0, 1.0, 1.0)
        self.operator = operator or Range(1.0, 1.0, 1.0)
        self.least_cost = min(self.operator.least * shortest, 1.0)
        """The size of an objective that fades to zero. It owes nothing to the length of the start."""
        self.weight = self.operator.low / self.length.low
        """Operator size over length: the first guess at the balance between primal and dual steps."""
        self.largest_row = peak(rows) or self.length.largest
        self.largest_operator = max(self.operator.largest, scaling.curvature * self.length.largest)
        self.largest_length = max(self.length.largest, self.operator.largest * bool(scaling.curvature))

        self._lightest = _lightest_weights(work) if work.problem.optimisation else (np.inf, np.inf)

    def lightest_slope(self, length: float) -> float:
        """The slope of the objective's lightest part, at a point of this length."""
        linear, quadratic = self._lightest
        return min(linear, quadratic * length)

    @staticmethod
    def _nonlinear_values(work: Workspace, start: Vector) -> Vector:
        """The nonlinear terms where they are smallest, of three points: a far start must not loosen the test."""
        best, least = np.zeros(work.n), np.inf
        for level in (None, 0.0, 1.0):
            x = start
            if level is not None:
                x = np.empty(work.n)
                work.g.prox(np.full(work.n, level), 1e-12 * work.scaling.primal**2, x)
            values = np.zeros(work.n)
            for term in work.nonlinear:
                term.add_to(x, values)
            values = work.scaling.primal * np.abs(values)
            found = _range(values) if np.isfinite(values).all() else None
            if found is not None and found.low < least:
                best, least = values, found.low
        return best
