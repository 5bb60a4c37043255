import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import fbhf_model as fm
from against_clarabel import assert_matches_clarabel

rng = np.random.default_rng(0)
A, c, Y = rng.standard_normal((3, 5)), 2 * rng.standard_normal(5), 2 * rng.standard_normal((3, 4))
C = 2 * rng.standard_normal((3, 3))

VECTOR_CONSTRAINTS = {
    "bounds": lambda x: [x >= -0.5, 2 * x[:3] <= 0.2, x[4] == 0.1, x >= -1],
    "rows": lambda x: [A[:2] @ x == 1, cp.sum(x) <= -1, cp.NonNeg(x[:2] + 0.2)],
    "zero": lambda x: [cp.Zero(A @ x - 1)],
    "infinite": lambda x: [x <= np.array([0, np.inf, 0, np.inf, 0]), A @ x >= np.array([-np.inf, 1, 1])],
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "shifted simplex": lambda x: [x >= -0.1, -2 * cp.sum(x) == -1, x <= 5],
    "capped simplex": lambda x: [x >= 0, cp.sum(x) == 1, x <= 0.4],
    "budget": lambda x: [x >= 0, cp.sum(x[:3]) <= 0.1, cp.sum(x[3:]) <= 100],
    "ball": lambda x: [cp.norm(2 * x - 1) / 3 <= 0.5],
    "ball and bounds": lambda x: [cp.sum_squares(x) <= 0.5, x >= -0.1],
    "ellipsoid": lambda x: [cp.square(x[0]) + 3 * cp.sum_squares(A @ x) + 1 <= 2],
    "level set": lambda x: [cp.norm1(x[:2]) + 2 * cp.sum(cp.pos(A @ x)) <= 0.3],
    "cone": lambda x: [cp.SOC(x[0], x[1:])],
    "cones": lambda x: [cp.SOC(x[:2], cp.vstack([A @ x, x[2:]]), axis=1)],
    "exponential": lambda x: [cp.ExpCone(x[:2], x[2:4] + 1, cp.hstack([x[4], 1]))],
    "power": lambda x: [cp.PowCone3D(x[:2], x[2:4], cp.hstack([x[4], 1]), [0.3, 0.6])],
    "power of many": lambda x: [cp.PowConeND(x[:4], x[4] + 3, np.array([0.1, 0.2, 0.3, 0.4]))],
    "nested": lambda x: [cp.norm(cp.pos(x) + cp.exp(x)) <= 3],
}
MATRIX_CONSTRAINTS = {
    "row simplices": lambda X: [X >= 0, cp.sum(X, axis=1) == 1],
    "both sums": lambda X: [X >= 0, cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) <= 1.5],
    "semidefinite": lambda X: [X[:, 1:] >> np.eye(3)],
    "column cones": lambda X: [cp.SOC(X[0], X[1:])],
    "powers by row": lambda X: [cp.PowConeND(X[:, 1:], X[:, 0], np.tile([0.2, 0.3, 0.5], (3, 1)), axis=1)],
    "powers by column": lambda X: [cp.PowConeND(X[:2], X[2], np.tile([[0.2], [0.8]], 4))],
}


@pytest.mark.parametrize("name", VECTOR_CONSTRAINTS)
@pytest.mark.parametrize("penalty", [0, 0.7])
def test_constraints_on_a_vector(name, penalty):
    x = cp.Variable(5)
    cost = cp.sum_squares(x - c) + (penalty * cp.norm1(2 * x - 0.3) if penalty else 0)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), VECTOR_CONSTRAINTS[name](x)))


@pytest.mark.parametrize("name", MATRIX_CONSTRAINTS)
def test_constraints_on_a_matrix(name):
    X = cp.Variable((3, 4))
    assert_matches_clarabel(cp.Problem(cp.Maximize(3 - cp.sum_squares(X - Y)), MATRIX_CONSTRAINTS[name](X)))


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "pos", "symmetric", "PSD", "NSD", "diag")),
        {"symmetric": True, "nonneg": True},
        {"PSD": True, "bounds": [-0.3, 0.9]},
        {"bounds": [None, 0.5]},
        {"bounds": [np.where(np.eye(3), -np.inf, 0), cp.Parameter(value=1.0)]},
        {"sparsity": ([0, 1, 2, 2], [0, 2, 1, 2]), "nonneg": True},
    ],
    ids=lambda attributes: "-".join(attributes),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_variable_attributes(attributes):
    X = cp.Variable((3, 3), **attributes)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - C) + cp.sum(cp.abs(X))), [X[0, 0] + 2 * X[2, 2] <= 0.2]
    )
    problem.solve(method="fbhf")
    ours = X.value
    assert_matches_clarabel(problem)
    assert abs(ours - X.value).max() < 1e-4


def test_a_semidefinite_variable_with_a_fixed_diagonal():
    X = cp.Variable((3, 3), symmetric=True)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.diag(X) == 1]))


def test_a_batch_of_semidefinite_matrices():
    X = cp.Variable((2, 3, 3), symmetric=True)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(X - np.stack([C, -C]))), [X >> 0]))


def test_bounds_inside_a_domain_keep_their_multiplier():
    x = cp.Variable(5)
    sign = x >= 0
    cp.Problem(cp.Minimize(cp.sum(cp.power(x, 3)) + c @ x), [sign]).solve(method="fbhf")
    np.testing.assert_allclose(sign.dual_value, np.maximum(c, 0), atol=1e-5)


