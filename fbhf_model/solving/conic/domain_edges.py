"""Moves a solution that is a rounding error outside an atom's domain back inside.

CVXPY evaluates the objective afresh at the point that a solver returns, and `power`, `sqrt` or `entr` of
-1e-12 is not finite. A solution on the edge of a domain meets its cone only to the tolerance, so it often is
outside. The domains are among the linear inequalities that the three-dimensional cones imply.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from fbhf_solvers.runtime.arrays import Indices, Vector, peak

from .cone_data import ConeData

_ROUNDING = 16 * np.finfo(float).eps  # of a row's terms: CVXPY sums them in another order
_CLEAR = 4 * _ROUNDING  # a point that is this far inside needs no closer look
_OVERSHOOT = 1.01  # so that an inexact correction still ends inside
_ROUNDS, _STEPS = 8, 30  # of taking in more rows, and of the least-squares solve in each
_LONGEST_MOVE = 100  # times the tolerance, relative to the point


def into_domains(data: ConeData, x: Vector, lower: Vector, upper: Vector, tol: float) -> Vector:
    """A point within the bounds and the tolerance of `x`; `x` itself if it is inside or there is none."""
    if not (data.exponential or data.powers or 3 in data.second_order):
        return x
    second_order, _, exponential, powers = data.cone_starts()
    heads = second_order[np.array(data.second_order) == 3]
    single = np.concatenate([exponential + 1, exponential + 2, powers, powers + 1])
    sides = np.where(np.isinf(data.b), 0.0, data.b)
    slack = sides - data.A @ x
    sure = slack - _CLEAR * (abs(data.A) @ np.abs(x) + np.abs(sides))
    if (sure[single] >= 0).all() and (
        sure[heads] >= np.abs(slack[heads + 1]) + (slack - sure)[heads + 1]
    ).all():
        return x
    matrix = sp.csr_array(data.A)
    implied = _implied(matrix, heads, single)
    edges, limits = sp.csr_array(implied @ matrix), implied @ sides
    edges.eliminate_zeros()
    clearance = _ROUNDING * (abs(edges) @ np.abs(x)) * (np.diff(edges.indptr) > 1)
    if (edges @ x <= limits - clearance).all():
        return x
    # The linear rows may get no worse, beyond the tolerance.
    linear, sides, count = matrix[: data.linear_rows], data.b[: data.linear_rows], data.equalities
    before = linear @ x
    held = np.concatenate([before[:count], np.maximum(before, sides)[count:]])
    rows = sp.csr_array(sp.vstack([linear, edges]))
    box = _with_edges(lower, upper, edges, limits)
    moved = _corrected(rows, np.concatenate([held, limits - clearance]), count, x, *box)
    excess = linear @ moved - held
    excess[:count] = np.abs(excess[:count])
    # A row whose terms are all noise has no size of its own, so it may miss by the point's rounding.
    noise = min(peak(moved - x), _ROUNDING * peak(x))
    harmless = (excess <= tol * (abs(linear) @ np.abs(x)) + noise).all()
    return moved if harmless and peak(moved - x) <= _LONGEST_MOVE * tol * peak(x) else x


def _implied(matrix: sp.csr_array, heads: Indices, single: Indices) -> sp.csr_array:
    """The combinations of rows that the cones keep nonnegative: `single` rows, and sums at second-order `heads`."""
    # CVXPY writes u v >= w^2 with the rows u + v and u - v, which share their variables.
    heads = heads[np.ravel(abs(matrix[heads].multiply(matrix[heads + 1])).sum(axis=1)) > 0]
    pick = sp.eye_array(matrix.shape[0], format="csr")
    return sp.csr_array(
        sp.vstack([pick[heads] + pick[heads + 1], pick[heads] - pick[heads + 1], pick[single]])
    )


def _with_edges(lower: Vector, upper: Vector, edges: sp.csr_array, limits: Vector) -> tuple[Vector, Vector]:
    """The bounds, tightened by the edges that hold one variable. A clip meets those exactly; a solve does not."""
    alone = np.flatnonzero(np.diff(edges.indptr) == 1)
    columns, slopes = edges.indices[edges.indptr[alone]], edges.data[edges.indptr[alone]]
    ends, low, high = (
        np.clip(limits[alone] / slopes, lower[columns], upper[columns]),
        lower.copy(),
        upper.copy(),
    )
    np.maximum.at(low, columns[slopes < 0], ends[slopes < 0])
    np.minimum.at(high, columns[slopes > 0], ends[slopes > 0])
    return low, high


def _corrected(
    rows: sp.csr_array, limits: Vector, equalities: int, x: Vector, lower: Vector, upper: Vector
) -> Vector:
    """Least moves towards rows x <= limits, the first ones with equality. A row that was broken stays held."""
    free, held = lower < upper, np.arange(limits.size) < equalities
    for _ in range(_ROUNDS):
        excess = rows @ x - limits
        broken = (excess > 0) & (np.diff(rows.indptr) > 0)
        if not broken[equalities:].any():
            break
        held |= broken
        active, excess = rows[np.flatnonzero(held)] @ sp.diags_array(free * 1.0), excess[held]
        lengths = np.sqrt(np.ravel(active.power(2).sum(axis=1)))
        weights = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        rounding = _ROUNDING * (abs(active) @ np.abs(x))
        wanted = np.where(excess > 0, _OVERSHOOT * excess + rounding, 0.0)
        wanted[:equalities] = excess[:equalities]
        wanted *= weights
        if not (unit := peak(wanted)):
            break
        move = lsqr(sp.diags_array(weights) @ active, wanted / unit, atol=1e-12, btol=1e-12, iter_lim=_STEPS)[
            0
        ]
        x = x - unit * move
        free &= (lower <= x) & (x <= upper)
        x = np.clip(x, lower, upper)
    return x
