"""The atoms that convex models are made of. Each entry takes a `Block`, which supplies its arguments."""

import cvxpy as cp
import numpy as np


def _axis(block):
    return block.draw.choice(None, 0, 1)


def _power(block, *exponents):
    return cp.power(block.positive(), block.draw.choice(*exponents), approx=block.draw.chance(0.5))


def _pnorm(block, argument, *orders):
    return cp.pnorm(argument, block.draw.choice(*orders), approx=block.draw.chance(0.5))



PIECEWISE_LINEAR = [
    lambda b: b.vector(),
    lambda b: cp.abs(b.vector()),
    lambda b: cp.pos(b.vector()),
    lambda b: cp.neg(b.vector()),
    lambda b: cp.scalene(b.vector(), 2, 0.5),
    lambda b: cp.maximum(b.vector(2), b.vector(2)),
    lambda b: cp.maximum(b.vector(), 0.3),
    lambda b: cp.minimum(b.vector(3), b.scalar(), 1),
    lambda b: cp.max(b.vector()),
    lambda b: cp.max(b.matrix(), axis=_axis(b)),
    lambda b: cp.min(b.vector()),
    lambda b: cp.norm1(b.vector()),
    lambda b: cp.norm_inf(b.vector()),
    lambda b: cp.norm(b.matrix(), b.draw.choice(1, "inf")),
    lambda b: cp.sum_largest(b.vector(4), b.draw.choice(2, 1.5, 3)),
    lambda b: cp.sum_smallest(b.vector(3), 2),
    lambda b: cp.cvar(b.vector(4), 0.6),
    lambda b: cp.dotsort(b.vector(3), b.draw.between(0.2, 2, 2)),
    lambda b: cp.cummax(b.vector(3)),
    lambda b: cp.ptp(b.vector(3)),
    lambda b: cp.tv(b.vector(4)),
]
QUADRATIC = [
    lambda b: cp.square(b.vector()),
    lambda b: cp.sum_squares(b.vector()),
    lambda b: cp.sum_squares(b.matrix()),
    lambda b: cp.quad_form(b.vector(3), b.draw.choice(1, -1) * b.draw.definite(3)),
    lambda b: cp.huber(b.vector(), b.draw.between(0.2, 1.5)),
    lambda b: cp.var(b.vector(3)),
    lambda b: cp.matrix_frac(b.vector(2), b.draw.definite(2)),
]
SECOND_ORDER = [
    lambda b: cp.norm2(b.vector()),
    lambda b: cp.norm(b.matrix(), "fro"),
    lambda b: cp.norm(b.matrix(), 2, axis=b.draw.choice(0, 1)),
    lambda b: cp.mixed_norm(b.matrix(), *b.draw.choice((2, 1), (1, 2))),
    lambda b: cp.std(b.vector(3)),
    lambda b: cp.tv(b.matrix()),
    lambda b: cp.quad_over_lin(b.vector(), b.positive(1)[0]),
    lambda b: cp.sqrt(b.positive()),
    lambda b: cp.inv_pos(b.positive()),
    lambda b: cp.harmonic_mean(b.positive(3)),
]
POWERS = [
    lambda b: _power(b, 1.5, 3, 2.5),
    lambda b: _power(b, 0.25, 0.5, 0.75),
    lambda b: _power(b, -0.5, -2),
    lambda b: cp.power(b.vector(), 4),
    lambda b: _pnorm(b, b.vector(3), 1.5, 3, 4),
    lambda b: _pnorm(b, b.positive(2), 0.5, -1),
    lambda b: cp.geo_mean(b.positive(3), b.draw.choice(None, [1, 2, 1]), approx=b.draw.chance(0.5)),
    lambda b: cp.inv_prod(b.positive(2)),
]
EXPONENTIAL = [
    lambda b: cp.exp(b.vector()),
    lambda b: cp.log(b.positive()),
    lambda b: cp.log1p(b.positive()),
    lambda b: cp.entr(b.positive()),
    lambda b: cp.logistic(b.vector()),
    lambda b: cp.log_sum_exp(b.vector()),
    lambda b: cp.log_sum_exp(b.matrix(), axis=_axis(b)),
    lambda b: cp.kl_div(b.positive(2), b.positive(2)),
    lambda b: cp.kl_div(b.positive(2), b.draw.between(0.3, 2, 2)),
    lambda b: cp.rel_entr(b.positive(2), b.positive(2)),
    lambda b: cp.rel_entr(b.draw.between(0.3, 2, 2), b.positive(2)),
    lambda b: cp.xexp(cp.pos(b.vector(2))),
    lambda b: cp.log_normcdf(b.vector(2)),
]
SPECTRAL = [
    lambda b: cp.lambda_max(b.symmetric()),
    lambda b: cp.lambda_min(b.symmetric()),
    lambda b: cp.lambda_sum_largest(b.symmetric(3), 2),
    lambda b: cp.lambda_sum_smallest(b.symmetric(3), 2),
    lambda b: cp.sigma_max(b.matrix()),
    lambda b: cp.normNuc(b.matrix()),
    lambda b: cp.log_det(b.definite()),
    lambda b: cp.von_neumann_entr(cp.symmetric_wrap(b.definite(2))),
    lambda b: cp.tr_inv(b.definite(2)),
    lambda b: cp.matrix_frac(b.vector(2), b.definite(2)),
]
GROUPS = [PIECEWISE_LINEAR, QUADRATIC, SECOND_ORDER, POWERS, EXPONENTIAL, SPECTRAL]

# Convex and nondecreasing, so they take any convex vector.
OUTER = [
    cp.pos,
    cp.max,
    cp.exp,
    cp.logistic,
    cp.log_sum_exp,
    lambda u: cp.square(cp.pos(u)),
    lambda u: cp.huber(cp.pos(u)),
    lambda u: cp.norm2(cp.pos(u)),
    lambda u: cp.power(cp.pos(u), 1.5),
    lambda u: cp.maximum(u, 0.5 * u),
    lambda u: cp.sum_largest(cp.hstack([u, np.zeros(1)]), 2),
    lambda u: -cp.log(2 - u),
    lambda u: -cp.sqrt(2 - u),
    lambda u: cp.inv_pos(2 - u),
]
