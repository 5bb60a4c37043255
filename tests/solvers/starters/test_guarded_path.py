"""The interior Newton starter, and the signs and roles that guard its steps."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from applied.driving import crossing
from applied.one_country import stdcge
from fbhf_solvers.driver import schedule, scheduler
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.systems import SaddleSystem, Weights
from fbhf_solvers.problem.multipliers import multiplier_entries


@pytest.fixture
def alone(monkeypatch):
    rows = schedule.Row(schedule.StartTest), schedule.Row(schedule.InteriorNewton, turns=np.inf)
    monkeypatch.setattr(scheduler, "rows_for", lambda attempt: rows)


@pytest.mark.parametrize(("size", "density"), [(7, 1.0), (140, 0.5), (600, 0.004)])
def test_turned_pivots_count_the_negative_eigenvalues_and_the_solve_is_exact(size, density):
    rng = np.random.default_rng(size)
    half = sp.random_array((size, size), density=density, random_state=rng, data_sampler=rng.standard_normal)
    J, b = sp.csr_array(half + half.T + sp.diags_array(rng.normal(size=size))), rng.normal(size=size)
    system = SaddleSystem(LinearMap((0, size)), np.ones(size), np.ones(0), indefinite=True)
    system.factor(LinearMap.of(J), True, Weights(np.zeros(size)), Weights(np.zeros(0)))
    assert system.turned.sum() == np.count_nonzero(np.linalg.eigvalsh(J.toarray()) < 0)
    assert J @ system.solve(b, np.zeros(0))[0] == pytest.approx(b, abs=1e-7)


def test_a_variable_with_no_curvature_is_not_taken_for_a_multiplier():
    """The unknowns are a position, a speed that two equations hold, and their two multipliers."""
    A = np.array([[1.0, -1], [0, 1]])
    jacobian = sp.csr_array(np.block([[np.diag([1.0, 0]), -A.T], [A, np.zeros((2, 2))]]))
    assert multiplier_entries(jacobian, np.zeros(4, bool)).tolist() == [False, False, True, True]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_written_out_conditions_lead_to_an_extreme_and_not_to_a_saddle(seed, sign, alone):
    """On a sphere every eigenvector is stationary, but only two are no saddle. The signs choose between those."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    x, price = cp.Variable(6, value=rng.normal(size=6)), cp.Variable()
    slope = (Q * np.arange(-3.0, 3)) @ Q.T @ x + price * x
    problem = fm.ComplementarityProblem(
        [fm.perp(slope == 0, x), fm.perp(sign * (cp.sum_squares(x) - 1) == 0, price)]
    )
    problem.solve()
    assert problem.status == "optimal" and np.abs(x.value @ Q[:, [0, -1]]).max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_cars_cross(seed, alone):
    problem, check = crossing((3, 15), seed)
    problem.solve()
    assert problem.solver_stats.extra_stats["methods"][0]["method"] == "interior newton" and check() < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_an_economy_with_a_numeraire_is_not_taken_to_have_a_free_price_level(seed):
    problem, check = stdcge(10, seed)
    problem.solve()
    assert problem.solver_stats.extra_stats["factorisations"] <= 10 and check() < 1e-6


def test_equations_that_are_no_optimality_conditions_keep_their_own_entries():
    """Each row holds every unknown but its own, so the pattern is symmetric, but no equation has a multiplier."""
    x = cp.Variable(3)
    rows = [x[1] * x[2] == 2, cp.exp(x[2]) + 3 * x[0] == 9, x[0] ** 3 + 5 * x[1] == 7]
    problem = fm.ComplementarityProblem([fm.perp(row, x[k]) for k, row in enumerate(rows)])
    assert "matched 3 equations" in fm.explain(problem).rewriting
