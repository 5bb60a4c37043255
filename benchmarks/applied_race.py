"""Our time on applied equilibrium models of published size, beside a rival's.

Each solve has a process of its own, with default options and kernels loaded. Our time is the whole `solve()`.
A target is met if the status is `optimal`, the model's own check passes, the process peaks at 2,000 MB at most,
and we take at most the target's multiple of the rival's time, plus half a second. Where no rival solves a case,
we get 10 seconds. The command fails if a target is missed.
"""

import argparse
import functools
import importlib.util
import math
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from applied import field_rivals, plain_newton
from applied.common import ACCURACY, Model
from applied.driving import crossing
from applied.electricity import hobbs, risky
from applied.grids import obstacle
from applied.growth import ramsey
from applied.one_country import stdcge
from applied.pricing import bertrand
from applied.spatial_prices import spatial
from applied.trade import caliendo_parro, gtap
from fbhf_model.tools.compare.clock import Clock
from fbhf_model.tools.compare.worker import Worker
from harness import STRUCTURED, Run, attempt, print_table, timed_solve, verdict

MOST_MB = 2000
ALLOWANCE = 0.5  # seconds on top of each ratio, since short times are noisy
SECONDS_ALONE = 10.0
MEAN_TARGET = 0.7
SHORT_LIMITS, MOST_OVERRUN = (1.0, 5.0), 1.0
_PATIENCE = 25.0  # seconds past the limit at which a process is killed


@dataclass
class Case:
    title: str
    family: Callable[..., Model]
    size: Any
    options: dict[str, Any] = field(default_factory=dict)
    rival: Callable[..., Run] | None = None
    target: float = 2
    """The most that our time may be, over the rival's."""

    def build(self, seed: int, **changes: Any) -> Model:
        return self.family(self.size, seed, **self.options | changes)


def peak_megabytes() -> float:
    """The most memory that this process has held, or NaN on Windows, which has no `resource` module."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _checked(run: Run, model: Model) -> Run:
    """The run, whose status stays `optimal` only if the model's own check agrees."""
    if run.status == "optimal" and not (error := model.check()) <= ACCURACY:
        run.status, run.note = "inaccurate", f"its check gives {error:.1e}"
    return run


def ours(clock: Clock, case: Case, seed: int, limit: float) -> Run:
    with warnings.catch_warnings(action="ignore"):
        for small in stdcge(), hobbs((6, 6)), ramsey(10), gtap((6, 6)), spatial():  # these load the kernels
            small.problem.solve()
    model = case.build(seed)
    return _checked(timed_solve(clock, model.problem, STRUCTURED, limit, peak_megabytes), model)


def newton(clock: Clock, case: Case, seed: int, limit: float) -> Run:
    model = plain_newton.as_written(functools.partial(case.build, seed))
    with clock:
        steps = plain_newton.solve(model.problem, limit)
    return _checked(Run("optimal", clock.seconds, steps), model)


def clarabel(clock: Clock, case: Case, seed: int, limit: float) -> Run:
    problem = case.build(seed, form="qp").problem
    with clock:
        problem.solve(solver="CLARABEL", time_limit=limit)
    return Run(problem.status, clock.seconds)


def _whole_call(clock: Clock, method: Callable[..., Any], case: Case, seed: int) -> Run:
    """Times a method that makes its own data, and raises if it fails."""
    with clock:
        method(case.size, seed)
    return Run("optimal", clock.seconds)


def fixed_point(clock: Clock, case: Case, seed: int, _: float) -> Run:
    method = field_rivals.iterate_markups if case.family is bertrand else field_rivals.iterate_wages
    return _whole_call(clock, method, case, seed)


def ipopt(clock: Clock, case: Case, seed: int, _: float) -> Run:
    """Ipopt's time includes loading CasADi and building the model in it."""
    return _whole_call(clock, field_rivals.ipopt_crossing, case, seed)


def building(clock: Clock, case: Case, seed: int, _: float) -> Run:
    """The time to write the model in CVXPY, which is the yardstick for compiling loops of scalars."""
    return _whole_call(clock, functools.partial(case.family, **case.options), case, seed)


