"""Routes follow forecast costs, and planning a factorisation is one of them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import convolution_matrix

import matrix_free
from backend_problems import attempt_at, box, problem_of
from fbhf_solvers.algorithm.accelerators import face_descent
from fbhf_solvers.algorithm.accelerators.support_newton import SupportNewton
from fbhf_solvers.linear import Convolution, LinearMap, Opaque
from fbhf_solvers.linear.systems import (
    NewtonSystem,
    SaddleSystem,
    Weights,
    elimination,
    planning_seconds,
    saddle,
)

KERNELS = {
    "bell": lambda width: np.exp(-(np.linspace(-3, 3, width) ** 2)),
    "flat": np.ones,
    "fading": lambda width: np.exp(-np.linspace(0, 5, width)),
}


def blur(n, width):
    """Cᵀ C for a convolution C"""
    C = LinearMap.of(Convolution(KERNELS["bell"](width), n))
    return C.T @ C


def system_for(J, kind=SaddleSystem):
    n = J.shape[0]
    return kind(LinearMap((0, n)), np.ones(n), np.ones(0)), (
        J,
        True,
        Weights(np.ones(n)),
        Weights(np.ones(0)),
    )


@pytest.mark.parametrize("n", [1000, 1700, 2500, 3000, 4000])
@pytest.mark.parametrize("shape", KERNELS)
def test_spikes_under_a_wide_blur_are_found_with_no_matrix_at_any_size(shape, n, monkeypatch):
    monkeypatch.setattr(Convolution, "tosparse", None)
    rng, kernel = np.random.default_rng(n), KERNELS[shape](n // 10 + 1)
    seen = np.convolve(kernel, rng.random(n) < 0.003) + 0.1 * rng.normal(size=n + kernel.size - 1)
    problem, _ = matrix_free.nonnegative_fit(kernel, seen)
    problem.solve(method="fbhf", max_iters=1500)
    assert problem.status == "optimal" and not problem.solver_stats.extra_stats["factorisations"]
    assert problem.value == pytest.approx(matrix_free.least_misfit(kernel, seen), rel=1e-6)


@pytest.mark.parametrize("n, width", [(60, 40), (20_000, 5)])
def test_a_convolution_is_a_matrix_where_that_is_the_quicker_product(n, width, monkeypatch):
    monkeypatch.setattr(Convolution, "add_to", None)
    kernel, x = 0.5 ** np.arange(width), cp.Variable(n)
    misfit = cp.convolve(kernel, x) - np.convolve(kernel, np.ones(n))
    cp.Problem(cp.Minimize(cp.sum_squares(misfit))).solve(method="fbhf")
    assert x.value == pytest.approx(1.0, abs=1e-4)


def test_the_forecast_writes_nothing_out_and_follows_the_entries(monkeypatch):
    monkeypatch.setattr(Convolution, "tosparse", None)
    assert planning_seconds(blur(4000, 401)) == pytest.approx(16 * planning_seconds(blur(1000, 101)), rel=0.1)
    data = np.random.default_rng(0).normal(size=(400, 400))
    tall, square, listed = (LinearMap.of(m) for m in (data.reshape(-1, 8), data, sp.csr_array(data)))
    assert planning_seconds(tall) < planning_seconds(square) < planning_seconds(listed)


def test_what_is_never_written_out_takes_no_planning():
    for J in blur(50_000, 2001), LinearMap.of(Opaque((50_000, 50_000), np.cumsum, None)):
        system, arguments = system_for(J)
        assert planning_seconds(J) < 1e-3 and system.estimate(*arguments).factor_seconds == np.inf


def test_an_estimate_that_would_take_much_of_its_budget_never_starts(monkeypatch):
    system, arguments = system_for(J := blur(2000, 201))
    with monkeypatch.context() as patch:
        patch.setattr(saddle, "Assembler", None)
        assert system.estimate(*arguments, 2 * planning_seconds(J)).factor_seconds == np.inf
    cost = system.estimate(*arguments, 10 * planning_seconds(J))
    assert cost.factor_seconds < np.inf and system.estimate(*arguments, 2 * planning_seconds(J)) == cost


def test_a_wide_band_is_factorised_as_a_band():
    n, width = 2600, 261
    system, arguments = system_for(blur(n, width))
    system.factor(*arguments)
    assert system._factors._fill + system._factors.tail**2 / 2 < 2.5 * n * width
    C, right = convolution_matrix(KERNELS["bell"](width), n), np.random.default_rng(0).normal(size=n)
    found = system.solve(right, np.zeros(0))[0]
    assert (C @ found) @ C + found == pytest.approx(right, abs=1e-7)


def test_a_band_gives_another_order_little_time_and_takes_it_only_if_better(monkeypatch):
    allowed = []

    def poor_order(starts, neighbours, work, widest, border):
        allowed.append(work)
        return np.random.default_rng(0).permutation(starts.size - 1)

    monkeypatch.setattr(elimination, "minimum_degree", poor_order)
    system, arguments = system_for(blur(2000, 101))
    assert system.estimate(*arguments).factor_seconds < 0.05 and allowed[0] < 1e7


def test_krylov_steps_are_left_out_where_first_order_ones_do_better():
    """That is, under many rows, and on a plain sparse matrix whose factors would be full."""
    n, rng = 30_000, np.random.default_rng(0)
    system = NewtonSystem(LinearMap.selection(np.arange(500), n), np.ones(n), np.ones(500))
    weights = Weights(np.ones(n)), Weights(np.ones(500))
    assert system.estimate(blur(n, 1001), True, *weights).factor_seconds == np.inf
    links = sp.csr_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), (n, n))
    system, arguments = system_for(LinearMap.of(links + links.T), NewtonSystem)
    assert system.estimate(*arguments, 1.0).factor_seconds == np.inf


@pytest.mark.parametrize("size, iterates", [(100, False), (2000, True)])
def test_a_newton_step_on_a_sparse_support_iterates_where_that_is_quicker(size, iterates, monkeypatch):
    monkeypatch.setattr(face_descent, "by_factorising" if iterates else "by_conjugate_gradients", None)
    M = sp.diags_array([-1.0, 4, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    work = attempt_at(problem_of(-M @ np.ones(size), psd=M, direct=box(size, 0.0))).work
    assert SupportNewton(work).step(np.full(size, 2.0)) == pytest.approx(1.0, abs=0.2)


@pytest.mark.parametrize("n, width, factorised", [(600, 61, True), (1600, 161, True), (3000, 301, False)])
def test_newton_steps_are_factorised_only_where_that_can_compete(n, width, factorised):
    system, arguments = system_for(blur(n, width), NewtonSystem)
    assert (system.estimate(*arguments).solve_seconds > 0) == factorised
    assert system_for(blur(n, width))[0].estimate(*arguments).factor_seconds < np.inf


def test_a_later_estimate_does_not_disturb_a_matrix_in_use():
    system, arguments = system_for(J := blur(1600, 161), NewtonSystem)
    assert system.estimate(*arguments, 0.1).solve_seconds == 0
    system.factor(*arguments)
    assert system.estimate(*arguments).solve_seconds > 0
    assert system.solve(J @ np.ones(1600) + 1, np.zeros(0))[0] == pytest.approx(1.0, abs=0.3)
