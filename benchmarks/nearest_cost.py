"""What the nearest solution costs next to a plain solve, plain Method 2, and two Clarabel solves."""

import argparse
import statistics
import warnings

import cvxpy as cp
import numpy as np

from harness import print_table, seconds_of, verdict
from solution_sets import FAMILIES, Family

TARGET_RATIO, TARGET_ERROR = 5, 1e-5


def two_stages(family: Family) -> np.ndarray:
    """Find the optimal value, then the nearest point that comes within 1e-8 of it."""
    program, x = family.program, cp.hstack(family.variables)
    best = program.solve(solver="CLARABEL")
    as_good = program.objective.expr <= best + 1e-8 * max(1, abs(best))
    cp.Problem(cp.Minimize(cp.sum_squares(x - family.point)), [*program.constraints, as_good]).solve(
        solver="CLARABEL"
    )
    return x.value


def measure(make, size: int, seed: int, solve) -> tuple[float, float]:
    """The seconds and the error of one cold solve. A failure has an infinite error."""
    family, found = make(np.random.default_rng(seed), size), []

    def attempt() -> None:
        try:
            found.append(solve(family))
        except cp.SolverError:
            found.append(None)

    seconds = seconds_of(attempt)
    return seconds, np.inf if found[0] is None else family.error(found[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[40, 200, 1000])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    others = [lambda family: family.solve(algorithm="method2", max_iters=2000), two_stages]
    rows, ratios, errors = [], [], []
    for name, make in FAMILIES.items():
        measure(make, 200, 0, Family.solve)  # loads the kernels
        for size in arguments.sizes:
            seeds = range(arguments.seeds)
            plain = [measure(make, size, seed, lambda family: family.solve(False))[0] for seed in seeds]
            seconds, wrong = zip(*(measure(make, size, seed, Family.solve) for seed in seeds))
            here = [ours / theirs for ours, theirs in zip(seconds, plain)]
            ratios += here
            errors += wrong
            medians = [statistics.median(values) for values in (plain, seconds, here)]
            peers = (
                [] if arguments.no_peers else [x for other in others for x in measure(make, size, 0, other)]
            )
            rows.append([name, size, *medians, max(wrong), *peers])
    header = [
        "Family",
        "Size",
        "Plain, s",
        "Nearest, s",
        "Ratio",
        "Error",
        "Method 2, s",
        "Error",
        "Clarabel, s",
        "Error",
    ]
    print_table(header[: len(rows[0])], rows)
    median = statistics.median(ratios)
    print(f"Median ratio {median:.2f}, target {TARGET_RATIO}: {verdict(median <= TARGET_RATIO)}")
    print(f"Largest error {max(errors):.1e}, target {TARGET_ERROR}: {verdict(max(errors) <= TARGET_ERROR)}")


if __name__ == "__main__":
    main()