RIVALS = {
    newton: "Plain Newton",
    clarabel: "Clarabel",
    fixed_point: "Fixed-point iteration",
    ipopt: "Ipopt",
    building: "Building it in CVXPY",
}
_GAME, _CONDITIONS, _SCALARS = {"form": "game"}, {"form": "mcp"}, {"scalar": True}
CASES = {
    "stdcge_10": Case("One country, 10 sectors", stdcge, 10, {}, newton),
    "stdcge_100": Case("One country, 100 sectors", stdcge, 100, {}, newton),
    "gtap_30": Case("GTAP-like trade, 30 × 30", gtap, (30, 30), {}, newton, 0.2),
    "gtap_30_shock": Case(
        "GTAP-like trade, 30 × 30, large shock", gtap, (30, 30), {"shock": 1.45}, newton, 0.2
    ),
    "gtap_30_flows": Case("GTAP-like trade, 30 × 30, explicit flows", gtap, (30, 30), {"flows": True}),
    "gtap_20_scalars": Case("GTAP-like trade, 20 × 20, in scalars", gtap, (20, 20), _SCALARS, building, 0.5),
    "caliendo_parro_20": Case("Caliendo-Parro trade, 20 × 20", caliendo_parro, (20, 20), {}, newton),
    "caliendo_parro_31": Case("Caliendo-Parro trade, 31 × 40", caliendo_parro, (31, 40), {}, fixed_point, 50),
    "spatial_70": Case("Spatial prices, 49,000 flows", spatial, (70, 10)),
    "spatial_100": Case("Spatial prices, 100,000 flows", spatial, (100, 10)),
    "ramsey_2000": Case("Growth, 2,000 periods", ramsey, 2000, {}, newton),
    "ramsey_500_scalars": Case("Growth, 500 periods, in scalars", ramsey, 500, _SCALARS, building, 0.5),
    "hobbs_40_conditions": Case(
        "Power, 40 nodes × 168 hours, as conditions", hobbs, (40, 168), {}, clarabel, 1
    ),
    "hobbs_30_game": Case("Power, 30 nodes × 24 hours, as a game", hobbs, (30, 24), _GAME, clarabel),
    "hobbs_40_game": Case("Power, 40 nodes × 168 hours, as a game", hobbs, (40, 168), _GAME, clarabel),
    "risky_20_game": Case("Risky investment, 20 scenarios, as a game", risky, 20, _GAME),
    "risky_20_conditions": Case("Risky investment, 20 scenarios, as conditions", risky, 20, _CONDITIONS),
    "risky_100_game": Case("Risky investment, 100 scenarios, as a game", risky, 100, _GAME),
    "risky_100_conditions": Case("Risky investment, 100 scenarios, as conditions", risky, 100, _CONDITIONS),
    "crossing_4": Case("4 cars cross in 30 steps", crossing, (4, 30), {}, ipopt, 8),
    "crossing_8": Case("8 cars cross in 50 steps", crossing, (8, 50), {}, ipopt, 8),
    "bertrand_game": Case("Pricing 1,000 products, as a game", bertrand, 1000, _GAME, fixed_point, 20),
    "bertrand_conditions": Case(
        "Pricing 1,000 products, as conditions", bertrand, 1000, _CONDITIONS, fixed_point, 20
    ),
    "obstacle_316": Case("Obstacle with wind, 316 × 316", obstacle, 316, {"wind": 100}, newton, 0.5),
}


@dataclass
class Row:
    case: Case
    ours: Run
    theirs: Run | None

    @property
    def rival_solved(self) -> bool:
        return self.theirs is not None and self.theirs.status == "optimal"

    @property
    def megabytes(self) -> float:
        return self.ours.measures or math.nan

    @property
    def met(self) -> bool:
        allowed = self.case.target * self.theirs.seconds + ALLOWANCE if self.rival_solved else SECONDS_ALONE
        return self.ours.status == "optimal" and self.ours.seconds <= allowed and not self.megabytes > MOST_MB

    def cells(self) -> list:
        if self.rival_solved:
            ratio = self.ours.seconds / self.theirs.seconds
            against = [self.theirs.seconds, f"{ratio:.3g}×", f"{self.case.target:g}×"]
        else:
            absence = "unsolved" if self.theirs else "skipped" if self.case.rival else ""
            against = [absence, "", f"{SECONDS_ALONE:g} s"]
        memory = "" if math.isnan(self.megabytes) else round(self.megabytes)
        outcome = verdict(self.met) if self.ours.status == "optimal" else "UNSOLVED"
        return [
            self.case.title,
            self.ours.seconds,
            memory,
            RIVALS.get(self.case.rival, ""),
            *against,
            outcome,
        ]


