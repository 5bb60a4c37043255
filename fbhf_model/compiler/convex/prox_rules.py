"""One rule for each atom that keeps its gradient or its prox.

A rule lowers `weights · atom`, where the weights' sign makes that convex. It returns False, having added
nothing, to leave the atom to CVXPY's cones.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers import resolvents

from ...expressions.cones import on_whole_line
from ...expressions.cvxpy_internals import atoms
from ...expressions.selections import output_of_entries
from ..affine.arithmetic import negated, picked, product
from ..affine.extraction import Form
from ..affine.meanings import Arithmetic, Choice
from ..affine.parametric import Live, decide, lift
from . import kinds
from .arrangement import broadcast, grouped, in_memory_order, interleaved, svec
from .canonicalisation import Reader
from .convex_terms import Parts, Piece, Use
from .kinds import Claim, Kind
from .symmetry import skew_part


@dataclass
class Site:
    """One atom in a weighted sum."""

    node: Any
    weights: Live
    origin: Any
    reader: Reader
    parts: Parts

    def argument(self, position: int = 0) -> Form:
        return self.reader.form(self.node.args[position])

    def entrywise(self, expression: cp.Expression) -> Form:
        return broadcast(self.reader.form(expression), expression.shape, self.node.shape)

    def weights_by_argument_entry(self) -> Live:
        return picked(self.weights, output_of_entries(self.node))

    def add_linear(self, form: Form, weights: Live) -> None:
        self.parts.linear.append(Piece(form, self.origin, (weights,)))

    def add_smooth(self, kind: Kind, form: Form, *data: Live) -> bool:
        self.parts.smooth.append(Use(form, self.origin, data, kind=kind))
        return True

    def add_prox(self, kind: Kind, form: Form, *data: Live) -> bool:
        self.parts.add_use(kind, form, self.origin, *data)
        return True

    def add_separable(self, kind: Kind, form: Form, weights: Live) -> bool:
        """Entries with no weight keep only their domain."""
        unused = decide(np.equal, weights, 0, meaning=Choice.DROP_ZERO_WEIGHTS)
        if unused.any():
            if kind.claim is Claim.NONNEGATIVE:
                self.parts.add_rows(-form.take(np.flatnonzero(unused)), self.origin)
            form, weights = form.take(np.flatnonzero(~unused)), picked(weights, ~unused)
        return not form.size or self.add_prox(kind, form, weights)


def _positive(values: Live) -> bool:
    return decide(lambda numbers: bool((numbers > 0).all()), values)


def _quad_over_lin(site: Site) -> bool:
    denominator = site.node.args[1]
    if not site.reader.is_constant(denominator) or not _positive(divisor := site.reader.flat(denominator)):
        return False
    weights = lift(operator.truediv, site.weights_by_argument_entry(), divisor)
    return site.add_smooth(kinds.SQUARES, site.argument(), weights)


def _quad_form(site: Site) -> bool:
    matrix = site.reader.extractor.constants.of(site.node.args[1])
    hessian = lift(lambda P, weight: (P + P.T) * weight[0], matrix, site.weights, meaning=Arithmetic.HESSIAN)
    site.parts.quadratic.append(Piece(site.argument(), site.origin, (hessian,)))
    return True


def _huber(site: Site) -> bool:
    thresholds = site.entrywise(site.node.M).offset
    return site.add_smooth(kinds.HUBER, site.argument(), site.weights, thresholds)


def _logistic(site: Site) -> bool:
    return site.add_smooth(kinds.LOGISTIC, site.argument(), site.weights)


def _log_sum_exp(site: Site) -> bool:
    return site.add_smooth(kinds.LOG_SUM_EXP, *grouped(site.argument(), site.node), site.weights)


def _power(site: Site) -> bool:
    p = float(site.node.p.value)
    if p == 2:
        return site.add_smooth(kinds.SQUARES, site.argument(), site.weights)
    kind = kinds.power(p, on_whole_line(site.node))
    return site.add_separable(kind, site.argument(), lift(np.abs, site.weights))


def _exp(site: Site) -> bool:
    return site.add_separable(kinds.EXP, site.argument(), site.weights)


def _log(shift: float, site: Site) -> bool:
    return site.add_separable(kinds.NEG_LOG, site.argument().shifted(shift), negated(site.weights))


def _entr(site: Site) -> bool:
    return site.add_separable(kinds.NEG_ENTROPY, site.argument(), negated(site.weights))


def _relative_entropy(site: Site) -> bool:
    """u log(u / v), with u or v constant."""
    fixed = [site.reader.is_constant(arg) for arg in site.node.args]
    if not any(fixed):
        return False
    u, v = map(site.entrywise, site.node.args)
    if fixed[1] and _positive(v.offset):
        site.add_linear(u, lift(lambda w, c: -w * np.log(c), site.weights, v.offset))
        site.add_separable(kinds.NEG_ENTROPY, u, site.weights)
    elif fixed[0] and decide(lambda c: bool((c >= 0).all()), u.offset):
        site.add_linear(u, lift(lambda w, c: w * np.log(np.where(c > 0, c, 1)), site.weights, u.offset))
        site.add_separable(kinds.NEG_LOG, v, product(site.weights, u.offset))
    else:
        return False
    if type(site.node) is cp.kl_div:
        site.add_linear(v + -u, site.weights)
    return True


def _abs(site: Site) -> bool:
    weights = site.weights if type(site.node) is cp.abs else site.weights_by_argument_entry()
    form, weights = in_memory_order(site.argument(), weights)
    return site.add_prox(kinds.KINKED, form, negated(weights), weights)


def _norm2(site: Site) -> bool:
    if site.node.p != 2:
        return False
    form, sizes = grouped(site.argument(), site.node)
    form, weights = in_memory_order(form, site.weights)
    return site.add_prox(kinds.GROUP_NORM, form, sizes, weights)


def _norm_inf(site: Site) -> bool:
    return site.add_prox(kinds.NORM_INF, *grouped(site.argument(), site.node), site.weights)


def _largest(site: Site, form: Form, sizes: Any, count: float = 1) -> bool:
    return site.add_prox(
        kinds.SUM_LARGEST, form, sizes, np.full(sizes.size, count), lift(np.abs, site.weights)
    )


def _max(sign: float, site: Site) -> bool:
    return _largest(site, *grouped(site.argument().scaled(sign), site.node))


def _sum_largest(site: Site) -> bool:
    node = site.node
    if node.k >= node.args[0].size // node.size:
        site.add_linear(site.argument(), site.weights_by_argument_entry())
        return True
    return _largest(site, *grouped(site.argument(), node), node.k)


def _maximum(sign: float, site: Site) -> bool:
    arguments, size = sorted(site.node.args, key=site.reader.is_constant), site.node.size
    forms = [site.entrywise(argument).scaled(sign) for argument in arguments]
    if not all(decide(lambda offset: bool(np.isfinite(offset).all()), form.offset) for form in forms):
        return False
    if len(forms) > 2:
        return _largest(site, interleaved(forms, size), np.full(size, len(forms)))
    weights = lift(np.abs, site.weights)
    site.add_linear(forms[1], weights)
    return site.add_prox(kinds.KINKED, forms[0] + -forms[1], np.zeros(size), weights)


def _nuclear_norm(site: Site) -> bool:
    shape = site.node.args[0].shape
    return len(shape) == 2 and site.add_prox(
        kinds.spectral(resolvents.NuclearNorm, shape), site.argument(), site.weights
    )


def _lambda_max(site: Site) -> bool:
    matrix = site.node.args[0]
    if matrix.ndim != 2:
        return False
    form, order = site.argument(), matrix.shape[0]
    if not matrix.is_symmetric():
        site.parts.add_rows(skew_part(form, matrix.shape), site.origin, equality=True)
    return site.add_prox(kinds.spectral(resolvents.LambdaMax, order), svec(form, matrix.shape), site.weights)


def _log_det(site: Site) -> bool:
    shape, weights = site.node.args[0].shape, negated(site.weights)
    if len(shape) != 2 or not _positive(weights):
        return False
    kind = kinds.spectral(resolvents.NegLogDet, shape[0], Claim.OVER_BOUNDS)
    return site.add_prox(kind, svec(site.argument(), shape), weights)


QUADRATIC_RULES: dict[type, Callable[[Site], bool]] = {
    **dict.fromkeys((cp.Power, cp.PowerApprox), _power),
    cp.quad_over_lin: _quad_over_lin,
    atoms.QuadForm: _quad_form,
}
NONSMOOTH_RULES: dict[type, Callable[[Site], bool]] = {
    **dict.fromkeys((cp.abs, cp.norm1), _abs),
    **dict.fromkeys((cp.Pnorm, cp.PnormApprox), _norm2),
    cp.norm_inf: _norm_inf,
    cp.max: partial(_max, 1.0),
    cp.min: partial(_max, -1.0),
    cp.maximum: partial(_maximum, 1.0),
    cp.minimum: partial(_maximum, -1.0),
    cp.sum_largest: _sum_largest,
    cp.normNuc: _nuclear_norm,
    cp.lambda_max: _lambda_max,
    cp.log_det: _log_det,
}
"""These also keep their prox inside a constraint."""
RULES: dict[type, Callable[[Site], bool]] = {
    **QUADRATIC_RULES,
    **NONSMOOTH_RULES,
    **dict.fromkeys((cp.kl_div, cp.rel_entr), _relative_entropy),
    cp.huber: _huber,
    cp.logistic: _logistic,
    cp.log_sum_exp: _log_sum_exp,
    cp.exp: _exp,
    cp.log: partial(_log, 0.0),
    cp.log1p: partial(_log, 1.0),
    cp.entr: _entr,
}
"""By exact class: a subclass, such as `lambda_sum_largest`, is another function."""
