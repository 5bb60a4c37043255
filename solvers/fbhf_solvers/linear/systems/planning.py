"""A forecast, itself nearly free, of how long it takes to estimate a factorisation."""

from math import inf

from .. import Dense, Factor, LinearMap
from .structure import STRIP_SPEEDUP, is_strip, most_entries

_CALL_SECONDS, _UNKNOWN_SECONDS = 3e-4, 2e-7
_SPARSE_SECONDS, _DENSE_SECONDS = 2e-7, 3e-8  # for each entry; a dense matrix needs no ordering


def planning_seconds(*maps: LinearMap) -> float:
    """For `SaddleSystem.estimate` on a new system made of these maps: to write them out, and order the unknowns."""
    seconds = sum(map(_writing_seconds, maps))
    if seconds == inf:
        return _CALL_SECONDS  # it is refused at a glance
    return _CALL_SECONDS + _UNKNOWN_SECONDS * sum(linear.shape[0] for linear in maps) + seconds


def _writing_seconds(factor: Factor) -> float:
    """Infinite for a factor that is never written out."""
    if isinstance(factor, LinearMap):
        return sum(_writing_seconds(part) for chain in factor.chains for part in chain)
    if not factor.explicit:  # an estimate does not form it
        return inf if factor.forming_work == inf else 0.0
    entries = factor.entries / (STRIP_SPEEDUP if isinstance(factor, Dense) and is_strip(*factor.shape) else 1)
    if entries > most_entries(factor.stored):
        return inf
    return entries * (_DENSE_SECONDS if isinstance(factor, Dense) else _SPARSE_SECONDS)
