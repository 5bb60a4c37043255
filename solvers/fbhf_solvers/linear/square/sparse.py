"""A square system as a sparse matrix, factorised in an order whose cost is known beforehand."""

import time
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...runtime.arrays import Indices, Mask, Vector, peak, probe_generator
from ...runtime.blas_threads import threads_for
from ...runtime.errors import FactorisationError, OutOfTime
from .. import Factor, LinearMap
from ..products import Chain, chain_entries, multiplied_out
from ..systems import SaddleSystem, Weights, planning_seconds
from ..systems.elimination import ENTRY_BYTES, FREE_PLANNING, Elimination, TooCostly, require_memory
from ..systems.pieces import triplets
from ..systems.structure import most_entries
from .krylov import KrylovSystem
from .matching import matched_rows
from .system import SquareSystem, finite_part, if_finite, scales_for

_CALL_SECONDS, _UNKNOWN_SECONDS, _ENTRY_SECONDS = 3e-3, 1e-6, 4e-7  # to write out, balance, match and order
_SLOWNESS = 2.0  # of SuperLU against `Elimination`, which pivots only in its dense remainder
_FILL = 2  # a product is multiplied out only if it grows by less than this
_FIRM_PIVOT = 1e-3  # of its column, from which a diagonal entry is kept as the pivot
_DAMPED_SHARE = 3.0  # plain factorisations: a damped step is only a fallback, and is worth no more
_FIXED = 1e20  # a damping that holds an unknown still
_WORTH_A_TRY = 0.01  # seconds by SuperLU, from which `Elimination` is tried first
_LOST_PIVOT = 1e-10  # a scaled pivot that is only rounding
_REFINABLE, _ROUNDING, _MOST_REFINEMENTS = 5e-3, 1e-12, 5  # residuals, for a right side of size 1
_LONG_ROW = 50  # entries; longer rows are scaled down, as an early pivot in one would fill the factors


def written_entries(factor: Factor) -> int:
    """The entries of a map's factors, with no product multiplied out."""
    if not isinstance(factor, LinearMap):
        return factor.entries
    return sum(written_entries(part) for chain in factor.chains for part in chain)


def setup_seconds(size: int, entries: int) -> float:
    """A forecast for all that comes before the arithmetic. No sparse factorisation takes less."""
    return _CALL_SECONDS + _UNKNOWN_SECONDS * size + _ENTRY_SECONDS * entries


def bordered(linear: LinearMap) -> sp.csr_array:
    """The map written out, with extra unknowns and equations for the middle of each product that would fill it."""
    size = linear.shape[0]
    parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    waiting: list[tuple[Chain, int, int]] = [(chain, 0, 0) for chain in linear.chains]
    while waiting:
        chain, row, column = waiting.pop()
        nested = any(isinstance(factor, LinearMap) for factor in chain)
        if len(chain) == 1 and isinstance(chain[0], LinearMap):
            waiting += [(part, row, column) for part in chain[0].chains]
        elif nested or chain_entries(chain) > _FILL * sum(factor.entries for factor in chain):
            cut = min(range(1, len(chain)), key=lambda k: chain[k].shape[0])
            extra = size + np.arange(chain[cut].shape[0])
            parts.append((extra, extra, -np.ones(extra.size)))
            waiting += [(chain[:cut], row, size), (chain[cut:], size, column)]
            size += extra.size
        else:
            rows, columns, values = triplets(multiplied_out(chain))
            parts.append((rows + row, columns + column, values))
    rows, columns, values = map(np.concatenate, zip(*parts))
    return sp.csr_array((finite_part(values), (rows, columns)), shape=(size, size))


def _peaks(lines: Indices, values: Vector, size: int) -> Vector:
    peaks = np.zeros(size)
    np.maximum.at(peaks, lines, np.abs(values))
    return peaks


def _places(order: Indices) -> Indices:
    places = np.empty_like(order)
    places[order] = np.arange(order.size)
    return places


