"""Our time over that of the specialist for each kind of model, in one run.

A time is the whole `solve()`, cold but with kernels loaded; a short one is the median of three. The error is
relative: from the reference's objective, or from its point where there is no objective. For traffic it is
the relative gap. A target is met only if the status is `optimal` and the error is at most 1e-5.
"""

import argparse
import functools
import gc
import importlib.util
import math
import runpy
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import public_sets
import score
import specialist_models as models
import traffic_race
from fbhf_model.tools.compare.worker import Worker
from harness import OURS, STRUCTURED, Run, attempt, print_table, seconds_of, verdict, warm_up

ACCURACY = 1e-5
_SHORT = 3.0  # seconds, below which one timing is too noisy
_PUBLIC_LIMIT = 10.0  # seconds for each problem of a public set, as in score.py
_TESTS = Path(__file__).parents[1] / "tests"


@dataclass
class Row:
    model: str
    reference: str
    target: float
    ours: float = math.nan
    theirs: float = math.nan
    error: float = math.nan

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def met(self) -> bool:
        return self.ratio <= self.target and self.error <= ACCURACY

    def cells(self) -> list:
        ratios = f"{self.ratio:.3g}×", f"{self.target:g}×"
        return [self.model, self.reference, self.ours, self.theirs, *ratios, self.error, verdict(self.met)]


@dataclass
class Count:
    """A row that counts the problems solved, and has no reference."""

    model: str
    needed: int
    results: list[score.Scored]

    @property
    def met(self) -> bool:
        return sum(r.solved for r in self.results) >= self.needed and not any(r.wrong for r in self.results)

    def cells(self) -> list:
        solved = [result for result in self.results if result.solved]
        seconds = sum(result.run.seconds for result in self.results)
        counts = f"{len(solved)} of {len(self.results)}", f"{self.needed} solved"
        wrong = f"{sum(result.wrong for result in self.results)} wrong"
        return [self.model, "", seconds, "", *counts, wrong, verdict(self.met)]


Race = Callable[[Worker, argparse.Namespace], Iterator[Row | Count]]


def solve_side(clock, build: Callable[..., models.Match], seed: int, side: str, limit: float) -> Run:
    contender = getattr(build(seed), side)
    warm_up(STRUCTURED)
    with warnings.catch_warnings(action="ignore"):
        contender.prepare()
        gc.collect()
        with clock:
            status = contender.solve(limit)
    return Run(status, clock.seconds, measures=contender.answer() if status.startswith("optimal") else None)


def _median_run(worker: Worker, options: argparse.Namespace, build: Callable, side: str) -> Run:
    once = functools.partial(attempt, worker, solve_side, build, options.seed, side, limit=options.time_limit)
    runs = [once()]
    if runs[0].seconds < _SHORT:
        runs += [once(), once()]
    run = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    if run.status != "optimal":
        print(f"  {side}: {run.status} {run.note}")
    return run


def match(model: str, reference: str, target: float, build: Callable, **sizes: float) -> Race:
    def race(worker: Worker, options: argparse.Namespace) -> Iterator[Row]:
        ours, theirs = (
            _median_run(worker, options, functools.partial(build, **sizes), side)
            for side in ("ours", "reference")
        )
        row = Row(model, reference, target, ours.seconds)
        if theirs.measures is not None:
            row.theirs = theirs.seconds
            if ours.status == "optimal":
                row.error = float(
                    np.abs(ours.measures - theirs.measures).max() / np.abs(theirs.measures).max()
                )
        yield row

    return race


def time_small_models(_) -> tuple[np.ndarray, np.ndarray]:
    """For each atom's test model, the seconds by method=, solver= and CVXPY's default, and our two errors."""
    sys.path.append(str(_TESTS / "support"))
    atoms = runpy.run_path(str(_TESTS / "model" / "compiler" / "test_every_atom.py"))

    def value(case: Callable, **options: object) -> float:
        atom, pull = atoms["convex_with_pull"](case)
        problem = cp.Problem(cp.Minimize(cp.sum(atom) + pull))
        problem.solve(**options)
        return problem.value if problem.status == "optimal" else math.nan

    routes, seconds, errors = ({"method": STRUCTURED}, {"solver": OURS}, {}), [], []
    with warnings.catch_warnings(action="ignore"):
        for case in (cases[0] for cases in atoms["CASES"].values()):
            try:
                value(case)
            except cp.SolverError:  # there is nothing to compare with
                continue
            exact = value(case, solver="CLARABEL")
            values = np.array([value(case, **route) for route in routes[:2]])  # this loads the kernels
            seconds.append([seconds_of(functools.partial(value, case, **route)) for route in routes])
            errors.append(np.abs(values - exact) / max(1, abs(exact)))
    return np.array(seconds), np.array(errors)


