"""The monotone problems of the `lcp` set, with M and q both multiplied by each of several scales.

Solved: `optimal` within the time limit, with q·z within 1e-3 of the reference (1e-5 where that is 0).
"""

import argparse
from pathlib import Path

import public_sets
from fbhf_model.tools.compare.worker import Worker
from harness import STRUCTURED, Run, attempt, print_table, timed_solve


def solve_case(clock, data: Path, name: str, scale: float, limit: float) -> Run:
    problem, z, q = public_sets.load_complementarity(data, name, scale)
    return timed_solve(clock, problem, STRUCTURED, limit, lambda: float(q @ z.value))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds lcp/")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--scales", nargs="+", type=float, default=[1, 1e3, 1e-3])
    parser.add_argument("--time-limit", type=float, default=10.0)
    options = parser.parse_args(arguments)
    wanted = {
        name: reference.objective
        for name, reference in public_sets.references(options.data, "lcp").items()
        if reference.monotone and name in (options.only or [name])
    }
    if not wanted:
        parser.error("no monotone problem has that name")
    rows, limit = [], options.time_limit
    with Worker() as worker:
        for scale in options.scales:
            times, missed = [], []
            for name, expected in wanted.items():
                run = attempt(worker, solve_case, options.data, name, scale, limit=limit)
                error = abs(run.measures - expected) / abs(expected or 1) if run.measures is not None else 1
                solved = run.status == "optimal" and run.seconds <= limit
                solved &= error <= (1e-3 if expected else 1e-5)
                times.append(run.seconds)
                missed += [] if solved else [name]
                print(
                    f"{name:36} {scale:<6g} {'solved' if solved else 'miss':6} {run.status:18} "
                    f"{run.seconds:7.3f} s {run.iterations or 0:7} its  error {error:7.1e}  {run.note}",
                    flush=True,
                )
            count = f"{len(wanted) - len(missed)} of {len(wanted)}"
            rows.append([f"{scale:g}", count, sum(times), max(times), ", ".join(missed)])
    print_table(["Scale", "Solved", "Total time (s)", "Longest (s)", "Not solved"], rows)


if __name__ == "__main__":
    import complementarity  # the worker finds jobs by their module's name

    complementarity.main()
