"""A complementarity problem from a partial differential equation."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fbhf_model as fm

from .common import Model, gap, worst


def obstacle(n: int = 100, seed: int = 0, wind: float = 0.0) -> Model:
    """A membrane u sags onto a bumpy floor, on an n by n grid.

    With `wind` the matrix is not symmetric, as in option pricing.
    """
    rng, t, eye = np.random.default_rng(seed), np.arange(1, n + 1) / (n + 1), sp.eye_array(n)
    line = (
        sp.diags_array([-1 - wind / n, 2 + wind / n, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    )
    A = (sp.kron(line, eye) + sp.kron(eye, line)).tocsr()
    bumps = [
        h * np.exp(-60 * ((t[:, None] - a) ** 2 + (t - b) ** 2)) for a, b, h in rng.uniform(0.2, 0.8, (6, 3))
    ]
    floor, u = np.max(bumps, axis=0).ravel() - 0.1, cp.Variable(n * n)

    def check() -> float:
        """The error, against the exact answer on the same contact set."""
        free = u.value - floor > (A @ u.value + 1) / A.diagonal()
        exact = floor.copy()
        exact[free] = sp.linalg.spsolve(A[free][:, free].tocsc(), -1 - A[free][:, ~free] @ floor[~free])
        return worst(u.value - exact, gap((A @ exact + 1) / A.diagonal(), exact - floor))

    return Model(fm.ComplementarityProblem(fm.perp(A @ u + 1 >= 0, u >= floor)), check)
