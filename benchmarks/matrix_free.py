"""Problems too large for a matrix, each against its target.

    python benchmarks/matrix_free.py [deconvolution] [sizes] [deblurring] [lasso] [cluster] [rounds]

`cluster` makes an array of 4 GB on two workers. Memory is a process's peak resident size, so each part that
measures it runs in a process of its own.
"""

import argparse
import bisect
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import fft, optimize
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import fbhf_model as fm
from harness import print_table, seconds_of, verdict

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

ACCURACY = 1e-4
_LONG_RUN = 300  # steps, after which the deblurring's objective has settled to 1e-6
Row = tuple[str, Any, str, str]


def at_most(name: str, value: float, target: float) -> Row:
    return name, float(value), f"{target:g}", verdict(value <= target)


def noted(name: str, value: Any) -> Row:
    return name, value, "", ""


def is_optimal(name: str, problem: cp.Problem) -> Row:
    status = f"{problem.status} in {problem.solver_stats.num_iters} steps"
    return name, status, "optimal", verdict(problem.status == "optimal")


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def spikes(n: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    rng, kernel = np.random.default_rng(0), np.exp(-(np.linspace(-3, 3, width) ** 2))
    return kernel, np.convolve(kernel, 1.0 * (rng.random(n) < 0.002)) + 0.1 * rng.normal(size=n + width - 1)


def nonnegative_fit(kernel: np.ndarray, seen: np.ndarray) -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(seen.size - kernel.size + 1)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.convolve(kernel, x) - seen)), [x >= 0]), x


def least_misfit(kernel: np.ndarray, seen: np.ndarray) -> float:
    """By SciPy's NNLS on ever better columns, until no other column would help."""
    x, right = np.zeros(seen.size - kernel.size + 1), np.correlate(seen, kernel)
    overlaps = np.pad(np.correlate(kernel, kernel, "full")[kernel.size - 1 :], (0, x.size))
    while True:
        misfit = np.convolve(kernel, x) - seen
        slope = np.pad(np.correlate(misfit, kernel), 1, constant_values=np.inf)
        dips = np.flatnonzero(slope[1:-1] <= np.minimum(np.minimum(slope[2:], slope[:-2]), -1e-7))
        if not dips.size:
            return float(misfit @ misfit)
        used = np.union1d(np.flatnonzero(x), dips)
        root = cholesky(overlaps[abs(used[:, None] - used)] + 1e-11 * np.eye(used.size))
        x[used] = optimize.nnls(root, solve_triangular(root, right[used], trans="T"))[0]


def deconvolution() -> list[Row]:
    kernel, seen = spikes(20_000, 1001)
    nonnegative_fit(*spikes(4000, 401))[0].solve(method="fbhf")
    least = least_misfit(kernel, seen)
    problem, _ = nonnegative_fit(kernel, seen)
    seconds = seconds_of(lambda: problem.solve(method="fbhf", time_limit=30))
    step = problem.solver_stats.solve_time / problem.solver_stats.num_iters
    length = fft.next_fast_len(seen.size, real=True)
    bare = seconds_of(lambda: [fft.irfft(fft.rfft(seen, length), length) for _ in range(2 * 300)]) / 300
    return [
        is_optimal("deconvolution", problem),
        at_most("  seconds for the whole solve", seconds, 5),
        at_most("  objective's relative error", abs(problem.value / least - 1), ACCURACY),
        at_most("  a step over the four FFTs of a convolution and its adjoint", step / bare, 1.5),
    ]


