"""The forces that bend, near a point: F's nonlinear terms, and the slopes of smooth functions in g and h.

Their size at the start says little about their size here, so they set their own floors.
"""

import numpy as np

from ..problem.form import Candidate, Term
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from .sizes import Sizes

_NUDGE, _SECANT, _TANGENT = 1e-4, 1e-2, 0.1  # of each entry
_LEAST_ENTRY = 1e-3  # of the length
_MATTERS = 0.1  # of the residual


class CurvedTerms:
    """`value` and `size` are those of F's nonlinear terms."""

    def __init__(self, work: Workspace, sizes: Sizes, candidate: Candidate, length: float) -> None:
        x, scale = candidate.x, work.scaling.primal
        self._work, self._candidate, self._x = work, candidate, x
        self._span = np.minimum(length * scale, sizes.longest_span)
        self.value, self.size = np.zeros(work.n), np.zeros(work.n)
        shift = _NUDGE * np.copysign(np.maximum(np.abs(x), _LEAST_ENTRY * self._span), x)
        # If all of x is far below the length that the start suggested, the shift overstates |Jx|.
        share = min(1.0, peak(x / self._span) / _LEAST_ENTRY)
        for term in work.nonlinear:
            value = np.zeros(work.n)
            term.add_to(x, value)
            inner = self._inner_terms(term, value, shift)
            inner = np.maximum(share * inner, np.minimum(inner, sizes.force.low / scale))
            self.value += value
            self.size = np.maximum(self.size, np.maximum(np.abs(value), inner))

    def _inner_terms(self, term: Term, value: Vector, shift: Vector) -> Vector:
        """|Jx| by a difference: terms that cancel inside a nonlinear operator show in how it changes with x."""
        sizes = []
        for nudged in (self._x + shift, self._x - shift):
            change = -value
            term.add_to(np.clip(nudged, *self._work.g.bounds), change)
            if np.isfinite(change).all() and change.any():
                sizes.append(np.abs(change) / _NUDGE)
        # The smaller side, so that a nearby pole or jump does not count.
        return np.minimum(sizes[0], sizes[-1]) if sizes else np.zeros(value.size)

    def local_floors(self, floors: Vector, size: Vector, residual: Vector) -> Vector:
        """No floor exceeds what a modest move changes: in its own entry where a curved force matters to the
        residual, and otherwise anywhere. So x³ passes near 0, but exp(x) and −1/x do not pass by fading.
        """
        if not (size < floors).any():
            return floors
        work, candidate = self._work, self._candidate
        scale, change = work.scaling.primal, self._change()
        curved = np.abs(self.value) + np.abs(candidate.normal) * work.g.gather(lambda r: float(r.curved))
        if work.h.curved:
            slopes = np.abs(candidate.y) * work.h.gather(lambda r: float(r.curved))
            curved += work.problem.K.T.magnitudes(slopes)
        anywhere = max(peak(scale * change), peak(scale * size)) / scale if change.any() else floors
        return np.fmin(floors, np.where(curved > _MATTERS * np.abs(residual), change, anywhere))

    def _change(self) -> Vector:
        """The larger of a tangent over a tenth of each entry, and a short secant, which sees a flat zero's walls."""
        work, x, K = self._work, self._x, self._work.problem.K
        uneven = 0.75 + 0.25 * np.cos(np.arange(work.n))  # so that differences of entries move too
        tangent = _TANGENT * uneven * np.maximum(np.abs(x), self._span)
        secant = uneven * np.maximum(_SECANT * np.abs(x), _TANGENT * self._span - np.abs(x))
        change = work.g.stiffness(x) * tangent
        if work.h.curved:
            change += K.T.magnitudes(work.h.stiffness(self._candidate.u) * K.magnitudes(tangent))
        here = work.problem.operator(x)

        def over(move: Vector) -> Vector:
            sides = (np.clip(x + move, *work.g.bounds), np.clip(x - move, *work.g.bounds))
            return np.fmax(*(np.abs(work.problem.operator(side) - here) for side in sides))

        return change + np.fmax(over(secant), over(_NUDGE * tangent) / _NUDGE)
