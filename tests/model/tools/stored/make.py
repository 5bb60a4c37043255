"""Wrote first_release.pickle, when run against the first release."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import fbhf_solvers

x, a, b = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
y, level = cp.Variable(), cp.Parameter(value=4.0)
problems = {
    "inequality": fm.VariationalInequality(
        fm.operator(np.tanh, x) + x - np.tanh(1) - 2, x, penalty=cp.norm1(x)
    ),
    "complementarity": fm.ComplementarityProblem([fm.perp(x >= y, x >= 0), fm.perp(level == 2 * y, y)]),
    "game": fm.NashGame([fm.Player(cp.Maximize(q * (9 - a - b)), q, q <= 5) for q in (a, b)], a + b <= level),
    "saddle": fm.SaddlePointProblem(cp.square(a - 3) + a * b - cp.square(b - 1) / 2, a, b),
    "program": cp.Problem(cp.Minimize(cp.sum_squares(x - 5))),
}
problems["program"].solve(solver="FBHF")
game = problems["game"]
game.solve()
results = {
    "sweep": fm.sweep(game, [{level: 2.0}]),
    "verify": fm.verify(game),
    "explain": fm.explain(game),
    "compare": fm.compare(game, "auto"),
    "backend": fbhf_solvers.solve(np.zeros(1), monotone=lambda v: v - 7),
    "error": fm.ModelError("stored"),
}
Path(__file__).with_name("first_release.pickle").write_bytes(pickle.dumps((problems, results), protocol=4))
