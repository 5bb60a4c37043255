"""Conditions that are small only because their terms fade away, as logit demand does at a high price.

The residual compares an entry with its neighbours, so it misses these. Here each is judged alone.
"""

import cvxpy as cp
import numpy as np

from ...expressions.gradient import NotDifferentiable, gradients
from ...expressions.summands import summands
from .feasible_set import Region
from .point import Point, flat, joined, probed
from .scales import Scales
from .violation import worst_violation

_MOST_SUSPECTS = 30  # each costs a few evaluations of the whole operator, so the smallest are taken
_FOLLOWED_ALONE = 3  # zeros that are also followed one by one, in case they disturb each other
_TRIAL = 1e-2  # of an entry's size: a move that is well beyond the tolerance, yet local
_TAIL = (_TRIAL, 0.1, 1.0, 10.0, 1e3, 1e6)  # moves over which a tail must keep falling
_BISECTIONS = 40  # find the edge of a flat stretch far more closely than `_PAST_EDGE`
_PAST_EDGE = 1e-5  # of an entry's size: a true zero is left like a power of this, a lost one with a jump
_FURTHER, _POWER_GROWTH = 100.0, 5.0  # over that many times the distance, a square root grows more than this
_NEAR = np.linspace(1, 1.5, 6)  # several samples, because rounding makes the jump ragged
_LOST_DIGITS = 1e-10  # of the condition's largest value: a higher jump is a real step, not rounding
_UNDERFLOW = 1e-280  # leaves room for factors beside the least float, 1e-308
_ROUNDING = 1e-12


def fading_entry(point: Point, region: Region, scales: Scales, tol: float) -> int | None:
    """An entry whose condition only tends to 0, or has underflowed, though the entry is free to move."""
    if all(term.is_affine() for term in [*point.model.penalties, *(f for f, _ in point.model.operators)]):
        return None
    try:
        return _Conditions(point, region, scales).fading_entry(tol)
    finally:
        point.show(point.x)


