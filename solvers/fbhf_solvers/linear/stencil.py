"""Recognises an operator with only a few diagonals, such as a finite difference, from a few products.

As a sparse matrix it is applied several times faster than through array code, and can be factorised.
"""

from collections.abc import Callable
from itertools import count

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector, probe_generator

_MOST_DIAGONALS = 16
_SAMPLES = (0.3819, 0.0, 1.0, 0.7071)  # of the columns: both ends, and two that are unlikely to be on an edge
_ROUNDINGS = 8.0  # by which each entry of a product may differ


def stencil_matrix(
    product: Callable[[Vector], Vector], shape: tuple[int, int], epsilon: float
) -> sp.csr_array | None:
    """The matrix, if it reproduces every entry of a random product to the rounding `epsilon`."""
    rows, columns = shape
    offsets: set[int] = set()
    for share in _SAMPLES:
        column = int(share * (columns - 1))
        reached = np.flatnonzero(product(np.eye(1, columns, column)[0]))
        offsets.update((column - reached[: _MOST_DIAGONALS + 1]).tolist())
        if len(offsets) > _MOST_DIAGONALS:
            return None
    if not offsets:
        return None
    # Columns that are a period apart share no row, so one product gives them all.
    period = next(p for p in count(len(offsets)) if len({k % p for k in offsets}) == len(offsets))
    ordered = sorted(offsets)
    diagonals = np.zeros((len(ordered), columns))
    for phase in range(period):
        comb, teeth = np.zeros(columns), np.arange(phase, columns, period)
        comb[teeth] = 1.0
        image = product(comb)
        for diagonal, offset in zip(diagonals, ordered):
            inside = teeth[(teeth >= offset) & (teeth < rows + offset)]
            diagonal[inside] = image[inside - offset]
    matrix = sp.dia_array((diagonals, ordered), shape=shape).tocsr()
    matrix.eliminate_zeros()
    probe = probe_generator().standard_normal(columns)
    allowed = _ROUNDINGS * epsilon * (abs(matrix) @ np.abs(probe))
    return matrix if (np.abs(product(probe) - matrix @ probe) <= allowed).all() else None
