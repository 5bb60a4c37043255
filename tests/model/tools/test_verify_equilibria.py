"""`verify` judges conditions, coupled constraints and given values as they were written."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
import published_equilibria as published
from published_equilibria import put


def verdict(problem, values):
    put(values)
    return fm.verify(problem)


@pytest.mark.parametrize("model", [m for m in published.EVERY if m is not published.permit_dividend])
def test_published_answers_pass_without_a_solve_and_their_neighbours_fail(model):
    problem, answers = model()
    assert all(verdict(problem, answer).ok for answer in answers)
    for variable, value in list(answers[0].items())[-2:]:
        assert not verdict(problem, answers[0] | {variable: 1.02 * np.array(value)}).ok


@pytest.mark.parametrize("units", [1e-6, 1, -1e6])
def test_a_bare_equation_must_hold_on_a_bound_too(units):
    x, y, level = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter(value=-1.0)
    problem = fm.ComplementarityProblem({"stock": units * x == units * level, "flow": x + y == 2})
    found = verdict(problem, {x: 0, y: 2})
    assert not found.ok and found.notes == ("The worst violation is of stock.",)
    level.value = 0.0
    assert verdict(problem, {x: 1e-9, y: 2}).ok and not verdict(problem, {x: 0.01, y: 1.99}).ok


def test_an_equation_that_is_undefined_or_only_fades_fails():
    x = cp.Variable()
    assert not verdict(fm.ComplementarityProblem(cp.log(x) == 1), {x: -1}).ok
    assert not verdict(fm.ComplementarityProblem(cp.exp(-x) == 0), {x: 1000}).ok
    assert verdict(fm.ComplementarityProblem(cp.log(x) == 1), {x: np.e}).ok


def test_two_inequalities_need_no_slack_variable():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem({"pair": fm.perp(2 * x >= [2, 8], x + 1 >= 3)})
    problem.solve()
    assert verdict(problem, {x: [2, 4]}).ok
    assert verdict(problem, {x: [2, 5]}).notes == ("The largest residual is in pair[1].",)
    assert verdict(problem, {x: [1, 4]}).notes == ("The worst violation is of pair[0].",)


def test_a_fixed_entry_drops_its_condition():
    x, y = cp.Variable(2, name="x"), cp.Variable()
    problem = fm.ComplementarityProblem(
        {"root": fm.perp(cp.log(x) >= 1, x >= 0), "y": y == x[0]}, [x[1] == 0]
    )
    assert verdict(problem, {x: [np.e, 0], y: np.e}).ok
    assert not verdict(problem, {x: [np.e, np.e], y: np.e}).ok
    assert "root[0], the condition on x[0]" in verdict(problem, {x: [3, 0], y: 3}).notes[0]


def test_a_price_taker_does_not_count_on_moving_the_price():
    game, [answer] = published.price_takers()
    assert verdict(game, answer).gains == pytest.approx([0, 0], abs=1e-6)
    assert verdict(game, dict.fromkeys(answer, 2.5)).gains == pytest.approx([2.5**2 / 2] * 2, rel=1e-4)


def test_a_consumer_responds_within_its_budget_at_the_market_prices():
    game, [answer] = published.mathiesen()
    c = game.players[0].variables[0]
    found = verdict(game, answer | {c: [2, 8]})
    assert found.gains == pytest.approx([0.9 * np.log(3 / 2) + 0.1 * np.log(2 / 8), 0], abs=1e-5)
    assert found.notes[-1].startswith("Player consumer would gain")
    assert "violation is of budget" in verdict(game, answer | {c: [4, 2]}).notes[0]


@pytest.mark.parametrize("one_object", [True, False])
def test_every_generalised_equilibrium_passes_whatever_was_solved_before(one_object):
    a, b = cp.Variable(), cp.Variable()
    room = a + b <= 2
    game = fm.NashGame(
        fm.Player(cp.Minimize((v - 2) ** 2), v, room if one_object else a + b <= 2) for v in (a, b)
    )
    game.solve()
    assert all(verdict(game, {a: t, b: 2 - t}).ok for t in (0, 0.5, 2))
    assert verdict(game, {a: 3, b: -1}).gains == pytest.approx([1, 0], abs=1e-6)
    assert verdict(game, {a: 0.5, b: 0.5}).gains == pytest.approx([2, 2], abs=1e-6)


SETS = {
    "ball": lambda x, y: cp.norm(x - y) <= 1,
    "cone": lambda x, y: cp.SOC(cp.Constant(1.0), x - y),
    "products": lambda x, y: (x - y) @ (x - y) <= 1,
}


@pytest.mark.parametrize("name", SETS)
def test_a_follower_responds_within_a_curved_set_that_its_leader_moves(name):
    x, y = cp.Variable(2), cp.Variable(2)
    follower = fm.Player(cp.Minimize(cp.sum_squares(x - [4, 5])), x, SETS[name](x, y))
    game = fm.NashGame([follower, fm.Player(cp.Minimize(cp.sum_squares(y - 1)), y)])
    assert verdict(game, {x: [1.6, 1.8], y: [1, 1]}).ok
    assert verdict(game, {x: [2, 1]}).gains == pytest.approx([4, 0], abs=1e-3)
    assert verdict(game, {x: [4, 5]}).violation > 0.1


def test_a_kink_that_moves_with_another_player():
    s, t = cp.Variable(), cp.Variable()
    follower = fm.Player(cp.Minimize(2 * cp.abs(s - t) + s**2 / 4), s)
    game = fm.NashGame([follower, fm.Player(cp.Minimize((t - 3) ** 2), t)])
    assert verdict(game, {s: 3, t: 3}).ok
    assert verdict(game, {s: 2}).gains == pytest.approx([0.75, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_weights_that_leave_the_other_side_indifferent(seed):
    A, x, w = np.random.default_rng(seed).normal(size=(3, 2)), cp.Variable(2), cp.Variable(3, nonneg=True)
    saddle = fm.SaddlePointProblem(w @ cp.abs(A @ x - 1), x, w, [cp.sum(w) == 1])
    saddle.solve()
    assert fm.verify(saddle).ok and saddle.variables() == [x, w]
    assert not verdict(saddle, {x: x.value + 0.01}).ok


def test_a_penalty_with_something_given():
    x = cp.Variable(2)
    problem = fm.VariationalInequality(x - [4, 1], x, penalty=cp.abs(x[0] - 2 * fm.given(x[1])))
    assert verdict(problem, {x: [3, 1]}).ok
    assert not verdict(problem, {x: [3.6, 1.8]}).ok  # the answer without `given`


def test_a_multiplier_is_read_from_its_constraint_and_checked():
    game, [answer] = published.permit_dividend()
    [cap], z = game.shared, game.variables()[-1]
    assert "dual_value" in verdict(game, answer).notes[0]
    for price, ok in ((3.0, True), (2.0, False), (4.0, False)):
        cap.dual_variables[0].value = price
        assert verdict(game, answer | {z: 4 * price}).ok is ok
    cap.dual_variables[0].value = 4.0  # the firms answer this price, but leave permits unused
    assert not verdict(game, dict.fromkeys(answer, 1) | {z: 16}).ok


def test_the_multiplier_of_a_condition_needs_no_dual_value():
    s, p, rent = cp.Variable(), cp.Variable(), cp.Variable()
    clearing = s >= 7 - p
    conditions = [fm.perp(1 + s >= p, s >= 0), fm.perp(clearing, p >= 0), rent == 2 * fm.multiplier(clearing)]
    problem = fm.ComplementarityProblem(conditions)
    assert verdict(problem, {s: 3, p: 4, rent: 8}).ok and not verdict(problem, {rent: 7}).ok


@pytest.mark.parametrize("kind", ["array", "parameter", "program"])
def test_powers_with_many_exponents(kind):
    x, p = cp.Variable(4, nonneg=True), np.array([2.5, 1.5, 3, 1.5])
    cost = cp.sum(fm.power(x, cp.Parameter(4, value=p) if kind == "parameter" else p) / p - 2 * x)
    problem = (
        cp.Problem(cp.Minimize(cost)) if kind == "program" else fm.NashGame(fm.Player(cp.Minimize(cost), x))
    )
    assert verdict(problem, {x: 2 ** (1 / (p - 1))}).ok
    best, found = cost.value, verdict(problem, {x: np.ones(4)})
    assert not found.ok and found.gains == pytest.approx([cost.value - best] * (kind != "program"), rel=1e-4)
