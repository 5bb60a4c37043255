"""The time of one plain iteration (`algorithm="method1"`), on a tiny and on a large sparse LCP."""

import argparse
import timeit
import warnings

import numpy as np

import workloads
from harness import print_table, verdict

PRODUCTS = 2
"""An iteration applies M at z and at the trial point."""


def seconds_per_iteration(problem, iterations: int, repeats: int = 3, **options) -> float:
    """The difference between a long and a short run, so that set-up and the last check cancel."""

    def run(count):
        with warnings.catch_warnings(action="ignore"):
            problem.solve(max_iters=count, tol=1e-300, warm_start=False, **options)
        return problem.solver_stats.solve_time, problem.solver_stats.num_iters

    short, long = (min(run(count) for _ in range(repeats)) for count in (iterations // 4, iterations))
    if long[1] <= short[1]:
        raise RuntimeError("the problem was solved exactly before the short run ended")
    return (long[0] - short[0]) / (long[1] - short[1])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="of the sparse LCP")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)

    # Widely spread scales keep the plain method from finishing within the run.
    M, q = workloads.sparse_lcp_data(options.seed, 10, 10)
    scales = np.logspace(0, -3, 10)
    tiny = workloads.complementarity(scales[:, None] * M.toarray() * scales, q).ours.problem
    small = seconds_per_iteration(tiny, 4000, algorithm="method1") * 1e6

    M, q = workloads.sparse_lcp_data(options.seed, options.size, 20)
    large = seconds_per_iteration(workloads.complementarity(M, q).ours.problem, 200, algorithm="method1")
    bare = PRODUCTS * min(timeit.repeat(lambda: M @ q, number=20, repeat=5)) / 20
    against = f"{large * 1e3:.3g} ms, {large / bare:.2f}× its SciPy products ({bare * 1e3:.3g} ms)"
    print_table(
        ["LCP", "One iteration", "Target", "Verdict"],
        [
            ["10 variables", f"{small:.1f} µs", "25 µs", verdict(small <= 25)],
            [f"{options.size:,} variables, 20 nonzeros a row", against, "1.5×", verdict(large <= 1.5 * bare)],
        ],
    )


if __name__ == "__main__":
    main()
