"""Everyday models with exponential, power and semidefinite cones, beside Clarabel.

    python benchmarks/conic_race.py [--seeds 6] [--only entropic_risk market_impact]

Seed 0 has each family's usual size, and further seeds go through its other sizes. A row is met if its value is
Clarabel's, and it takes at most four times Clarabel's seconds plus 0.02. Compiling is included on both sides.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from conic_models import FAMILIES
from harness import OURS, STRUCTURED, Run, print_table, verdict

ALLOWED, GRACE = 4.0, 0.02
"""Times Clarabel's seconds; and seconds more, as on the smallest models Python's fixed costs are all there is."""
ROUTES = {"method=": {"method": STRUCTURED}, "solver=": {"solver": OURS}}
TIME_LIMIT = 10.0


def best_of_two(make: Callable[[], cp.Problem], **route: Any) -> Run:
    """The quicker solve of two fresh copies, by the processor's time. The first loads the kernels."""
    runs = []
    for problem in make(), make():
        began = time.process_time()
        try:
            problem.solve(time_limit=TIME_LIMIT, **route)
        except cp.SolverError:
            return Run("error", time.process_time() - began)
        runs.append(
            Run(problem.status, time.process_time() - began, problem.solver_stats.num_iters, problem.value)
        )
    return min(runs, key=lambda run: run.seconds)


def is_met(ours: Run, theirs: Run) -> bool:
    """Where Clarabel fails, there is nothing to compare with but the status."""
    if ours.status != "optimal" or theirs.status == "error":
        return ours.status == "optimal"
    agrees = np.isclose(ours.measures, theirs.measures, 1e-3, 1e-7)
    return bool(agrees and ours.seconds <= ALLOWED * theirs.seconds + GRACE)


def main() -> bool:
    names = {family.__name__: family for family in FAMILIES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    options, rows, met = parser.parse_args(), [], []
    warnings.simplefilter("ignore")
    for name in options.only:
        sizes = FAMILIES[names[name]]
        for seed in range(options.seeds):
            make = partial(names[name], size := sizes[seed % len(sizes)], seed)
            theirs = best_of_two(make, solver="CLARABEL")
            runs = [best_of_two(make, **route) for route in ROUTES.values()]
            met.append(all(is_met(run, theirs) for run in runs))
            cells = [f"{run.seconds / theirs.seconds:.1f}× ({run.iterations})" for run in runs]
            steps = theirs.iterations or theirs.status
            rows.append(
                [name, size, seed, f"{1e3 * theirs.seconds:.0f} ms ({steps})", *cells, verdict(met[-1])]
            )
    print_table(["Model", "Size", "Seed", "Clarabel (steps)", *ROUTES, ""], rows)
    print(f"{sum(met)} of {len(met)} rows are met.")
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
