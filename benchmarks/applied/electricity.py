"""Power markets with strategic firms: one on a grid, and one with investment under risk."""

from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, gap, worst


def hobbs(
    size: tuple[int, int] = (10, 8), seed: int = 0, form: Literal["mcp", "game", "qp"] = "mcp", firms: int = 4
) -> Model:
    """Hobbs's Cournot sellers on a DC grid of N nodes over T hours, with investment and storage.

    Each firm chooses sales s, generation g and new capacity x, and pays the fee w to move power from the hub,
    node 0, whose fee is fixed at 0. The grid's operator sets flows, and stores take prices as given. There are
    about 14 N T unknowns. `form` is "mcp" for conditions, "game", or "qp" for the equivalent `cp.Problem`.
    """
    (N, T), rng = size, np.random.default_rng(seed)
    # A tree of lines, and more that close loops
    ends = [(n, rng.integers(max(0, n - 4), n)) for n in range(1, N)]
    ends += [(n, max(0, n - rng.integers(5, 9))) for n in range(2, N, 2)]
    # The numbers of lines, plants and stores
    L, P, B = len(ends), 2 * N, N // 3
    into = sp.csr_array((np.tile([1.0, -1.0], L), (np.ravel(ends), np.repeat(range(L), 2))), shape=(N, L))
    kirchhoff, limit = (
        sp.diags_array(rng.uniform(5, 20, L)) @ into.T,
        rng.uniform(30, 200, (L, 1)) * np.ones(T),
    )
    site, store, owner = (
        sp.eye_array(N).tocsc()[:, np.arange(P) // 2],
        sp.eye_array(N, B).tocsc(),
        np.arange(P) % firms,
    )
    load = rng.lognormal(5.5, 0.6, (N, 1)) * (
        1 + 0.3 * np.sin(np.arange(T) * np.pi / 12) + rng.normal(0, 0.03, (N, T))
    )
    # Demand's intercept and slopes, and each plant's running cost and capacity
    a, b, mc, cap = 200.0, 140 / load, rng.uniform(5, 80, (P, 1)), rng.uniform(20, 150, (P, 1))
    build, owns = T * (35 - 0.35 * mc) * rng.uniform(0.8, 1.2, (P, 1)), np.eye(firms)[owner].T
    mine, lag = [np.flatnonzero(row) for row in owns], np.roll(np.arange(T), 1)
    s = [cp.Variable((N, T), nonneg=True) for _ in mine]
    g, x = ([cp.Variable((k.size, n), nonneg=True) for k in mine] for n in (T, 1))
    flow, angle, w = cp.Variable((L, T), bounds=[-limit, limit]), cp.Variable((N, T)), cp.Variable((N, T))
    fill, draw, level = (cp.Variable((B, T), bounds=[0, top]) for top in (30, 30, 120))
    consumed = sum(s) + store @ (draw - fill)
    price, needed = a - mul(b, consumed), sum(s) - sum(site[:, k] @ gf for k, gf in zip(mine, g))
    balance = [cp.sum(sf, axis=0) == cp.sum(gf, axis=0) for sf, gf in zip(s, g)]
    capacity = [gf <= cap[k] + xf for k, gf, xf in zip(mine, g, x)]
    physics, stock = flow == kirchhoff @ angle, level == level[:, lag] + 0.9 * fill - draw
    costs = [cp.sum(mul(mc[k], gf)) + cp.sum(mul(build[k], xf)) for k, gf, xf in zip(mine, g, x)]
    clears = needed[1:] == into[1:] @ flow
    if form == "mcp":
        # The multipliers of balance, capacity, physics and stock
        theta, rent = [cp.Variable(T) for _ in mine], [cp.Variable(gf.shape, nonneg=True) for gf in g]
        mu, water = cp.Variable((L, T)), cp.Variable((B, T))
        conditions = [
            [
                fm.perp(w + theta[f][None] >= price - mul(b, s[f]), s[f]),
                fm.perp(mc[k] + rent[f] >= site[:, k].T @ w + theta[f][None], g[f]),
                fm.perp(build[k] >= cp.sum(rent[f], axis=1, keepdims=True), x[f]),
                fm.perp(balance[f], theta[f]),
                fm.perp(capacity[f], rent[f]),
            ]
            for f, k in enumerate(mine)
        ]
        conditions += [
            fm.perp(mu - into.T @ w, flow),
            fm.perp(physics, mu),
            fm.perp(kirchhoff.T @ mu == 0, angle),
        ]
        conditions += [fm.perp(store.T @ price - 0.9 * water, fill), fm.perp(water - store.T @ price, draw)]
        conditions += [
            fm.perp(water - water[:, np.argsort(lag)], level),
            fm.perp(stock, water),
            fm.perp(clears, w[1:]),
        ]
        problem = fm.ComplementarityProblem(conditions, fixed=[w[0] == 0, angle[0] == 0])
    elif form == "game":
        players = [
            fm.Player(
                cp.Maximize(cp.sum(mul(price - w, s[f])) + cp.sum(mul(site[:, k].T @ w, g[f])) - costs[f]),
                [s[f], g[f], x[f]],
                [balance[f], capacity[f]],
            )
            for f, k in enumerate(mine)
        ]
        players.append(
            fm.Player(cp.Maximize(cp.sum(mul(w, into @ flow))), [flow, angle], [physics, angle[0] == 0])
        )
        arbitrage = cp.sum(mul(fm.given(store.T @ price), draw - fill))
        players.append(fm.Player(cp.Maximize(arbitrage), [fill, draw, level], [stock]))
        problem = fm.NashGame(players, conditions=fm.perp(clears, w[1:]), fixed=[w[0] == 0])
    else:
        curved = sum(cp.sum(mul(b / 2, cp.square(q))) for q in [consumed, *s])
        constraints = [*balance, *capacity, physics, stock, clears, angle[0] == 0]
        problem = cp.Problem(cp.Minimize(curved - a * cp.sum(consumed) + sum(costs)), constraints)

    def check() -> float:
        """In units of 100 MW and of 100 a MWh."""
        fee = np.vstack([np.zeros(T), clears.dual_value]) if form == "qp" else w.value
        m, v, F = physics.dual_value, stock.dual_value, flow.value
        p, rows = a - b * (sum(q.value for q in s) + store @ (draw.value - fill.value)), []
        net = into @ F
        for f, k in enumerate(mine):
            sf, gf, xf, th, rho = (
                s[f].value,
                g[f].value,
                x[f].value,
                balance[f].dual_value,
                capacity[f].dual_value,
            )
            rows += [
                gap(fee + th - p + b * sf, sf),
                gap(mc[k] + rho - fee[k // 2] - th, gf),
                (sf.sum(0) - gf.sum(0)) / N,
            ]
            rows += [gap((build[k] - rho.sum(1, keepdims=True)) / T, xf), gap(cap[k] + xf - gf, rho)]
            net = net - sf + site[:, k] @ gf
        rows += [
            net,
            gap(m - into.T @ fee, F + limit, 2 * limit),
            F - kirchhoff @ angle.value,
            kirchhoff.T @ m / 20,
        ]
        rows += [gap(p[:B] - 0.9 * v, fill.value, 30), gap(v - p[:B], draw.value, 30)]
        rows += [gap(v - np.roll(v, -1, 1), level.value, 120)]
        return worst(*rows, level.value - level.value[:, lag] - 0.9 * fill.value + draw.value) / 100

    return Model(problem, check)


def risky(
    S: int = 20, seed: int = 0, form: Literal["game", "mcp"] = "game", aversion: float = 0.5, firms: int = 5
) -> Model:
    """Cournot firms build three kinds of plant, x, and then generate g in each of S scenarios.

    Each puts the weight `aversion` on the mean profit of its worst fifth of the scenarios, and the rest on
    the mean of all. The model is not monotone. `form` is "game", or "mcp" for its conditions.
    """
    if S % 5:
        raise ValueError("The check needs a whole number of scenarios in the worst fifth.")
    rng, b, tail = np.random.default_rng(seed), 0.02, 0.2
    a = 150 * rng.lognormal(0, 0.25, S)  # the price is a - b * output
    fuel = np.array([[8.0], [30], [60]]) * rng.lognormal(0, [[0.05], [0.2], [0.35]], (3, S))
    build = np.array([[48.0], [28], [8]]) * rng.uniform(0.85, 1.15, (firms, 3, 1))
    x, g = ([cp.Variable((3, n), nonneg=True) for _ in range(firms)] for n in (1, S))
    price, parts, limits, tails = a - b * sum(cp.sum(q, axis=0) for q in g), [], [], []
    for f in range(firms):
        profit = mul(price, cp.sum(g[f], axis=0)) - cp.sum(mul(fuel, g[f]), axis=0)
        # The value at risk, and each scenario's shortfall from it
        level, short = cp.Variable(), cp.Variable(S, nonneg=True)
        limits.append(g[f] <= x[f])
        tails.append(short >= level - profit)
        if form == "game":
            value = (1 - aversion) * cp.mean(profit) + aversion * (level - cp.mean(short) / tail)
            goal = value - cp.sum(mul(build[f], x[f]))
            parts.append(fm.Player(cp.Maximize(goal), [x[f], g[f], level, short], [limits[f], tails[f]]))
        else:
            # Capacity's rent, and the extra weight that a bad scenario gets
            rent, extra = cp.Variable((3, S), nonneg=True), cp.Variable(S, nonneg=True)
            loss = fuel - (price - b * cp.sum(g[f], axis=0))[None]
            parts += [
                fm.perp(mul(((1 - aversion) / S + extra)[None], loss) + rent >= 0, g[f]),
                fm.perp(limits[f], rent),
            ]
            parts += [
                fm.perp(build[f] >= cp.sum(rent, axis=1, keepdims=True), x[f]),
                fm.perp(tails[f], extra),
            ]
            parts += [fm.perp(extra <= aversion / tail / S, short), fm.perp(cp.sum(extra) == aversion, level)]

    def check() -> float:
        total, rows = sum(q.value.sum(0) for q in g), []
        for f in range(firms):
            q, size, extra = g[f].value, x[f].value, tails[f].dual_value
            margin = a - b * total - b * q.sum(0) - fuel
            profit = ((a - b * total - fuel) * q).sum(0)
            lowest = np.sort(profit)[: round(tail * S)].mean()
            rents = np.maximum(margin, 0) @ ((1 - aversion) / S + extra)
            rows += [
                gap(-margin / 100, q / 1e3, size / 1e3),
                gap((build[f, :, 0] - rents) / 100, size[:, 0] / 1e3),
            ]
            rows += [extra.sum() - aversion, (extra @ profit - aversion * lowest) / profit.mean()]
            rows += [np.maximum(extra * S - aversion / tail, 0)]
        return worst(*rows)

    return Model((fm.NashGame if form == "game" else fm.ComplementarityProblem)(parts), check)
