"""Problems that are not known to be monotone: published answers, planted solutions, and honest failures."""

from dataclasses import replace

import numpy as np
import pytest

from backend_problems import box, problem_of, solve
from fbhf_solvers.driver import scheduler
from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.callable_field import CallableField
from fbhf_solvers.problem.form import Term
from fbhf_solvers.problem.options import parse_options
from fbhf_solvers.problem.result import Nearest, Start
from fbhf_solvers.resolvents import Box

either = pytest.mark.parametrize("monotone", [False, None])


def nonlinear(function, n, lower=0.0, upper=np.inf, monotone=False, **flags):
    term = Term("F", CallableField(function, (n,), "F"), LinearMap.identity(n), np.zeros(n))
    bounds = Box(np.full(n, lower), np.full(n, upper))
    return problem_of(np.zeros(n), direct=bounds, terms=[term], monotone=monotone, **flags)


def billups(x):
    return (x - 1) ** 2 - 1.01


def kojima_shindo(x):
    a, b, c, d = x
    return [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]


def mathiesen(x):
    y, p1, p2, p3 = x
    income = 5 * p2 + 3 * p3
    return [p2 + p3 - p1, y - 0.9 * income / p1, 5 - y - 0.1 * income / p2, 3 - y]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(scheduler, "_UNSURE", scheduler._UNSURE._replace(least_turn=0.02))
    monkeypatch.setattr(scheduler, "_TURN", 0.01)


@either
@pytest.mark.parametrize("algorithm", ["auto", "splitting"])
def test_a_false_minimum_of_the_residual_is_left(monotone, algorithm):
    outcome = solve(nonlinear(billups, 1, monotone=monotone), algorithm=algorithm)
    assert outcome.status == "optimal" and outcome.x == pytest.approx(1 + np.sqrt(1.01), rel=1e-5)
    assert algorithm == "auto" or outcome.stats["finished_by"] == "method1"


@either
@pytest.mark.parametrize("start", [0, 1, 100])
def test_kojima_shindo(start, monotone):
    outcome = solve(nonlinear(kojima_shindo, 4, monotone=monotone), np.full(4, start))
    distances = np.abs(outcome.x - [[np.sqrt(6) / 2, 0, 0, 0.5], [1, 0, 3, 0]]).max(axis=1)
    assert outcome.status == "optimal" and distances.min() < 1e-5


@pytest.mark.parametrize("start", [(0, 0, 0, 0), (1, 1, 1, 1), (1, 2, 3, 4), (5, 0.1, 9, 1)])
def test_prices_with_no_numeraire_do_not_collapse(start):
    outcome = solve(nonlinear(mathiesen, 4), start)
    assert outcome.status == "optimal" and outcome.start_repaired == (not any(start))
    assert outcome.x / [1, *[outcome.x[2]] * 3] == pytest.approx([3, 6, 1, 5])
    assert outcome.x[1] > 0.1


def test_the_row_of_a_fixed_entry_is_ignored():
    problem = nonlinear(lambda x: [x[0] * x[1] - 6, 7.0], 2, [0, 2], [9, 2], equations=np.arange(2))
    outcome = solve(problem)
    assert outcome.status == "optimal" and outcome.x == pytest.approx([3, 2])


def test_multipliers_that_are_not_unique():
    def harker(z):
        slack = 15 - z[0] - z[1]
        return [2 * z[0] + 8 / 3 * z[1] - 34 + z[2], 2 * z[1] + 1.25 * z[0] - 24.25 + z[3], slack, slack]

    outcome = solve(nonlinear(harker, 4, upper=[10, 10, np.inf, np.inf]), [10, 6, 1, 1])
    a, b = outcome.x[:2]
    assert outcome.status == "optimal"
    assert (a, b) == pytest.approx((5, 9)) or (a + b == pytest.approx(15) and 9 - 1e-6 <= a <= 10)


