"""The DCP rules, applied to some of the variables while the others are held fixed."""

from collections.abc import Container
from typing import NamedTuple

import cvxpy as cp
from scipy.sparse.linalg import ArpackError

from .bounds import Bounds
from .building import substituted
from .exponents import exponent
from .given_values import givens_of
from .walking import subexpressions, variables_of


class Curvature(NamedTuple):
    convex: bool
    concave: bool


def curvature(
    function: cp.Expression, own: Container[cp.Variable], bounds: Bounds, on_domain: bool = True
) -> Curvature:
    """What is proved of `function` within the bounds, in the variables `own`.

    CVXPY takes `x**3` to be convex, because its domain is x >= 0. `on_domain=False` assumes no such domain.
    """
    stand_ins = {
        id(node): cp.Parameter(node.shape, **_signs(node.args[0], bounds)) for node in givens_of(function)
    }
    for variable in variables_of(function):
        signs = bounds.signs(variable)
        if variable not in own:
            stand_ins[id(variable)] = cp.Parameter(variable.shape, **signs)
        elif signs and not (variable.is_nonneg() or variable.is_nonpos()):
            stand_ins[id(variable)] = cp.Variable(variable.shape, **signs)
    restricted = substituted(function, stand_ins)
    if not on_domain and any(map(_leaves_domain, subexpressions([restricted]))):
        return Curvature(False, False)
    return dcp_curvature(restricted)


def _signs(given: cp.Expression, bounds: Bounds) -> dict[str, bool]:
    signed = substituted(
        given, {id(v): cp.Parameter(v.shape, **bounds.signs(v)) for v in variables_of(given)}
    )
    return {"nonneg": True} if signed.is_nonneg() else {"nonpos": signed.is_nonpos()}


def dcp_curvature(function: cp.Expression) -> Curvature:
    try:
        return Curvature(function.is_convex(), function.is_concave())
    except (ArpackError, ValueError):  # CVXPY could not decide whether a matrix is semidefinite
        return Curvature(False, False)


def _leaves_domain(node: cp.Expression) -> bool:
    """Whether an integer power may be evaluated where CVXPY's rules for it do not hold."""
    p = exponent(node)
    if p is None or p != round(p) or p in (0, 1, 2, 4, 8) or node.args[0].is_nonneg():
        return False
    return not (p > 0 and p % 2 == 0 and node.args[0].is_affine())
