"""Seeded problems with parameters in every kind of place, for the tests of sensitivities.

Each takes a `Maker` and returns a problem with a unique, differentiable solution.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fbhf_model as fm

CASES = {}


class Maker:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def normal(self, *shape, scale=1.0):
        return cp.Parameter(shape, value=scale * self.rng.standard_normal(shape))

    def positive(self, *shape, low=0.5, high=1.5):
        return cp.Parameter(shape, nonneg=True, value=self.rng.uniform(low, high, shape))

    def definite(self, n):
        root = self.rng.standard_normal((n, n))
        return cp.Parameter((n, n), PSD=True, value=root @ root.T / n + np.eye(n))

    def monotone(self, n):
        skew = self.rng.standard_normal((n, n))
        return cp.Parameter((n, n), value=self.definite(n).value + skew - skew.T)

    def nearest(self, x, penalty=0.0, constraints=(), scale=2.0):
        """The prox of the penalty on the constraints, at a point that is a parameter."""
        distance = cp.sum_squares(x - self.normal(*x.shape, scale=scale))
        return cp.Problem(cp.Minimize(distance + penalty), list(constraints))


def case(build):
    CASES[build.__name__] = build
    return build


def solve(problem, **options):
    route = {"method": "fbhf"} if isinstance(problem, cp.Problem) else {}
    problem.solve(check_monotone=False, **route, **options)
    assert problem.status == "optimal"


def _penalty(name, shape, term, **attributes):
    def build(m):
        x = cp.Variable(shape, **attributes)
        return m.nearest(x, term(m, x))

    CASES[name] = build


def _set(name, shape, constraints, **attributes):
    def build(m):
        x = cp.Variable(shape, **attributes)
        return m.nearest(x, 0.0, constraints(m, x))

    CASES[name] = build


_penalty("l1", 6, lambda m, x: m.positive(high=3) * cp.norm1(x))
_penalty("weighted_l1", 20, lambda m, x: m.positive(20, high=4) @ cp.abs(x - m.normal(20)), nonneg=True)
_penalty("hinge", 5, lambda m, x: m.positive() * cp.sum(cp.pos(m.normal(4, 5) @ x + m.normal(4))))
_penalty("total_variation", 8, lambda m, x: m.positive(high=3) * cp.tv(x))
_penalty("group_norm", (3, 4), lambda m, x: m.positive(4, low=2, high=9) @ cp.norm(x, axis=0))
_penalty(
    "composed_norm", 5, lambda m, x: cp.norm(m.normal(3, 5) @ x - m.normal(3)) / m.positive(low=1.5, high=2)
)
_penalty("norm_inf", 6, lambda m, x: m.positive(low=3, high=5) * cp.norm_inf(x))
_penalty("largest", 6, lambda m, x: m.positive(low=2, high=4) * cp.sum_largest(x + m.normal(6), 2))
_penalty("maximum", 4, lambda m, x: m.positive() * cp.sum(cp.maximum(x, m.normal(4), 2 * x - m.normal())))
_penalty("minimum", 4, lambda m, x: -m.positive() * cp.sum(cp.minimum(x, m.normal(4))))
_penalty("exp", 4, lambda m, x: m.positive(4) @ cp.exp(m.normal(4, 4, scale=0.5) @ x))
_penalty("log", 4, lambda m, x: -m.positive(4) @ cp.log(x + m.normal(4)))
_penalty("entropy", 4, lambda m, x: -m.positive(low=2, high=3) * cp.sum(cp.entr(x)))
_penalty(
    "relative_entropy",
    4,
    lambda m, x: 2 * cp.sum(cp.kl_div(x, m.positive(4)) + cp.rel_entr(m.positive(4), x)),
)
_penalty("power", 4, lambda m, x: m.positive() * cp.sum(x**4) + m.positive(4) @ cp.inv_pos(x + 5))
_penalty("huber", 5, lambda m, x: m.positive() * cp.sum(cp.huber(m.normal(6, 5) @ x, m.positive())))
_penalty("logistic", 4, lambda m, x: m.positive(5) @ cp.logistic(m.normal(5, 4) @ x))
_penalty("log_sum_exp", (3, 2), lambda m, x: m.positive(2) @ cp.log_sum_exp(m.normal(4, 3) @ x, axis=0))
_penalty("quad_form", 4, lambda m, x: m.positive() * cp.quad_form(x - m.normal(4), m.definite(4)))
_penalty("quad_over_lin", 4, lambda m, x: cp.quad_over_lin(m.normal(9, 4) @ x - 1, m.positive()))
_penalty("nested", 4, lambda m, x: cp.sum_squares(cp.pos(m.positive() * cp.abs(x - m.normal(4)) + 0.3)))
_penalty("p_norm", 4, lambda m, x: m.positive() * cp.pnorm(x - m.normal(4), 3, approx=False))
_penalty("nuclear", (3, 4), lambda m, x: m.positive(low=4, high=6) * cp.normNuc(x))
_penalty("large_nuclear", (10, 8), lambda m, x: m.positive(low=7, high=9) * cp.normNuc(x))
_penalty("lambda_max", (3, 3), lambda m, x: m.positive(low=4, high=8) * cp.lambda_max(x), symmetric=True)
_penalty("log_det", (3, 3), lambda m, x: -m.positive() * cp.log_det(x + m.definite(3)), symmetric=True)
_penalty("kron", (2, 2), lambda m, x: cp.sum_squares(cp.kron(m.normal(2, 3), x) - 1))
_penalty("convolution", 4, lambda m, x: cp.sum_squares(cp.convolve(m.normal(3), x) - 1))
_penalty("running_sum", 101, lambda m, x: cp.sum_squares(m.positive() * cp.cumsum(m.positive() * x) - 1))

_penalty(
    "matrix_free",
    4,
    lambda m, x: (
        m.positive() * cp.norm1(fm.linear(aslinearoperator(np.tri(3, 4)), m.positive() * x) - m.normal(3))
    ),
)
_penalty("batched_product", (2, 2, 2), lambda m, x: cp.sum_squares(m.normal(2, 3, 2) @ x - m.normal(3, 1)))
_penalty(
    "functions_of_parameters", 4, lambda m, x: cp.sum_squares(cp.diag(m.normal(4)) @ x + cp.norm(m.normal(3)))
)

_set("infinite_bounds", 4, lambda m, x: [x <= m.positive() * np.array([np.inf, 0.1, 0.1, np.inf])])
_set("quadratic", 4, lambda m, x: [cp.quad_form(x, m.definite(4)) + m.normal(4) @ x <= m.positive()])
_set("concave_quadratic", 4, lambda m, x: [cp.quad_form(x, -m.definite(4)) + x[0] >= -m.positive()])
_set("box", 8, lambda m, x: [x >= -m.positive(8), m.positive() * x <= m.positive()])
_set(
    "polyhedron",
    5,
    lambda m, x: [m.normal(6, 5) @ x <= m.positive(6), m.normal(5) @ x == m.normal(scale=0.1)],
)
_set("simplex", 6, lambda m, x: [cp.sum(x) == m.positive(low=3, high=4), x >= m.normal(6, scale=0.1)])
_set("capped_simplex", (3, 4), lambda m, x: [cp.sum(x, axis=0) <= m.positive(4)], nonneg=True)
_set("l2_ball", 4, lambda m, x: [m.positive() * cp.norm(x - m.normal(4)) <= m.positive()])
_set("l1_ball", 6, lambda m, x: [cp.norm1(x) <= m.positive(low=2, high=4)])
_set("inf_ball", 5, lambda m, x: [m.positive() * cp.norm_inf(m.normal(3, 5) @ x) <= m.positive() + x[0]])
_set(
    "ellipsoid",
    4,
    lambda m, x: [cp.quad_form(x, m.definite(4)) + m.positive() * cp.sum_squares(x) <= m.positive()],
)
_set("norm_cone", 4, lambda m, x: [cp.norm(m.normal(3, 4) @ x + m.normal(3)) <= m.normal(4) @ x + 1])
_set("second_order", (3, 2), lambda m, x: [cp.SOC(m.positive() * x[0] - 1, x[1:] + m.normal(2, 2), axis=0)])
_set(
    "semidefinite",
    (3, 3),
    lambda m, x: [x >> m.definite(3), cp.trace(x) <= 9 * m.positive(low=1.2)],
    symmetric=True,
)
_set("large_semidefinite", (30, 30), lambda m, x: [], PSD=True)
_set("nuclear_ball", (4, 3), lambda m, x: [cp.normNuc(x) <= m.positive(low=3, high=5)])
_set("exponential_cone", (3, 2), lambda m, x: [cp.ExpCone(x[0] + 4, x[1] + 4, m.positive() * x[2] + 4)])
_set(
    "power_cone",
    (3, 2),
    lambda m, x: [cp.PowCone3D(x[0] + 2, x[1] + 2, x[2] + 9, m.positive(2, low=0.3, high=0.7))],
)
_set("level_set", 6, lambda m, x: [m.positive() * cp.sum_largest(x + 3, 2) <= m.positive()])
_set("epigraph", 6, lambda m, x: [m.positive(5) @ cp.abs(x[1:]) <= m.positive() * x[0] + 2, x[1] <= 9])
_set(
    "geometric_mean",
    3,
    lambda m, x: [cp.geo_mean(x + m.positive(3), approx=False) >= m.positive(low=4, high=5)],
)


@case
def bounds_attribute(m):
    return m.nearest(cp.Variable(6, bounds=[-m.positive(6), m.positive()]))


@case
def linear_program(m):
    x = cp.Variable(4, nonneg=True)
    return cp.Problem(cp.Maximize(m.positive(4) @ x), [m.positive(3, 4, low=0.1) @ x <= m.positive(3)])


@case
def sparse_parameter(m):
    x, places = cp.Variable(5), (np.array([0, 1, 2, 3, 4, 4]), np.array([1, 1, 0, 4, 2, 3]))
    S = cp.Parameter((5, 5), sparsity=places)
    S.value_sparse = sp.coo_array((m.rng.standard_normal(6), places), shape=(5, 5))
    return fm.VariationalInequality(x + S @ x - S.T @ x + m.normal(5), x, [x >= -0.5, S @ x <= 0.3])


@case
def variational_inequality(m):
    x = cp.Variable(6)
    F = m.monotone(6) @ x + m.normal(6, scale=3) + m.positive() * cp.exp(x / 2)
    return fm.VariationalInequality(
        F, x, [cp.norm(x) <= m.positive(), x[0] >= m.normal(scale=0.1)], m.positive(high=0.6) * cp.norm1(x)
    )


@case
def monotone_within_equalities(m):
    x = cp.Variable(4)
    a = m.positive(4)
    return fm.VariationalInequality(
        x - 3 * cp.multiply(a, a @ x) + m.normal(4), x, [a @ x == m.normal(), x >= -1]
    )


@case
def users_operator(m):
    x = cp.Variable(4)
    F = fm.operator(np.tanh, m.positive() * x + m.normal(4), jacobian=lambda v: np.diag(np.cosh(v) ** -2))
    return fm.VariationalInequality(F + m.positive() * fm.operator(np.arcsinh, x), x, [x <= 0.2])


@case
def gradient_operator(m):
    x = cp.Variable(3, nonneg=True)
    f = (
        cp.log_sum_exp(m.normal(4, 3) @ x)
        + cp.sum(cp.huber(x - 2, m.positive()))
        + cp.power(1 + cp.sum(x), m.positive(low=2, high=3)) / 50
    )
    return fm.VariationalInequality(fm.grad(f, x) + x, x)


@case
def inclusion(m):
    x = cp.Variable((2, 3))
    terms = [fm.subdifferential(m.positive() * cp.norm(x, "fro")), fm.normal_cone([x[0] >= m.normal(3)])]
    return fm.Inclusion(m.monotone(2) @ x + x @ m.definite(3) + m.normal(2, 3, scale=3), x, terms)


@case
def projected_constraints(m):
    x = cp.Variable(4, nonneg=True)
    rows = [m.positive(2, 4) @ x <= m.positive(2), x[0] - 2 * x[1] == m.positive(low=0.1, high=0.2)]
    return fm.Inclusion(m.monotone(4) @ x - 3 * m.positive(4), x, fm.normal_cone(rows, project=True))


@case
def linear_complementarity(m):
    x = cp.Variable(8)
    return fm.ComplementarityProblem(
        fm.perp(m.monotone(8) @ x + m.normal(8) >= 0, x >= m.normal(8, scale=0.2))
    )


@case
def mixed_complementarity(m):
    x, y = cp.Variable(3, bounds=[0, m.positive(3)]), cp.Variable(2)
    B = m.normal(2, 3)
    pairs = [
        fm.perp(x + x**3 + B.T @ y + m.normal(3), x),
        fm.perp(B @ x == m.positive() * y + m.normal(2), y),
    ]
    return fm.ComplementarityProblem(pairs)


@case
def taxed_markets(m):
    """The compiler scales its rows."""
    p, flow, tax = cp.Variable(2, nonneg=True), cp.Variable(), m.positive(low=0.1, high=0.3)
    return fm.ComplementarityProblem(
        [
            fm.perp((1 + tax) * (p[0] + m.positive(high=0.6)) >= p[1], flow >= 0),
            fm.perp(m.positive() * p[0] >= flow, p[0] >= 0),
            fm.perp(flow >= 9 - m.positive() * p[1], p[1] >= 0),
        ]
    )


@case
def exchange_economy(m):
    p, income = cp.Variable(3, value=np.ones(3)), cp.Variable(2, value=np.full(2, 3.0))
    endowment, shares, sigma = m.positive(2, 3), m.positive(2, 3), m.positive(2, low=0.6, high=1.8)
    demand = sum(
        income[i] * cp.multiply(shares[i], fm.power(p, -sigma[i])) / (shares[i] @ fm.power(p, 1 - sigma[i]))
        for i in range(2)
    )
    conditions = [fm.perp(cp.sum(endowment, axis=0) >= demand, p >= 1e-3), income == endowment @ p]
    return fm.ComplementarityProblem(conditions, fixed=[p[0] == m.positive()])


@case
def two_inequalities(m):
    x = cp.Variable(3)
    return fm.ComplementarityProblem(
        fm.perp(m.monotone(3) @ x + m.normal(3) >= 0, 2 * x >= m.normal(3) + x[0] / 9)
    )


@case
def saddle_point(m):
    x, y = cp.Variable(3, nonneg=True), cp.Variable(4, nonneg=True)
    value = x @ m.normal(3, 4) @ y + m.positive() * cp.sum_squares(x) + m.positive() * cp.sum(cp.entr(y))
    return fm.SaddlePointProblem(value, [x], [y], [cp.sum(x) == m.positive(), cp.sum(y) == 1])


@case
def matrix_game(m):
    x, y = cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
    return fm.SaddlePointProblem(x @ m.normal(4, 4) @ y, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])


@case
def cournot(m):
    q, elasticity = [cp.Variable(nonneg=True, value=1.0) for _ in range(3)], m.positive(low=0.5, high=0.9)
    price = 9 * fm.power(sum(q), -elasticity)
    players = [
        fm.Player(cp.Maximize(own * price - m.positive() * own**2), own, [own <= m.positive(high=3)])
        for own in q
    ]
    return fm.NashGame(players, shared=[m.positive(3) @ cp.hstack(q) <= m.positive(low=1.5, high=2)])


@case
def generalised_game(m):
    x, y = cp.Variable(2), cp.Variable(2)
    first = fm.Player(
        cp.Minimize(cp.sum_squares(x - m.positive(2)) + x @ y / 3),
        x,
        [cp.sum(x) + m.positive(high=0.6) * y[0] <= 0.5],
    )
    second = fm.Player(
        cp.Minimize(cp.sum_squares(y - m.normal(2)) + m.positive() * cp.norm1(y)), y, [y <= x + m.positive()]
    )
    return fm.NashGame([first, second])


@case
def quasi_variational_inequality(m):
    x = cp.Variable(4)
    moving = x <= m.positive() + m.positive(low=0.2, high=0.4) * fm.given(x[::-1])
    return fm.VariationalInequality(x - m.normal(4, scale=3) - 1, x, [moving])


@case
def rebated_multiplier(m):
    x = cp.Variable(3, nonneg=True)
    cap = cp.sum(x) <= m.positive()
    return fm.VariationalInequality(
        x - 2 * m.positive(3) - m.positive(3, low=0.1, high=0.4) * fm.multiplier(cap), x, [cap]
    )
