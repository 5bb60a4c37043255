import io
import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.tools.parcel import Parcel


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(params=["here", "threads", "processes", "dask"])
def executor(request):
    return None if request.param == "here" else request.getfixturevalue(request.param)


def clipping():
    """The solution is the target, clipped to [0, cap]."""
    x, target, cap = cp.Variable(3), cp.Parameter(3, name="target"), cp.Parameter(value=1.0, name="cap")
    return fm.VariationalInequality(x - target, x, [x >= 0, x <= cap]), x, target, cap


def test_results_are_in_order_and_omitted_parameters_keep_the_problems_value(executor):
    problem, x, target, cap = clipping()
    targets = np.random.default_rng(0).normal(1, 2, (70, 3))
    scenarios = [{target: t, cap: 2} if k % 2 else {target: list(t)} for k, t in enumerate(targets)]
    results = fm.sweep(problem, scenarios, executor)
    assert [result.status for result in results] == ["optimal"] * 70
    for k, (result, t) in enumerate(zip(results, targets)):
        np.testing.assert_allclose(result.values[x], t.clip(0, 1 + k % 2), atol=1e-4)
        np.testing.assert_allclose(result.dual_values[problem.constraints[0]], (-t).clip(0), atol=1e-4)
    assert (x.value, target.value, cap.value, problem.status) == (None, None, 1, None)


def test_a_failing_scenario_is_a_result(executor):
    problem, x, target, cap = clipping()
    good = {target: [0.5, 2, -1]}
    bad = [{target: [1, 2]}, {}, {target: [np.nan] * 3}, good | {cp.Parameter(name="other"): 1}]
    *failed, infeasible, last = fm.sweep(problem, [*bad, good | {cap: -1}, good], executor)
    for result, name in zip(failed, ["target", "target", "target", "other"]):
        assert (result.status, result.values[x]) == ("solver_error", None)
        assert isinstance(result.error, fm.ModelError) and name in str(result.error)
    assert (infeasible.status, infeasible.error, infeasible.values[x]) == ("infeasible", None, None)
    np.testing.assert_allclose(last.values[x], [0.5, 1, 0], atol=1e-5)


def test_a_solved_cvxpy_problem_with_nearest_to(executor):
    x, total = cp.Variable(2, nonneg=True), cp.Parameter(value=5.0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= total])
    problem.solve(solver="CLARABEL")
    before = x.value.copy(), problem.constraints[0].dual_value, problem.value
    results = fm.sweep(problem, [{total: 1}, {total: 2}], executor, nearest_to={x: [0.9, 0.5]})
    np.testing.assert_allclose([r.values[x] for r in results], [[0.7, 0.3], [1.2, 0.8]], atol=1e-4)
    np.testing.assert_allclose([r.value for r in results], [1, 2], atol=1e-4)
    np.testing.assert_equal((x.value, problem.constraints[0].dual_value, problem.value), before)
    assert (total.value, problem.solver_stats.solver_name) == (5, "CLARABEL")


def test_lambdas_with_a_reused_buffer_and_their_exceptions(executor):
    class Refusal(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} {second}")

    def double(v):
        if v.min() < -1e6:
            raise Refusal("too", "far")
        return np.multiply(v, 2, out=buffer)

    buffer, x, shift = np.empty(2000), cp.Variable(2000), cp.Parameter()
    problem = fm.VariationalInequality(fm.operator(lambda v: double(v), x - shift), x)
    *results, failed = fm.sweep(problem, [{shift: s} for s in (1, 2, 3, 4, 5, 1e9)], executor)
    for s, result in enumerate(results, 1):
        np.testing.assert_allclose(result.values[x], s, rtol=1e-4)
    assert "too far" in str(failed.error)


def test_a_witness_holds_the_callers_variables(executor):
    x, slope = cp.Variable(2), cp.Parameter()
    problem = fm.VariationalInequality(slope * x - 1, x)
    good, bad = fm.sweep(problem, [{slope: 2}, {slope: -1}], executor, check_monotone=True)
    assert good.status == "optimal"
    u, v = bad.error.witness
    assert np.any(u[x] != v[x])


def test_a_function_that_holds_a_lock_works_on_threads_and_is_refused_to_processes(threads, processes):
    lock, x, shift = threading.Lock(), cp.Variable(), cp.Parameter()

    def guarded(v):
        with lock:
            return 2 * v

    problem = fm.VariationalInequality(fm.operator(guarded, x - shift), x)
    assert fm.sweep(problem, {shift: 3}, threads)[0].values[x] == pytest.approx(3, rel=1e-4)
    assert "cannot be sent to another process" in str(fm.sweep(problem, {shift: 3}, processes)[0].error)


def test_a_callback_sees_the_callers_variables(executor):
    problem, x, target, _ = clipping()
    options = {"algorithm": "method1", "callback": lambda info: info.iterate[x].shape == (3,)}
    (result,) = fm.sweep(problem, [{target: [0.5, 0.2, 3]}], executor, **options)
    assert result.status == "user_limit"


def test_a_worker_opens_one_copy_and_starts_warm(monkeypatch):
    opened, original = [], Parcel.open
    monkeypatch.setattr(Parcel, "open", lambda parcel: opened.append(1) or original(parcel))
    x, q = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = fm.VariationalInequality(np.array([[1, 3], [-3, 0.1]]) @ x + q, x)
    with ThreadPoolExecutor(1) as one:
        for executor in (None, one):
            results = fm.sweep(problem, [{q: [-4, 1]}] * 4, executor, algorithm="method1")
            first, *later = (result.solver_stats.num_iters for result in results)
            assert first > 5 and max(later) <= 1
    assert len(opened) == 1


