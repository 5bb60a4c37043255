"""Jacobians of numerical functions that have no rule, by differences whose error is estimated.

No one step suits every function, so each entry of the result takes the step at which two successive ones agree.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Vector, peak

from .graph import flat, shaped

_FIRST_STEP, _LONGEST_STEP = 1e-5, 1e-3  # of an entry's own size, and of the largest size in sight
_SHORTER, _LONGER = 24, 40  # the most steps tried each way, each ten times the last
_AGREED, _USABLE = 1e-7, 1e-5  # relative errors: one ends the search, and above the other it has failed
_NEGLIGIBLE = 1e-8  # of a result's terms, the error that a slope of about 0 may cause over its entry's range
_ROUNDING = 4e-16  # of a value
_CORNER = 1e-3  # the relative difference between the two sides' slopes that makes a kink
_GROWTH = 30.0  # of the error from one step to the next, which curvature multiplies by 100
_FEW = 12  # entries, which are cheaper to move one by one


class Slope(NamedTuple):
    matrix: Any
    failed: np.ndarray
    """Marks the entries of the argument in which no finite slope was found."""
    kinked: np.ndarray
    """Marks those in which it is the mean of two."""


class _Rates(NamedTuple):
    """For each entry of the result."""

    rates: Vector
    errors: Vector
    kinked: np.ndarray


def slope_of(function: Callable[..., Any], values: list[Any], position: int) -> Slope:
    """In argument `position`. It takes few calls if each entry of the result follows one entry of that."""
    at, shape = flat(values[position]).astype(float), np.shape(values[position])

    def moved(step: Any) -> Vector:
        try:
            arguments = *values[:position], shaped(at + step, shape), *values[position + 1 :]
            return np.array(flat(function(*arguments)), dtype=float)
        except (ValueError, ArithmeticError):  # outside its domain, as with a weight below zero
            return np.array([np.nan])

    search, numbers = _Search(moved, at), np.arange(at.size)
    rows = np.arange(search.base.size)
    if (found := search.all_at_once() if at.size > _FEW else None) is not None:
        columns, (rates, errors, kinked) = found
    else:
        parts = [search.rates(1.0 * (numbers == k), k) for k in numbers]
        rates, errors, kinked = map(np.concatenate, zip(*parts, search.nothing))
        rows, columns = np.tile(rows, at.size), np.repeat(numbers, rows.size)
    ranges = np.maximum(search.sizes, peak(search.sizes))[columns]
    terms = np.abs(search.base) + np.bincount(rows, np.abs(rates) * ranges, search.base.size)
    failed = (errors > 0) & ~(errors * ranges <= _NEGLIGIBLE * terms[rows])
    used = (rates != 0) & ~failed
    matrix = sp.csr_array((rates[used], (rows[used], columns[used])), shape=(search.base.size, at.size))
    return Slope(matrix, np.isin(numbers, columns[failed]), np.isin(numbers, columns[kinked]))


class _Search:
    nothing = _Rates(np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))

    def __init__(self, moved: Callable[[Any], Vector], at: Vector) -> None:
        self._moved, self.base = moved, moved(0.0)
        self._own = np.where(np.isfinite(at), np.abs(at), 0.0)
        self.sizes = np.where(self._own > 0, self._own, peak(self._own) or 1.0)
        self._longest = _LONGEST_STEP * max(peak(self.sizes), peak(self.base[np.isfinite(self.base)]), 1.0)

    def all_at_once(self) -> tuple[np.ndarray, _Rates] | None:
        """The one entry that each result follows, and the slopes. None if some result follows several."""
        numbers, owners = np.arange(self.sizes.size), np.zeros(self.base.size, dtype=np.intp)
        for bit in range(numbers.size.bit_length()):
            owners += (self._moved(_LONGEST_STEP * self.sizes * (numbers >> bit & 1)) != self.base) << bit
        owners = np.minimum(owners, numbers.size - 1)
        found, again = (
            self.rates(np.random.default_rng(seed).uniform(0.1, 1.0, numbers.size), owners) for seed in (0, 1)
        )
        agreed = np.abs(found.rates - again.rates) <= _USABLE * np.abs(found.rates)
        return (owners, found) if agreed.all() and not (found.errors + again.errors).any() else None

    def rates(self, shares: Vector, owners: Any) -> _Rates:
        """Each entry moves by its share of a step, and each result's change is put down to its owner."""
        base = self.base

        @cache
        def sides(rung: int) -> tuple[Vector, Vector, Any]:
            """The slopes upwards and downwards, and the step. One stands for both if the other is undefined."""
            step = shares * np.minimum(_FIRST_STEP * 10.0**rung * self.sizes, self._longest)
            step = (self._own + step) - self._own  # which can be added exactly
            up, down = (  # an infinite result, such as a missing bound, does not move
                np.where(np.isinf(base), 0.0, (self._moved(s * step) - base) / (s * step[owners]))
                for s in (1, -1)
            )
            return np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up), step[owners]

        up, down, _ = sides(0)
        first, done = np.maximum(np.abs(up), np.abs(down)), (up == 0) & (down == 0)
        if done.any():  # rounding would hide the change on both sides of a short step, but not of a long one
            done &= (sides(_LONGER)[0] == 0) | (sides(_LONGER)[1] == 0)
        rates, errors, kinked = np.zeros(base.size), np.where(done, 0.0, np.inf), np.zeros(base.size, bool)
        top = int(min(np.log10(self._longest / _FIRST_STEP / self.sizes[shares > 0].min()) + 0.5, _LONGER))
        for rungs in (range(0, -_SHORTER, -1), range(1, top + 1)):
            going, last = ~done, np.full(base.size, np.inf)
            for rung in rungs:
                if not going.any():
                    break
                (long_up, long_down, long), (up, down, short) = sides(rung), sides(rung - 1)
                rate, size, bend = (up + down) / 2, np.maximum(np.abs(up), np.abs(down)), np.abs(up - down)
                noise = np.where(long > 2 * short, _ROUNDING * np.abs(base) / short, np.inf)
                error = np.abs((long_up + long_down) / 2 - rate) + noise
                # Curvature parts the two sides in proportion to the step, and a kink by as much at any step.
                corner = (bend > _CORNER * size + 10 * noise) & (
                    abs(abs(long_up - long_down) - bend) < bend / 2
                )
                agreed = going & ~corner & (error < _AGREED * size)
                better = agreed | (going & (error < errors))
                rates[better], errors[better], kinked[better] = rate[better], error[better], corner[better]
                done |= agreed
                # Shorter steps are of no use once rounding prevails, nor longer ones once curvature does.
                going &= ~agreed & ~(noise >= errors if rung <= 0 else (size > 0) & (error > _GROWTH * last))
                last = np.where(size > 0, error, np.inf)
        # A slope of 0, as at an inflection, is judged against the secants beside it.
        usable = done | (errors <= _USABLE * np.where(np.abs(rates) < _USABLE * first, first, np.abs(rates)))
        return _Rates(rates, np.where(usable, 0.0, errors), kinked)
