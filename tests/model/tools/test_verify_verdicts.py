"""Points that look like solutions and are not, and right answers that are hard to recognise."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import fbhf_model as fm


def passes(problem, values):
    for variable, value in values.items():
        variable.save_value(np.array(value, dtype=float))
    return fm.verify(problem).ok


TAILS = {
    "exponential": lambda x: -cp.exp(-x),
    "steep": lambda x: -cp.exp(-3 * cp.square(x)),
    "reciprocal": lambda x: -cp.inv_pos(1 + x),
    "logit": lambda x: -1 / (1 + cp.exp(x)),
    "saturated": lambda x: x / (1 + x) - 1,
    "user's": lambda x: fm.operator(lambda v: np.tanh(v) - 1, x),
}


@pytest.mark.parametrize("far", [25, 1e7, 1e18])
@pytest.mark.parametrize("tail", TAILS)
def test_a_fading_entry_among_solved_ones_fails(tail, far):
    x = cp.Variable(4, nonneg=True)
    F = cp.hstack([x[:3] - np.array([1, 2, 3]), TAILS[tail](x[3:])])
    for constraints in ([], [cp.sum(x) >= 1]):
        assert not passes(fm.VariationalInequality(F, x, constraints), {x: [1, 2, 3, far]})
    assert passes(fm.VariationalInequality(F, x, [x[3] <= far]), {x: [1, 2, 3, far]})


@pytest.mark.parametrize("far", [40, 2000, 1e9])
def test_fading_demand_fails_in_games_and_markets(far):
    p, q = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rival = fm.Player(cp.Minimize(cp.square(q - 1)), q)
    game = fm.NashGame([fm.Player(cp.Maximize(p * cp.exp(q - p / 2)), p), rival], shared=[p + q >= 1])
    assert passes(game, {p: 2, q: 1}) and not passes(game, {p: far, q: 1})
    assert not passes(fm.NashGame([fm.Player(cp.Minimize(cp.exp(-p)), p), rival]), {p: far, q: 1})
    market = fm.ComplementarityProblem([fm.perp(q >= cp.exp(-p), p >= 0), fm.perp(q + 1 >= 0, q >= 0)])
    assert not passes(market, {p: far, q: 0})


def test_a_price_that_another_condition_sets_passes_with_no_demand():
    p, q = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    market = fm.ComplementarityProblem([fm.perp(q >= cp.exp(-p), p >= 0), fm.perp(p <= 40, q >= 0)])
    assert passes(market, {p: 40, q: np.exp(-40)})


@pytest.mark.parametrize(
    "operator, value",
    [
        (lambda x: x**3, [0, 0]),
        (lambda x: 0 * cp.exp(x), [5, -1e4]),
        (lambda x: cp.square(cp.pos(x - 2)), [-1e6, 1]),
        (lambda x: -cp.power(cp.pos(3 - x), 4), [3, 1e7]),
        (lambda x: x - cp.minimum(x, 1), [0.5, -4]),
        (lambda x: x - 1000 - cp.exp(-x), [1000, 1000]),
        (lambda x: fm.operator(lambda v: np.maximum(v.sum() - 1, 0) * np.ones(2), x), [-3, 2]),
    ],
)
def test_true_flat_zeros_pass(operator, value):
    x = cp.Variable(2)
    assert passes(fm.VariationalInequality(operator(x), x), {x: value})


@pytest.mark.parametrize("k", [1e-6, 1, 1e6])
def test_an_unattained_infimum_is_judged_by_its_value(k):
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(k * (cp.exp(-x) + cp.square(y - 1))))
    for far, other, ok in ((14, 1, True), (30, 1, True), (1e4, 1, True), (4, 1, False), (30, 1.1, False)):
        assert passes(problem, {x: far, y: other}) == ok, (far, other)
    problem = cp.Problem(cp.Minimize(k * cp.inv_pos(x)))
    assert passes(problem, {x: 1e6}) and not passes(problem, {x: 100})
    A, w, normal = np.random.default_rng(0).normal(size=(30, 3)), cp.Variable(3), np.array([1, 2, 3])
    problem = cp.Problem(cp.Minimize(k * cp.sum(cp.logistic(-cp.multiply(np.sign(A @ normal), A @ w)))))
    assert passes(problem, {w: 12 * normal / np.abs(A @ normal).min()}) and not passes(problem, {w: normal})


@pytest.mark.parametrize("k", [1e-6, 1e6])
@pytest.mark.parametrize("n", [4, 1500])
@pytest.mark.parametrize("spelling", ["linear", "best is 0", "one term", "player"])
def test_a_heavy_weight_does_not_hide_a_poor_objective(spelling, n, k):
    x, costs = cp.Variable(n, nonneg=True), np.linspace(spelling != "best is 0", 4, n)
    best, cost = np.eye(1, n)[0], costs @ x + 1e8 * cp.square(cp.sum(x) - 1)
    if spelling == "one term":
        best = costs / costs.sum()
        cost = cp.sum_squares(cp.hstack([np.sqrt(n) * (x - best), 1e4 * (cp.sum(x, keepdims=True) - 1)]))
    goal = cp.Minimize(k * cost)
    problem = fm.NashGame([fm.Player(goal, x)]) if spelling == "player" else cp.Problem(goal)
    assert passes(problem, {x: best}) and not passes(problem, {x: np.full(n, 1 / n)})


def test_a_stationary_point_that_is_no_best_response_fails():
    x, y = cp.Variable(bounds=[-1, 1]), cp.Variable(2)
    game = fm.NashGame([fm.Player(cp.Minimize(x * x * x), x)])
    assert passes(game, {x: -1}) and not passes(game, {x: 0})
    x.value = 0
    assert fm.verify(game).gains == pytest.approx([1])
    wells = fm.NashGame([fm.Player(cp.Minimize(x * x * (x + 0.5)), x)])
    assert passes(wells, {x: -1}) and not passes(wells, {x: 0})
    disc = fm.NashGame([fm.Player(cp.Minimize(y[0] * y[0] * y[0] + y[1] ** 2), y, [cp.norm(y) <= 1])])
    assert passes(disc, {y: [-1, 0]}) and not passes(disc, {y: [0, 0]})


def test_exponents_are_exact():
    p = cp.Variable(nonneg=True)
    market = fm.ComplementarityProblem(fm.perp(p**1.0004 >= 1000**1.0004, p >= 0))
    limited = cp.Problem(cp.Maximize(p), [p**2.0004 <= 1000**2.0004])
    game = fm.NashGame([fm.Player(cp.Minimize(p**2.0004 - 2.0004 * 1000**1.0004 * p), p)])
    for problem in (market, limited, game):
        assert passes(problem, {p: 1000}) and not passes(problem, {p: 1003})


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_does_not_depend_on_units(seed):
    random = np.random.default_rng(seed)
    units, (row, weight) = 10.0 ** random.choice([-6, 0, 6], 3), 10.0 ** random.choice([-6, 6], 2)
    variables = [cp.Variable(3), cp.Variable(2, nonneg=True), cp.Variable()]
    z = cp.hstack([unit * variable for unit, variable in zip(units, variables)])
    planted = np.append(random.uniform(1, 2, 5), seed % 3)
    A, a = random.normal(size=(6, 6)), random.uniform(1, 2, 6)
    M, parts = A @ A.T / 6 + np.eye(6), [slice(3), slice(3, 5), 5]
    constraints, price = ([row * (a @ z) <= row * (a @ planted)], a) if seed % 4 else ([], 0 * a)
    if seed % 2:
        problem = cp.Problem(cp.Minimize(weight * (cp.quad_form(z - planted, M) - price @ z)), constraints)
    else:
        F = weight * ((M + A - A.T) @ (z - planted) - price)
        problem = fm.VariationalInequality([u * F[p] for u, p in zip(units, parts)], variables, constraints)

    def at(point):
        return {v: point[part] / unit for v, part, unit in zip(variables, parts, units)}

    assert passes(problem, at(planted + 1e-7 * random.normal(size=6)))
    for entry in (0, 3, 5):
        assert not passes(problem, at(planted - 1e-2 * np.eye(6)[entry]))


@pytest.mark.parametrize("seed, damping", [(0, 1e-1), (1, 1e-2), (2, 1e-3), (3, 1e-4)])
def test_an_ill_conditioned_lyapunov_inequality(seed, damping):
    A = np.random.default_rng(seed).normal(size=(6, 6))
    A -= (np.linalg.eigvals(A).real.max() + damping) * np.eye(6)
    P, least = cp.Variable((6, 6), symmetric=True), solve_continuous_lyapunov(A.T, -np.eye(6))
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(6), P >> 0])
    assert passes(problem, {P: least}) and not passes(problem, {P: 1.02 * least})


def test_rounding_in_rows_whose_terms_cancel_is_no_violation():
    x, random = cp.Variable(60), np.random.default_rng(0)
    point = 3 + 1e-12 * random.normal(size=60)
    problem = fm.VariationalInequality(x - 3, x, [cp.diff(x) == 0])
    assert passes(problem, {x: point}) and not passes(problem, {x: point + 0.01 * np.eye(60)[7]})
    assert passes(fm.VariationalInequality(cp.hstack([x[:1] - 3, cp.diff(x)]), x), {x: point})


@pytest.mark.parametrize("atom", ["perspective", "suppfunc"])
def test_atoms_that_cvxpy_cannot_copy(atom):
    x, s, y = cp.Variable(2), cp.Variable(nonneg=True), cp.Variable(2)
    square = cp.perspective(cp.sum_squares(x), s)
    term = square if atom == "perspective" else cp.suppfunc(y, [cp.abs(y) <= 1])(x)
    problem = cp.Problem(cp.Minimize(term + cp.sum_squares(x - 2) / 2), [s == 2])
    assert passes(problem, {x: [1, 1], s: 2}) and not passes(problem, {x: [1, 1.02], s: 2})


CONVEX = [cp.abs, cp.square, cp.pos, cp.exp, cp.logistic, cp.huber, lambda u: cp.power(cp.abs(u), 1.5)]
CONVEX += [lambda u: -cp.log(u + 3), lambda u: cp.inv_pos(u + 3), lambda u: -cp.entr(u + 3)]
OUTER = [cp.sum, cp.max, cp.log_sum_exp, lambda u: cp.sum_largest(u, 2), lambda u: cp.norm(cp.pos(u))]
OUTER += [lambda u: cp.sum_squares(cp.pos(u)), lambda u: cp.pnorm(cp.pos(u), 3)]


def composition(seed):
    """A strongly convex program of random atoms, for which 0 is strictly feasible."""
    random, x = np.random.default_rng(seed), cp.Variable(4, value=np.zeros(4))

    def term():
        inner = random.normal(size=(3, 4)) @ x + random.uniform(-1, 1, 3) * random.integers(2)
        return OUTER[random.integers(len(OUTER))](CONVEX[random.integers(len(CONVEX))](inner))

    cost = sum(10 ** random.uniform(-1, 1) * term() for _ in range(random.integers(1, 4)))
    cost += cp.sum_squares(x - random.normal(size=4) * random.integers(2)) / 2
    limits = [term() for _ in range(random.integers(3))]
    return cp.Problem(cp.Minimize(cost), [limit <= limit.value + 0.5 for limit in limits]), x


@pytest.mark.parametrize("seed", range(6))
def test_random_compositions_pass_only_when_solved(seed):
    problem, x = composition(seed)
    problem.solve(method="fbhf")
    assert problem.status == "optimal" and fm.verify(problem).ok
    assert not passes(problem, {x: x.value + 0.02 * max(np.abs(x.value).max(), 1) * np.array([1, -1, 0, 1])})
