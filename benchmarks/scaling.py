"""How memory and the time per iteration grow on the sparse workloads, at ten times the nonzeros.

Each solve has default options and a process of its own. Memory is the growth of that process's peak
during `solve()`, which Linux lets us reset; the time per iteration is `solve_time / num_iters`.
"""

import argparse
import ctypes
import gc
import re
from pathlib import Path

import workloads
from fbhf_model.tools.compare.worker import Worker
from harness import STRUCTURED, Run, attempt, print_table, timed_solve, verdict, warm_up

TARGET = 12


def sparse_lcp(seed: int, size: int) -> workloads.Workload:
    return workloads.complementarity(*workloads.sparse_lcp_data(seed, size, 20))


# name: (the workload, its usual size, the power of the size that its nonzeros grow with)
SPARSE = {
    "denoise": (workloads.denoise, 192, 2),
    "obstacle_lcp": (workloads.obstacle_lcp, 150, 2),
    "sparse_lcp": (sparse_lcp, 20_000, 1),
}


def _peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def solve_sized(clock, name: str, size: int, limit: float) -> Run:
    build, _, power = SPARSE[name]
    warm_up(STRUCTURED)
    timed_solve(clock, build(0, round(6000 ** (1 / power))).ours.problem, STRUCTURED, limit, lambda: None)
    problem = build(0, size).ours.problem
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the solve would reuse the warm-up's pages unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _peak_megabytes()

    def measure():
        stats = problem.solver_stats
        return max(_peak_megabytes() - before, 0.1), 1e3 * stats.solve_time / max(stats.num_iters, 1)

    return timed_solve(clock, problem, STRUCTURED, limit, measure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SPARSE, default=list(SPARSE))
    parser.add_argument("--size", type=int, help="the smaller size, in place of each workload's own")
    parser.add_argument("--time-limit", type=float, default=40.0)
    options = parser.parse_args(arguments)
    rows = []
    for name in options.only:
        _, usual, power = SPARSE[name]
        sizes = [round((options.size or usual) * growth ** (1 / power)) for growth in (1, 10)]
        measures = []
        for size in sizes:
            with Worker() as worker:
                run = attempt(worker, solve_sized, name, size, limit=options.time_limit, grace=10)
            print(f"{name:13} {size:7} {run.status:12} {run.seconds:8.3f} s {run.iterations} its {run.note}")
            measures.append(run.measures or (float("nan"),) * 2)
        pairs = list(zip(*measures))
        cells = [f"{small:.3g} to {large:.3g} ({large / small:.1f}×)" for small, large in pairs]
        met = all(large <= TARGET * small for small, large in pairs)
        rows.append([name, "{} to {}".format(*sizes), *cells, f"{TARGET}×", verdict(met)])
    print_table(["Workload", "Size", "Memory (MB)", "Iteration (ms)", "Target", "Verdict"], rows)


if __name__ == "__main__":
    import scaling  # the worker finds jobs by their module's name

    scaling.main()
