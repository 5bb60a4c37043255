"""Peak memory of a tall dense fit in each common spelling, at two numbers of rows.

python benchmarks/memory.py [--rows 4000] [--only slacks cvar]

The peak is what `tracemalloc` sees during `solve()`, compilation included. The command fails if ten times the
rows take more than twelve times the memory.
"""

import argparse
import gc
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import fbhf_model  # noqa: F401  (registers both routes)

MORE_ROWS, MOST_GROWTH = 10, 12
ROUTES = {"method": {"method": "fbhf"}, "solver": {"solver": "FBHF"}}
Model = tuple[Any, list[Any]]


def slacks(residual: cp.Expression, labels: np.ndarray) -> Model:
    slack = cp.Variable(residual.size)
    return cp.sum(slack), [residual <= slack, -residual <= slack]


def split_residuals(residual: cp.Expression, labels: np.ndarray) -> Model:
    above, below = (cp.Variable(residual.size, nonneg=True) for _ in range(2))
    return cp.sum(above + below), [residual == above - below]


def cvar(residual: cp.Expression, labels: np.ndarray) -> Model:
    level, excess = cp.Variable(), cp.Variable(residual.size, nonneg=True)
    objective = level + cp.sum(excess) / (0.1 * residual.size)
    return objective, [excess >= residual - level, excess >= -residual - level]


def chebyshev(residual: cp.Expression, labels: np.ndarray) -> Model:
    bound = cp.Variable()
    return bound, [residual <= bound, -bound <= residual]


def hinge(residual: cp.Expression, labels: np.ndarray) -> Model:
    slack, [x] = cp.Variable(residual.size, nonneg=True), residual.variables()
    return cp.sum(slack) + cp.sum_squares(x), [cp.multiply(labels, residual) >= 1 - slack]


def quantile(residual: cp.Expression, labels: np.ndarray) -> Model:
    return cp.sum(cp.maximum(0.9 * residual, -0.1 * residual)), []


def residual_variables(residual: cp.Expression, labels: np.ndarray) -> Model:
    r = cp.Variable(residual.size)
    return cp.norm1(r), [r == residual]


SPELLINGS: dict[str, Callable[[cp.Expression, np.ndarray], Model]] = {
    **{
        f.__name__: f for f in (slacks, split_residuals, cvar, chebyshev, hinge, quantile, residual_variables)
    },
    "norm1": lambda residual, _: (cp.norm1(residual), []),
    "huber": lambda residual, _: (cp.sum(cp.huber(residual)), []),
    "sum_largest": lambda residual, _: (cp.sum_largest(cp.abs(residual), residual.size // 10), []),
}


def tall_fit(spelling: str, rows: int, columns: int = 8, seed: int = 0) -> cp.Problem:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    residual = A @ cp.Variable(columns) - (A.sum(axis=1) + rng.laplace(size=rows))
    objective, constraints = SPELLINGS[spelling](residual, np.sign(A[:, 0] + rng.normal(size=rows)))
    return cp.Problem(cp.Minimize(objective), constraints)


def peak_bytes(problem: cp.Problem, route: str) -> int:
    gc.collect()
    tracemalloc.start()
    try:
        problem.solve(time_limit=60, **ROUTES[route])
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=4000, help="of the smaller fit")
    parser.add_argument("--only", nargs="+", choices=list(SPELLINGS), default=list(SPELLINGS))
    options = parser.parse_args()
    sizes, held = (options.rows, MORE_ROWS * options.rows), True
    print(f"| Spelling | Route | MB at {sizes[0]} rows | MB at {sizes[1]} rows | Growth | Status |")
    print("| --- " * 6 + "|")
    for spelling in options.only:
        for route in ROUTES:
            tall_fit(spelling, options.rows).solve(**ROUTES[route])  # loads the kernels
            fits = [tall_fit(spelling, rows) for rows in sizes]
            small, large = (peak_bytes(fit, route) / 1e6 for fit in fits)
            status = " and ".join(dict.fromkeys(fit.status for fit in fits))
            held &= large <= MOST_GROWTH * small and status == cp.OPTIMAL
            cells = spelling, route, f"{small:.1f}", f"{large:.1f}", f"{large / small:.1f}", status
            print("|", " | ".join(cells), "|", flush=True)
    return 0 if held else 1


if __name__ == "__main__":
    sys.exit(main())
