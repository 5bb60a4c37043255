"""Every split and accelerator reaches a planted solution alone, and `auto` chooses sensibly."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from backend_problems import attempt_at, box, planted, problem_of, solve
from fbhf_solvers.algorithm.accelerators.anderson import Anderson
from fbhf_solvers.algorithm.schemes.first_order import FirstOrder
from fbhf_solvers.driver import scheduler
from fbhf_solvers.driver.methods import factorised, interior_point, method
from fbhf_solvers.driver.methods.iterating import Iterating
from fbhf_solvers.driver.methods.multipliers import Multipliers
from fbhf_solvers.driver.methods.newton import ColdNewton
from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.problem.form import Block, Problem
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import Start
from fbhf_solvers.resolvents import GroupNorm, Simplex
from fbhf_solvers.runtime import cores
from fbhf_solvers.starters.interior.smoothing import smoothing


class Anchored(Iterating):
    extrapolate = False

    def set_up(self):
        return FirstOrder(self.work, self.log, self.attempt.first, self.monitor.sizes.weight, self.extrapolate)


class Extrapolated(Anchored):
    extrapolate = True


STAGES = {
    "halpern": Anchored,
    "anderson": Extrapolated,
    "factorised": factorised.FactorisedMetric,
    "newton": ColdNewton,
    "augmented": Multipliers,
    "smoothed": interior_point.InteriorPoint,
}


def run_alone(problem, name):
    attempt = attempt_at(problem)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorised, "_HEAVY", 0.0)
        patch.setattr(factorised, "_LEAST_SAVING", 0.0)
        for _ in islice(STAGES[name](attempt).steps(), 40_000):
            if attempt.monitor.sharp:
                break
    assert attempt.monitor.passed
    return attempt.monitor


@pytest.mark.parametrize("shape", [{}, {"m": 0}, {"skew": 0}, {"skew": 0, "m": 0}, {"skew": 8}])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STAGES)
def test_a_stage_alone_finds_the_planted_solution(name, seed, shape):
    problem, x, y = planted(seed, **shape)
    best = run_alone(problem, name).best
    assert best.x == pytest.approx(x, abs=1e-4)
    assert best.y == pytest.approx(y, abs=1e-4)


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_alone_solves_a_matrix_game(name):
    C = np.array([[1.0, 2.0], [3.0, 1.0]])
    base = problem_of(np.zeros(4), linear=np.block([[0 * C, C], [-C.T, 0 * C]]))
    sides = tuple(Block(Simplex([2], 1.0), np.arange(2) + shift) for shift in (0, 2))
    monitor = run_alone(Problem(**{**vars(base), "direct": sides, "maximised": np.array([2, 3])}), name)
    assert monitor.best.x == pytest.approx(np.array([2, 1, 1, 2]) / 3, abs=1e-5)
    assert name not in ("halpern", "anderson") or monitor.log.stages == ["triangular"]


def test_anderson_falls_back_on_the_plain_step_when_a_proposal_is_worse():
    anderson = Anderson(np.ones(1))
    anderson.propose(np.array([0.0]), np.array([1.0]))
    proposal = np.array([1.9])
    anderson.propose(np.array([1.0]), proposal)
    assert proposal == pytest.approx([10.0])
    image = np.array([-50.0])
    anderson.propose(proposal, image)
    assert (image[0], anderson.rejected) == (1.9, 1)


def tridiagonal(n, diagonal):
    return sp.diags_array([-1.3, diagonal, -0.7], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def test_an_easy_problem_needs_no_factorisation_and_a_hard_one_gets_it():
    q = np.sin(np.arange(3000) / 100)
    easy, hard = (solve(problem_of(q, linear=tridiagonal(3000, d), direct=box(3000))) for d in (8.0, 2.0))
    assert easy.status == hard.status == "optimal"
    assert easy.stats["factorisations"] == 0 < hard.stats["factorisations"]
    assert sum(hard.stats["steps"].values()) == hard.iterations < 2000


def test_a_matrix_free_operator_solves():
    M, x = tridiagonal(5000, 2.2), np.maximum(np.sin(np.arange(5000.0)), 0)
    found = solve(problem_of((x == 0) - M @ x, linear=aslinearoperator(M), direct=box(5000)))
    assert found.x == pytest.approx(x, abs=1e-5)


def test_solving_again_stops_at_the_first_check():
    problem, _, _ = planted(0, n=60, m=30, curved=0.001)
    solver = Solver()
    first = solver.solve(problem, Options(), Start(np.zeros(60)))
    again = solver.solve(problem, Options(), Start(first.x, first.y))
    assert (again.status, again.iterations, again.stats["factorisations"]) == ("optimal", 0, 0)
    assert (again.x == first.x).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_solution_without_multipliers_is_recognised(seed):
    problem, x, y = planted(seed)
    found = solve(problem, x)
    assert (found.status, found.iterations) == ("optimal", 0)
    assert (found.x == x).all()
    assert found.y == pytest.approx(y, abs=1e-5)


def test_slow_progress_is_not_taken_for_a_stall(monkeypatch):
    monkeypatch.setattr(method, "available_memory", lambda: 0.0)
    monkeypatch.setattr(scheduler, "_SURE", scheduler._SURE._replace(least_turn=0.0))
    rng, n = np.random.default_rng(0), 2000
    S = sp.random_array((n, n), density=10 / n, random_state=rng, data_sampler=rng.standard_normal)
    M, q = sp.csr_array(S - S.T + 0.01 * sp.eye_array(n)), rng.normal(size=n)
    found = solve(problem_of(q, linear=M, direct=box(n)), tol=1e-3)
    assert (found.status, found.stats["factorisations"]) == ("optimal", 0)
    assert np.abs(np.minimum(found.x, M @ found.x + q)).max() < 1e-2


def test_kernels_split_between_cores_give_the_same_iterates(monkeypatch):
    n = 2503
    K = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    rows = {"K": K, "composed": (GroupNorm([2] * (n // 2), 0.3),)}
    problem = problem_of(np.sin(np.arange(n)), psd=sp.eye_array(n, format="csr"), direct=box(n), **rows)
    whole = solve(problem, max_iters=30)
    monkeypatch.setattr(cores, "LONG_VECTOR", 100)
    monkeypatch.setattr("fbhf_solvers.resolvents.box.LONG_VECTOR", 100)
    monkeypatch.setattr("fbhf_solvers.linear.sparse._TWO_CORE_SIZE", 100)
    np.testing.assert_allclose(solve(problem, max_iters=30).x, whole.x, atol=1e-12)


def test_nothing_is_planned_for_a_solve_that_max_iters_will_end_first(monkeypatch):
    plans = []
    monkeypatch.setattr(interior_point, "smoothing", lambda *given: plans.append(1) or smoothing(*given))
    n = 30_000
    problem = problem_of(np.sin(np.arange(n) / 1000), linear=tridiagonal(n, 2.0), direct=box(n))
    assert (solve(problem, max_iters=50).iterations, plans) == (50, [])
    assert (solve(problem, max_iters=1000).status, plans) == ("optimal", [1])


def test_watching_the_interior_point_method_tests_more_of_its_points_and_changes_none():
    problem, x, _ = planted(0, n=60, m=32, skew=0.1, curved=0)
    quiet, watched = solve(problem), solve(problem, callback=lambda info: None)
    assert quiet.stats["stages"][0] == "smoothed newton"
    assert quiet.stats["checks"] < watched.stats["checks"]
    assert quiet.x == pytest.approx(x, abs=1e-5) and quiet.x == pytest.approx(watched.x, abs=1e-9)
