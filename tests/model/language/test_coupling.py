"""Players and sets that depend on what others choose: `given`, `multiplier`, own constraints and markets."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm


def solved(problem):
    problem.solve()
    assert problem.status == "optimal"
    return problem


@pytest.mark.parametrize("taken, each", [(fm.given, 10 / 3), (lambda price: price, 2.5)])
def test_price_takers_produce_more(taken, each):
    q = [cp.Variable(nonneg=True) for _ in range(2)]
    solved(fm.NashGame(fm.Player(cp.Maximize(taken(10 - sum(q)) * own - own**2 / 2), own) for own in q))
    assert [own.value for own in q] == pytest.approx([each] * 2, rel=1e-5)


def test_a_dividend_from_permits():
    q, z = [cp.Variable(nonneg=True) for _ in range(2)], cp.Variable(nonneg=True)
    cap = sum(q) <= 4
    dividend = z <= 4 * fm.multiplier(cap)
    firms = {name: fm.Player(cp.Minimize((own - 5) ** 2 / 2), own) for name, own in zip("ab", q)}
    solved(fm.NashGame([firms, fm.Player(cp.Maximize(z), z, dividend)], shared={"cap": cap}))
    assert (q[0].value, cap.dual_value, z.value, dividend.dual_value) == pytest.approx(
        (2, 3, 12, 1), rel=1e-5
    )
    assert fm.multiplier(cap).value == pytest.approx(3, rel=1e-5)


def test_a_set_that_moves_with_the_solution():
    x, slope = cp.Variable(2), cp.Parameter()
    limit = x <= 1 + slope * fm.given(x[::-1])
    problem = fm.VariationalInequality(x - 10, x, [limit])
    for slope.value in (0.5, 0.25):
        solved(problem)
        assert x.value == pytest.approx([1 / (1 - slope.value)] * 2, rel=1e-5)
        assert limit.dual_value == pytest.approx(10 - x.value, rel=1e-5)
    assert problem.variables() == [x] and problem.constraints == [limit]


SETS = {
    "ball": lambda x, centre: cp.norm(x - centre) <= 1,
    "cone": lambda x, centre: cp.SOC(cp.Constant(1.0), x - centre),
    "squares": lambda x, centre: cp.sum_squares(x - centre) <= 1,
    "diamond": lambda x, centre: cp.norm1(x - centre) <= 1,
    "equation": lambda x, centre: cp.sum(x - centre) == 1,
    "nonneg": lambda x, centre: cp.NonNeg(1 - x + centre),
    "exponential": lambda x, centre: cp.ExpCone(x - centre, np.ones(2), np.full(2, 2.0)),
    "matrix": lambda x, centre: cp.diag(centre - x) + np.array([[2, 1], [1, 2]]) >> 0,
}


@pytest.mark.parametrize("name", SETS)
def test_a_follower_takes_its_leader_as_given(name):
    """The leader ignores the follower's constraint, so the follower's problem is an ordinary program."""
    x, y, wish = cp.Variable(2), cp.Variable(2), np.array([4.0, 3.5])
    own, reference = SETS[name](x, y), SETS[name](x, np.array([1.0, -0.5]))
    cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [reference]).solve(solver="CLARABEL")
    expected, x.value = x.value, None
    leader = fm.Player(cp.Minimize(cp.sum_squares(y - [1, -0.5])), y)
    solved(fm.NashGame([leader, fm.Player(cp.Minimize(cp.sum_squares(x - wish)), x, own)]))
    assert x.value == pytest.approx(expected, abs=1e-3) and y.value == pytest.approx([1, -0.5], abs=1e-5)
    for ours, theirs in zip(own.dual_variables, reference.dual_variables):
        assert np.ravel(ours.value) == pytest.approx(np.ravel(theirs.value), abs=1e-2)


def test_a_kink_may_move_with_another_player():
    s, t = cp.Variable(), cp.Variable()
    players = [
        fm.Player(cp.Minimize(2 * cp.abs(s - t) + s**2 / 4), s),
        fm.Player(cp.Minimize((t - 3) ** 2), t),
    ]
    solved(fm.NashGame(players))
    assert s.value == pytest.approx(3, rel=1e-5)


def test_a_penalty_may_hold_something_given():
    x = cp.Variable(2)
    solved(
        fm.VariationalInequality(x - [4, 1], x, penalty=cp.abs(x[0] - 2 * fm.given(x[1])) + cp.abs(x[1]) / 2)
    )
    assert x.value == pytest.approx([3, 0.5], rel=1e-5)


def test_a_constraint_in_two_lists_has_no_single_multiplier():
    a, b = cp.Variable(), cp.Variable()
    room = a + b <= 10

    def players(extra=0):
        return [fm.Player(cp.Minimize((v - 2) ** 2 + extra * v), v, room) for v in (a, b)]

    solved(fm.NashGame(players()))
    assert room.dual_value is None and a.value == pytest.approx(2, rel=1e-5)
    with pytest.raises(fm.ModelError, match="several lists"):
        fm.NashGame(players(fm.multiplier(room)))


def test_players_whose_names_print_alike_are_told_apart():
    a, b, spare = cp.Variable(), cp.Variable(), cp.Variable()
    players = {key: fm.Player(cp.Minimize(cp.square(q)), q, q >= spare) for key, q in ((1, a), ("1", b))}
    with pytest.raises(fm.ModelError, match="nobody owns it"):
        fm.NashGame(players)


@pytest.mark.parametrize("clearing", ["perp", "bare", "bound of a player"])
def test_a_market_sets_the_price_that_nobody_owns(clearing):
    q, p = cp.Variable(nonneg=True), cp.Variable(name="p")
    condition, price = {
        "perp": (fm.perp(q >= 9 - p, p >= 0), 6),
        "bare": (q == 3, 6),
        "bound of a player": (fm.perp(p >= 0, q >= 2), 4),
    }[clearing]
    solved(fm.NashGame(fm.Player(cp.Maximize(p * q - q**2), q), conditions={"market": condition}))
    assert p.value == pytest.approx(price, rel=1e-5)


@pytest.mark.parametrize("cost, best", [(lambda x: x * x * x, -1), (lambda x: x**4 - x**2 / 2, 0.5)])
def test_a_player_leaves_a_stationary_point_that_is_not_its_best(cost, best):
    x = cp.Variable(bounds=[-1, 1])
    solved(fm.NashGame(fm.Player(cp.Minimize(cost(x)), x)))
    assert (x.value if best < 0 else abs(x.value)) == pytest.approx(best, rel=1e-5)


def test_a_player_that_always_wants_to_move_is_refused():
    """One hides and the other seeks, so every stationary point leaves one of them a gain."""
    x, y = cp.Variable(bounds=[-1, 1], name="x"), cp.Variable(bounds=[-1, 1])
    gap = x - y
    game = fm.NashGame([fm.Player(cp.Maximize(gap * gap * gap * gap), x), fm.Player(cp.Minimize(gap**2), y)])
    with pytest.raises(fm.ModelError, match="not convex in x"):
        game.solve()
    assert x.value is None and game.status is None


@pytest.mark.parametrize("kind", ["array", "parameter", "variable"])
def test_powers_with_any_exponent(kind):
    x, e, exponents = cp.Variable(3, nonneg=True), cp.Variable(3), np.array([0.4137, 1.0004, 2.5])
    given = {"array": exponents, "parameter": cp.Parameter(3, value=exponents), "variable": e}[kind]
    x.value, e.value = np.ones(3), exponents
    solved(fm.ComplementarityProblem([fm.perp(fm.power(x, given) >= 7, x >= 0), e == exponents]))
    assert x.value == pytest.approx(7 ** (1 / exponents), rel=1e-4)
    if kind != "variable":
        solved(fm.NashGame(fm.Player(cp.Minimize(cp.sum(fm.power(x, given + 1) / (given + 1) - 2 * x)), x)))
        assert x.value == pytest.approx(2 ** (1 / exponents), rel=1e-4)


@pytest.mark.parametrize("exponents", [[1.5, 2, 3.25, -0.5], [0.2, 0.5, 0.9, 0.7]])
def test_an_array_power_follows_the_dcp_rules(exponents):
    x, p = cp.Variable(4), np.array(exponents)
    sign, slopes = (1 if p[0] > 1 else -1), p * 2.0 ** (p - 1)
    cp.Problem(cp.Minimize(sign * (cp.sum(fm.power(x, p)) - slopes @ x))).solve(method="fbhf")
    assert x.value == pytest.approx([2] * 4, rel=1e-3)


def test_a_mean_has_the_weights_that_were_written():
    weights, x = np.array([0.31371, 0.68629]), cp.Variable(2, nonneg=True)
    solved(fm.NashGame(fm.Player(cp.Maximize(cp.geo_mean(x, weights, max_denom=8)), x, cp.sum(x) <= 1)))
    assert x.value == pytest.approx(weights, abs=1e-3)
