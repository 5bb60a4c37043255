"""Published models that are not monotone as written solve with default options, and pass `verify`."""

import numpy as np
import pytest

import fbhf_model as fm
import published_equilibria as published
from published_equilibria import is_at, put

pytestmark = pytest.mark.filterwarnings("error")


def solved(problem):
    problem.solve()
    assert problem.status == "optimal" and fm.verify(problem).ok
    return problem


@pytest.mark.parametrize("model", [m for m in published.EVERY if m is not published.harker_qvi])
def test_the_published_answer_is_found(model):
    problem, answers = model()
    solved(problem)
    assert any(map(is_at, answers))
    assert fm.report(problem).rows[0].residual < 1e-4


@pytest.mark.parametrize("model", published.PROVED)
def test_other_units_or_another_order_prove_it_monotone(model):
    explanation = fm.explain(model()[0])
    assert explanation.monotonicity == "proved" and explanation.rewriting


def test_harkers_qvi():
    problem, answers = published.harker_qvi()
    [x] = solved(problem).variables()
    t = np.clip(x.value[0], 9, 10)
    assert is_at(answers[0]) or is_at({x: [t, 15 - t]})


@pytest.mark.parametrize("start", [0, 1, 100])
def test_kojima_shindo_from_near_and_far(start):
    problem, answers = published.kojima_shindo()
    put({problem.variables()[0]: [start] * 4})
    solved(problem)
    assert any(map(is_at, answers))


@pytest.mark.parametrize("model", [published.harker_qvi, published.mathiesen, published.permit_dividend])
def test_a_start_that_is_an_equilibrium_is_kept(model):
    problem, answers = model()
    put(answers[len(answers) // 2])
    assert solved(problem).solver_stats.num_iters <= 1 and is_at(answers[len(answers) // 2])


def test_the_price_of_permits():
    game = solved(published.permit_dividend()[0])
    assert game.shared[0].dual_value == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("seed, size", list(enumerate([2, 3, 5, 8, 12, 20, 30, 50, 70, 100])))
def test_no_player_of_a_random_bimatrix_game_gains_by_deviating(seed, size):
    A, B = np.random.default_rng(seed).random((2, size, size))
    game, x, y = published.bimatrix_game(A, B)
    solved(game)
    x, y = x.value, y.value
    assert (x.sum(), y.sum()) == pytest.approx((1, 1), abs=1e-5)
    assert max((A @ y).max() - x @ A @ y, (x @ B).max() - x @ B @ y) < 1e-5


@pytest.mark.parametrize("name", ["FrictionContactProblem00374", "FrictionContactProblem00071", "Rover4396"])
def test_coulomb_friction_with_velocities_that_are_only_rounding(name, data):
    problem = published.coulomb_friction(**np.load(data / "lcp" / f"fc_{name}.npz"))
    problem.solve(max_iters=2000)
    assert problem.status == "optimal" and fm.report(problem).rows[0].residual < 1e-4
