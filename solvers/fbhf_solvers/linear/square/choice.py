"""Chooses how a square system is solved, from forecasts of the seconds and bytes that each way takes."""

import time
from contextlib import suppress
from math import inf

from ...runtime.arrays import Vector
from ...runtime.memory import fits_in_memory
from .. import Dense, LinearMap
from ..systems.elimination import TooCostly
from .dense import ARRAY_BYTES, DenseSystem, dense_seconds
from .krylov import KrylovSystem, step_seconds
from .sparse import SparseSystem, setup_seconds, written_entries
from .system import SquareSystem, finite_part

_UNNOTICED = 0.03  # seconds; with less planning than this, exact solutions are worth their time
_USUAL_PRODUCTS = 400  # that the Krylov solves on one matrix take
_FORMING_SECONDS = 3e-8  # for each entry of a product that is multiplied out


def suits_dense(size: int, *maps: LinearMap) -> bool:
    """Whether a system made of these maps is so small or so full that no other way is worth planning."""
    seconds = dense_seconds(size)
    if all(linear.explicit for linear in maps):
        entries = sum(min(written_entries(linear), size**2) for linear in maps)
        quicker = seconds <= setup_seconds(size, entries)
    else:
        work = sum(linear.work for linear in maps)
        quicker = seconds + 1e-9 * size * work <= _USUAL_PRODUCTS * step_seconds(size, work)
    return quicker and fits_in_memory(ARRAY_BYTES * size**2)


def square_system(
    matrix: Vector | LinearMap, deadline: float = inf, budget: float = inf, exact: bool = False
) -> SquareSystem:
    """The system, in the way that is forecast to be quickest.

    It is a Krylov method if no factorisation would fit in the memory, take at most `budget` seconds and end by the
    `deadline`. It is also one if a short trial converges fast, unless `exact` asks for factors wherever they fit.
    """
    size, budget = matrix.shape[0], min(budget, deadline - time.perf_counter())
    if not isinstance(matrix, LinearMap):
        if dense_seconds(size) <= budget:
            return DenseSystem(finite_part(matrix), deadline)
        return KrylovSystem(LinearMap.of(Dense(finite_part(matrix))), deadline)
    if suits_dense(size, matrix) and dense_seconds(size) <= budget:
        return DenseSystem(finite_part(matrix.toarray()), deadline)
    if not matrix.explicit:
        return KrylovSystem(matrix, deadline)
    krylov = KrylovSystem(matrix, deadline, lambda: _factorised(matrix, deadline, budget))
    if not exact and setup_seconds(size, written_entries(matrix)) > _UNNOTICED and krylov.is_quick():
        return krylov
    chosen = krylov.factorised or krylov
    chosen.seconds += 0.0 if chosen is krylov else krylov.seconds
    return chosen


def _factorised(matrix: LinearMap, deadline: float, budget: float) -> SquareSystem | None:
    """The quicker of the sparse and the dense way, or None if neither fits."""
    size = matrix.shape[0]
    dense = inf
    if fits_in_memory(ARRAY_BYTES * size**2):
        dense = dense_seconds(size) + _FORMING_SECONDS * matrix.entries
    with suppress(TooCostly):
        return SparseSystem(matrix, min(budget, dense), deadline)
    if dense < min(budget, deadline - time.perf_counter()):
        return DenseSystem(finite_part(matrix.toarray()), deadline)
    return None
