"""What a user waits for besides the iteration: compiling, re-solving, importing and the first run."""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import workloads
from harness import OURS, STRUCTURED, print_table, seconds_of, verdict, warm_up


def _row(label: str, seconds: float, bound: float, reason: str = "") -> list:
    return [label, seconds * 1e3, f"{bound * 1e3:.4g} {reason}", verdict(seconds <= bound)]


def _compile_seconds(problem) -> float:
    """All of a solve that comes before the first iteration."""
    with warnings.catch_warnings(action="ignore"):
        options = {"method": STRUCTURED} if isinstance(problem, cp.Problem) else {}
        return seconds_of(lambda: problem.solve(max_iters=0, **options))


def compiling(scale: float) -> list:
    def fresh():
        return workloads.lasso(size=round(500 * scale)).ours.problem

    ours = min(_compile_seconds(fresh()) for _ in range(3))
    theirs = min(seconds_of(lambda p=fresh(): p.get_problem_data("SCS")) for _ in range(3))  # noqa: B008
    return [_row("Compiling the lasso", ours, theirs, "(`get_problem_data` for SCS)")]


def _resolve_seconds(count: int, **options) -> float:
    """The median over re-solves of a 50-variable QP whose cost and right-hand side drift."""
    rng = np.random.default_rng(0)
    factor, A = rng.standard_normal((50, 50)), rng.standard_normal((25, 50))
    x = cp.Variable(50)
    q, b = cp.Parameter(50, value=10 * rng.standard_normal(50)), cp.Parameter(25, value=rng.uniform(1, 2, 25))
    cost = cp.quad_form(x, factor.T @ factor + np.eye(50)) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [A @ x <= b, x >= -1, x <= 1])
    times = []
    for _ in range(count):
        q.value, b.value = q.value + 0.1 * rng.standard_normal(50), b.value + 0.01 * rng.standard_normal(25)
        times.append(seconds_of(lambda: problem.solve(**options)))
        if problem.status != "optimal":
            raise RuntimeError(f"a re-solve with {options} ended {problem.status}")
    return statistics.median(times[1:])


def resolving(scale: float) -> list:
    count = max(3, round(200 * scale))
    theirs = _resolve_seconds(count, solver="OSQP")
    return [
        _row(f'Warm re-solve, `{key}="{name}"`', _resolve_seconds(count, **{key: name}), theirs, "(OSQP)")
        for key, name in (("solver", OURS), ("method", STRUCTURED))
    ]


def _python(code: str, **environment: str) -> str:
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def importing(scale: float) -> list:
    code = "import cvxpy, time; t = time.perf_counter(); import fbhf_model; print(time.perf_counter() - t)"
    return [_row("Importing, after CVXPY", min(float(_python(code)) for _ in range(3)), 0.5)]


def first_run(scale: float) -> list:
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    model = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as cache:
        return [
            _row(
                f"The README's model, {run} run",
                seconds_of(lambda: _python(model, NUMBA_CACHE_DIR=cache)),
                bound,
            )
            for run, bound in (("first ever", 15), ("later", 3))
        ]


def _many_terms(count: int):
    x = cp.Variable(count)
    return cp.Problem(cp.Minimize(sum(cp.square(x[i] - i) for i in range(count))))


def _many_constraints(count: int):
    x = cp.Variable(count + 1)
    return fm.VariationalInequality(x - 1, x, [x[i] + x[i + 1] <= 1 for i in range(count)])


def long_models(scale: float) -> list:
    rows, count = [], round(1000 * scale)
    for label, build in (("terms", _many_terms), ("constraints", _many_constraints)):
        with warnings.catch_warnings(action="ignore"):
            small, large = (_compile_seconds(build(size)) for size in (count, 10 * count))
        reason = f"(15× the {small * 1e3:.0f} of {count:,})"
        rows.append(_row(f"Compiling {10 * count:,} {label}", large, 15 * small, reason))
    return rows


def _obstacle_in_loops(side: int):
    """A membrane over a ridge, with a scalar variable and a condition for each point of the grid."""
    height, spacing = {(i, j): cp.Variable() for i in range(side) for j in range(side)}, 1 / (side + 1)
    conditions = {}
    for (i, j), u in height.items():
        around = sum(height.get(point, 0) for point in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)))
        floor = -0.2 - 0.1 * np.sin(9 * i * spacing)
        conditions[i, j] = fm.perp((4 * u - around) / spacing**2 + 10 >= 0, u >= floor)
    return fm.ComplementarityProblem(conditions)


def scalar_loops(scale: float) -> list:
    side = round(50 * scale**0.5)
    problems = (_obstacle_in_loops(side) for _ in range(4))
    times = [seconds_of(problem.solve) for problem in problems]  # the first loads kernels
    return [_row(f"Solving {side**2:,} scalar conditions", statistics.median(times[1:]), 1.5)]


MEASURES = {f.__name__: f for f in (compiling, resolving, importing, first_run, long_models, scalar_loops)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes and repeats")
    options = parser.parse_args(arguments)
    warm_up(STRUCTURED)
    rows = [row for name in options.only for row in MEASURES[name](options.scale)]
    print_table(["Measure", "Time (ms)", "At most (ms)", "Verdict"], rows)


if __name__ == "__main__":
    main()