def test_an_entry_with_no_weight_keeps_its_domain():
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.sum_squares(x + 1) - 4 * cp.log(x)[0])).solve(method="fbhf")
    np.testing.assert_allclose(x.value, [1, 0], atol=1e-5)


@pytest.mark.parametrize(("shape", "axis"), [(300, 0), ((2, 150), 1), ((20, 10), None)])
def test_long_running_sums(shape, axis):
    x = cp.Variable(shape)
    cost = cp.sum_squares(x - np.random.default_rng(0).standard_normal(shape))
    constraints = [cp.cumsum(x + 0.1, axis=axis) >= 0, cp.cumsum(cp.abs(x), axis=axis) <= 60]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints), duals=False)


def test_transforms():
    x, t = cp.Variable(5), cp.Variable(5)
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [x <= t, -x <= t]), opt_vars=[t])
    cost = cp.sum_squares(x - c)
    ours = cp.Problem(cp.Minimize(cost + inner + cp.transforms.indicator([x >= -0.2]))).solve(method="fbhf")
    plain = cp.Problem(cp.Minimize(cost + cp.norm1(x)), [x >= -0.2])
    assert ours == pytest.approx(plain.solve(solver=cp.CLARABEL), rel=1e-5)


EMPTY_SETS = {
    "crossing bounds": lambda x: [x >= 0, x <= -1],
    "negative total": lambda x: [x >= 0, cp.sum(x) == -1],
    "negative radius": lambda x: [cp.norm(x) <= -1],
    "negative level": lambda x: [cp.norm1(x) <= -1],
    "negative squares": lambda x: [cp.sum_squares(x) <= -1],
    "infinite side": lambda x: [A @ x >= np.inf],
    "zero row": lambda x: [0 * x[0] >= 1],
    "constant": lambda x: [cp.Constant(2) <= 1],
    "level set and row": lambda x: [cp.sum(cp.pos(x)) <= 1, cp.sum(x) >= 3],
    "ball and row": lambda x: [cp.norm(x) <= 1, cp.sum(x) >= 5],
}


@pytest.mark.parametrize("name", EMPTY_SETS)
def test_empty_sets_are_infeasible(name):
    x = cp.Variable(5, value=np.ones(5))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), EMPTY_SETS[name](x))
    assert (problem.solve(method="fbhf"), problem.status, x.value) == (-np.inf, "infeasible", None)
    assert all(constraint.dual_value is not None for constraint in problem.constraints)


def test_farkas_multipliers_of_absorbed_constraints():
    x = cp.Variable(5)
    sign, total, row = constraints = [x >= 0, cp.sum(x) == 1, c @ x >= c.max() + 1]
    cp.Problem(cp.Minimize(cp.norm1(x - 1)), constraints).solve(method="fbhf")
    scale = row.dual_value
    np.testing.assert_allclose(total.dual_value - sign.dual_value, scale * c, atol=1e-5 * scale)
    assert sign.dual_value.min() >= 0 and scale * (c.max() + 1) - total.dual_value > 0


def test_unbounded_clears_the_results():
    x = cp.Variable(value=1.0)
    problem = cp.Problem(cp.Maximize(x), [x <= np.inf])
    assert (problem.solve(method="fbhf"), problem.status) == (np.inf, "unbounded")
    assert x.value is None and problem.constraints[0].dual_value is None


def test_no_entry_of_a_simplex_is_negative():
    x = cp.Variable(3, nonneg=True)
    fm.VariationalInequality(x - np.array([0.8, 0.6, -0.5]), x, cp.sum(x) == 1).solve()
    assert x.value == pytest.approx([0.6, 0.4, 0], abs=1e-6) and x.value.min() >= 0


CONVEX = [
    *(cp.norm1, cp.norm2, cp.norm_inf, cp.sum_squares, cp.max, cp.log_sum_exp, cp.tv),
    *(lambda u, f=f: cp.sum(f(u)) for f in (cp.huber, cp.logistic, cp.pos, cp.neg, cp.exp)),
    lambda u: cp.sum_largest(u, 2),
    lambda u: -cp.sum(cp.log(u + 6)),
    lambda u: -cp.sum(cp.entr(u + 6)) / 10,
    lambda u: cp.pnorm(u, 3),
    lambda u: cp.sum_squares(cp.pos(u)),
    lambda u: cp.maximum(cp.norm(u), cp.sum(u) + 1),
]


@pytest.mark.parametrize("seed", range(40))
def test_random_compositions(seed):
    random = np.random.default_rng(seed)
    x = cp.Variable(6, value=np.zeros(6))

    def term():
        size = random.integers(3, 6)
        picked = random.choice([1, -1, 2.5]) * x[random.permutation(6)[:size]]
        argument = picked if random.random() < 0.5 else random.standard_normal((size, 6)) @ x
        return random.uniform(0.2, 2) * CONVEX[random.integers(len(CONVEX))](
            argument + random.normal(size=size)
        )

    cost = cp.sum_squares(x - 3 * random.standard_normal(6)) + sum(
        term() for _ in range(random.integers(1, 4))
    )
    sides = [term() for _ in range(random.integers(3))]
    constraints = [
        side <= side.value + random.uniform(0.1, 1) + random.choice([0, 1]) * x[0] for side in sides
    ]
    simple = [x >= -random.uniform(0.1, 2, 6), random.standard_normal((2, 6)) @ x == 0, cp.sum(x) <= 0.5]
    constraints += [constraint for constraint in simple if random.random() < 0.5]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), constraints))
