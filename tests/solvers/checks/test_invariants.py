"""The four rules of docs/stopping.md, on seeded models and on points that a solver would not pick."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from backend_problems import box, problem_of, stopping_test
from fbhf_solvers.problem.components import components_of
from fbhf_solvers.problem.form import Candidate
from fbhf_solvers.problem.workspace import Workspace
from fbhf_solvers.resolvents import ExponentialCones, SecondOrderCones

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
seeds = pytest.mark.parametrize("seed", range(6))


def market(seed):
    """Conditions with terms that are flat far out, on unknowns in mixed units. Gives them, x and its solution."""
    rng = np.random.default_rng(seed)
    units, levels = 10.0 ** rng.uniform(-6, 6, 3), rng.uniform(0.5, 2, 3) * [1, 1, 0]
    x, mix = cp.Variable(3, nonneg=True), np.eye(3) + 0.2 * rng.random((3, 3))
    supply = 1 - cp.exp(-mix @ cp.multiply(1 / units, x))
    excess = supply - (1 - np.exp(-mix @ levels)) + [0, 0, 0.3]
    return [fm.perp(cp.multiply(10.0 ** rng.uniform(-6, 6, 3), excess), x)], x, units * levels


def passes(problem, values):
    for variable, value in values.items():
        variable.value = value
    problem.solve(max_iters=0)
    return problem.status == "optimal"


def near(solution, seed):
    """Points on both sides of the tolerance."""
    rng = np.random.default_rng(seed)
    return [solution * (1 + 10.0**power * rng.uniform(0.5, 1, solution.size)) for power in range(-11, 0)]


@seeds
def test_the_verdict_on_a_point_owes_nothing_to_earlier_solves(seed):
    (fresh, x, solution), (used, y, _) = market(seed), market(seed)
    expected = [passes(fm.ComplementarityProblem(fresh), {x: point}) for point in near(solution, seed)]
    problem, y.value = fm.ComplementarityProblem(used), 300 * solution
    problem.solve(max_iters=30)
    assert [passes(problem, {y: point}) for point in near(solution, seed)] == expected
    assert expected[0] and not any(expected[-3:])


@seeds
def test_a_start_where_the_operator_is_flat_does_not_loosen_the_test(seed):
    conditions, x, solution = market(seed)
    problem, x.value = fm.ComplementarityProblem(conditions), 500 * solution
    problem.solve(max_iters=3000)
    assert problem.status == "optimal" and x.value == pytest.approx(solution, rel=1e-4, abs=1e-30)


SMALL_BESIDE_LARGE = {
    "product": lambda x, y, large, small: [x * y == large * small, x == large],
    "ratio": lambda x, y, large, small: [y / x == small / large, x == large],
    "coefficient": lambda x, y, large, small: [y == small / large * x, x == large],
    "sum": lambda x, y, large, small: [x + y == large + small, y == small],
    "fading": lambda x, y, large, small: [y == cp.exp(np.log(small) / large * x), x == large],
}


@seeds
@pytest.mark.parametrize("name", SMALL_BESIDE_LARGE)
def test_a_small_condition_is_judged_by_its_own_terms(name, seed):
    rng, x, y = np.random.default_rng(seed), cp.Variable(), cp.Variable()
    large, small = 10.0 ** rng.uniform(2, 5), 10.0 ** rng.uniform(-6, -2)
    problem = fm.ComplementarityProblem(SMALL_BESIDE_LARGE[name](x, y, large, small))
    assert passes(problem, {x: large, y: small})
    assert not passes(problem, {x: large, y: 1.01 * small}) and not passes(problem, {x: large, y: 0.0})


ASYMPTOTES = {
    "hyperbola": lambda x, y: ([x * y == 3, y == 0], 3e12, 1e-12),
    "hyperbola below rounding": lambda x, y: ([x * y == 2, y == 0], 1e18, 2e-18),
    "reciprocal": lambda x, y: ([y == 1 / x, 2 * y == 0], 1e20, 1e-20),
    "exponential": lambda x, y: ([y == cp.exp(-x), y == 0], 50.0, 0.0),
    "underflow": lambda x, y: ([y == cp.exp(-x), y * y == 0], 900.0, 0.0),
    "missed well": lambda x, y: ([(x - 1e6) ** 2 + 1 == 0, y == 1], 1e6, 1.0),
    "softplus": lambda x, y: ([cp.logistic(x) == x + 1, y == 1], 1e18, 1.0),
    "saturation": lambda x, y: ([x - y + cp.nlp.tanh(x) == 2, y - x + cp.nlp.tanh(y) == 2], 1e9, 1e9),
    "cube of a difference": lambda x, y: ([(x - y) ** 3 == 1, (x - y) ** 3 == -2], 1e9 + 1, 1e9),
    "hidden constant": lambda x, y: ([fm.operator(lambda v: v - 1, x - y) == 0, x == y], 1e12, 1e12),
    "large neighbour": lambda x, y: ([x + y == 1e9, y * y == y], 1e9 - 0.5, 0.5),
    "large factor": lambda x, y: ([x == 1e9, x * y == 0], 1e9, 1e-9),
    "small constant": lambda x, y: ([x * y == 1e-14, x - y == 2], 2.0, 1e-14),
    "parallel lines": lambda x, y: ([x - y == 1, x - y == 0], 1e12 + 1, 1e12),
}


@pytest.mark.parametrize("name", ASYMPTOTES)
def test_terms_that_only_come_near_zero_get_no_floor(name):
    x, y = cp.Variable(), cp.Variable()
    conditions, *point = ASYMPTOTES[name](x, y)
    assert not passes(fm.ComplementarityProblem(conditions), dict(zip((x, y), point)))


VANISHING = {
    "linear": lambda x, y: ([x + y == 3, y == 0], 3.0, 1e-9),
    "rounded constant": lambda x, y: ([x + y == 3, y == 0.3 - 0.1 - 0.2], 3.0, 1e-9),
    "double root": lambda x, y: ([(x - 3) ** 2 == 0, y == x], 3 + 1e-7, 3 + 1e-7),
    "triple root": lambda x, y: ([x == 3 + y, y**3 == 0], 3.0, 1e-7),
    "share that underflows": lambda x, y: ([y == cp.exp(-x), x == 900], 900.0, 0.0),
    "difference": lambda x, y: ([fm.operator(np.sinh, x - y) == 0, y == 2], 2 + 1e-9, 2.0),
}


@pytest.mark.parametrize("name", VANISHING)
def test_terms_that_vanish_get_a_floor(name):
    x, y = cp.Variable(), cp.Variable()
    conditions, *point = VANISHING[name](x, y)
    assert passes(fm.ComplementarityProblem(conditions), dict(zip((x, y), point)))


@seeds
def test_an_entry_is_on_its_bound_if_moving_it_there_disturbs_no_condition(seed):
    """F = (1, coupling x0 + x1 - 1), and x0 lies a little above its bound, as on the interior path."""
    coupling = 10.0 ** np.random.default_rng(seed).uniform(0, 9)
    test = stopping_test(problem_of([1, -1], linear=[[0, 0], [coupling, 1]], direct=box(2)))
    for disturbance in 1e-9, 1e-4:
        x, none = np.array([disturbance / coupling, 1 - disturbance]), np.zeros(0)
        point = Candidate(x, np.array([-1.0, 0]), none, none, slack=x * [1, 0])
        assert (test(point).worst <= 1e-6) == (disturbance < 1e-6)


@pytest.mark.parametrize("steepness", [1e7, 1e9, 1e11])
def test_a_term_that_is_flat_beside_its_bound_is_tried_at_the_bound(steepness):
    x = cp.Variable(value=1e3)
    problem = fm.ComplementarityProblem(fm.perp(3 * cp.exp(-steepness * x) <= 1, x >= 0))
    problem.solve(max_iters=3000)
    assert problem.status == "optimal" and steepness * x.value == pytest.approx(np.log(3), rel=1e-4)


@seeds
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_an_unrelated_condition_changes_no_verdict(size, seed):
    (conditions, x, solution), z = market(seed), cp.Variable()
    alone, joined = (fm.ComplementarityProblem(each) for each in (conditions, [z * z == size**2, conditions]))
    for point in near(solution, seed):
        assert passes(joined, {x: point, z: size}) == passes(alone, {x: point})
    assert not passes(joined, {x: solution, z: 1.01 * size})


def program(seed, size):
    """A cost and constraints of many kinds, in units of `size`."""
    rng, z = np.random.default_rng(seed), cp.Variable(4)
    x, A = z / size, rng.normal(size=(3, 4))
    costs = [cp.norm1(x - 1), cp.norm(A @ x - 1), cp.norm_inf(x + 2), cp.sum_largest(x, 2), cp.log_sum_exp(x)]
    costs += [cp.sum(cp.exp(x)), cp.sum(cp.huber(A @ x)), -cp.sum(cp.log(x + 3))]
    sets = [
        cp.norm(x) <= 2,
        cp.norm1(x) <= 3,
        cp.sum(x) == 1,
        cp.SOC(x[0] + 2, A @ x),
        cp.geo_mean(x + 2) >= 1,
    ]
    cost = cp.sum_squares(x - rng.normal(size=4)) + sum(costs[k] for k in rng.choice(8, 3, replace=False))
    return cost, [sets[k] for k in rng.choice(5, 2, replace=False)], x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
def test_blocks_of_any_weight_are_each_solved_as_if_alone(route, seed):
    weights, blocks = (1e-4, 1.0, 1e4), [program(seed + k, 1.0) for k in (0, 0, 10)]
    cost = sum(weight * block[0] for weight, block in zip(weights, blocks))
    problem = cp.Problem(cp.Minimize(cost), [c for block in blocks for c in block[1]])
    problem.solve(max_iters=3000, **route)
    assert problem.status == "optimal"
    for cost, constraints, x in blocks:
        found = x.value
        cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
        assert found == pytest.approx(x.value, abs=2e-3)


def test_a_heavy_unrelated_block_does_not_excuse_a_poor_objective():
    x, z = cp.Variable(3, nonneg=True), cp.Variable(bounds=[1e15, None])
    problem = cp.Problem(cp.Minimize([1, 2, 3] @ x + 1e6 * cp.square(cp.sum(x) - 100) + z))
    x.value, z.value = np.full(3, 100 / 3), 1e15
    problem.solve(method="fbhf")
    assert problem.status == "optimal" and x.value == pytest.approx([100, 0, 0], abs=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_certificate_and_a_callback_cover_the_whole_model(size):
    x, z, seen = cp.Variable(2), cp.Variable(2), []
    cost, limit = cp.sum_squares(z - size) + x[0], cp.sum(x) <= 1
    empty = cp.Problem(cp.Minimize(cost), [limit, cp.sum(x) >= 2, cp.sum(z) == size])
    empty.solve(method="fbhf", callback=lambda info: seen.append(info.iterate[z].shape))
    assert empty.status == "infeasible" and limit.dual_value > 0 and set(seen) == {(2,)}
    assert cp.Problem(cp.Minimize(cost), [limit, cp.sum(z) == size]).solve(method="fbhf") == -np.inf


def test_cones_of_one_kind_do_not_join_their_blocks():
    cones = (ExponentialCones(2), SecondOrderCones([2, 2]))
    problem = problem_of(np.ones(10), K=np.eye(10), composed=cones)
    assert components_of(Workspace(problem)).labels[:10].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 3, 3]


def test_a_block_with_no_solution_does_not_hide_anothers_certificate():
    x, z = cp.Variable(), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.log(x)), [cp.sum(z) <= 1e6, z[0] + z[1] >= 2e6])
    problem.solve(method="fbhf", max_iters=2000)
    assert problem.status == "infeasible"


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_an_unrelated_variable_does_not_move_the_nearest_solution(size):
    x, z = cp.Variable(2), cp.Variable()
    problem = fm.VariationalInequality([cp.sum(x) - 1 + 0 * x, z - size], [x, z])
    problem.solve(nearest_to={x: [3, 0]})
    assert problem.status == "optimal" and x.value == pytest.approx([2, -1], rel=1e-5)


def test_the_entries_under_a_users_resolvent_keep_their_own_sizes():
    x, target = cp.Variable(2), cp.Parameter(2)
    problem = fm.Inclusion(x - target, x, set_valued=fm.resolvent(lambda v, step: np.maximum(v, 0), x))
    for target.value in [1e7, 0.2], [1e7, 0.7]:
        problem.solve()
        assert x.value == pytest.approx(target.value, rel=1e-4)


def test_like_blocks_that_fail_together_are_solved_apart():
    """Each root is near its own start, and a step that suits one block throws others off."""
    x = cp.Variable(12, value=np.linspace(3, 30, 12))
    problem = fm.ComplementarityProblem(cp.multiply(cp.exp(-x), cp.nlp.sin(x) - 0.5) == 0)
    problem.solve(max_iters=20_000)
    assert problem.status == "optimal" and np.sin(x.value) == pytest.approx(0.5, abs=1e-4)


def test_a_cones_multipliers_are_negligible_only_together():
    """Minimise -x with |1e9 x| <= t, and nothing holds t down. The head's multiplier of 1e-9 must vanish."""
    problem = problem_of([-1, 0], K=[[0, 1], [1e9, 0]], composed=[SecondOrderCones([2])])
    point = Candidate(np.array([1e-9, 1]), np.zeros(2), np.ones(2), np.array([-1e-9, 1e-9]))
    assert stopping_test(problem)(point).dual > 0.1
