"""Wrote second_release.pickle, when run against the second release."""

import pickle
from pathlib import Path

import cvxpy as cp
import torch

import fbhf_model as fm
from fbhf_model.torch import Layer

x, y, level = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Parameter(value=4.0)
market = fm.ComplementarityProblem({"supply": fm.perp(x >= y, x >= 0), "demand": level == 2 * y})
market.solve()
stored = {"market": market, "report": fm.report(market), "sweep": fm.sweep(market, [{level: 2.0}])}
stored["program"] = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)))
stored["program"].solve(solver=fm.FBHF(tol=1e-8))
layer = Layer(market, [level], [y])
layer(torch.tensor(4.0, requires_grad=True))[0].backward()
stored["layer"] = pickle.dumps(layer, protocol=4)  # so that the rest opens without PyTorch
Path(__file__).with_name("second_release.pickle").write_bytes(pickle.dumps(stored, protocol=4))
