"""The whole `solve()` time of each workload, against the fastest standard solver.

Times include compiling the model, and leave out loading kernels. Ours is the median of three cold solves of
fresh models, if it is short. The peers run at CVXPY's defaults, and count whenever they report `optimal`,
whatever their error. Each is cut off once it cannot be the fastest.
"""

import argparse
from pathlib import Path

import workloads
from fbhf_model.tools.compare import peers
from fbhf_model.tools.compare.worker import Worker
from harness import STRUCTURED, Run, attempt, print_table, timed_solve, verdict

_SHORT = 5.0  # seconds, below which one timing is too noisy

# name: (the speed-up aimed for, the peers in the order that cuts the slow ones off soonest)
TARGETS = {
    "lasso": (20, ("OSQP", "PIQP", "SCS", "CLARABEL", "HIGHS")),
    "logistic": (100, ("CLARABEL", "SCS")),
    "denoise": (5, ("CLARABEL", "SCS")),
    "completion": (4, ("SCS", "CLARABEL")),
    "game": (4, ("SCS", "PIQP", "HIGHS", "CLARABEL", "OSQP")),
    "dense_lcp": (8, ("SCS", "CLARABEL", "PIQP", "OSQP", "HIGHS")),
    "obstacle_lcp": (3, ("PIQP", "CLARABEL", "SCS", "OSQP", "HIGHS")),
    "traffic": (1, ("CLARABEL",)),  # SCS stops well short of the accuracy asked for
}


def solve_workload(clock, name: str, arguments: dict, solver: str, limit: float) -> Run:
    workload = getattr(workloads, name)(**arguments)
    formulation = workload.ours if solver == STRUCTURED else workload.peers

    def measure():
        return float(formulation.error()), workload.tolerance

    return timed_solve(clock, formulation.problem, solver, limit, measure, defaults=True)


def _run(worker: Worker, name: str, arguments: dict, solver: str, limit: float) -> Run:
    run = attempt(worker, solve_workload, name, arguments, solver, limit=limit)
    error = f"error {run.measures[0]:.1e}" if run.measures else run.note
    print(f"{name:13} {solver:8} {run.status:18} {run.seconds:8.3f} s {run.iterations or 0:7} its  {error}")
    return run


def race(worker: Worker, name: str, arguments: dict, rivals: list[str], limit: float) -> list:
    """One row of the table."""
    runs = [_run(worker, name, arguments, STRUCTURED, limit)]
    if runs[0].seconds < _SHORT:
        runs += [_run(worker, name, arguments, STRUCTURED, limit) for _ in range(2)]
    ours = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    error, tolerance = ours.measures or (float("nan"), 0)
    fastest = "none in time"
    for solver in rivals:
        run = _run(worker, name, arguments, solver, limit)
        if run.status == "optimal" and run.seconds < limit:
            fastest, limit = solver, run.seconds
    target, speed_up = TARGETS[name][0], limit / ours.seconds
    right = ours.status == "optimal" and error <= tolerance
    against = [fastest, limit, f"{speed_up:.1f}×", f"{target}×", verdict(right and speed_up >= target)]
    return [name, ours.seconds, error, *(against if rivals else ["accurate" if right else "INACCURATE"])]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds tntp/, for traffic")
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, help="the leading dimension, in place of each workload's own")
    parser.add_argument("--network", default="Anaheim")
    parser.add_argument("--time-limit", type=float, default=120.0)
    options = parser.parse_args(arguments)
    rows = []
    with Worker() as worker:
        for name in options.only:
            given = {"seed": options.seed} | ({"size": options.size} if options.size else {})
            if name == "traffic":
                if options.data is None:
                    print("traffic is skipped: it needs --data")
                    continue
                given = {"data": options.data, "network": options.network}
            rivals = [] if options.no_peers else [s for s in TARGETS[name][1] if s in peers.installed()]
            rows.append(race(worker, name, given, rivals, options.time_limit))
    against = [] if options.no_peers else ["Fastest peer", "Its time (s)", "Speed-up", "Target"]
    print_table(["Workload", "Time (s)", "Error", *against, "Verdict"], rows)


if __name__ == "__main__":
    import speed  # the worker finds jobs by their module's name

    speed.main()
