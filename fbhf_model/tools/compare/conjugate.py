"""The conjugate of a DCP function, as a cone program that CVXPY can nest in another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Vector

from ...solving.conic.cone_data import ConeData
from .peers import NotApplicable


@dataclass(frozen=True)
class Conjugate:
    """The least `cost` under `constraints` is the supremum, up to a constant."""

    cost: cp.Expression
    constraints: list[cp.Constraint]
    maximiser: Callable[[], Vector]
    """The point at which it is attained, from the multipliers of a solve."""


def conjugate(
    point: cp.Expression, penalty: cp.Expression, constraints: Sequence[cp.Constraint], slope: cp.Expression
) -> Conjugate:
    """The supremum of slope·point - penalty under `constraints`, by conic duality. `point` is linear."""
    # Equating the point with infinity marks the rows that give it in terms of CVXPY's own columns.
    probe = cp.Problem(cp.Minimize(penalty), [*constraints, point == np.inf])
    data = ConeData.of(probe.get_problem_data(cp.SCS, ignore_dpp=True)[0])
    matrix, finite = data.A.tocsr(), np.isfinite(data.b)
    marked = np.flatnonzero(~finite[: data.equalities])
    if marked.size != point.size or (data.b == -np.inf).any() or not finite[data.linear_rows :].all():
        raise NotApplicable("a constraint has an infinite constant that cannot be dualised")
    embedding = matrix[marked]

    free, signed = int(finite[: data.equalities].sum()), int(finite[data.equalities : data.linear_rows].sum())
    parts, cones = _dual_cone(data, free, signed)
    cost, balance = cp.Constant(0.0), embedding.T @ slope - data.c
    if parts:
        y = cp.hstack(parts)
        cost, balance = data.b[finite] @ y, balance - matrix[finite].T @ y
    if data.P is not None and data.P.nnz:
        w = cp.Variable(data.c.size)
        cost, balance = cost + cp.quad_form(w, data.P, assume_PSD=True) / 2, balance - data.P @ w
    stationary = cp.Zero(balance)
    return Conjugate(cost, [stationary, *cones], lambda: embedding @ np.ravel(stationary.dual_value))


def _dual_cone(data: ConeData, free: int, signed: int) -> tuple[list[cp.Expression], list[cp.Constraint]]:
    """Vectors that range over the dual cone, in the order of the rows, and the constraints that say so."""
    parts: list[cp.Expression] = [cp.Variable(free)] if free else []
    parts += [cp.Variable(signed, nonneg=True)] if signed else []
    cones: list[cp.Constraint] = []

    def columns(size: int, count: int) -> cp.Variable:
        block = cp.Variable((size, count))
        parts.append(cp.vec(block, order="F"))
        return block

    for size, run in groupby(data.second_order):
        block = columns(size, len(list(run)))
        cones.append(cp.SOC(block[0], block[1:], axis=0) if size > 1 else block >= 0)
    for order in data.semidefinite:
        column, row = np.triu_indices(order)
        weights = sp.diags_array(np.where(row == column, 1.0, np.sqrt(2)), format="csr")
        parts.append(weights @ cp.Variable((order, order), PSD=True)[row, column])
    if data.exponential:
        block = columns(3, data.exponential)
        cones.append(cp.ExpCone(block[0] - block[1], -block[0], block[2]))
    if data.powers:
        block, exponents = columns(3, len(data.powers)), np.array(data.powers)
        cones.append(cp.PowCone3D(block[0] / exponents, block[1] / (1 - exponents), block[2], exponents))
    return parts, cones
