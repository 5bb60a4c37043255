import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_model.compiler.affine.bound_rows import BoundRows

INF = np.inf
FREE = np.full(2, -INF), np.full(2, INF)


def rows_of(matrix, **options):
    return BoundRows(sp.csr_array(np.array(matrix, dtype=float)), **options)


def test_tightest_bound_wins_and_takes_the_multiplier():
    matrix = np.array([[2.0, 0], [-1, 0], [1, 1], [0, 0], [0, 4], [1, -1]])
    lower, upper = np.array([-INF, -1, 0, -1, -8, -INF]), np.array([6, INF, 0, 1, INF, INF])
    split = rows_of(matrix).split(np.zeros(6), lower, upper, np.array([-INF, 0]), FREE[1])
    assert (split.lower.tolist(), split.upper.tolist()) == ([-INF, 0], [1, INF])
    assert split.kept.tolist() == [2]
    normal = np.array([3.0, -5])
    y = split.multipliers(normal, np.array([7.0]))
    assert y.tolist() == [0, -3, 7, 0, 0, 0]
    of_own_bounds = [0, -5]
    assert matrix.T @ y + of_own_bounds == pytest.approx(normal + 7 * matrix[2])


def test_crossing_bounds_and_violated_empty_rows_stay():
    split = rows_of([[1, 0], [1, 0], [0, 0]]).split(
        np.zeros(3), np.array([0, -INF, 1]), np.array([INF, -1, 2]), *FREE
    )
    assert split.kept.tolist() == [0, 1, 2]
    assert np.isinf(split.lower).all() and np.isinf(split.upper).all()


def test_a_new_offset_keeps_the_rows_and_fixed_entries_keep_theirs():
    rows = rows_of([[1, 0], [0, 1]], movable=np.array([True, False]))
    first, second = (rows.split(np.full(2, b), np.zeros(2), np.ones(2), *FREE) for b in (0.0, 2.0))
    assert second.kept is first.kept and first.kept.tolist() == [1]
    assert (second.lower.tolist(), second.upper.tolist()) == ([-2, -INF], [-1, INF])