def small_models(worker: Worker, _: argparse.Namespace) -> Iterator[Row]:
    seconds, errors = worker.run(time_small_models)
    means = np.exp(np.log(seconds).mean(axis=0)).tolist()
    for at, (route, target) in enumerate((("method", 1), ("solver", 1.5))):
        error = float(errors[:, at].max())
        yield Row(f"Small models by {route}=", "CVXPY's default", target, means[at], means[2], error)


def traffic(name: str) -> Race:
    def race(_: Worker, options: argparse.Namespace) -> Iterator[Row]:
        model = traffic_race.load(options.data, name)
        ours = traffic_race.time_ours(*model)
        theirs = traffic_race.time_aequilibrae(*model).seconds if traffic_race.has_aequilibrae() else math.nan
        gap = ours.gap if ours.gap <= traffic_race.GAP else math.inf
        yield Row(f"Traffic in {name}", "AequilibraE", traffic_race.TARGET, ours.seconds, theirs, gap)

    return race


def without_starters(title: str, collection: str, share: float) -> Race:
    def race(worker: Worker, options: argparse.Namespace) -> Iterator[Count]:
        job, results = functools.partial(score.solve_case, algorithm="splitting"), []
        for name, reference in public_sets.references(options.data, collection).items():
            run = attempt(worker, job, options.data, collection, name, OURS, limit=_PUBLIC_LIMIT)
            results.append(score.Scored(name, run, reference, _PUBLIC_LIMIT))
            if not results[-1].solved:
                print(f"  {name:10} {results[-1]}", flush=True)
        yield Count(f'{title} by algorithm="splitting"', round(share * len(results)), results)

    return race


RACES = {
    "lasso": match("Correlated lasso", "skglm", 3, models.correlated_lasso, share=0.05),
    "light_lasso": match("Correlated lasso, light penalty", "skglm", 3, models.correlated_lasso, share=0.005),
    "sparse_lasso": match("Sparse lasso", "skglm", 2, models.sparse_lasso),
    "spatial_price": match("Spatial prices", "Newton's method in NumPy", 4, models.spatial_price),
    "worst_half": match("Worst-half saddle problem", "Clarabel", 0.05, models.worst_half),
    "huber": match("Huber fit with outliers", "Clarabel", 0.25, models.huber_with_outliers),
    "absolute_fit": match("Absolute fit", "Clarabel", 1, models.absolute_fit),
    "lcp": match("200 re-solves of a small LCP", "DAQP", 1, models.drifting_lcp),
    "small": small_models,
}
RACES_ON_DATA = {
    **{name.lower(): traffic(name) for name in traffic_race.NETWORKS},
    "maros_meszaros": without_starters("Maros-Meszaros", "maros_meszaros", 60 / 68),
    "netlib": without_starters("Netlib", "netlib", 1),
}


def plot(rows: list[Row], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.35 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), -np.arange(len(rows))
    ratios = np.array([row.ratio for row in rows])
    bars = axes.barh(places, ratios - 1, 0.6, left=1, color=np.where(ratios < 1, "tab:blue", "tab:orange"))
    axes.bar_label(bars, [f"{ratio:.2g}×" for ratio in ratios], padding=3)
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set_yticks(places, [f"{row.model} ({row.reference})" for row in rows])
    axes.use_sticky_edges = False
    axes.set(xscale="log", xlabel="Our time over the reference's (left of 1, we are faster)")
    axes.update_datalim([(0.5 * np.nanmin([1, *ratios]), 0), (1.5 * np.nanmax([1, *ratios]), 0)])
    axes.autoscale_view()
    axes.xaxis.set_major_formatter("{x:g}×")
    figure.savefig(file, dpi=150)


def main(arguments: list[str] | None = None) -> None:
    races = RACES | RACES_ON_DATA
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds tntp/, maros_meszaros/ and netlib/")
    parser.add_argument("--only", nargs="+", choices=races, default=list(races))
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios in this file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=120.0)
    options = parser.parse_args(arguments)
    if options.plot and not importlib.util.find_spec("matplotlib"):
        parser.error("--plot needs Matplotlib")
    rows = []
    with Worker() as worker:
        for name in options.only:
            if name in RACES_ON_DATA and options.data is None:
                print(f"{name} is skipped: it needs --data")
                continue
            print(name, flush=True)
            rows += races[name](worker, options)
    header = ["Model", "Reference", "Our time (s)", "Its time (s)", "Ratio", "Target", "Error", "Verdict"]
    print_table(header, [row.cells() for row in rows])
    if options.plot:
        plot([row for row in rows if isinstance(row, Row)], options.plot)


if __name__ == "__main__":
    import specialists  # the worker finds jobs by their module's name

    specialists.main()
