"""How an adjoint passes back through the differentiable nonlinear atoms.

A rule takes a node and its adjoint, and gives (subexpression, what its adjoint gains) pairs, or None
if this use of the atom has a kink. A derivative is NaN wherever the function is.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from .atoms import Cofactors, Inverse, Pointwise, Softmax
from .building import reshaped, spread
from .cvxpy_internals import NegExpression
from .elementwise import FUNCTIONS, NAMES
from .exponents import exponent
from .linear_adjoints import along, times
from .values import dense

Shares = list[tuple[cp.Expression, cp.Expression]]
SmoothRule = Callable[[Any, cp.Expression], Shares | None]


def _power_of(base: cp.Expression, p: float) -> cp.Expression:
    return base if p == 1 else cp.power(base, p, approx=False)


def _symbolic(name: str, *arguments: Any) -> cp.Expression:
    atom = FUNCTIONS[name].atom
    return Pointwise(list(arguments), name) if atom is None else atom(*arguments)


_SYMBOLIC = SimpleNamespace(**{name: partial(_symbolic, name) for name in FUNCTIONS})
_reciprocal = _SYMBOLIC.reciprocal


def _elementwise(name: str, node: Any, adjoint: cp.Expression) -> Shares | None:
    function = FUNCTIONS[name]
    if not function.smooth:
        return None
    arguments = [spread(argument, node.shape) for argument in node.args]
    return [(u, times(adjoint, slope(_SYMBOLIC, *arguments))) for u, slope in zip(node.args, function.slopes)]


def _slope(derivative: Callable[[Any, cp.Expression], cp.Expression]) -> SmoothRule:
    return lambda node, adjoint: [(node.args[0], times(adjoint, derivative(node, node.args[0])))]


def _is_zero(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) and not dense(node.value).any()


def _past_kink(node: cp.Expression, adjoint: cp.Expression) -> Shares:
    """For an adjoint that vanishes with `node`, a kink at 0 does no harm: `square(pos(u))` is smooth."""
    if isinstance(node, NegExpression):
        return _past_kink(node.args[0], -adjoint)
    if isinstance(node, cp.maximum | cp.minimum):
        others = [argument for argument in node.args if not _is_zero(argument)]
        return [(others[0] if len(others) == 1 else node, adjoint)]
    if isinstance(node, cp.abs):
        return [(node.args[0], times(adjoint, Pointwise([node.args[0]], "sign")))]
    if isinstance(node, cp.Pnorm) and node.p > 1:
        u = node.args[0]
        unit = Pointwise([u, along(node, node)], "ratio")
        if node.p != 2:
            unit = cp.multiply(Pointwise([u], "sign"), _power_of(cp.abs(unit), float(node.p) - 1))
        return [(u, times(along(node, adjoint), unit))]
    return [(node, adjoint)]


def _squared(base: cp.Expression, adjoint: cp.Expression) -> Shares:
    if isinstance(base, cp.Pnorm) and base.p == 2:
        base, adjoint = base.args[0], along(base, adjoint)
    elif isinstance(base, cp.abs):
        base = base.args[0]
    return _past_kink(base, times(adjoint, 2 * base))


def _power(node: Any, adjoint: cp.Expression) -> Shares:
    base, p = node.args[0], exponent(node)
    if p is None:
        return [(base, times(adjoint, FUNCTIONS["power"].slopes[0](_SYMBOLIC, base, node.p)))]
    if p == 2:
        return _squared(base, adjoint)
    share = times(adjoint, p * _power_of(base, p - 1))
    return _past_kink(base, share) if p > 1 else [(base, share)]


def _huber(node: Any, adjoint: cp.Expression) -> Shares:
    return _past_kink(node.args[0], times(adjoint, 2 * Pointwise([node.args[0], node.M], "clip")))


def _quad_over_lin(node: Any, adjoint: cp.Expression) -> Shares:
    u, below = node.args[0], reshaped(node.args[1], ())
    if isinstance(below, cp.Constant) and below.value == 1:
        return _squared(u, along(node, adjoint))
    weight = adjoint / below if below.is_constant() else adjoint * _reciprocal(below)
    return [*_squared(u, along(node, weight)), (node.args[1], -times(weight, node))]


def _quad_form(node: Any, adjoint: cp.Expression) -> Shares | None:
    u, matrix = node.args
    return [(u, adjoint * (2 * cp.matmul(matrix, u)))] if matrix.is_constant() else None


def _kl_div(node: Any, adjoint: cp.Expression) -> Shares:
    a, b = node.args
    return [*(_elementwise("rel_entr", node, adjoint) or []), (a, -adjoint), (b, adjoint)]


def _reduction(derivative: Callable[[Any, cp.Expression], cp.Expression]) -> SmoothRule:
    return lambda node, adjoint: _slope(derivative)(node, along(node, adjoint))


def _concave_pnorm(node: Any, adjoint: cp.Expression) -> Shares | None:
    if node.p > 1:
        return None
    fraction = cp.multiply(along(node, node), _reciprocal(node.args[0]))
    return [(node.args[0], times(along(node, adjoint), _power_of(fraction, 1 - float(node.p))))]


def _geo_mean(node: Any, u: cp.Expression) -> cp.Expression:
    # At a point of ones the slopes are the weights, laid out along whichever axes are reduced.
    probe = cp.Variable(u.shape)
    probe.value = np.ones(u.shape)
    weights = dense(cp.sum(node.copy([probe])).grad[probe]).reshape(u.shape, order="F")
    return cp.multiply(cp.multiply(weights, along(node, node)), _reciprocal(u))


def _matrix_frac(node: Any, adjoint: cp.Expression) -> Shares:
    u, matrix = node.args
    solved = cp.matmul(Inverse([matrix]), reshaped(u, (u.shape[0], u.size // u.shape[0])))
    return [(u, adjoint * (2 * solved)), (matrix, -adjoint * cp.matmul(solved, solved.T))]


SMOOTH_RULES: dict[type, SmoothRule] = {
    **{atom: partial(_elementwise, name) for atom, name in NAMES.items() if FUNCTIONS[name].smooth},
    Pointwise: lambda node, adjoint: _elementwise(node.data[0], node, adjoint),
    cp.exp: _slope(lambda node, u: node),
    cp.Power: _power,
    cp.huber: _huber,
    cp.kl_div: _kl_div,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
    cp.Pnorm: _concave_pnorm,
    cp.log_sum_exp: _reduction(lambda node, u: Softmax([u], node.axis)),
    cp.Prod: _reduction(lambda node, u: Cofactors([u], node.axis)),
    cp.GeoMean: _reduction(_geo_mean),
    cp.log_det: _slope(lambda node, u: Inverse([u])),
    cp.tr_inv: _slope(lambda node, u: -cp.matmul(Inverse([u]), Inverse([u]))),
    cp.MatrixFrac: _matrix_frac,
}
