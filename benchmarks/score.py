"""Scores solver="FBHF" and the standard solvers on the public test sets.

Solved: the right status within the time limit, the objective within 1e-4 of max(1, |reference|), and each
constraint within 1e-5 of max(1, the size of its terms). Wrong: a false `optimal`, `infeasible` or
`unbounded`, or an `optimal` whose objective is off by more than 1e-3. The mean time is geometric, shifted
by 0.1 s, with a miss counted as the time limit. First-order peers run at 1e-6.
"""

import argparse
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import public_sets
from fbhf_model.tools.compare import peers
from fbhf_model.tools.compare.worker import Worker
from fbhf_solvers.problem.options import ALGORITHMS
from harness import OURS, STRUCTURED, Run, attempt, print_table, timed_solve
from public_sets import Reference

SHIFT = 0.1
CLAIMS = ("optimal", "infeasible", "unbounded")
SENSITIVE = ("LISWET", "YAO")
"""On these, a violation of 1e-7 can lower the objective by a quarter, so they are counted apart."""


@dataclass
class Scored:
    name: str
    run: Run
    reference: Reference
    limit: float
    largest_row: bool = False

    @property
    def errors(self) -> tuple[float, float]:
        """Of the objective and of the constraints."""
        if self.run.measures is None or self.reference.objective is None:
            return np.nan, np.nan
        objective, own_row, largest_row = self.run.measures
        error = abs(objective - self.reference.objective) / max(1, abs(self.reference.objective))
        return error, largest_row if self.largest_row else own_row

    @property
    def solved(self) -> bool:
        if self.run.status != self.reference.status or self.run.seconds > self.limit:
            return False
        return self.run.status != "optimal" or (self.errors[0] <= 1e-4 and self.errors[1] <= 1e-5)

    @property
    def finished_by(self) -> str:
        """Which of our methods gave the answer. It is empty for a peer, and for a miss."""
        return self.run.note if self.solved else ""

    @property
    def wrong_status(self) -> bool:
        return self.run.status in CLAIMS and self.run.status != self.reference.status

    @property
    def wrong_objective(self) -> bool:
        return self.run.status == self.reference.status == "optimal" and not self.errors[0] <= 1e-3

    @property
    def wrong(self) -> bool:
        return self.wrong_status or (self.wrong_objective and not self.name.startswith(SENSITIVE))

    def __str__(self) -> str:
        mark = "solved" if self.solved else "WRONG" if self.wrong_status or self.wrong_objective else "miss"
        run, (objective, constraints) = self.run, self.errors
        return (
            f"{mark:6} {run.status:18} {run.seconds:7.3f} s {run.iterations or 0:7} its  "
            f"objective {objective:7.1e}  constraints {constraints:7.1e}  {run.note}"
        )


def solve_case(
    clock, data: Path, collection: str, name: str, solver: str, limit: float, algorithm: str = "auto"
) -> Run:
    """A run of ours has `finished_by` as its note. Peers ignore `algorithm`."""
    case, ours = public_sets.load(data, collection, name), solver in (OURS, STRUCTURED)
    if ours:
        case.problem.solve = partial(case.problem.solve, algorithm=algorithm)

    def measure():
        violations, sizes = case.violations(case.x.value)
        own_row = np.max(violations / np.maximum(1, sizes))
        return case.objective(case.x.value), own_row, violations.max() / max(1, sizes.max())

    run = timed_solve(clock, case.problem, solver, limit, measure)
    if ours:
        stats = case.problem.solver_stats.extra_stats
        run.note, run.methods = stats["finished_by"] or "", tuple(ran["method"] for ran in stats["methods"])
    return run


def finishing_shares(results: list[Scored]) -> dict[str, tuple[int, float]]:
    """For each of our methods, how many of the solved problems it finished and their share, largest first."""
    counts = Counter(result.finished_by for result in results if result.finished_by)
    return {method: (count, count / counts.total()) for method, count in counts.most_common()}


def summary(solver: str, results: list[Scored]) -> list:
    times = np.array([result.run.seconds if result.solved else result.limit for result in results])
    return [
        solver,
        sum(result.solved for result in results),
        sum(result.wrong for result in results),
        sum(result.wrong_objective and not result.wrong for result in results),
        float(np.exp(np.log(times + SHIFT).mean()) - SHIFT),
    ]


def report(collection: str, results: dict[str, list[Scored]]) -> None:
    applicable = {
        solver: scored
        for solver, scored in results.items()
        if any(result.run.status != "not_applicable" for result in scored)
    }
    print(f"\n### {collection}: {len(next(iter(results.values())))} problems")
    header = ["Solver", "Solved", "Wrong", "Objective off on LISWET, YAO", "Mean time (s)"]
    print_table(header, [summary(solver, scored) for solver, scored in applicable.items()])
    for solver, scored in applicable.items():
        if shares := finishing_shares(scored):
            listed = ", ".join(f"{method} {count} ({share:.0%})" for method, (count, share) in shares.items())
            print(f"- {solver}, finished by: {listed}")
            alone = sum(result.solved and set(result.run.methods) == {"method1"} for result in scored)
            print(f"- {solver}, solved by the conceptual algorithm with no starter: {alone}")
        for label, names in (
            ("not solved", [r.name for r in scored if not r.solved]),
            ("wrong", [r.name for r in scored if r.wrong]),
            (
                "feasible, but called infeasible or unbounded",
                [r.name for r in scored if r.wrong_status and r.reference.status == "optimal"],
            ),
        ):
            if names:
                print(f"- {solver}, {label}: {', '.join(names)}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds the sets")
    parser.add_argument("--sets", nargs="+", choices=public_sets.SETS, default=list(public_sets.SETS))
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=[OURS, STRUCTURED, *peers.PEERS],
        default=[OURS, *peers.installed()],
        help=f'{OURS} is solver="{OURS}", and {STRUCTURED} is method="{STRUCTURED}"',
    )
    parser.add_argument(
        "--algorithm", choices=ALGORITHMS, default="auto", help='ours; "splitting" runs no starter'
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="just these problems")
    parser.add_argument("--time-limit", type=float, default=10.0)
    parser.add_argument(
        "--largest-row", action="store_true", help="judge all constraints on the scale of the largest"
    )
    options = parser.parse_args(arguments)
    limit, results = options.time_limit, {}
    job = partial(solve_case, algorithm=options.algorithm)
    with Worker() as worker:
        for collection in options.sets:
            for name, reference in public_sets.references(options.data, collection).items():
                for solver in options.solvers if not options.only or name in options.only else []:
                    run = attempt(worker, job, options.data, collection, name, solver, limit=limit)
                    scored = Scored(name, run, reference, limit, options.largest_row)
                    results.setdefault(collection, {}).setdefault(solver, []).append(scored)
                    print(f"{name:10} {solver:8} {scored}", flush=True)
    if not results:
        parser.error("no problem has that name")
    for collection, by_solver in results.items():
        report(collection, by_solver)


if __name__ == "__main__":
    import score  # the worker finds jobs by their module's name

    score.main()
