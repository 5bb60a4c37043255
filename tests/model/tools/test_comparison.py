import subprocess
import sys

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import fbhf_model as fm
from fbhf_model.tools.compare import peers
from fbhf_model.tools.compare.runner import Runner
from fbhf_model.tools.compare.table import Row


def projection():
    x, target = cp.Variable(3), cp.Parameter(3, value=np.array([0.8, 0.6, -0.5]))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1]), x


@pytest.fixture(scope="module")
def everyone():
    return fm.compare(projection()[0], time_limit=1)


def test_every_solver_has_a_row_with_the_same_answer(everyone):
    ours = ["auto", "method1", "method2", "fbhf", "fbf"]
    assert [row.solver for row in everyone.rows] == [*ours, *peers.installed()]
    for row in everyone.rows:
        if row.solver != "method2":
            assert (row.status, row.value) == ("optimal", pytest.approx(0.33, abs=1e-4)), row
            assert row.residual < 1e-4 and row.time > 0 and row.iterations is not None, row


def test_table_notebook_and_plot(everyone):
    lines = str(everyone).splitlines()
    assert lines[0].startswith("solver") and len(lines) == len(everyone.rows) + 1
    assert everyone._repr_html_().count("<tr>") == len(lines)
    matplotlib.use("Agg")
    times, convergence = everyone.plot().axes
    assert len(times.patches) == len(everyone.rows) < len(convergence.lines)


def test_the_problem_is_left_as_it_was_and_each_start_is_cold():
    problem, x = projection()
    problem.solve(solver="FBHF")
    value, dual, stats = x.value.copy(), problem.constraints[1].dual_value, problem.solver_stats
    first, _ = fm.compare(problem, ["auto", "SCS"]).rows
    assert first.iterations == fm.compare(projection()[0], "auto").rows[0].iterations
    assert (x.value == value).all() and problem.constraints[1].dual_value == dual
    assert problem.status == "optimal" and problem.solver_stats is stats
    problem.solve(solver="FBHF")
    assert problem.solver_stats.num_iters == 0


def test_a_failure_is_a_row(monkeypatch):
    def fail(*_):
        raise RuntimeError("out of <luck>")

    monkeypatch.setattr(peers, "solve", fail)
    result = fm.compare(projection()[0], ["SCS", "auto"])
    assert [row.status for row in result.rows] == ["solver_error", "optimal"]
    assert "out of <luck>" in result.rows[0].note and "&lt;luck&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    "objective",
    [lambda x: x[0], lambda x: x[0] / x[1] + x[1] / x[0], lambda x: -cp.ceil(x[0])],
    ids=["convex", "geometric", "quasiconvex"],
)
def test_a_solver_without_the_cones_says_so(objective):
    x = cp.Variable(2, pos=True)
    (row,) = fm.compare(cp.Problem(cp.Minimize(objective(x)), [cp.norm(x) <= 1]), "OSQP").rows
    assert row.status == "not_applicable" and "cones" in row.note


def test_a_solver_with_no_limit_of_its_own_is_killed():
    rng, x = np.random.default_rng(0), cp.Variable(1500)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [rng.normal(size=(3000, 1500)) @ x <= 1])
    (row,) = fm.compare(problem, "PIQP", time_limit=0.01).rows
    assert (row.status, row.note) == ("user_limit", "killed at the time limit")


def test_a_solver_that_is_missing_says_so(monkeypatch):
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["CLARABEL"])
    (row,) = fm.compare(projection()[0], "proxqp").rows
    assert (row.status, row.note) == ("not_applicable", "it is not installed")


def test_the_classical_method_points_to_the_default():
    classical, splitting = fm.compare(projection()[0], ["FBHF", "Splitting"]).rows
    assert classical.solver == "fbhf" and '"auto"' in classical.note
    assert (splitting.solver, splitting.status, splitting.note) == ("splitting", "optimal", "")


def test_only_a_method_asked_for_by_name_is_waited_for(monkeypatch):
    limits = []

    def row(_, name, limit):
        limits.append(limit) if name == "method2" else None
        return Row(name, "user_limit" if name == "method2" else "optimal", 0.01)

    monkeypatch.setattr(Runner, "row", row)
    assert "time_limit" in fm.compare(projection()[0]).rows[2].note
    fm.compare(projection()[0], ["auto", "method2"])
    assert limits == [0.5, 5]


@pytest.mark.parametrize("size", [2, 1200])
def test_proxqp_does_not_call_a_thin_wedge_infeasible(size):
    pytest.importorskip("proxsuite")
    x = cp.Variable(size)
    wedge = [x[1] + 1e-5 * x[0] >= 1e-2, x[1] <= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 1e6), wedge)
    peers.solve(problem, "PROXQP")
    assert problem.value == pytest.approx(1, rel=1e-2)


def test_proxqp_on_a_large_sparse_problem():
    pytest.importorskip("proxsuite")
    x, target = cp.Variable(1200, bounds=[0, 0.5]), np.linspace(-1, 1, 1200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) <= 1000])
    peers.solve(problem, "PROXQP")
    assert x.value == pytest.approx(np.clip(target, 0, 0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"solvers": ["clarabelle"]}, "clarabelle"), ({"time_limit": -1}, "time_limit")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.compare(projection()[0], **arguments)


def test_a_script_with_a_lambda_and_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import cvxpy as cp, fbhf_model as fm\n"
        "x = cp.Variable(2)\n"
        "problem = fm.VariationalInequality(fm.operator(lambda v: v**3 - 8, x), x)\n"
        "rows = fm.compare(problem, ['auto', 'SCS'], time_limit=60).rows\n"
        "print(rows[0].status, rows[0].residual < 1e-4, rows[1].status)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "optimal True not_applicable\n"
