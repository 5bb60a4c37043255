"""A game of trajectories, in which cars must keep their distance."""

from itertools import combinations

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, gap, unknown, worst


def drivers(N: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each driver's first state (x, y, speed, heading), goal and cost of effort."""
    rng = np.random.default_rng(seed)
    radius, turn = 2 + N / 2, 2 * np.pi * (np.arange(N) + rng.uniform(-0.25, 0.25, N)) / N
    first = np.c_[radius * np.cos(turn), radius * np.sin(turn), np.full(N, 0.3), turn + np.pi]
    return first, -first[:, :2] + rng.normal(0, 0.7, (N, 2)), rng.uniform(0.5, 2, N)


def crossing(size: tuple[int, int] = (2, 20), seed: int = 0) -> Model:
    """N cars cross a circle in T steps and keep apart, written as the game's first-order conditions.

    Each has states x, and controls u for acceleration and steering. `costate` and `push` are the multipliers
    of its dynamics and of the distances. Neither constraint is convex.
    """
    (N, T), (first, goal, effort), dt = size, drivers(size[0], seed), 5 / size[1]
    pairs, t = list(combinations(range(N), 2)), dt * np.arange(1, T + 1)[:, None]
    # The start is to coast straight on.
    x = [unknown(z + t * [z[2] * np.cos(z[3]), z[2] * np.sin(z[3]), 0, 0]) for z in first]
    u = [unknown(np.zeros((T, 2)), bounds=[-2, 2]) for _ in first]
    costate, push = [cp.Variable((T, 4)) for _ in first], {k: cp.Variable(T, nonneg=True) for k in pairs}
    apart = {(i, j): cp.sum(cp.square(x[i][:, :2] - x[j][:, :2]), axis=1) - 1 for i, j in pairs}
    conditions = [fm.perp(apart[k] >= 0, push[k]) for k in pairs]
    for i in range(N):
        z = cp.vstack([first[i][None], x[i][:-1]])
        drift = cp.vstack([mul(z[:, 2], cp.nlp.cos(z[:, 3])), mul(z[:, 2], cp.nlp.sin(z[:, 3]))]).T
        defect = x[i] - z - dt * cp.hstack([drift, u[i]])
        cost = dt * (0.2 * cp.sum_squares(x[i][:, :2] - goal[i][None]) + effort[i] * cp.sum_squares(u[i]))
        lagrangian = cost + cp.sum(mul(costate[i], defect)) - sum(push[k] @ apart[k] for k in pairs if i in k)
        conditions += [
            fm.perp(fm.grad(lagrangian, x[i]) == 0, x[i]),
            fm.perp(fm.grad(lagrangian, u[i]), u[i]),
        ]
        conditions.append(fm.perp(defect == 0, costate[i]))

    def check() -> float:
        rows, X = [], [v.value for v in x]
        for i in range(N):
            lam, z = costate[i].value, np.vstack([first[i], X[i][:-1]])
            cos, sin, nxt = np.cos(X[i][:, 3]), np.sin(X[i][:, 3]), np.vstack([lam[1:], np.zeros(4)])
            slope = lam - nxt
            slope[:, :2] += 0.4 * dt * (X[i][:, :2] - goal[i])
            slope[:, 2] -= dt * (nxt[:, 0] * cos + nxt[:, 1] * sin)
            slope[:, 3] -= dt * X[i][:, 2] * (nxt[:, 1] * cos - nxt[:, 0] * sin)
            for k in (k for k in pairs if i in k):
                away = (X[i] - X[sum(k) - i])[:, :2]
                slope[:, :2] -= 2 * push[k].value[:, None] * away
                rows.append(gap((away**2).sum(1) - 1, push[k].value))
            moved = z + dt * np.c_[z[:, 2] * np.cos(z[:, 3]), z[:, 2] * np.sin(z[:, 3]), u[i].value]
            rows += [slope, X[i] - moved, gap(2 * effort[i] * u[i].value - lam[:, 2:], u[i].value + 2, 4)]
        return worst(*rows)

    return Model(fm.ComplementarityProblem(conditions), check)