def run_apart(job: Callable[..., Run], name: str, seed: int, limit: float) -> Run:
    """Runs one side of a case in a new process, so that its peak memory is its own, and prints the outcome."""
    with Worker() as worker:
        run = attempt(worker, job, CASES[name], seed, limit=limit, grace=_PATIENCE)
    print(f"{name:21} {job.__name__:11} {run.status:18} {run.seconds:7.2f} s  {run.note[:150]}", flush=True)
    return run


def race(names: list[str], seed: int, limit: float) -> bool:
    """Prints the race's table, and says whether every target is met."""
    rows = []
    for name in names:
        rival = CASES[name].rival
        if rival is ipopt and not importlib.util.find_spec("casadi"):
            print(f"Ipopt is skipped for {name}: it needs casadi, which is in the bench extra")
            rival = None
        our_run = run_apart(ours, name, seed, limit)
        rows.append(Row(CASES[name], our_run, run_apart(rival, name, seed, limit) if rival else None))
    header = [
        "Model",
        "Our time (s)",
        "Peak memory (MB)",
        "Rival",
        "Its time (s)",
        "Ratio",
        "Target",
        "Verdict",
    ]
    print_table(header, [row.cells() for row in rows])
    solved, met = sum(row.ours.status == "optimal" for row in rows), sum(row.met for row in rows)
    print(f"{solved} of {len(rows)} solved, and {met} within the target.")

    against_newton = [row for row in rows if row.case.rival is newton and row.rival_solved]
    if not against_newton:
        return met == len(rows)
    mean = statistics.geometric_mean(
        min(row.ours.seconds, limit) / row.theirs.seconds for row in against_newton
    )
    print(
        f"Our time over plain Newton's, as a geometric mean of {len(against_newton)}: {mean:.2f}×. "
        f"Target {MEAN_TARGET}×: {verdict(mean <= MEAN_TARGET)}."
    )
    return met == len(rows) and mean <= MEAN_TARGET


def _overrun(run: Run, limit: float) -> float:
    """Seconds past the limit. It is infinite for a run that gave no time."""
    return math.inf if run.status in ("killed", "error") else max(run.seconds - limit, 0.0)


def overruns(names: list[str], seed: int) -> bool:
    """Prints how far each case runs past short time limits, and says whether all stop in time."""
    rows, worst = [], {}
    for name in names:
        runs = {limit: run_apart(ours, name, seed, limit) for limit in SHORT_LIMITS}
        worst[name] = late = max(_overrun(run, limit) for limit, run in runs.items())
        times = [
            run.status if math.isinf(_overrun(run, limit)) else run.seconds for limit, run in runs.items()
        ]
        rows.append([CASES[name].title, *times, late, verdict(late <= MOST_OVERRUN)])
    limits = [f"Time with a limit of {limit:g} s" for limit in SHORT_LIMITS]
    print_table(["Model", *limits, "Overrun (s)", "Verdict"], rows)
    name, late = max(worst.items(), key=lambda item: item[1])
    found = f"The worst overrun is {late:.2f} s, by {name}" if late else "No solve overran"
    print(f"{found}. Target {MOST_OVERRUN:g} s: {verdict(late <= MOST_OVERRUN)}.")
    return late <= MOST_OVERRUN


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The cases are {', '.join(CASES)}.")
    parser.add_argument(
        "--only", nargs="+", metavar="NAME", help="these cases or families, such as gtap_30 or hobbs"
    )
    parser.add_argument("--seed", type=int, default=0)
    limits = parser.add_mutually_exclusive_group()
    limits.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    limits.add_argument(
        "--overrun", action="store_true", help="in place of the race, test time limits of 1 and 5 s"
    )
    options = parser.parse_args(arguments)
    names = []
    for wanted in options.only or CASES:
        found = [name for name, case in CASES.items() if wanted in (name, case.family.__name__)]
        if not found:
            parser.error(f"no case or family is called {wanted}; --help lists the cases")
        names += [name for name in found if name not in names]
    met = overruns(names, options.seed) if options.overrun else race(names, options.seed, options.time_limit)
    return 0 if met else 1


if __name__ == "__main__":
    import applied_race  # the worker finds jobs by their module's name

    sys.exit(applied_race.main())
