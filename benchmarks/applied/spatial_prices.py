"""Markets for farm goods that are linked by freight."""

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, gap, unknown, worst


def spatial(size: tuple[int, int] = (20, 5), seed: int = 0, tariff: float = 0.2) -> Model:
    """Trade among R regions in K goods, with isoelastic curves, cross-price effects and ad valorem tariffs.

    X[origin, destination, good] holds the R² K flows, and ps and pd the sellers' and buyers' prices. A route
    is used only if it breaks even. The tariffs leave no equivalent optimisation problem.
    """
    (R, K), rng = size, np.random.default_rng(seed)
    place, scale = rng.random((R, 2)), 100 * rng.lognormal(0, 1, (R, 1))
    freight = 0.3 * np.linalg.norm(place[:, None] - place, axis=2)[:, :, None] * rng.uniform(0.5, 1.5, K)
    duty = 1 + (1 - np.eye(R))[:, :, None] * rng.uniform(0, tariff, (R, R, K))
    # Supply and demand at prices of 1, and their elasticities
    s0, d0, es = *(scale * rng.lognormal(0, 0.5, (2, R, K))), rng.uniform(0.3, 1, (R, K))
    ed = rng.uniform(0, 0.4 / K, (K, K)) - np.diag(rng.uniform(0.5, 1, K))
    X = unknown(np.zeros((R, R, K)), "X", nonneg=True)
    ps, pd = (unknown(np.ones((R, K)), name, nonneg=True) for name in ("ps", "pd"))
    conditions = [
        fm.perp(mul(duty, ps[:, None, :] + freight) >= pd[None], X),
        fm.perp(mul(s0, fm.power(ps, es)) >= cp.sum(X, axis=1), ps),
        fm.perp(cp.sum(X, axis=0) >= mul(d0, cp.exp(cp.log(pd) @ ed)), pd),
    ]

    def check() -> float:
        x, a, b = X.value, ps.value, pd.value
        route = gap(duty * (a[:, None] + freight) / b - 1, x / d0)
        return worst(route, x.sum(1) / (s0 * a**es) - 1, x.sum(0) / (d0 * np.exp(np.log(b) @ ed)) - 1)

    return Model(fm.ComplementarityProblem(conditions), check)
