import math
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.systems.bordered import Bordered
from fbhf_solvers.runtime import cores
from fbhf_solvers.runtime.core_count import available_cores, cgroup_quota


def python(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def force(monkeypatch, count):
    monkeypatch.setattr(cores, "available_cores", lambda: count)


def test_rounding_does_not_depend_on_the_number_of_cores(monkeypatch):
    monkeypatch.setattr(cores, "LONG_VECTOR", 100)
    pairs, sums = np.random.default_rng(0).normal(size=2 * 1237), set()

    def lengths(v, out):
        threads.add(threading.get_ident())
        out[:] = np.hypot(v[::2], v[1::2])
        return out.sum()

    for count in (1, 2, 3, 7):
        force(monkeypatch, count)
        threads, out = set(), np.zeros(1237)
        sums.add(cores.entrywise(lengths)(pairs, out))
        assert len(threads) == count and (out == np.hypot(pairs[::2], pairs[1::2])).all()
    assert len(sums) == 1 and sums.pop() == pytest.approx(out.sum())


def test_an_error_in_a_helper_reaches_the_caller_and_callers_can_overlap(monkeypatch):
    force(monkeypatch, 3)
    with pytest.raises(ZeroDivisionError):
        cores.in_pieces(lambda start, stop: 1 / (3 - stop), range(4))
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda k: cores.in_pieces(lambda start, _, k: start * k, range(6), k), range(40))
        assert list(found) == [[start * k for start in range(5)] for k in range(40)]


def test_helpers_work_after_the_main_thread_has_ended():
    assert python("""
import threading
from fbhf_solvers.runtime import cores
cores.available_cores = lambda: 3
def work():
    threading.main_thread().join()
    print(*cores.in_pieces(lambda start, stop: stop, range(4)))
threading.Thread(target=work).start()""") == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("asked", "quota", "expected"),
    [("", math.inf, 8), ("3", 6, 3), ("4,2", 6, 4), ("64", 6, 6), ("0", 9, 8), ("many", 9, 8)],
)
def test_the_tightest_limit_counts(monkeypatch, asked, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("fbhf_solvers.runtime.core_count.cgroup_quota", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert available_cores() == expected


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"own": "0::/a/b", "a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ({"own": "3:cpu,cpuacct:/a", "cpu/a/cpu.cfs_quota_us": "50", "cpu/a/cpu.cfs_period_us": "100"}, 1),
        ({"own": "3:cpu:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ({"cpu.max": "200000 100000"}, 2),
        ({}, math.inf),
    ],
)
def test_container_quotas(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_quota(tmp_path, tmp_path / "own") == expected


def test_a_dask_task_keeps_to_one_core():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert client.submit(available_cores).result() == 1


def test_overlapping_solves_leave_blas_as_it_was_and_free_to_change():
    """The first to start ends first, and its thread lives on, as in a pool."""
    counts = python(
        """
import numpy, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from fbhf_solvers.runtime.blas_threads import all_threads, one_thread
def show():
    print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
show()
pools, holds = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)], [one_thread(), one_thread()]
for pool, hold in zip(pools, holds):
    pool.submit(hold.__enter__).result()
for pool, hold in zip(pools, holds):
    pool.submit(hold.__exit__, None, None, None).result()
show()
with one_thread():
    with all_threads():
        show()
    show()
show()""",
        OPENBLAS_NUM_THREADS="2",
    )
    assert counts == [counts[0]] * 3 + ["1", counts[0]]


def test_sparse_products_and_dense_eliminations_are_the_same_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr("fbhf_solvers.linear.sparse._TWO_CORE_SIZE", 2000)
    monkeypatch.setattr("fbhf_solvers.linear.systems.bordered._TWO_CORE_WORK", 1e4)
    monkeypatch.setattr("fbhf_solvers.linear.systems.bordered._FEWEST_ROWS", 10)
    rng, n, m = np.random.default_rng(0), 60, 500
    A, right = sp.csr_array(rng.normal(size=(m, n))), rng.normal(size=n + m)
    whole = sp.block_array([[sp.eye_array(n), A.T], [A, -sp.eye_array(m)]], format="coo")
    signs, results, pieces = whole.diagonal(), set(), []
    run = cores.in_pieces
    for module in ("sparse", "systems.bordered"):
        spy = lambda f, edges, *rest: pieces.append(len(edges) - 1) or run(f, edges, *rest)  # noqa: E731
        monkeypatch.setattr(f"fbhf_solvers.linear.{module}.in_pieces", spy)
    for count in (1, 2, 5):
        monkeypatch.setattr(cores, "available_cores", lambda count=count: count)
        elimination = Bordered(signs, whole.row.astype(np.intp), whole.col.astype(np.intp), True)
        elimination.factor(whole.data, signs, 1e-13, np.inf)
        assert elimination.finish()
        solution, product = elimination.solve(right.copy()), LinearMap.of(A) @ right[:n]
        np.testing.assert_allclose(whole @ solution, right, atol=1e-10)
        np.testing.assert_allclose(product, A @ right[:n], atol=1e-12)
        results.add(solution.tobytes() + product.tobytes())
    assert len(results) == 1 and len(pieces) == 6 and min(pieces) > 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_child_forked_during_another_threads_solve_has_its_threads_and_locks():
    before, held, *in_child, after = python(
        """
import os, signal, threading, warnings
import numpy, threadpoolctl
from fbhf_solvers.runtime import blas_threads, forks
def show():
    print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()), flush=True)
class Work:
    def __init__(self, step):
        self.step = step
    @forks.cached_property
    def result(self):
        with lock, blas_threads.one_thread():
            self.step()
def lifted():
    with blas_threads.all_threads():
        show()
forks.Work, lock, meeting = Work, forks.ForkSafeLock(), threading.Barrier(2)
show()
solver = threading.Thread(target=lambda: Work(lambda: [meeting.wait(), meeting.wait()]).result)
solver.start()
meeting.wait()
show()
warnings.simplefilter("ignore", DeprecationWarning)
if not os.fork():
    signal.alarm(20)
    show()
    Work(lifted).result
    show()
    os._exit(0)
os.wait()
meeting.wait()
solver.join()
show()""",
        OPENBLAS_NUM_THREADS="2",
    )
    assert held == "1" and [*in_child, after] == [before] * 4
