"""Small fits, each built and solved once with the kernels loaded, beside CVXPY's default solver.

    python benchmarks/small_models.py [--seed 0] [--each]

The data are 12 × 6 or 80 × 30, under two linear constraints, with each of six losses and six penalties.
At this size the arithmetic is nearly free, so the times are those of compiling, planning and Python's calls.
"""

import argparse
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from harness import OURS, STRUCTURED, print_table, verdict

SHAPES = (12, 6), (80, 30)
ROUTES = {"method=": {"method": STRUCTURED}, "solver=": {"solver": OURS}}
TARGETS = {"method=": 1.0, "solver=": 2.0}
"""Times the default solver's seconds, as a geometric mean."""
AGREEMENT = 1e-3
"""Between the values. The default solver for a quadratic or semidefinite program is no more accurate."""

LOSSES: dict[str, Callable[[cp.Expression], cp.Expression]] = {
    "huber": lambda r: cp.sum(cp.huber(r)),
    "hinge": lambda r: cp.sum(cp.pos(1 - r)),
    "log_sum_exp": lambda r: cp.log_sum_exp(cp.hstack([r, -r])),
    "norm": cp.norm,
    "barrier": lambda r: -cp.sum(cp.log(10 - r) + cp.log(10 + r)),
    "sum_largest": lambda r: cp.sum_largest(cp.abs(r), r.size // 4),
}
PENALTIES: dict[str, Callable[[cp.Variable], cp.Expression]] = {
    "norm": cp.norm1,
    "fused": lambda x: cp.norm1(cp.diff(x)),
    "group": lambda x: cp.sum(cp.norm(cp.reshape(x, (3, x.size // 3), order="F"), axis=0)),
    "entropy": lambda x: -cp.sum(cp.entr(x)),
    "geo_mean": lambda x: -cp.geo_mean(x[:4]),
    "lambda_max": lambda x: cp.lambda_max(
        cp.bmat([[x[0], x[1], x[2]], [x[1], x[3], x[4]], [x[2], x[4], x[5]]])
    ),
}


def fit(shape: tuple[int, int], loss: str, penalty: str, seed: int) -> cp.Problem:
    rng, x = np.random.default_rng(seed), cp.Variable(shape[1])
    A, planted, row = rng.normal(size=shape), rng.dirichlet(np.ones(shape[1])), rng.normal(size=shape[1])
    cost = LOSSES[loss](A @ x - A @ planted - rng.normal(size=shape[0])) + 0.5 * PENALTIES[penalty](x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, row @ x <= row @ planted])


def models(seed: int) -> Iterator[tuple[str, Callable[[], cp.Problem]]]:
    for shape, loss, penalty in itertools.product(SHAPES, LOSSES, PENALTIES):
        yield f"{shape[0]} × {shape[1]}, {loss}, {penalty}", partial(fit, shape, loss, penalty, seed)


def timed(make: Callable[[], cp.Problem], **route: Any) -> tuple[float, float]:
    """The processor's seconds for the quicker of two fresh copies, and the value. The first loads the kernels."""
    seconds = []
    for _ in range(2):
        began, problem = time.process_time(), make()
        problem.solve(**route)
        seconds.append(time.process_time() - began)
    # `problem.value` is not finite at a point that lies a rounding error outside an atom's domain.
    return min(seconds), problem.solution.opt_val if problem.status == "optimal" else np.nan


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="print every model's row")
    options, rows, wrong = parser.parse_args(), [], []
    warnings.simplefilter("ignore")
    for name, make in models(options.seed):
        theirs, right = timed(make)
        seconds, values = zip(*(timed(make, **route) for route in ROUTES.values()))
        rows.append([name, 1e3 * theirs, *(ours / theirs for ours in seconds)])
        if not np.allclose(values, right, AGREEMENT, AGREEMENT):
            wrong.append(name)
    if options.each:
        print_table(["Model", "Default, ms", *ROUTES], rows)
    means = dict(zip(ROUTES, np.exp(np.log([row[2:] for row in rows]).mean(axis=0)).tolist()))
    met = {route: mean <= TARGETS[route] for route, mean in means.items()}
    print_table(
        ["Route", "Times the default solver", "Target", ""],
        [[route, means[route], TARGETS[route], verdict(met[route])] for route in ROUTES],
    )
    print(f"{len(rows) - len(wrong)} of {len(rows)} values agree.", *wrong, sep="\n")
    return all(met.values()) and not wrong


if __name__ == "__main__":
    sys.exit(not main())
