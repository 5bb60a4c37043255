"""The terms that bend, near a point: F's nonlinear terms, and the slopes of smooth functions in g and h."""

import numpy as np
from scipy import special

from ..problem.components import components_of
from ..problem.form import Candidate, Term
from ..problem.workspace import Workspace
from ..runtime.arrays import Mask, Vector
from ..runtime.jit import kernel

# Each entry is nudged by this many tolerances, so that a term that only fades is far from passing.
_NUDGE, _NUDGES = 1e3, (1e-3, 0.5)
_GOLDEN = 0.618034
VANISHED = 1e-250  # a smaller value has underflowed, or will in the next product


@kernel
def _change(
    middle: Vector,
    ahead: Vector,
    lost_ahead: Mask,
    behind: Vector,
    lost_behind: Mask,
    share: float,
    unanchored: Mask,
) -> Vector:
    out = np.zeros(middle.size)
    for i in range(middle.size):
        rise, fall = ahead[i] - middle[i], middle[i] - behind[i]
        less = np.minimum(abs(rise), abs(fall))
        touches = (ahead[i] == 0 and not lost_ahead[i]) or (behind[i] == 0 and not lost_behind[i])
        if touches and unanchored[i]:
            out[i] = abs(ahead[i] + behind[i]) / share
        elif np.sign(rise) == np.sign(fall):
            out[i] = less / share
        elif unanchored[i] and np.sign(rise) * np.sign(middle[i]) >= 0:
            out[i] = less
        if not np.isfinite(out[i]):
            out[i] = 0.0
    return out


class CurvedTerms:
    def __init__(self, work: Workspace, candidate: Candidate, tol: float) -> None:
        self._work, self._x = work, candidate.x
        self._terms = (*work.nonlinear, None) if work.g.curved or work.h.curved else work.nonlinear
        """None stands for the slopes."""
        self._nudge = min(max(_NUDGE * tol, _NUDGES[0]), _NUDGES[1])
        self.operator, self.spread = np.zeros(work.n), np.zeros(work.n)
        """The sum of F's nonlinear terms, and the summed magnitudes of all curved terms."""
        for term in work.nonlinear:
            value = term.field.value(term.argument(candidate.x))
            term.left.add_to(value, self.operator)
            self.spread += term.left.magnitudes(np.abs(value))
        self.value = self.operator + self._slopes(candidate.x)
        self.spread = np.fmax(self.spread, np.where(np.isfinite(self.value), np.abs(self.value), 0.0))
        self.arguments, self.held, self.uneven = work.kept("curved entries", lambda: _curved_entries(work))
        """The entries of x that the terms read, those of F that hold them, and a factor for each entry's move."""

    def _slopes(self, x: Vector) -> Vector:
        work = self._work
        slopes = work.g.gradient(x)
        if work.h.curved:
            work.problem.K.T.add_to(work.h.gradient(work.rows_at(x).clip(*work.h.bounds)), slopes)
        return slopes

    def at(self, x: Vector) -> tuple[Vector, Mask]:
        """Their sum at x, and the entries in which that may be zero only because floating point cannot hold it."""
        total, lost = np.zeros(x.size), np.zeros(x.size, bool)
        for term in self._terms:
            value = self._value(term, x)
            total += value if term is None else term.left.apply(value)
            vanished = np.abs(value) < VANISHED
            if term is None:
                vanished &= self.held
            if vanished.any() and self._leaves_range(term, x):
                lost |= vanished if term is None else term.left.magnitudes(vanished.astype(float)) > 0
        return total, lost & (np.abs(total) < VANISHED)

    def _value(self, term: Term | None, x: Vector) -> Vector:
        return self._slopes(x) if term is None else term.field.value(term.argument(x))

    def _leaves_range(self, term: Term | None, x: Vector) -> bool:
        """Whether evaluating the term underflows or overflows."""
        events: list[str] = []
        with np.errstate(under="call", over="call", call=lambda event, _: events.append(event)):
            try:
                with special.errstate(underflow="raise", overflow="raise"):
                    self._value(term, x)
            except special.SpecialFunctionError:
                return True
        return bool(events)

    def inside(self, direction: Vector, unanchored: Mask) -> Vector:
        """The size of what cancels inside the terms, which shows in how they change along a direction."""
        return self.change(self._x, self._nudge * direction, self._nudge, unanchored)

    def change(self, x: Vector, shift: Vector, share: float, unanchored: Mask) -> Vector:
        """How far the sum moves towards zero and beyond, over `share`, as x moves by `shift` to either side.

        The smaller side counts, so a term that fades, or has a pole or a jump nearby, gains nothing.
        An `unanchored` entry may instead be zero on one side, as max(x, 0) is, or lie in a well, as x² does.
        """
        lower, upper = self._work.g.bounds
        room = np.minimum(np.abs(shift), (upper - lower) / 2)
        centre, shift = np.minimum(np.maximum(x, lower + room), upper - room), np.copysign(room, shift)
        middle = self.value if (centre == self._x).all() else self.at(centre)[0]
        ahead, behind = (
            self.at(np.minimum(np.maximum(end, lower), upper)) for end in (centre + shift, centre - shift)
        )
        return _change(middle, *ahead, *behind, share, unanchored)


def _curved_entries(work: Workspace) -> tuple[Mask, Mask, Vector]:
    smooth = work.g.curves | (work.problem.K.T.magnitudes(1.0 * work.h.curves) > 0)
    read, held = smooth.copy(), smooth.copy()
    for term in work.nonlinear:
        read |= term.inner.T.magnitudes(np.ones(term.offset.size)) > 0
        held |= term.left.magnitudes(np.ones(term.left.shape[1])) > 0
    # Neighbours move by different shares, so that their ratio changes. Each block counts its own entries.
    labels = components_of(work).labels[: work.n]
    order, ranks = labels.argsort(kind="stable"), np.empty(work.n)
    ranks[order] = np.arange(work.n) - labels[order].searchsorted(labels[order])
    return read, held, 1 - ranks * _GOLDEN % 1 / 2
