"""Exponents as the user wrote them. CVXPY rounds them to fractions, for the sake of its cones."""

from typing import Any

import cvxpy as cp

from .building import substituted
from .walking import subexpressions

ROUNDING_ATOMS = (cp.PowerApprox, cp.PnormApprox, cp.GeoMeanApprox)
_EXACT = 1e-14  # 1 / 1.1 and 10 / 11 differ only by rounding


def exponent(node: Any) -> float | None:
    """The exact exponent of a power, or None if it is a parameter or the node is no power."""
    return float(node.p.value) if isinstance(node, cp.Power) and isinstance(node.p, cp.Constant) else None


def is_rounded(node: Any) -> bool:
    return isinstance(node, ROUNDING_ATOMS) and node.approx_error > _EXACT


def unrounded(node: Any) -> Any:
    """The same atom with the exponents that were written."""
    if not is_rounded(node):
        return node
    [u] = node.args
    if isinstance(node, cp.Power):
        return cp.power(u, exponent(node), approx=False)
    if isinstance(node, cp.Pnorm):
        return cp.pnorm(u, node.original_p, axis=node.axis, keepdims=node.keepdims, approx=False)
    return cp.geo_mean(u, node.p, approx=False, axis=node.axis, keepdims=node.keepdims)


def is_inexact(node: Any) -> bool:
    """A power's value is exact even if its cones are not. A norm's or a mean's is not."""
    return is_rounded(node) and not isinstance(node, cp.Power)


def with_exact_exponents(root: cp.Expression) -> cp.Expression:
    while outermost := list(filter(is_inexact, subexpressions([root], lambda node: not is_inexact(node)))):
        root = substituted(root, {id(node): unrounded(node) for node in outermost})
    return root
