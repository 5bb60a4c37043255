"""Least squares under a transform: inertia, sliding on a penalty's rows, and pursuit."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import fft
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import fbhf_model as fm

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def spikes(seed, n=6000, width=401):
    rng, kernel = np.random.default_rng(seed), np.exp(-(np.linspace(-3, 3, width) ** 2))
    return kernel, np.convolve(kernel, rng.random(n) < 0.003) + 0.1 * rng.normal(size=n + width - 1)


@pytest.mark.parametrize("seed", range(2))
def test_a_wide_blur_of_spikes_is_inverted_in_few_products(seed):
    (kernel, seen), x = spikes(seed), cp.Variable(6000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.convolve(kernel, x) - seen)), [x >= 0])
    problem.solve(method="fbhf", max_iters=2000)
    assert problem.status == "optimal" and "pursuit" in problem.solver_stats.extra_stats["steps"]
    slope = np.correlate(np.convolve(kernel, x.value) - seen, kernel)
    assert fm.verify(problem) and slope.min() > -1e-4 and x.value.min() >= 0
    used = np.flatnonzero(slope < 1e-2)
    columns = np.array([np.convolve(kernel, np.eye(1, 6000, j)[0]) for j in used]).T
    assert problem.value == pytest.approx(nnls(columns, seen, maxiter=10_000)[1] ** 2, rel=1e-6)


def test_pursuit_handles_both_signs_and_keeps_to_the_iteration_limit():
    (kernel, seen), x = spikes(0), cp.Variable(6000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.convolve(kernel, x) - seen + 0.3) + cp.norm1(x)))
    problem.solve(method="fbhf", max_iters=170)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 170)
    problem.solve(method="fbhf", max_iters=4000)
    slope = 2 * np.correlate(np.convolve(kernel, x.value) - seen + 0.3, kernel)
    assert problem.status == "optimal" and x.value.min() < 0 < x.value.max()
    assert np.abs(slope).max() < 1 + 1e-3 and np.abs((slope + np.sign(x.value))[x.value != 0]).max() < 1e-3


@pytest.mark.parametrize("weight", [0.01, 0.3])
def test_sliding_on_total_variation_matches_clarabel(weight):
    rng, n, kernel = np.random.default_rng(0), 2100, np.hanning(11) / 5
    blur = LinearOperator((n + 10, n), lambda v: np.convolve(v, kernel), lambda v: np.correlate(v, kernel))
    seen, x = (
        blur @ np.repeat(rng.random(n // 30), 30) + 0.05 * rng.normal(size=n + 10),
        cp.Variable(n, nonneg=True),
    )
    ours, theirs = (
        cp.Problem(cp.Minimize(cp.sum_squares(image - seen) + weight * cp.tv(x)))
        for image in (fm.linear(blur, x), cp.convolve(kernel, x))
    )
    ours.solve(method="fbhf", max_iters=5000)
    assert ours.status == "optimal" and ours.solver_stats.extra_stats["stages"][0] == "sliding"
    assert ours.value == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)


def test_a_few_constraints_are_met_by_the_inner_steps():
    (kernel, seen), x = spikes(0), cp.Variable(6000)
    cost = cp.sum_squares(cp.convolve(kernel, x) - seen) + 100 * cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(cost), [budget := cp.sum(x) == 5])
    problem.solve(method="fbhf", max_iters=3000)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["stages"][0] == "sliding"
    slope = 2 * np.correlate(np.convolve(kernel, x.value) - seen, kernel) + 200 * x.value
    np.testing.assert_allclose(slope, -budget.dual_value, rtol=1e-4)
    assert x.value.sum() == pytest.approx(5)


def test_newton_steps_by_conjugate_gradients_finish_an_ill_conditioned_fit():
    rng, gains = np.random.default_rng(1), np.geomspace(1, 3e-3, 3200)

    def smoothed(v):
        return fft.idct(gains * fft.dct(v, norm="ortho"), norm="ortho")

    labels, x = np.sign(smoothed(rng.normal(size=3200)) + 0.3 * rng.normal(size=3200)), cp.Variable(3200)
    margins = cp.multiply(labels, fm.linear(LinearOperator((3200, 3200), smoothed, smoothed), x))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) + 1e-6 * cp.sum_squares(x)))
    problem.solve(method="fbhf", max_iters=1500)
    assert problem.status == "optimal"
    pull = smoothed(labels * expit(-labels * smoothed(x.value)))
    np.testing.assert_allclose(2e-6 * x.value, pull, atol=1e-5 * np.abs(pull).max())


@pytest.mark.parametrize("norm", [1, 2])
def test_differences_in_c_order_keep_their_weights_when_reordered(norm, monkeypatch):
    monkeypatch.setattr("fbhf_model.compiler.convex.arrangement._BEYOND_CACHE", 0)
    rng, X = np.random.default_rng(0), cp.Variable((14, 11))
    slopes = cp.vstack([cp.vec(cp.diff(X[:, 1:]), order="C"), cp.vec(cp.diff(X[1:], axis=1), order="C")])
    penalty = rng.random(130) @ (cp.norm(slopes, axis=0) if norm == 2 else cp.sum(cp.abs(slopes), axis=0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - rng.random(X.shape)) + 0.2 * penalty))
    assert problem.solve(method="fbhf") == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