def sizes(lengths: Sequence[int] = range(1000, 8001, 250)) -> list[Row]:
    """No shorter deconvolution, with a tenth as many taps as samples, may take much longer than the longest."""

    def best_of_three(n: int) -> tuple[float, bool]:
        problems = [nonnegative_fit(*spikes(n, n // 10 + 1))[0] for _ in range(3)]
        seconds = min(seconds_of(partial(p.solve, method="fbhf", time_limit=30)) for p in problems)
        return seconds, all(p.status == "optimal" for p in problems)

    times, solved = zip(*map(best_of_three, lengths))
    name = f"deconvolutions of {lengths[0]:,} to {lengths[-1]:,} samples: solved"
    return [
        (name, sum(solved), str(len(solved)), verdict(all(solved))),
        noted(f"  seconds at {lengths[-1]:,}", times[-1]),
        at_most(
            f"  the slowest size, {lengths[int(np.argmax(times))]:,}, over that", max(times) / times[-1], 5
        ),
    ]


def deblurring(side: int = 512, taus: tuple[float, ...] = (4, 2, 8, 1)) -> list[Row]:
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    import deblur

    clean = deblur.scene(side)
    (blur, seen), gradient = deblur.measurements(clean), pylops.Gradient(clean.shape, kind="forward")

    def objective(x: np.ndarray) -> float:
        slopes = (gradient @ x.ravel()).reshape(2, -1)
        return float(np.sum((blur @ x.ravel() - seen) ** 2) / 2 + deblur.WEIGHT * np.hypot(*slopes).sum())

    def primal_dual(tau: float, steps: int, callback: Any = None) -> None:
        terms = [pyproximal.L2(b=seen), pyproximal.L21(ndim=2, sigma=deblur.WEIGHT)]
        stacked, operator = (
            pyproximal.VStack(terms, nn=[seen.size, 2 * seen.size]),
            pylops.VStack([blur, gradient]),
        )
        # The stacked operator's squared norm is just under 8, as the blur vanishes where the gradient peaks.
        PrimalDual(
            pyproximal.Box(0, 1),
            stacked,
            operator,
            0 * seen,
            tau,
            1 / (8 * tau),
            niter=steps,
            callback=callback,
        )

    def steps_to_goal(tau: float, most: int) -> int:
        values = []

        def watch(x: np.ndarray) -> None:
            values.append(objective(x) if len(values) % 5 == 4 else np.inf)
            if values[-1] <= goal:
                raise StopIteration

        try:
            primal_dual(tau, most, watch)
        except StopIteration:
            return len(values)
        return most + 1

    def our_objective(steps: int) -> float:
        problem, X = deblur.model(blur, gradient, seen)
        with warnings.catch_warnings(action="ignore"):
            problem.solve(method="fbhf", max_iters=steps)
        return problem.value

    # Each side is timed for the fewest steps that reach the goal, in fives, with nobody watching.
    goal = our_objective(_LONG_RUN) * (1 + ACCURACY)
    our_steps = 5 * bisect.bisect(range(0, _LONG_RUN // 2, 5), False, key=lambda k: our_objective(k) <= goal)
    steps, tau = 2000, 0.0
    for trial in taus:
        steps, tau = min((steps, tau), (steps_to_goal(trial, steps), trial))
    runs = (lambda: primal_dual(tau, steps), lambda: our_objective(our_steps))
    theirs, ours = np.median([[seconds_of(run) for run in runs] for _ in range(3)], axis=0)
    return [
        noted(f"deblurring, {side} by {side}: seconds for {our_steps} steps, to within {ACCURACY:g}", ours),
        noted(
            f"  PyProximal's seconds, for {steps} steps with the best tau of {sorted(taus)}, {tau:g}", theirs
        ),
        at_most("  ratio", ours / theirs, 0.5),
    ]


def lasso(n: int = 1_000_000) -> list[Row]:
    rng = np.random.default_rng(0)
    kept, truth = np.sort(rng.choice(n, n // 4, replace=False)), rng.normal(size=n) * (rng.random(n) < 0.01)

    def spread(y: np.ndarray) -> np.ndarray:
        return fft.idct(np.bincount(kept, y, n), norm="ortho")

    A = LinearOperator((kept.size, n), lambda x: fft.dct(x, norm="ortho")[kept], spread, dtype=float)
    b = A @ truth + 0.01 * rng.normal(size=kept.size)
    weight, x, started = 0.01 * np.abs(A.H @ b).max(), cp.Variable(n), time.perf_counter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fm.linear(A, x) - b) / 2 + weight * cp.norm1(x)))
    problem.solve(method="fbhf")
    seconds, misfit = time.perf_counter() - started, b - A @ x.value
    dual = misfit * min(1.0, weight / np.abs(A.H @ misfit).max())
    return [
        is_optimal(f"lasso with {n:,} unknowns", problem),
        at_most("  seconds", seconds, 30),
        at_most("  gigabytes", peak_gigabytes(), 1),
        at_most("  relative duality gap", 1 - (b @ dual - dual @ dual / 2) / problem.value, ACCURACY),
    ]


def _labelled(rows: int, columns: int) -> tuple[Any, np.ndarray]:
    import dask.array as da

    rng = np.random.default_rng(0)
    table = (
        da.random.default_rng(0)
        .standard_normal((rows, columns), chunks=(min(rows // 4, 160_000), -1))
        .persist()
    )
    odds = (table @ (rng.normal(size=columns) / 5)).compute()
    return table, np.where(rng.random(rows) < expit(odds), 1.0, -1.0)


def _logistic(table: Any, labels: np.ndarray) -> tuple[cp.Problem, cp.Variable]:
    w = cp.Variable(table.shape[1])
    loss = cp.sum(cp.logistic(cp.multiply(-labels, fm.linear(table, w)))) / labels.size
    return cp.Problem(cp.Minimize(loss + 1e-3 * cp.norm1(w))), w


def _two_workers() -> Any:
    from distributed import Client

    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit="5GB",
    )


def cluster(rows: int = 5_000_000, columns: int = 100) -> list[Row]:
    with _two_workers():
        table, labels = _labelled(20_000, columns)
        (spread, w), (local, v) = _logistic(table, labels), _logistic(table.compute(), labels)
        for small in spread, local:
            small.solve(method="fbhf")
        table, labels = _labelled(rows, columns)
        started = time.perf_counter()
        problem, found = _logistic(table, labels)
        problem.solve(method="fbhf")
        seconds, gigabytes = time.perf_counter() - started, peak_gigabytes()
        margins = -labels * (table @ found.value).compute()
        with warnings.catch_warnings(action="ignore"):  # Dask warns of so long a vector in a graph
            slope = (table.T @ (-labels * expit(margins))).compute() / rows
    moved = found.value - slope
    return [
        is_optimal(f"logistic regression on {table.nbytes / 1e9:g} GB, two workers", problem),
        noted("  seconds", seconds),
        at_most("  the driver's gigabytes", gigabytes, 1),
        at_most(
            "  move of a proximal step", np.abs(moved - moved.clip(-1e-3, 1e-3) - found.value).max(), 1e-6
        ),
        at_most("  a small one's difference from NumPy's answer", np.abs(w.value - v.value).max(), 1e-5),
    ]


def rounds(columns: int = 100) -> list[Row]:
    """When a cluster pays: the same regression in memory and on two workers."""
    found = []
    with _two_workers():
        for rows in (1000, 10_000, 100_000, 1_000_000):
            table, labels = _labelled(rows, columns)
            on_workers = _seconds_to_fit(table, labels)  # first, as gathering the table copies its blocks
            times = _seconds_to_fit(table.compute(), labels), on_workers
            name = f"seconds for {table.nbytes / 1e6:g} MB: in memory, on two workers"
            found.append(noted(name, "{:.2g}, {:.2g}".format(*times)))
    return found[1:]  # the first loads the kernels and starts the workers


def _seconds_to_fit(table: Any, labels: np.ndarray) -> float:
    return seconds_of(lambda: _logistic(table, labels)[0].solve(method="fbhf"))


PARTS = {part.__name__: part for part in (deconvolution, sizes, deblurring, lasso, cluster, rounds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()}")
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print_table(("measure", "value", "target", ""), process.submit(PARTS[name]).result())


if __name__ == "__main__":
    main()
