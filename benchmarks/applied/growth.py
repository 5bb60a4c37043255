"""An economy that saves and invests with perfect foresight."""

# Capitals here are unknowns, not constants, and swapping an equation's sides changes its sign.
# ruff: noqa: SIM300

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, gap, unknown, values, worst


def ramsey(T: int = 50, seed: int = 0, kinds: int = 5, scalar: bool = False) -> Model:
    """Growth over T periods with several kinds of capital, which start in the wrong mix. 16 T unknowns.

    K is capital, I investment, which cannot be undone, q the value of installed capital and p the price of
    output. With `scalar`, the model is written in loops of scalar variables.
    """
    rng, beta = np.random.default_rng(seed), 0.96
    # Each kind's share of output, and the part of it that survives a period
    a, keep = 0.36 * rng.dirichlet(5 * np.ones(kinds)), 1 - rng.uniform(0.03, 0.12, kinds)
    steady = a / (1 / beta - keep)
    K0, c0, every = steady * rng.lognormal(0, 0.7, kinds), 1 - (1 - keep) @ steady, np.ones((T, 1))
    # Productivity's shocks stop early, so that the path can settle.
    tfp = np.exp(
        0.04 * np.convolve(rng.standard_normal(T), 0.8 ** np.arange(30))[:T] * (np.arange(T) < 0.7 * T)
    )
    ref = np.ones(T)  # prices in the steady state
    starts = every * steady, every * (1 - keep) * steady, ref[:, None] * np.ones(kinds)
    if scalar:
        K, I, q = ({k: unknown(s[k], nonneg=True) for k in np.ndindex(T, kinds)} for s in starts)
        p, J, conditions = {t: unknown(ref[t], nonneg=True) for t in range(T)}, range(kinds), []
        old = {(t, j): K[t - 1, j] if t else cp.Constant(K0[j]) for t, j in K}
        Y = [tfp[t] * cp.exp(sum(a[j] * cp.log(old[t, j] / steady[j]) for j in J)) for t in p]
        for t in p:
            conditions.append(fm.perp(Y[t] >= c0 * (ref[t] / p[t]) ** 0.5 + sum(I[t, j] for j in J), p[t]))
        for t, j in K:
            if t < T - 1:
                held = q[t, j] >= beta * (p[t + 1] * a[j] * Y[t + 1] / K[t, j] + keep[j] * q[t + 1, j])
            else:
                held = K[t, j] >= old[t, j]
            conditions += [fm.perp(held, K[t, j]), fm.perp(p[t] >= q[t, j], I[t, j])]
            conditions.append(fm.perp(keep[j] * old[t, j] + I[t, j] >= K[t, j], q[t, j]))
    else:
        (K, I, q), p = (unknown(s, nonneg=True) for s in starts), unknown(ref, nonneg=True)
        old = cp.vstack([K0[None], K[:-1]])
        Y = mul(tfp, cp.prod(fm.power(old / steady, a), axis=1))
        conditions = [
            fm.perp(Y >= c0 * (ref / p) ** 0.5 + cp.sum(I, axis=1), p),
            fm.perp(q[:-1] >= beta * (mul(mul(p, Y)[1:, None], a) / K[:-1] + mul(keep, q[1:])), K[:-1]),
            # In place of an infinite horizon
            fm.perp(K[-1] >= K[-2], K[-1]),
            fm.perp(p[:, None] >= q, I),
            fm.perp(mul(keep, old) + I >= K, q),
        ]

    def check() -> float:
        k, worth = values(K, kinds), values(q, kinds)
        before = np.vstack([K0, k[:-1]])
        y, invested, worth = tfp * ((before / steady) ** a).prod(1), k - keep * before, worth / ref[:, None]
        mu = (c0 / (y - invested.sum(1)))[:, None] ** 2
        euler = worth[:-1] - beta * (mu[1:] * a * y[1:, None] / k[:-1] + keep * worth[1:])
        return worst(euler, gap(mu - worth, invested), k[-1] / k[-2] - 1)

    return Model(fm.ComplementarityProblem(conditions), check)
