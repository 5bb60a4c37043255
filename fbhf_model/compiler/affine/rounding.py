"""Sums that come out as exactly 0 when their terms cancel.

The solver gives every row unit scale, so it would enforce what rounding leaves of 0.1 x + 0.2 x - 0.3 x. Each
sum is therefore compared with its size, which is the sum of its own terms' magnitudes.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Indices, Vector, peak

ROUNDING = 2e-15  # of a sum's size: a few roundings in each term, and in the additions
_LONG_SUM = 50  # terms, each run of which can lose that much again when they are added one by one
_MOST_CARRIED = 1e6  # times a value; sizes grow without end along a stable recursion, whose errors do not


def without_noise(total: Any, size: Any) -> Any:
    """A dense or sparse array, with 0 for each entry that is only the rounding of its size."""
    if sp.issparse(total):
        noise = abs(total) < ROUNDING * size
        return total - total.multiply(noise) if noise.sum() else total
    noise = np.abs(total) < ROUNDING * size
    return np.where(noise, 0.0, total) if np.count_nonzero(noise) else total


def carried(total: Vector, size: Vector) -> Vector:
    """The size that a sum has as a term of the next one, which inherits its rounding."""
    return np.minimum(size, _MOST_CARRIED * np.abs(total))


def lengthened(size: Any, terms: Any) -> Any:
    """The size of a sum whose terms were added one by one."""
    return size * (1 + terms / _LONG_SUM)


def group_sums(groups: Indices, values: Vector, sizes: Vector, count: int = 0) -> tuple[Vector, Vector]:
    """The sum of the values in each group, and its size."""
    size = lengthened(np.bincount(groups, sizes, count), np.bincount(groups, minlength=count))
    return without_noise(np.bincount(groups, values, count).astype(float, copy=False), size), size


def add(*terms: Any) -> Any:
    """Of arrays of one shape."""
    total, nonzero = sum(terms[1:], terms[0]), [term for term in terms if np.count_nonzero(term)]
    if len(nonzero) <= 1:
        return total
    return without_noise(total, lengthened(sum(map(abs, nonzero)), len(nonzero)))


def may_hold_noise(totals: Vector, largest_term: float, most_terms: int) -> bool:
    """A quick test that spares most matrices the sizes of their entries."""
    limit = ROUNDING * lengthened(largest_term * most_terms, most_terms)
    return bool(totals[(-limit < totals) & (totals < limit)].any())


def sparse_sums(
    values: Vector, sizes: Vector | None, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> sp.csr_array:
    """The matrix with these triplets, which may repeat. By default a value's size is its magnitude."""
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    terms = values if sizes is None else sizes
    if matrix.nnz < values.size and may_hold_noise(matrix.data, peak(terms), np.bincount(rows).max()):
        # The imaginary parts count the terms of each entry.
        tally = sp.csr_array((np.abs(terms) + 1j, (rows, columns)), shape).data
        matrix.data = without_noise(matrix.data, lengthened(tally.real, tally.imag))
    matrix.eliminate_zeros()
    return matrix
