"""Everyday models with exponential, power and semidefinite cones. Each takes a size and a seed."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np


def _returns(days: int, assets: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return 5e-4 + 0.01 * (rng.standard_t(4, size=(days, assets)) + rng.standard_t(4, size=(days, 1)))


def entropic_risk(days: int = 250, seed: int = 0) -> cp.Problem:
    """The portfolio of least entropic value at risk."""
    returns = _returns(days, max(days * 2 // 25, 3), seed)
    w, level, scale, u = cp.Variable(returns.shape[1]), cp.Variable(), cp.Variable(), cp.Variable(days)
    tail = [cp.ExpCone(-returns @ w - level, scale * np.ones(days), u), cp.sum(u) <= scale]
    return cp.Problem(cp.Minimize(level - np.log(0.05 * days) * scale), [*tail, w >= 0, cp.sum(w) == 1])


def market_impact(assets: int = 28, seed: int = 0) -> cp.Problem:
    """Trading costs that grow with the power 3/2."""
    rng, z = np.random.default_rng(seed), cp.Variable(assets)
    mean, factors = 1e-3 * rng.normal(size=assets), 0.01 * rng.normal(size=(5, assets))
    gain = mean @ z - 5 * cp.sum_squares(factors @ z) - 1e-5 * cp.sum(cp.abs(z) ** 1.5)
    return cp.Problem(cp.Maximize(gain), [cp.norm1(z) <= 3])


def redundant_cone(order: int = 3, seed: int = 0) -> cp.Problem:
    """The determinant already keeps the matrix semidefinite."""
    H = cp.Variable((order, order), hermitian=True)
    return cp.Problem(cp.Maximize(cp.log_det(H)), [H >> 0, cp.real(cp.trace(H)) <= 6 * 1.7**seed])


def hinge_of_a_square(digits: int = 5, seed: int = 0) -> cp.Problem:
    """The hinge is redundant, and its kink is 10⁻ᵈⁱᵍⁱᵗˢ from the solution."""
    x = cp.Variable()
    return cp.Problem(cp.Minimize(cp.pos((x - 1 - seed / 3) ** 2) + 10.0**-digits * x**2))


def worst_case_of_halpern(steps: int = 20, seed: int = 0) -> cp.Problem:
    """A performance estimation problem. Its solutions form an unbounded set, as every vector can be shifted."""
    fixed, start, *images = np.eye(steps + 3)
    points = [start] + [(start + (k + 1) * images[k]) / (k + 2) for k in range(steps)]
    before, after = np.array([*points, fixed]), np.array([*images, fixed])
    gram = cp.Variable((steps + 3,) * 2, PSD=True)

    def squares(vectors: np.ndarray) -> cp.Expression:
        return cp.sum(cp.multiply(vectors @ gram, vectors), axis=1)

    i, j = np.triu_indices(steps + 2, 1)
    nonexpansive = squares(after[i] - after[j]) <= squares(before[i] - before[j])
    residual = cp.sum(squares((before - after)[[steps]]))
    return cp.Problem(cp.Maximize(residual), [nonexpansive, squares((start - fixed)[None]) <= 1 + seed])


def relativistic_risk(days: int = 100, seed: int = 0) -> cp.Problem:
    """The portfolio of least relativistic value at risk, which takes two power cones a day."""
    returns, k = _returns(days, max(days // 10, 3), seed), 0.3
    w, level, z = cp.Variable(returns.shape[1]), cp.Variable(), cp.Variable()
    psi, theta, epsilon, omega = (cp.Variable(days) for _ in range(4))
    log, ones = ((0.05 * days) ** -k - (0.05 * days) ** k) / (2 * k), np.ones(days)
    tail = [
        cp.PowCone3D(z * (1 + k) / (2 * k) * ones, psi * (1 + k) / k, epsilon, 1 / (1 + k)),
        cp.PowCone3D(omega / (1 - k), theta / k, -z / (2 * k) * ones, 1 - k),
        -returns @ w - level + epsilon + omega <= 0,
    ]
    return cp.Problem(cp.Minimize(level + log * z + cp.sum(psi + theta)), [*tail, w >= 0, cp.sum(w) == 1])


def risk_parity(assets: int = 30, seed: int = 0) -> cp.Problem:
    returns, w = _returns(3 * assets, assets, seed), cp.Variable(assets)
    return cp.Problem(cp.Minimize(cp.norm(returns @ w)), [cp.sum(cp.log(w)) >= 0])


def growth_optimal(days: int = 150, seed: int = 0) -> cp.Problem:
    returns = _returns(days, max(days // 10, 3), seed)
    w = cp.Variable(returns.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(1 + returns @ w))), [cp.sum(w) == 1])


def maximum_entropy(size: int = 100, seed: int = 0) -> cp.Problem:
    rng, p = np.random.default_rng(seed), cp.Variable(size)
    A, planted, half = rng.normal(size=(size // 3, size)), rng.dirichlet(np.full(size, 0.2)), size // 6
    moments = [A[:half] @ p == A[:half] @ planted, A[half:] @ p <= A[half:] @ planted]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [*moments, cp.sum(p) == 1])


def geometric_program(size: int = 20, seed: int = 0) -> cp.Problem:
    """In its convex form: sums of exponentials, under limits on others."""
    rng, x = np.random.default_rng(seed), cp.Variable(size)

    def posynomial(terms: int) -> cp.Expression:
        powers = rng.normal(size=(terms, size)) * (rng.random((terms, size)) < 0.3)
        return cp.log_sum_exp(powers @ x + np.log(rng.dirichlet(np.ones(terms)) / 2))

    return cp.Problem(
        cp.Minimize(posynomial(size)), [*(posynomial(8) <= 0 for _ in range(6)), cp.abs(x) <= 20]
    )


def p_norm_fit(size: int = 60, seed: int = 0) -> cp.Problem:
    rng, x = np.random.default_rng(seed), cp.Variable(size // 4)
    miss = rng.normal(size=(size, x.size)) @ x - 10 * rng.standard_t(3, size)
    return cp.Problem(cp.Minimize(cp.pnorm(miss, 1.3, approx=False)), [cp.pnorm(x, 3.7, approx=False) <= 1])


def optimal_design(order: int = 5, seed: int = 0) -> cp.Problem:
    """The mix of experiments whose information matrix has the largest determinant."""
    points = np.random.default_rng(seed).normal(size=(8 * order, order))
    share = cp.Variable(len(points), nonneg=True)
    return cp.Problem(cp.Maximize(cp.log_det(points.T @ cp.diag(share) @ points)), [cp.sum(share) == 1])


FAMILIES: dict[Callable[..., cp.Problem], tuple[int, ...]] = {
    entropic_risk: (250, 60, 500),
    market_impact: (28, 10, 100),
    redundant_cone: (3, 2, 5),
    hinge_of_a_square: (5, 3, 6),
    worst_case_of_halpern: (20, 6, 12),
    relativistic_risk: (100, 40, 250),
    risk_parity: (30, 8, 80),
    growth_optimal: (150, 40, 400),
    maximum_entropy: (100, 30, 200),
    geometric_program: (20, 10, 50),
    p_norm_fit: (60, 20, 160),
    optimal_design: (5, 3, 8),
}
"""Each family's usual size, a small one, and another."""
