"""`normal_cone(constraints, project=True)`, against the same constraints with multipliers and against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

pytest.importorskip("proxsuite")


def resolvents(problem):
    return [term.resolvent for term in fm.explain(problem).set_valued]


@pytest.mark.parametrize("algorithm", ["auto", "splitting", "fb"])
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_and_the_multipliers_are_clarabels(seed, algorithm):
    random = np.random.default_rng(seed)
    A, wish = random.normal(size=(5, 8)) * 10 ** random.uniform(-2, 2, (5, 1)), 3 * random.normal(size=8)
    x, level = cp.Variable(8, nonneg=True), cp.Parameter(5)
    constraints = [A[:3] @ x <= level[:3], A[3:] @ x == level[3:], x[:2] <= [np.inf, 2]]
    problem = fm.Inclusion(x - wish, x, fm.normal_cone(constraints, project=True))
    for level.value in (A @ random.random(8), A @ random.random(8)):
        cp.Problem(cp.Minimize(cp.sum_squares(x - wish) / 2), constraints).solve(solver="CLARABEL")
        expected = np.concatenate([x.value, *(c.dual_value for c in constraints)])
        problem.solve(algorithm=algorithm, warm_start=False)
        assert problem.status == "optimal" and x.value.min() >= 0
        found = np.concatenate([x.value, *(c.dual_value for c in constraints)])
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-4)
    assert resolvents(problem) == ["projection on a polyhedron"]


def test_statuses_are_those_of_multipliers():
    x, level = cp.Variable(2), cp.Parameter()
    problem = fm.Inclusion([1, -1], x, fm.normal_cone([cp.sum(x) <= 1, cp.sum(x) >= level], project=True))
    for level.value, status in ((2, "infeasible"), (0, "unbounded")):
        problem.solve()
        assert problem.status == status


def test_only_linear_constraints_are_taken():
    with pytest.raises(fm.ModelError, match="only linear constraints.*norm"):
        fm.normal_cone(cp.norm(cp.Variable(2)) <= 1, project=True)


@pytest.mark.parametrize("count, chosen", [(8, True), (60, False)])
def test_the_compiler_projects_on_a_few_rows_under_an_operator_with_no_jacobian(count, chosen):
    random = np.random.default_rng(0)
    A, planted, x = random.normal(size=(count, 400)), random.normal(size=400), cp.Variable(400)
    rows, prices = A @ x == A @ planted, random.normal(size=count)
    F = fm.operator(lambda v: v + np.tanh(v), x) - planted - np.tanh(planted) - A.T @ prices
    problem = fm.VariationalInequality(F, x, rows)
    problem.solve()
    assert (resolvents(problem) == ["projection on a polyhedron"]) == chosen
    assert x.value == pytest.approx(planted, abs=1e-4) and rows.dual_value == pytest.approx(prices, abs=1e-3)