def test_mistakes_in_the_call_are_raised_at_once():
    problem, _, target, _ = clipping()
    with pytest.raises(fm.ModelError, match="max_iters"):
        fm.sweep(problem, [{target: np.ones(3)}], max_iter=3)
    with pytest.raises(fm.ModelError, match="scenario"):
        fm.sweep(problem, [np.ones(3)])
    with pytest.raises(fm.ModelError, match="executor"):
        fm.sweep(problem, [], 4)
    assert fm.sweep(problem, []) == []


@pytest.mark.parametrize("terminal", [False, True])
def test_the_bar_shows_only_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    problem, _, target, _ = clipping()
    fm.sweep(problem, [{target: np.ones(3)}] * 2)
    assert ("0/2" in screen.getvalue()) == terminal


def test_separate_problems_solve_from_several_threads():
    def error(seed):
        random = np.random.default_rng(seed)
        A, S = random.standard_normal((2, 40, 40))
        planted, slack = (part.clip(0) for part in np.outer([1, -1], random.standard_normal(40)))
        M, x = A @ A.T / 40 + S - S.T + np.eye(40), cp.Variable(40, nonneg=True)
        F = M @ (x - planted) + slack + seed % 2 * (x**3 - planted**3)
        fm.VariationalInequality(F, x, [cp.sum(x) == planted.sum()][: seed % 3]).solve()
        return np.abs(x.value - planted).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, range(24))) < 1e-3


LOADER = """
import pickle, sys
import cvxpy as cp, numpy as np, fbhf_model as fm
problem = pickle.load(sys.stdin.buffer)
(x,) = problem.variables()
assert cp.Variable().id > max(x.id, problem.constraints[0].id)
problem.solve()
print(*x.value.round(3))
"""


def test_a_fresh_process_hands_out_ids_past_the_loaded_ones():
    x = cp.Variable(2)
    problem = fm.VariationalInequality(x - 3, x, [cp.norm1(x) + cp.max(x) <= 3])
    problem.solve()
    x.value = None
    run = subprocess.run([sys.executable, "-c", LOADER], input=pickle.dumps(problem), capture_output=True)
    assert run.stdout.split() == [b"1.0", b"1.0"], run.stderr.decode()


def test_a_loaded_variable_that_shares_an_id_with_an_older_one_is_refused():
    x = cp.Variable(2)
    twin = pickle.loads(pickle.dumps(x))
    with pytest.raises(fm.ModelError, match="same CVXPY id"):
        cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.sum_squares(twin))).solve(method="fbhf")
    with pytest.raises(fm.ModelError, match="same CVXPY id"):
        fm.VariationalInequality([x - 1, twin], [x, twin]).solve()


PATTERN = ([1, 0, 1], [1, 0, 0])
LOWER, SYMMETRIC = np.array([[2.0, 0], [1, 3]]), np.array([[2.0, 1], [1, 3]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"sparsity": PATTERN}, LOWER),
        ({"sparsity": PATTERN}, sp.csc_matrix(LOWER)),
        ({"sparsity": PATTERN}, sp.diags_array([2, 3], dtype=int)),
        ({"diag": True}, sp.diags_array([2.0, 3])),
        ({"diag": True}, [[2, 0], [0, 3]]),
        ({}, sp.csr_array(LOWER)),
        ({"symmetric": True}, SYMMETRIC),
        ({"PSD": True}, SYMMETRIC),
        ({"integer": True}, LOWER.astype(int)),
        ({"complex": True}, LOWER * (1 + 2j)),
        ({"imag": True}, LOWER * 1j),
        ({"hermitian": True}, np.array([[2, 1j], [-1j, 3]])),
    ],
)
def test_every_kind_of_parameter(attributes, value):
    M = cp.Parameter((2, 2), **attributes)
    x = cp.Variable(2, complex=M.is_complex())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - 1)))
    unset, result, wrong = fm.sweep(problem, [{}, {M: value}, {M: np.ones(3)}])
    matrix = value.toarray() if sp.issparse(value) else value
    np.testing.assert_allclose(result.values[x], np.linalg.solve(matrix, [1, 1]), atol=1e-4)
    assert "no value" in str(unset.error) and isinstance(wrong.error, fm.ModelError)


def test_an_entry_off_the_pattern_is_refused():
    M, x = cp.Parameter((2, 2), sparsity=PATTERN), cp.Variable(2)
    for result in fm.sweep(
        fm.VariationalInequality(M @ x, x), [{M: SYMMETRIC}, {M: sp.coo_array(SYMMETRIC)}]
    ):
        assert "pattern" in str(result.error)


def test_a_refusal_keeps_its_report_across_processes(processes):
    x, need = cp.Variable(2), cp.Parameter(2)
    problem = fm.ComplementarityProblem({"balance": fm.perp(x[1] >= need, x >= 0)})
    good, bad = fm.sweep(problem, [{need: [-1, 1]}, {need: [1, -1]}], processes)
    assert good.status == "optimal" and isinstance(bad.error, fm.NotMonotoneError)
    assert bad.error.report.rows[0].name.startswith("balance[") and list(bad.error.witness[0]) == [x]
