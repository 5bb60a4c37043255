"""Published equilibria that are not monotone as written. Each function gives a problem and its answers."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fbhf_model as fm


def taxed_market():
    s, p = cp.Variable(name="s"), cp.Variable(name="p")
    conditions = {"profit": fm.perp(0.8 * p <= 1, s >= 0), "market": fm.perp(s >= 7 - p, p >= 0)}
    return fm.ComplementarityProblem(conditions), [{s: 5.75, p: 1.25}]


def mismatched_units():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    return fm.ComplementarityProblem([fm.perp(1 - 2 * y, x), fm.perp(x - 1, y)]), [{x: 1, y: 0.5}]


def equations_in_another_order(n=200):
    M, x = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).toarray(), cp.Variable(n)
    problem = fm.ComplementarityProblem(fm.perp(np.roll(M, 5, axis=0) @ x == 1, x))
    return problem, [{x: np.linalg.solve(M, np.ones(n))}]


def indefinite_lcp():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem(fm.perp(np.array([[-1, 0], [1, -3]]) @ x + [2, -1] >= 0, x >= 0))
    return problem, [{x: [2, 0]}, {x: [2, 1 / 3]}]


def billups():
    x = cp.Variable(value=0.0)
    return fm.ComplementarityProblem(fm.perp((x - 1) ** 2 - 1.01 >= 0, x >= 0)), [{x: 2.0049876}]


def kojima_shindo():
    x = cp.Variable(4, nonneg=True)
    a, b, c, d = x
    F = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    return fm.ComplementarityProblem(fm.perp(F, x)), [{x: [6**0.5 / 2, 0, 0, 0.5]}, {x: [1, 0, 3, 0]}]


def bimatrix_game(A, B):
    x, y = cp.Variable(len(A), nonneg=True), cp.Variable(len(A.T), nonneg=True)
    row = fm.Player(cp.Maximize(x @ A @ y), x, [cp.sum(x) == 1])
    column = fm.Player(cp.Maximize(x @ B @ y), y, [cp.sum(y) == 1])
    return fm.NashGame({"row": row, "column": column}), x, y


def battle_of_the_sexes():
    game, x, y = bimatrix_game(np.diag([3.0, 2.0]), np.diag([2.0, 3.0]))
    return game, [{x: [1, 0], y: [1, 0]}, {x: [0, 1], y: [0, 1]}, {x: [0.6, 0.4], y: [0.4, 0.6]}]


def mathiesen():
    c, y, p = (
        cp.Variable(2, nonneg=True, name="c"),
        cp.Variable(nonneg=True, name="y"),
        cp.Variable(3, name="p"),
    )
    wealth, activity = np.array([0, 5, 3]), np.array([1, -1, -1])
    budget = p[:2] @ c <= p @ wealth
    players = {
        "consumer": fm.Player(cp.Maximize(0.9 * cp.log(c[0]) + 0.1 * cp.log(c[1])), c, {"budget": budget}),
        "producer": fm.Player(cp.Maximize(p @ activity * y), y),
    }
    markets = {"market": fm.perp(wealth + activity * y >= cp.hstack([c, 0]), p >= 0)}
    return fm.NashGame(players, conditions=markets, fixed=[p[1] == 1]), [{y: 3, p: [6, 1, 5], c: [3, 2]}]


def internet_switching():
    x = [cp.Variable() for _ in range(10)]
    total = sum(x)
    sets = [[x[0] >= 0.3, x[0] <= 0.5], *([own >= 0.01, total <= 1] for own in x[1:])]
    players = [
        fm.Player(cp.Minimize(-own / total * (1 - total)), own, limits) for own, limits in zip(x, sets)
    ]
    return fm.NashGame(players), [dict(zip(x, [0.3] + [0.0694364] * 9))]


def harker_qvi():
    """Every (t, 15 - t) with 9 <= t <= 10 is an answer."""
    x = cp.Variable(2, nonneg=True)
    F = np.array([[2, 8 / 3], [5 / 4, 2]]) @ x - [34, 24.25]
    limits = [x <= 10, x[0] <= 15 - fm.given(x[1]), x[1] <= 15 - fm.given(x[0])]
    return fm.VariationalInequality(F, x, limits), [{x: [5, 9]}, *({x: [t, 15 - t]} for t in (9, 9.5, 10))]


def price_takers(taken=fm.given, each=10 / 3):
    q = [cp.Variable(nonneg=True), cp.Variable(nonneg=True)]
    firms = [fm.Player(cp.Maximize(taken(10 - q[0] - q[1]) * own - own**2 / 2), own) for own in q]
    return fm.NashGame(firms), [dict.fromkeys(q, each)]


def price_makers():
    return price_takers(lambda price: price, 2.5)


def permit_dividend():
    q, z = [cp.Variable(nonneg=True), cp.Variable(nonneg=True)], cp.Variable(nonneg=True)
    cap = q[0] + q[1] <= 4
    firms = [fm.Player(cp.Minimize((own - 5) ** 2 / 2), own) for own in q]
    citizen = fm.Player(cp.Maximize(z), z, [z <= 4 * fm.multiplier(cap)])
    return fm.NashGame([*firms, citizen], shared=[cap]), [{q[0]: 2, q[1]: 2, z: 12}]


PROVED = [taxed_market, mismatched_units, equations_in_another_order]
EVERY = [
    *PROVED,
    *(indefinite_lcp, billups, kojima_shindo, battle_of_the_sexes, mathiesen, internet_switching),
    *(harker_qvi, price_takers, price_makers, permit_dividend),
]


def coulomb_friction(M, q, mu, **_):
    """Contacts with velocities M r + q, whose impulses r lie in friction cones, in De Saxcé's form."""
    normal, tangent = cp.Variable(mu.size), cp.Variable((mu.size, q.size // mu.size - 1))
    impulses = cp.vec(cp.hstack([normal[:, None], tangent]), order="C")
    velocity = cp.reshape(M @ impulses + q, (mu.size, -1), order="C")
    parting = velocity[:, 0] + cp.multiply(mu, cp.norm(velocity[:, 1:], axis=1))
    cones = cp.norm(tangent, axis=1) <= cp.multiply(mu, normal)
    return fm.VariationalInequality([parting, velocity[:, 1:]], [normal, tangent], cones)


def put(values):
    for variable, value in values.items():
        variable.value = np.array(value, dtype=float)


def is_at(values):
    return all(np.allclose(variable.value, value, rtol=1e-4, atol=1e-5) for variable, value in values.items())
