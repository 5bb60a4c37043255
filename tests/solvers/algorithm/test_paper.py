"""What the theory claims of the conceptual algorithm."""

import numpy as np
import pytest

import fbhf_solvers
from backend_problems import attempt_at, planted
from fbhf_solvers.algorithm.forward import project_on_two_halfspaces
from fbhf_solvers.driver.methods.cheap_steps import CheapSteps
from fbhf_solvers.driver.methods.named import Named
from fbhf_solvers.driver.methods.newton import ColdNewton

ROTATION = np.array([[0.0, -1.0], [1.0, 0.0]])


def nonnegative(v, step):
    return np.maximum(v, 0)


def iterates(x0, count, **arguments):
    seen = []

    def keep(info):
        seen.append(info.iterate)
        return len(seen) == count

    with pytest.warns(UserWarning, match="callback"):
        fbhf_solvers.solve(x0, callback=keep, tol=1e-15, **arguments)
    return np.array(seen)


def three_operators(seed, n=8):
    rng = np.random.default_rng(seed)
    A, S = rng.normal(size=(n, n)), rng.normal(size=(n, n))
    Q, S = A @ A.T / n + 0.1 * np.eye(n), S - S.T
    x = rng.uniform(0.5, 2, n) * (np.arange(n) % 2)
    q = (x == 0) - Q @ x - S @ x - x**3
    parts = {"cocoercive": lambda v: Q @ v + q, "monotone": lambda v: S @ v + v**3, "resolvent": nonnegative}
    return parts, 1 / np.linalg.eigvalsh(Q)[-1], x, rng.normal(size=n)


def named_stage(problem, algorithm):
    start = np.random.default_rng(0).normal(size=problem.size + problem.rows)
    return Named(attempt_at(problem, *np.split(start, [problem.size]), algorithm=algorithm)).set_up()