class _Conditions:
    """The operator plus the gradients of the smooth penalties."""

    def __init__(self, point: Point, region: Region, scales: Scales) -> None:
        self._point, self._region, self._scales = point, region, scales
        self._slopes: list[tuple[cp.Expression, cp.Variable]] = []
        self._kinked: list[cp.Expression] = []
        for term in (term for penalty in point.model.penalties for term in summands(penalty)):
            try:
                self._slopes += zip(gradients(term, point.chosen(term)), point.chosen(term))
            except NotDifferentiable:
                self._kinked.append(term)
        self._size = np.maximum(np.abs(point.x), scales.small)
        self._here = self._at(point.x)

    def _value(self) -> np.ndarray:
        total = self._point.operator()
        for slope, variable in self._slopes:
            total[self._point.places[variable]] += flat(slope)
        return total

    def _at(self, x: np.ndarray) -> np.ndarray:
        self._point.show(x)
        return np.broadcast_to(probed(self._value), x.shape)

    def _placed(self, entries: np.ndarray | int, values: np.ndarray | float) -> np.ndarray:
        x = self._point.x.copy()
        x[entries] = values
        return x

    def _own(self, entries: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The entries' conditions when they take these values. Overflow counts as 0."""
        return np.nan_to_num(self._at(self._placed(entries, values))[entries], posinf=0.0, neginf=0.0)

    def fading_entry(self, tol: float) -> int | None:
        x, here = self._point.x, self._here
        unmet = np.isfinite(here) & ~self._held(x, here)
        for _, variable in self._point.model.resolvents:
            unmet[self._point.places[variable]] = False
        # A condition that changes sign within the tolerance is met.
        nudge = tol * np.where(x == 0, 0.0, np.maximum(np.abs(x), np.minimum(self._scales.small, 1.0)))
        for move in (side * nudge * signs for signs in self._scales.signs for side in (1, -1)):
            near = self._at(self._region.clip(x + move))
            unmet &= ~np.where(here == 0, np.abs(near) > _UNDERFLOW, np.sign(near) == -np.sign(here))
        suspects = np.flatnonzero(unmet & (here != 0))
        for entry in suspects[np.argsort(np.abs(here * self._size)[suspects])][:_MOST_SUSPECTS]:
            if self._has_tail(entry) and self._is_free(entry, np.sign(here[entry])):
                return int(entry)
        return self._underflowed(np.flatnonzero(unmet & (here == 0)))

    def _held(self, x: np.ndarray, condition: np.ndarray) -> np.ndarray:
        room = np.where(condition > 0, x - self._region.lower, self._region.upper - x)
        return (condition != 0) & (room < _TRIAL * self._size)

    def _has_tail(self, entry: int) -> bool:
        """Whether, to one side, the condition falls towards 0 for ever."""
        entries, start = np.array([entry]), self._here[entry]
        for side in (1, -1):
            last, share = self._point.x[entries], 1.0
            for move in _TAIL:
                place = self._point.x[entries] + side * move * self._size[entry]
                before, share = share, self._own(entries, place)[0] / start
                if share == 0 and self._lost_signs(entries, place, last, np.inf).any():
                    return True
                if not 0 < share <= before:
                    break
                last = place
            else:
                if share < 0.5:
                    return True
        return False

    def _underflowed(self, zeros: np.ndarray) -> int | None:
        alone = list(zeros[:_FOLLOWED_ALONE, None]) if zeros.size > 1 else []
        for entries in [zeros, *alone] if zeros.size else []:
            signs = np.zeros(self._here.size)
            signs[entries] = self._lost_signs(entries, self._point.x[entries], *self._off_the_flat(entries))
            lost = np.flatnonzero((signs != 0) & ~self._held(self._point.x, signs))
            if lost.size > 1 and not self._here.any() and not self._kinked:
                return int(lost[0])  # nothing is left to show how they balance
            for entry in lost[:_MOST_SUSPECTS]:
                if self._is_free(entry, signs[entry]):
                    return int(entry)
        return None

    def _off_the_flat(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, a place where its condition is not 0 (else its own), and the value's size there."""
        x, size = self._point.x[entries], self._size[entries]
        origin = self._region.clip(np.zeros(self._here.size))[entries]
        inwards = [origin + (x - origin) * share for share in (*0.25 ** np.arange(1, 12), 0.0)]
        units = [origin + np.sign(x - origin)]
        outwards = [x + side * move * size for move in _TAIL[2:] for side in (1, -1)]
        best, largest = x, np.zeros(x.size)
        for places in (inwards + units, outwards):
            open_ = largest == 0
            for place in places if open_.any() else ():
                found = np.abs(self._own(entries, place)) * open_
                best, largest = np.where(found > largest, place, best), np.maximum(largest, found)
        return best, largest

    def _lost_signs(
        self, entries: np.ndarray, flat_at: np.ndarray, off: np.ndarray, largest: np.ndarray | float
    ) -> np.ndarray:
        """The sign that rounding took from each condition between two places, or 0 for a true zero."""
        if np.array_equal(flat_at, off):
            return np.zeros(entries.size)
        # Halving in asinh copes with places that are many orders of magnitude apart.
        unit = np.minimum(self._scales.small[entries], np.where(off == 0, 1.0, np.abs(off)))
        zero, other = np.arcsinh(flat_at / unit), np.arcsinh(off / unit)
        for _ in range(_BISECTIONS):
            middle = (zero + other) / 2
            is_flat = self._own(entries, unit * np.sinh(middle)) == 0
            zero, other = np.where(is_flat, middle, zero), np.where(is_flat, other, middle)
        edge = unit * np.sinh(other)
        step = _PAST_EDGE * np.sign(off - flat_at) * np.maximum(np.abs(edge), unit)
        samples = np.array([self._own(entries, edge + count * step) for count in _NEAR])
        near = samples[np.abs(samples).argmax(axis=0), np.arange(entries.size)]
        further = self._own(entries, edge + _FURTHER * step)
        jumps = (np.abs(further) < _POWER_GROWTH * np.abs(near)) & (np.abs(near) < _LOST_DIGITS * largest)
        return np.sign(near) * (jumps | (np.abs(near) < _UNDERFLOW))

    def _is_free(self, entry: int, sign: float) -> bool:
        """Whether the entry can follow its condition, with no constraint, kink or other condition against it."""
        point, region, scales = self._point, self._region, self._scales
        point.show(point.x)
        violation, kinks = worst_violation(point, region, scales)[0], joined(self._kinked).sum()
        moved = self._placed(entry, point.x[entry] - sign * _TRIAL * self._size[entry])
        there = self._at(moved)
        if worst_violation(point, region, scales)[0] > violation + _ROUNDING:
            return False
        if joined(self._kinked).sum() > kinks or np.sign(there[entry]) == -sign:
            return False
        upset = np.abs(there) > 2 * np.abs(self._here) + _TRIAL**2 * scales.magnitude
        upset[entry] = False
        return not (upset & ~self._held(moved, there)).any()
