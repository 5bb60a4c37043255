"""The schedule runs in the order that the manual gives, and results list what ran."""

import re

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from backend_problems import attempt_at, planted
from fbhf_solvers.driver import schedule
from fbhf_solvers.driver.methods.method import Method
from fbhf_solvers.driver.scheduler import Scheduler
from fbhf_solvers.problem.form import Candidate
from fbhf_solvers.problem.result import Stage
from fbhf_solvers.runtime.errors import NumericalError, OutOfTime
from manual import ROOT

PARTS = "OPENING", "MAIN", "SEARCH", "RESCUE", "LAST_RESORT", "POLISH"


def test_the_manual_lists_the_same_rows_in_the_same_parts():
    page = (ROOT / "docs" / "algorithm.md").read_text(encoding="utf-8")
    table = page[page.index("| Part | Method |") :].split("\n\n")[0]
    listed = [
        (part.strip(), title) for part, title in re.findall(r"^\|(.*?)\| (.*?) \|", table.lower(), re.M)
    ]
    assert listed[1:] == [
        (part.lower().replace("_", " ") * (not index), row.method.title.lower())
        for part in PARTS
        for index, row in enumerate(getattr(schedule, part))
    ]


def linear_program():
    rng = np.random.default_rng(1)
    A, x = rng.normal(size=(25, 60)) * np.geomspace(1, 100, 60), cp.Variable(60, nonneg=True)
    return cp.Problem(cp.Minimize(rng.random(60) @ x), [A @ x == A @ rng.random(60)])


def ran(problem):
    return [entry["method"] for entry in problem.solver_stats.extra_stats["methods"]]


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
def test_methods_shows_who_did_the_work(route, capsys):
    problem = linear_program()
    problem.solve(**route)
    stats, methods = problem.solver_stats, problem.solver_stats.extra_stats["methods"]
    assert ran(problem)[0] == "interior point" and methods[0]["steps"] > stats.num_iters / 2
    assert all(set(entry) == {"method", "steps", "seconds"} and entry["seconds"] > 0 for entry in methods)
    assert sum(entry["steps"] for entry in methods) == stats.num_iters
    assert sum(entry["seconds"] for entry in methods) <= stats.solve_time + stats.setup_time
    linear_program().solve(verbose=True, **route)
    assert re.search(
        r"method\n +\d+ +[\d.]+  interior point\n", capsys.readouterr().out
    )


@pytest.mark.parametrize(("algorithm", "name"), [("splitting", "method1"), ("fbf", "fbf")])
def test_an_algorithm_with_no_starter_is_listed_alone_and_a_start_that_passes_lists_none(algorithm, name):
    x = cp.Variable(2, nonneg=True)
    problem = fm.VariationalInequality(np.array([[2.0, 1], [-1, 1]]) @ x - 3, x)
    for expected in [name], []:
        problem.solve(algorithm=algorithm)
        assert ran(problem) == expected


def test_a_bisection_adds_up_its_methods():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(-cp.sqrt(x) / cp.exp(x)), [x >= 0.1, x <= 3])
    problem.solve(method="fbhf", qcp=True)
    stats = problem.solver_stats
    assert sum(entry["steps"] for entry in stats.extra_stats["methods"]) == stats.num_iters > 0


def test_the_plan_names_the_rows_that_apply_in_order():
    x = cp.Variable()
    plan = fm.explain(fm.ComplementarityProblem(fm.perp(1 - x >= 0, x >= 0))).plan
    assert plan.index("semismooth Newton") < plan.index("Lemke") < plan.index("cheap steps")
    assert "semismooth" not in fm.explain(linear_program()).plan


def scripted(name, steps, seconds=1e-3, error=None, answer=None):
    """A method that takes so many idle steps, and then fails or offers an answer."""

    class Scripted(Method):
        def steps(self):
            for _ in range(steps):
                self.log.count(Stage(name, name), seconds)
                yield
            if error:
                raise error
            if answer:
                self.monitor.offer(answer)

    return Scripted


def run(problem, *rows, **options):
    attempt = attempt_at(problem, **options)
    with np.errstate(all="ignore"):
        return Scheduler(attempt, rows).run(), attempt.log


def test_a_new_method_needs_only_a_row_and_one_that_breaks_down_is_passed_over():
    problem, x, y = planted(0)
    answer = Candidate(x, -problem.operator(x) - problem.K.T @ y, problem.K @ x + problem.b, y)
    methods = scripted("a", 2, error=NumericalError()), scripted("b", 3, answer=answer), scripted("c", 1)
    verdict, log = run(problem, *map(schedule.Row, methods))
    assert verdict.status == "optimal" and verdict.monitor.best.found_by == "b"
    assert [(entry["method"], entry["steps"]) for entry in log.methods()[:2]] == [("a", 2), ("b", 3)]


def test_on_an_unsure_model_methods_take_turns_that_grow_by_their_shares():
    problem = type(planted(0)[0])(**vars(planted(0)[0]) | {"monotone": None})
    rows = schedule.Row(scripted("a", 10**6)), schedule.Row(scripted("b", 10**6), turns=2)
    verdict, log = run(problem, *rows)
    steps = np.array([entry["steps"] for entry in log.methods()])
    assert (verdict.status, verdict.stalled) == ("user_limit", True)
    assert steps[1::2] / steps[::2] == pytest.approx(2, rel=0.05)
    assert steps[2:] / steps[:-2] == pytest.approx(1.5, rel=0.05)


def test_a_method_that_ran_out_of_time_is_a_limit_and_not_a_stall():
    verdict, _ = run(planted(0)[0], schedule.Row(scripted("a", 1, error=OutOfTime())))
    assert (verdict.status, verdict.stalled) == ("user_limit", False) and "time limit" in verdict.warning