class _Plan:
    """Scales and orders that put large entries on the diagonal, and keep the factors sparse if pivots stay there.

    Raises `TooCostly` if the factorisation would take more than `budget` seconds, or would not fit in memory.
    """

    def __init__(self, matrix: sp.csr_array, budget: float, deadline: float) -> None:
        self.size, self.seconds, self._deadline = matrix.shape[0], 0.0, deadline
        self._matrix: sp.csc_array | None = None
        matrix = matrix.copy()  # a map may own it
        matrix.eliminate_zeros()
        rows, columns, values = triplets(matrix)
        self._row_scales = scales_for(_peaks(rows, values, self.size))
        values = values * self._row_scales[rows]
        self._column_scales = scales_for(_peaks(columns, values, self.size))
        values *= self._column_scales[columns]
        # SuperLU may read out of bounds on a matrix whose pattern is singular, so it never sees one.
        if (found := matched_rows(rows, columns, values, self.size, budget / 2)) is None:
            return
        matched, weights = found
        pattern = Elimination(self.size, _places(matched)[rows], columns, False, budget / _SLOWNESS)
        self.seconds = _SLOWNESS * pattern.cost.factor_seconds
        if self.seconds > budget:
            raise TooCostly("the factorisation would take too long")
        self._rows, self._columns = matched[pattern.order], pattern.order
        places = _places(self._rows)[rows], _places(self._columns)[columns]
        self._matrix = sp.csc_array((values, places), shape=matrix.shape)
        self._weights = (weights * np.minimum(1.0, _LONG_ROW / np.diff(matrix.indptr)) ** 2)[self._rows]
        self._pattern, self._values = pattern, values

    @cached_property
    def _unpivoted(self) -> Elimination | None:
        """The factors with every sparse pivot left on the diagonal, which is quicker, if they are accurate."""
        if self._matrix is None or self.seconds < _WORTH_A_TRY:
            return None
        factors, order = self._pattern, self._pattern.order
        factors.indefinite, factors.may_skip_pivoting = True, False
        with threads_for(factors.blas_seconds):
            factors.factor(self._values, np.ones(self.size), _LOST_PIVOT, self._deadline)
            regular = factors.finish()
        if not regular:
            return None
        probe = probe_generator().standard_normal(self.size)
        return (
            factors if peak(self._matrix @ factors.solve(probe)[order] - probe[order]) < _REFINABLE else None
        )

    @cached_property
    def _factors(self) -> Any:
        if (matrix := self._matrix) is None:
            return None
        weighted = matrix.data * self._weights[matrix.indices], matrix.indices, matrix.indptr
        try:  # in this order, relaxed supernodes would be padded with many zeros
            return splu(
                sp.csc_array(weighted, matrix.shape),
                "NATURAL",
                _FIRM_PIVOT,
                relax=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # exactly singular
            return None

    def _substituted(self, right: Vector, transposed: bool) -> Vector:
        if (factors := self._unpivoted) is not None:
            solve = factors.solve_transposed if transposed else factors.solve
            return solve(right[_places(factors.order)])[factors.order]
        if transposed:
            return self._weights * self._factors.solve(right, "T")
        return self._factors.solve(self._weights * right)

    def condition(self) -> float:
        if (self._unpivoted or self._factors) is None:
            return inf
        grown = self._substituted(probe_generator().standard_normal(self.size), False)
        return peak(self._substituted(grown / peak(grown), True))

    def solve(self, b: Vector, transposed: bool) -> Vector | None:
        """The first entries of the solution, for a right-hand side that goes on with zeros."""
        if self._matrix is None or (self._unpivoted or self._factors) is None:
            return None
        sides = (self._rows, self._row_scales), (self._columns, self._column_scales)
        (sources, before), (targets, after) = sides[::-1] if transposed else sides
        right, solution = (before * np.pad(b, (0, self.size - b.size)))[sources], np.empty(self.size)
        found = self._substituted(right, transposed)
        for _ in range(_MOST_REFINEMENTS):  # small pivots cost digits, which further substitutions give back
            left = right - (found @ self._matrix if transposed else self._matrix @ found)
            if not peak(left) > _ROUNDING * peak(right):
                break
            found += self._substituted(left, transposed)
        solution[targets] = found
        return if_finite((after * solution)[: b.size])


class SparseSystem(SquareSystem):
    """Making one plans its factorisation, and raises `TooCostly` if that would overrun `budget` or the memory."""

    def __init__(self, linear: LinearMap, budget: float = inf, deadline: float = inf) -> None:
        entries = written_entries(linear)
        if entries > most_entries(linear.stored) or setup_seconds(linear.shape[0], entries) > budget:
            raise TooCostly("the matrix is too large to write out")
        require_memory(_FILL * ENTRY_BYTES * entries)
        self._linear, self._matrix, self._deadline = linear, bordered(linear), deadline
        self._plan = _Plan(self._matrix, min(budget, deadline - time.perf_counter()), deadline)
        self.seconds = setup_seconds(self._matrix.shape[0], self._matrix.nnz) + self._plan.seconds
        self.factorisations = 1

    def condition(self) -> float:
        """An estimate of the condition number, once rows and columns are balanced."""
        return self._plan.condition()

    def solve(self, b: Vector) -> Vector | None:
        return self._plan.solve(b, False)

    def solve_transposed(self, b: Vector) -> Vector | None:
        return self._plan.solve(b, True)

    @cached_property
    def _damped_system(self) -> tuple[SaddleSystem, LinearMap, float] | None:
        """[[δ, Hᵀ], [H, −δ]], which needs no pivoting, and its seconds. None if it costs far more than H."""
        size, ones = self._linear.shape[0], np.ones(self._linear.shape[0])
        system, zero = SaddleSystem(self._linear, ones, ones), LinearMap((size, size))
        budget = min(
            max(_DAMPED_SHARE * self._plan.seconds, FREE_PLANNING), self._deadline - time.perf_counter()
        )
        seconds = system.estimate(zero, True, Weights(ones), Weights(ones), budget).factor_seconds
        self.seconds += min(planning_seconds(self._linear), max(budget, 0.0))
        return (system, zero, seconds) if seconds <= budget else None

    def damped(self, b: Vector, damping: float, free: Mask) -> Vector | None:
        """By a system of twice the size, as HᵀH would fill; or else by Krylov steps."""
        if self._damped_system is None:
            krylov = KrylovSystem(self._linear, self._deadline)
            step = krylov.damped(b, damping, free)
            self.seconds += krylov.seconds
            return step
        system, zero, seconds = self._damped_system
        self.seconds, self.factorisations = self.seconds + seconds, self.factorisations + 1
        try:
            on_columns, on_rows = Weights(np.where(free, damping, _FIXED)), Weights(np.full(b.size, damping))
            system.factor(zero, True, on_columns, on_rows, self._deadline)
            return if_finite(free * system.solve(np.zeros(b.size), b)[0])
        except (FactorisationError, OutOfTime):
            return None

    def apply_transposed(self, b: Vector) -> Vector:
        return self._linear.T.apply(b)
