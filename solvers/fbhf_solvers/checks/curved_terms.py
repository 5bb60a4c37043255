"""The terms that bend, near a point: F's nonlinear terms, and the slopes of smooth functions in g and h.

Their size at the start says little about their size here, so they set their own floors.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..problem.form import Candidate, Term
from ..problem.workspace import Workspace
from ..resolvents import Exp, Shifted
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Vector, peak
from .sizes import Sizes

_NUDGE, _SECANT, _TANGENT = 1e-4, 1e-2, 0.1  # moves, as shares of each entry
_LEAST_ENTRY = 1e-3  # of the length: a smaller entry moves as if it had this size
_MATTERS = 0.1  # of the residual: a larger curved term decides the entry's floor
_VANISHED = 1e-250  # a smaller value has underflowed, or will in the next product


class CurvedTerms:
    """`value` and `size` are those of F's nonlinear terms."""

    def __init__(self, work: Workspace, sizes: Sizes, candidate: Candidate, length: float) -> None:
        x, scale = candidate.x, work.scaling.primal
        self._work, self._candidate, self._x = work, candidate, x
        # A term that is far from its zero suggests any length, so the point's own size caps it.
        self._span = np.minimum(length * scale, np.maximum(np.abs(x), 1.0))
        self.value, self.size = np.zeros(work.n), np.zeros(work.n)
        shift = _NUDGE * np.copysign(np.maximum(np.abs(x), _LEAST_ENTRY * self._span), x)
        # If all of x is far below the length that the start suggested, the shift overstates |Jx|.
        share = min(1.0, peak(x / self._span) / _LEAST_ENTRY)
        self._values = [np.zeros(work.n) for _ in work.nonlinear]
        for term, value in zip(work.nonlinear, self._values):
            term.add_to(x, value)
            inner = self._inner_terms(term, value, shift)
            inner = np.maximum(share * inner, np.minimum(inner, sizes.operator.low / scale))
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

    def local_floors(self, floors: Vector, noise: Vector, size: Vector, residual: Vector) -> Vector:
        """No floor exceeds what a modest move changes: in its own entry where a curved term acts, and otherwise
        anywhere. So x³ passes near 0, but exp(x) and −1/x do not pass by fading, even beside larger entries.
        """
        if not (size < np.maximum(floors, noise)).any():
            return np.maximum(floors, noise)
        work, candidate = self._work, self._candidate
        scale, change = work.scaling.primal, self._change()
        curved = np.abs(self.value) + np.abs(candidate.normal) * work.g.gather(lambda r: float(r.curved))
        if work.h.curved:
            slopes = np.abs(candidate.y) * work.h.gather(lambda r: float(r.curved))
            curved += work.problem.K.T.magnitudes(slopes)
        anywhere = max(peak(scale * change), peak(scale * size)) / scale if change.any() else floors
        if work.problem.optimisation:  # the gap bounds what a faded slope can still gain
            local = curved > _MATTERS * np.abs(residual)
            return np.maximum(np.fmin(floors, np.where(local, change, anywhere)), noise)
        local = (curved > 0) | self._lost
        return np.where(
            local, np.fmin(np.maximum(floors, noise), change), np.maximum(np.fmin(floors, anywhere), noise)
        )

    def underflowed(self, size: Vector) -> NDArray[np.bool_]:
        """The entries that have no term left but one that has underflowed."""
        return self._lost & (size < _VANISHED)

    @cached_property
    def _lost(self) -> NDArray[np.bool_]:
        """The entries in which a curved term vanishes because floating point cannot hold it."""
        work, candidate = self._work, self._candidate
        lost = _faded_exponentials(work.g, self._x) > 0
        if work.h.curved:
            lost |= work.problem.K.T.magnitudes(_faded_exponentials(work.h, candidate.u)) > 0
        for term, value in zip(work.nonlinear, self._values):
            vanished = np.abs(value) < _VANISHED
            if vanished.any():
                vanished &= term.left.magnitudes(np.ones(term.left.shape[1])) > 0
            if vanished.any():
                lost |= vanished & ((value != 0) | _leaves_range(term, self._x))
        return lost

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
            points = [np.clip(x + sign * move, *work.g.bounds) for sign in (1, -1)]
            sides = [work.problem.operator(point) for point in points]
            changes = [np.abs(side - here) for side in sides]
            if work.problem.optimisation:
                return np.fmax(*changes)
            # A fading term is steep on one side too, so that side counts only if the other is a bound or a zero.
            ends = (points[0] == x) | (points[1] == x)
            for point, side in zip(points, sides):
                if (side == 0).any() and not any(_leaves_range(term, point) for term in work.nonlinear):
                    ends |= side == 0
            return np.where(ends, np.fmax(*changes), np.fmin(*changes))

        return change + np.fmax(over(secant), over(_NUDGE * tangent) / _NUDGE)


def _faded_exponentials(blocks: BlockSum, u: Vector) -> Vector:
    faded = np.zeros(u.size)
    for resolvent, place in blocks.blocks:
        if isinstance(resolvent.inner if isinstance(resolvent, Shifted) else resolvent, Exp):
            faded[place] = (resolvent.slopes() != 0) & (np.abs(resolvent.gradient(u[place])) < _VANISHED)
    return faded


def _leaves_range(term: Term, x: Vector) -> bool:
    """Whether a step of the term's evaluation underflows or overflows, in our code or in a user's function."""
    events: list[str] = []
    try:
        with (
            np.errstate(under="call", over="call", call=lambda event, _: events.append(event)),
            special.errstate(underflow="raise", overflow="raise"),
        ):
            term.field.value(term.argument(x))
    except special.SpecialFunctionError:
        return True
    return bool(events)
