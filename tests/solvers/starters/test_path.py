"""The interior path on operators that are not gradients, and on constraints that cannot be met."""

import numpy as np
import pytest

from backend_problems import box, problem_of, solve
from fbhf_solvers.resolvents import ExponentialCones, PowerCones, PsdCone, SecondOrderCones

CONES = {
    "exponential": ExponentialCones(7),
    "power": PowerCones(np.linspace(0.2, 0.8, 7)),
    "second order": SecondOrderCones(np.full(7, 3)),
    "semidefinite": PsdCone(6),
}


@pytest.mark.parametrize("size", [1.0, 1e3])
@pytest.mark.parametrize("name", CONES)
def test_a_rotation_over_cones_reaches_its_planted_solution(name, size):
    rng, cone, n = np.random.default_rng(0), CONES[name], 12
    S, K = rng.normal(size=(n, n)), rng.normal(size=(cone.size, n))
    x, v = size * rng.normal(size=n), rng.normal(size=cone.size)
    linear, u, y = S - S.T + 0.01 * np.eye(n), cone(v), v - cone(v)
    outcome = solve(
        problem_of(-linear @ x - K.T @ y, linear=linear, K=K, b=size * u - K @ x, composed=(cone,))
    )
    assert outcome.status == "optimal" and outcome.x == pytest.approx(x, abs=1e-4 * size)
    assert 0 < outcome.stats["steps"]["smoothed newton"] <= 25


@pytest.mark.parametrize("seed", range(3))
def test_a_network_that_cannot_carry_its_demand_is_refuted_on_the_path(seed):
    """Flow can circle for ever, so the certificate has many entries that must vanish together."""
    rng, nodes = np.random.default_rng(seed), 30
    ring = np.arange(nodes)
    tails, heads = (np.append(ends, rng.integers(nodes, size=20)) for ends in (ring, np.roll(ring, 1)))
    K = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    supply = rng.normal(size=nodes)
    problem = problem_of(
        rng.random(tails.size),
        direct=box(tails.size),
        K=K,
        b=supply - supply.mean() + 0.1,
        composed=(box(nodes, 0.0, 0.0),),
        optimisation=True,
    )
    outcome = solve(problem)
    assert outcome.status == "infeasible" and outcome.iterations <= 10
