"""How large the data say that things are. The methods choose their first steps by these sizes."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Vector, peak
from .form import Candidate
from .workspace import Workspace

# A datum is rounding, from the program that made it, if it is below this share of the others and below this size.
_NEGLIGIBLE, _NEVER_NEGLIGIBLE = 1e-12, 1e-7
_LONG = 2000  # values, from which three passes are quicker than sorting


class Range(NamedTuple):
    """Nonzero magnitudes in the equilibrated space."""

    least: float
    low: float
    """The lower quartile: huge stand-ins for infinity must not count."""
    largest: float

    def times(self, factor: float) -> "Range":
        return Range(self.least * factor, self.low * factor, self.largest * factor)


def significant(data: Vector) -> Vector:
    """Magnitudes, with 0 for what is left of a zero after rounding in the program that made the data."""
    sizes = np.abs(data)
    if sizes.size:
        sizes[sizes < min(_NEVER_NEGLIGIBLE, _NEGLIGIBLE * peak(sizes))] = 0.0
    return sizes


def bulk(values: Vector) -> float:
    """The size of the larger values, with outliers such as stand-ins for infinity left out."""
    values = values[values > 0]
    if not values.size:
        return 0.0
    middle = (values.size - 1) // 2
    values.partition(middle)
    np.minimum(values, 1e3 * values[middle], out=values)
    return math.sqrt(values @ values / values.size)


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
        length = length or _range(np.abs(start) / primal)
        if scaling.curvature and length is not None and operator is None:
            operator = length.times(scaling.curvature)
        self.length = length or Range(1.0, 1.0, 1.0)
        self.operator = operator or Range(1.0, 1.0, 1.0)
        self.weight = self.operator.low / self.length.low
        """Operator size over length: the first guess at the balance between primal and dual steps."""
        self.largest_row = peak(rows) or self.length.largest
        self.largest_operator = max(self.operator.largest, scaling.curvature * self.length.largest)
        self._scaling = scaling

    def magnitude(self, candidate: Candidate, residual: Vector) -> float:
        """A plain norm of the residuals. Far from a solution the relative ones stay near 1, and show no progress."""
        entries = self._scaling.primal * residual[: candidate.x.size]
        rows = self._scaling.dual * residual[candidate.x.size :]
        slack = 0.0 if candidate.slack is None else abs(candidate.slack.sum())
        operator, length = self.operator.low, self.length.low
        return (
            math.sqrt(entries @ entries) / operator
            + math.sqrt(rows @ rows) / length
            + math.sqrt(slack / operator / length)
        )

    @staticmethod
    def _nonlinear_values(work: Workspace, start: Vector) -> Vector:
        """The nonlinear terms where they are smallest, of three points: a far start says little."""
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