STAGES = {
    "method1": lambda problem: named_stage(problem, "method1"),
    "method2": lambda problem: named_stage(problem, "method2"),
    "scaled": lambda problem: CheapSteps(attempt_at(problem)).set_up(),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", STAGES)
def test_each_cut_holds_the_solution_and_cuts_off_the_iterate(name, seed):
    problem, x, y = planted(seed)
    iteration = STAGES[name](problem).iteration
    for _ in range(60):
        trial, split = iteration.step(), iteration.split
        w = split.direction / split.steps
        level = iteration.constants.delta_bar / iteration.alpha * trial.distance
        assert w @ (np.concatenate([x, y]) - split.z_bar) <= level + 1e-10
        assert w @ (iteration.previous - split.z_bar) > level


@pytest.mark.parametrize("alpha", [1.0, 1e3])
def test_the_cut_of_an_inexact_newton_resolvent_holds_the_solution(alpha):
    problem, x, y = planted(1)
    iteration = ColdNewton(attempt_at(problem)).iteration
    iteration.alpha = alpha
    for _ in range(3):
        iteration.step()
        w = iteration.split.direction / iteration.split.steps
        assert w @ (np.concatenate([x, y]) - iteration.split.z_bar) <= 1e-10


@pytest.mark.parametrize("relaxation", [0.5, 1.0, 1.9])
@pytest.mark.parametrize("seed", range(3))
def test_method1_is_fejer_monotone(seed, relaxation):
    parts, beta, solution, x0 = three_operators(seed)
    path = iterates(x0, 150, beta=beta, algorithm="method1", relaxation=relaxation, **parts)
    distances = np.linalg.norm(np.vstack([x0, path]) - solution, axis=1)
    assert (np.diff(distances) <= 1e-12).all()
    assert distances[-1] < 0.2 * distances[0]


def test_method2_stays_in_its_ball_and_tends_to_the_nearest_solution():
    rng = np.random.default_rng(3)
    A, x0 = rng.normal(size=(5, 12)), rng.normal(size=12)
    b = A @ rng.uniform(size=12)
    nearest = proxqp_projection(x0, np.vstack([A, -A, -np.eye(12)]), np.concatenate([b, -b, np.zeros(12)]))
    beta = 1 / np.linalg.norm(A, 2) ** 2
    path = iterates(
        x0,
        5000,
        cocoercive=lambda x: A.T @ (A @ x - b),
        beta=beta,
        resolvent=nonnegative,
        algorithm="method2",
    )
    radius = np.linalg.norm(x0 - nearest) / 2
    assert np.linalg.norm(path - (x0 + nearest) / 2, axis=1).max() <= radius * (1 + 1e-7)
    early, late = np.linalg.norm(path[[500, -1]] - nearest, axis=1)
    assert late < min(early / 3, 0.03 * radius)


def classical(x, forward, half, alpha, delta, theta, count):
    path = []
    for _ in range(count):
        while True:
            x_bar = np.maximum(x - alpha * forward(x), 0)
            if alpha * np.linalg.norm(half(x) - half(x_bar)) <= delta * np.linalg.norm(x - x_bar):
                break
            alpha *= theta
        x = x_bar + alpha * (half(x) - half(x_bar))
        path.append(x)
    return np.array(path)


@pytest.mark.parametrize("algorithm", ["fbhf", "fbf", "fb"])
def test_the_special_cases_are_the_classical_methods(algorithm):
    parts, beta, _, x0 = three_operators(5)
    if algorithm == "fb":
        del parts["monotone"]
    a2 = parts.get("monotone", np.zeros_like)

    def whole(x):
        return parts["cocoercive"](x) + a2(x)

    constants = {"alpha": beta, "delta": 0.6, "theta": 0.5}
    expected = classical(x0, whole, whole if algorithm == "fbf" else a2, count=25, **constants)
    assert iterates(x0, 25, beta=beta, algorithm=algorithm, **parts, **constants) == pytest.approx(expected)


def test_method1_is_the_relaxed_projection_on_the_cut():
    parts, beta, _, x = three_operators(6)
    alpha, delta, delta_bar, gamma = beta, 0.4, 0.3, 1.5
    constants = {"alpha": alpha, "theta": 0.5, "delta": delta, "delta_bar": delta_bar, "relaxation": gamma}
    a1, a2 = parts["cocoercive"], parts["monotone"]
    for found in iterates(x, 20, beta=beta, algorithm="method1", **parts, **constants):
        while True:
            x_bar = np.maximum(x - alpha * (a1(x) + a2(x)), 0)
            d = x - x_bar
            if alpha * (a2(x) - a2(x_bar)) @ d <= delta * d @ d:
                break
            alpha *= 0.5
        w = d / alpha - (a2(x) - a2(x_bar))
        x = x - gamma * (w @ d - delta_bar / alpha * d @ d) / (w @ w) * w
        assert found == pytest.approx(x)


@pytest.mark.parametrize("algorithm", ["auto", "method1", "method2", "fbhf", "fbf"])
def test_the_quarter_turn_converges(algorithm):
    tol = 1e-3 if algorithm == "method2" else 1e-6
    result = fbhf_solvers.solve([1.0, 2.0], monotone=ROTATION.dot, algorithm=algorithm, tol=tol)
    assert result.status == "optimal"
    assert np.abs(result.x).max() < 10 * tol


@pytest.mark.parametrize("algorithm", ["auto", "method1", "fbhf", "fbf"])
@pytest.mark.parametrize("root", [0.0, 2.0])
def test_the_cube_root_converges_without_a_lipschitz_constant(algorithm, root):
    result = fbhf_solvers.solve([5.0, -3.0], monotone=lambda x: np.cbrt(x - root), algorithm=algorithm)
    assert result.status == "optimal"
    assert result.x == pytest.approx([root, root], abs=1e-5)


def proxqp_projection(point, normals, levels):
    qp = pytest.importorskip("proxsuite").proxqp.dense.QP(point.size, 0, len(levels))
    qp.settings.eps_abs = qp.settings.eps_duality_gap_abs = 1e-11
    qp.settings.check_duality_gap, qp.settings.eps_primal_inf = True, 1e-14
    qp.init(np.eye(point.size), -point, None, None, normals, np.full(len(levels), -np.inf), levels)
    qp.solve()
    return qp.results.x.copy()


@pytest.mark.parametrize("seed", range(60))
def test_the_two_halfspace_projection_agrees_with_proxsuite(seed):
    rng = np.random.default_rng(seed)
    anchor, z, w = rng.normal(size=(3, 4))
    if seed % 6 == 0:
        w = 2.5 * (anchor - z)
    if seed % 6 == 1:
        z = anchor.copy()
    depth = rng.normal() + 1
    expected = proxqp_projection(
        anchor, np.array([w, anchor - z]), np.array([w @ z - depth, (anchor - z) @ z])
    )
    assert project_on_two_halfspaces(anchor, z, w, depth) == pytest.approx(expected, abs=1e-7)


def test_the_two_halfspace_projection_when_one_is_inactive_or_they_are_disjoint():
    anchor, z = np.zeros(2), np.array([1.0, 0.0])
    assert project_on_two_halfspaces(anchor, z, np.array([-1.0, -1.0]), 3.0) == pytest.approx([2, 2])
    assert project_on_two_halfspaces(anchor, z, np.array([1.0, 0.0]), 0.5) is None
