"""What the DCP rules prove of an expression, and where they do not hold."""

from typing import NamedTuple

import cvxpy as cp
from scipy.sparse.linalg import ArpackError

from .exponents import exponent


class Curvature(NamedTuple):
    convex: bool
    concave: bool


def dcp_curvature(function: cp.Expression) -> Curvature:
    try:
        return Curvature(function.is_convex(), function.is_concave())
    except (ArpackError, ValueError):  # CVXPY could not decide whether a matrix is semidefinite
        return Curvature(False, False)


def leaves_domain(node: cp.Expression) -> bool:
    """Whether an integer power may be evaluated where CVXPY's rules for it do not hold."""
    p = exponent(node)
    if p is None or p != round(p) or p in (0, 1, 2, 4, 8) or node.args[0].is_nonneg():
        return False
    return not (p > 0 and p % 2 == 0 and node.args[0].is_affine())
