"""fm.linear on a Dask array gives NumPy's answer, and its blocks stay on the workers."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.expressions.applied import dask_rows

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
rng = np.random.default_rng(0)
A = rng.normal(size=(1200, 8)) * np.geomspace(0.3, 10, 8)
b = A @ rng.normal(size=8) / 5 + rng.normal(size=1200)
labels = np.sign(b)

LOSSES = {
    "squares": lambda fit: cp.sum_squares(fit - b),
    "weighted squares": lambda fit: np.linspace(1, 2, b.size) @ cp.square(b - 2 * fit),
    "logistic": lambda fit: cp.sum(cp.logistic(cp.multiply(-labels, fit))),
    "cross entropy": lambda fit: cp.sum(cp.logistic(fit)) - (b > 0) @ fit,
    "huber": lambda fit: cp.sum(cp.huber(fit - b, 0.5)),
    "some rows": lambda fit: cp.sum_squares((fit - b)[::2]),
    "deviations": lambda fit: cp.norm1(fit - b),
}


def regression(table, loss):
    w, intercept = cp.Variable(8), cp.Variable()
    return cp.Problem(cp.Minimize(LOSSES[loss](fm.linear(table, w) + intercept) + cp.norm1(w)), [w <= 0.3]), w


def assert_matches_numpy(problem, w, loss, table=A):
    local, expected = regression(table, loss)
    local.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(local.value, rel=1e-6)
    np.testing.assert_allclose(w.value, expected.value, atol=1e-4)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health routes need a free port
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as found,
    ):
        yield found


@pytest.fixture
def rounds(client, monkeypatch):
    """The task of each round, with the cluster in use."""
    tasks, run = [], dask_rows.DaskRows._round
    monkeypatch.setattr(
        dask_rows.DaskRows,
        "_round",
        lambda self, task, *a, **k: tasks.append(task.__name__) or run(self, task, *a, **k),
    )
    with client.as_current():
        yield tasks


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_without_a_cluster(loss):
    problem, w = regression(da.from_array(A, chunks=(500, 3)), loss)
    problem.solve(method="fbhf")
    assert_matches_numpy(problem, w, loss)


@pytest.mark.parametrize("convert", [np.float32, sp.csr_array])
def test_single_precision_and_sparse_blocks_lose_no_digits(convert):
    table = A.astype(np.float32)
    problem, w = regression(
        da.from_array(table, chunks=(500, -1)).map_blocks(convert, dtype=np.float32), "logistic"
    )
    problem.solve(method="fbhf")
    assert_matches_numpy(problem, w, "logistic", table.astype(float))


def test_a_wide_array_needs_no_gram_matrix(monkeypatch):
    monkeypatch.setattr("fbhf_model.compiler.convex.row_sums._WIDEST_GRAM", -100)
    problem, w = regression(da.from_array(A, chunks=(500, -1)), "squares")
    problem.solve(method="fbhf")
    assert_matches_numpy(problem, w, "squares")


def test_a_row_sum_takes_one_round_a_step(rounds):
    problem, w = regression(da.from_array(A, chunks=(300, -1)), "logistic")
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(method="fbhf", algorithm="fb", max_iters=20)
    assert rounds.count("_product") + rounds.count("_adjoint") <= 3  # the adjoint's test, and the final value
    assert 20 <= len(rounds) <= 60
    problem.solve(method="fbhf")
    assert_matches_numpy(problem, w, "logistic")


def test_tall_squares_are_reduced_once(rounds, monkeypatch):
    monkeypatch.setattr(dask_rows, "_MOST_GATHERED", 100)
    w, seen = cp.Variable(8, nonneg=True), cp.Parameter(b.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fm.linear(da.from_array(A, chunks=(200, -1)), w) - seen)))
    for truth in rng.random((2, 8)):
        seen.value = A @ truth
        problem.solve(method="fbhf")
        np.testing.assert_allclose(w.value, truth, atol=1e-6)
    assert rounds.count("_hessian") == 1 and len(rounds) <= 8


def test_the_tools_take_an_array_on_a_cluster(rounds):
    w, weight = cp.Variable(8), cp.Parameter(nonneg=True, value=1.0)
    fit = fm.linear(da.from_array(A, chunks=(600, -1)).persist(), w)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit - b) + weight * cp.sum_squares(w)))
    assert len(fm.explain(problem).cocoercive) == 2
    for ridge, result in zip((1, 500), fm.sweep(problem, [{weight: 1}, {weight: 500}])):
        np.testing.assert_allclose(
            result.values[w], np.linalg.solve(A.T @ A + ridge * np.eye(8), A.T @ b), 1e-5
        )


def test_a_block_that_times_out_once_fails_one_solve(client, tmp_path):
    """The client is named in the configuration, and is not the default."""
    broken = tmp_path / "broken"

    def read(block):
        if broken.exists():
            raise TimeoutError("the store is slow")
        return block

    rows = dask_rows.DaskRows(da.from_array(A, chunks=(600, -1)).map_blocks(read, meta=A[:0]))
    with pytest.importorskip("dask").config.set(scheduler=client):
        broken.touch()
        with pytest.raises(cp.SolverError, match="the store is slow"):
            rows.matvec(np.ones(8))
        broken.unlink()
        np.testing.assert_allclose(rows.matvec(np.ones(8)), A.sum(axis=1))


def test_what_the_cluster_has_forgotten_is_sent_again(client, rounds):
    """A restart cancels every future."""
    rows = dask_rows.DaskRows(da.from_array(A, chunks=(600, -1)).map_blocks(np.copy))
    pieces = dask_rows.Held([b[span] for span in rows.spans])
    for _ in range(2):
        np.testing.assert_allclose(rows.total(dask_rows._adjoint, 8, pieces), b @ A)
        client.cancel([*rows._blocks(client), *pieces.on(client)])


def kill_a_holder(client, futures):
    address = client.who_has(futures)[futures[0].key][0]
    os.kill(client.run(os.getpid, workers=[address])[address], KILL)


def test_a_solve_survives_the_death_of_a_worker(client, rounds):
    table = da.from_array(A, chunks=(300, -1)).map_blocks(np.copy).persist()
    problem, w = regression(table, "logistic")
    killed = []

    def kill_once(_):
        if not killed:
            killed.append(kill_a_holder(client, distributed.futures_of(table)))

    problem.solve(method="fbhf", callback=kill_once)
    assert killed
    assert_matches_numpy(problem, w, "logistic")


def test_a_block_that_cannot_be_restored_is_a_clear_error(client, rounds):
    block = client.scatter(A + 0.0, hash=False)
    problem, w = regression(da.from_delayed(block, A.shape, float), "logistic")
    w.value = np.zeros(8)
    client.wait_for_workers(2)
    workers = list(client.run(os.getpid).values())

    def kill_all(_):  # either may hold a copy
        while workers:
            os.kill(workers.pop(), KILL)

    with pytest.raises(cp.SolverError, match="lost a block"):
        problem.solve(method="fbhf", callback=kill_all)
    assert not w.value.any()
