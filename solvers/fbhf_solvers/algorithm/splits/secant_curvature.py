"""Curvature for Newton's method on a loss that flattens out, such as Huber's or the logistic one.

Far from its bend such a loss has none, so a plain step overshoots and finds the bends one at a time. Here an
entry whose slope is not what the last step predicted gets the secant to that prediction. The first step is
then one of reweighted least squares, and the last ones are Newton's.
"""

import numpy as np

from ...linear import LinearMap
from ...problem.form import Term
from ...runtime.arrays import Vector

_ROOM_KEPT = 0.2  # of a prediction's distance from the end of the slope's range, so curvature fades slowly
_UNDERFLOW = 1e-300


class SecantCurvature:
    """Of one term that has a curvature bound."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self._predicted = np.array(term.field.value(np.zeros(term.offset.size)))

    def jacobian(self, x: Vector) -> LinearMap | None:
        term = self.term
        self._argument = term.argument(x)
        self._value, core = np.array(term.field.value(self._argument)), term.field.jacobian(self._argument)
        if core is None:
            return None
        self._core = core + LinearMap.diagonal(np.nan_to_num(self._lacking(core)).clip(0.0))
        return term.left @ (self._core @ term.inner)

    def _lacking(self, core: LinearMap) -> Vector:
        """The secant less the tangent, for each entry."""
        field, value, predicted = self.term.field, self._value, self._predicted
        assert field.curvature is not None
        if core.is_sparse and core.entries <= value.size:  # each entry alone, with its bend near 0
            secant = np.abs((value - predicted) / self._argument)
            return np.minimum(secant, field.curvature) - core.tosparse().diagonal()
        if np.all(field.image[0] == 0):  # shares, as in log_sum_exp, which fade exponentially
            rise = np.log((value + _UNDERFLOW) / predicted)
            return np.minimum((value - predicted) / rise, np.maximum(value, predicted)) - value
        return np.zeros(value.size)

    def aim(self, dx: Vector) -> None:
        """Takes the Newton direction at the point of the last `jacobian`."""
        self._move = self.term.inner.apply(dx)
        low, high = (
            (1 - _ROOM_KEPT) * np.asarray(end) + _ROOM_KEPT * self._predicted for end in self.term.field.image
        )
        self._predicted = np.clip(self._value + self._core.apply(self._move), low, high)

    def rise(self, length: float) -> float:
        """How much the term's slope along that direction grows over a step of this length."""
        return float(self._move @ (self.term.field.value(self._argument + length * self._move) - self._value))
