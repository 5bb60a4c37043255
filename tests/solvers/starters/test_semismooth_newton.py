"""The equations and linear systems of the semismooth Newton starter, against differences and dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from backend_problems import attempt_at, box, problem_of, solve
from fbhf_solvers.linear import LinearMap, Opaque
from fbhf_solvers.resolvents import Box, NegLog, SecondOrderCones, Simplex
from fbhf_solvers.starters.semismooth import residual_map
from fbhf_solvers.starters.semismooth.descent import Descent
from fbhf_solvers.starters.semismooth.fischer_burmeister import fischer_burmeister
from fbhf_solvers.starters.semismooth.residual_map import Pull, ResidualMap

SETS = {
    "box": Box([0, -np.inf, -1, -np.inf, 0, -2], [np.inf, 1, 1, np.inf, 3, 2]),
    "simplex": Simplex([4, 2], 1.0),
    "cones": SecondOrderCones([3, 3]),
    "logarithm": NegLog(np.ones(6)),
}


def test_the_function_vanishes_exactly_on_complementary_pairs():
    above, below = np.array([0, 0, 1, 1, 2, 2, np.inf]), np.array([2, 2, 1, 1, 0, 0, np.inf])
    value = fischer_burmeister(above, below, np.array([3.0, -3, 0, 1, -3, 3, 1e-30]))[0]
    assert (value == 0).tolist() == [True, False, True, False, True, False, False]


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("rows", SETS)
@pytest.mark.parametrize("direct", SETS)
def test_the_derivative_matches_differences(direct, rows, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(residual_map, "suits_dense", lambda *_: False)
    rng = np.random.default_rng(0)
    M, K, q = rng.normal(size=(6, 6)), rng.normal(size=(6, 6)), rng.normal(size=6)
    problem = problem_of(q, linear=M, direct=SETS[direct], K=K, b=q, composed=[SETS[rows]])
    system, z = ResidualMap(attempt_at(problem).work), rng.uniform(0.1, 0.9, 12)
    units, pull = Descent(system, system.at(z), None).units, Pull(z / 2, rng.random(12), 0.1)
    moved = [
        [system.value(system.at(z + h * e), units, pull) for e in np.diag(units.unknown)]
        for h in (1e-6, -1e-6)
    ]
    matrix = system.linearised(system.at(z), units, pull)
    assert (matrix if dense else matrix.toarray()) == pytest.approx(np.subtract(*moved).T / 2e-6, abs=1e-6)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_large_indefinite_system_is_never_made_dense(matrix_free, monkeypatch):
    monkeypatch.setattr(LinearMap, "toarray", None)
    rng, n = np.random.default_rng(0), 5000
    M = sp.diags_array([rng.random(n - 1), rng.choice([-4.0, 4.0], n), rng.random(n - 1)], offsets=[-1, 0, 1])
    x = rng.uniform(1, 2, n)
    linear = Opaque(M.shape, M.dot, M.T.dot) if matrix_free else M
    outcome = solve(problem_of(-M @ x, linear=linear, direct=box(n), monotone=False, equations=np.arange(n)))
    assert (outcome.status, outcome.stats["finished_by"]) == ("optimal", "semismooth newton")
    assert outcome.x == pytest.approx(x, abs=1e-6)