@pytest.mark.parametrize("seed", range(5))
def test_equations_in_any_order_sign_and_units(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(8, 8)) + 5 * np.eye(8), rng.uniform(1, 3, 8)
    order, factors = rng.permutation(8), rng.choice([-1, 1], 8) * 1e6 ** rng.uniform(-1, 1, 8)
    problem = nonlinear(lambda u: factors * (A @ np.log(u / x))[order], 8, equations=np.arange(8))
    outcome = solve(problem)
    assert outcome.status == "optimal" and outcome.x == pytest.approx(x, rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_planted_indefinite_lcps(seed):
    rng = np.random.default_rng(seed)
    M, x = rng.normal(size=(8, 8)), rng.random(8) * (rng.random(8) < 0.5)
    q = rng.random(8) * (x == 0) - M @ x
    outcome = solve(problem_of(q, linear=M, direct=box(8), monotone=False))
    assert outcome.status == "optimal"
    assert np.minimum(outcome.x, M @ outcome.x + q) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("monotone", [True, None, False])
@pytest.mark.parametrize("algorithm", ["auto", "method1"])
def test_a_bound_does_not_excuse_an_equation(monotone, algorithm):
    problem = problem_of([1.0], psd=np.eye(1), direct=box(1), monotone=monotone, equations=np.arange(1))
    outcome = solve(problem, algorithm=algorithm, max_iters=200)
    assert outcome.status == "user_limit" and outcome.x[0] >= 0


def test_an_equation_in_tiny_units_still_counts():
    M, q = np.array([[1.0, 1.0], [1e-12, 1e-12]]), [-1.0, -2e-12]
    outcome = solve(problem_of(q, linear=M, monotone=False, equations=np.arange(2)), max_iters=200)
    assert outcome.status != "optimal"


def test_signs_that_cannot_hold_are_proved_so():
    M, q = np.array([[0.0, -1, -1], [1, 0, 0], [-1, 0, 0]]), np.array([1e-4, -1, 0.9999])
    outcome = solve(problem_of(q, linear=M, direct=box(3), monotone=False))
    ray = outcome.stats["ray"]
    assert outcome.status == "unbounded" and ray.min() >= 0 and (ray @ M).max() <= 1e-12 and q @ ray < 0


@either
@pytest.mark.parametrize("algorithm", ["auto", "splitting"])
def test_divergence_ends_in_giving_up_at_the_best_point(monotone, algorithm, impatient):
    outcome = solve(nonlinear(lambda x: -1 - x**2, 1, -np.inf, monotone=monotone), [2], algorithm=algorithm)
    assert outcome.status == "user_limit" and outcome.gave_up and abs(outcome.x[0]) <= 2


@either
def test_limits_and_callbacks(monotone):
    problem, seen = nonlinear(lambda x: 1 + x**2, 1, -np.inf, monotone=monotone), []
    outcome = solve(problem, [2], max_iters=300)
    assert (outcome.status, outcome.iterations, outcome.gave_up) == ("user_limit", 300, False)
    outcome = solve(problem, [2], callback=lambda info: seen.append(info) or len(seen) == 30)
    assert (outcome.status, len(seen), outcome.gave_up) == ("user_limit", 30, False)


@either
def test_a_warm_solve_takes_a_few_newton_steps(monotone):
    problem, solver = nonlinear(kojima_shindo, 4, monotone=monotone), Solver()
    first = solver.solve(problem, parse_options({}), Start(np.array([1.0, 0, 2.9, 0])))
    moved = replace(problem, offset=np.full(4, 0.05))
    second = solver.solve(moved, parse_options({}), Start(first.x, first.y))
    assert second.status == "optimal" and set(second.stats["steps"]) == {"semismooth newton"}
    assert second.iterations <= 6


@pytest.mark.parametrize(("point", "nearest"), [(0.2, 1), (2.2, 2), (9, 3)])
def test_the_nearest_of_isolated_solutions(point, nearest):
    problem = nonlinear(lambda x: (x - 1) * (x - 2) * (x - 3), 1, -np.inf)
    outcome = solve(problem, [5], nearest=Nearest(np.arange(1), np.array([point], float), np.ones(1)))
    assert outcome.status == "optimal" and outcome.x == pytest.approx(nearest)
    assert "nearest solution found" in outcome.warning
