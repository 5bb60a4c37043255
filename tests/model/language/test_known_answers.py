import pickle
import subprocess
import sys
import textwrap

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from known_problems import KNOWN, transport


@pytest.mark.parametrize("name", KNOWN)
def test_known_answer(name):
    known = KNOWN[name]()
    known.problem.solve()
    known.check()


@pytest.mark.parametrize("name", ["cournot_game", "small_lcp", "matrix_game", "fukushima"])
def test_a_solved_problem_prints_and_pickles(name):
    known = KNOWN[name]()
    known.problem.solve()
    copy = pickle.loads(pickle.dumps(known))
    assert str(copy.problem) == str(known.problem) and "optimal" in repr(copy.problem)
    copy.problem.solve(warm_start=False)
    copy.check()


def test_the_least_shipments():
    known = transport()
    x = known.problem.variables()[0]
    known.problem.solve(nearest_to={x: 0})
    assert x.value == pytest.approx(np.array([[50, 300, 0], [275, 0, 275]]), abs=3e-3)


def test_kojima_shindo():
    x = cp.Variable(4, nonneg=True)
    monomials = cp.hstack([x[0] ** 2, x[0] * x[1], x[1] ** 2, x, 1])
    rows = [
        [3, 2, 2, 0, 0, 1, 3, -6],
        [2, 0, 1, 1, 0, 10, 2, -2],
        [3, 1, 2, 0, 0, 2, 9, -9],
        [1, 0, 3, 0, 0, 2, 3, -3],
    ]
    problem = fm.ComplementarityProblem(fm.perp(np.array(rows) @ monomials, x))
    problem.solve(max_iters=5000)
    distance = min(np.abs(x.value - answer).max() for answer in ([np.sqrt(1.5), 0, 0, 0.5], [1, 0, 3, 0]))
    assert problem.status == cp.OPTIMAL and distance < 1e-4


def test_american_put():
    steps, spot = 100, np.linspace(0, 120, 241)
    index, payoff = np.arange(spot.size), np.maximum(40 - spot, 0)
    diffusion, drift = 0.02 * index**2, 0.03 * index
    bands = [(diffusion - drift)[1:], -2 * diffusion - 0.06, (diffusion + drift)[:-1]]
    half_step = sp.diags_array(bands, offsets=[-1, 0, 1]) / (2 * steps)
    value, later = cp.Variable(spot.size), cp.Parameter(spot.size, value=payoff)
    problem = fm.ComplementarityProblem(
        fm.perp(value - later >= half_step @ (value + later), value >= payoff)
    )
    for _ in range(steps):
        problem.solve()
        later.value = value.value
    assert value.value[72] == pytest.approx(4.4867, abs=3e-3)


def test_statuses_without_a_solution():
    x = cp.Variable(2)
    for problem, status in [
        (fm.ComplementarityProblem(fm.perp(0 * x - 1 >= 0, x >= 0)), cp.INFEASIBLE),
        (fm.VariationalInequality(-1, x, [x[0] >= 0, x[0] <= -1]), cp.INFEASIBLE),
        (fm.VariationalInequality(-1, x, [x <= np.inf]), cp.UNBOUNDED),
    ]:
        problem.solve()
        assert problem.status == status and x.value is None


def test_each_row_is_judged_on_its_own_scale():
    x = cp.Variable(2)
    fm.VariationalInequality(2 * (x - [1e6, -1]), x, [x[0] <= 1e6, x[1] >= 0]).solve()
    assert x.value[0] == pytest.approx(1e6) and abs(x.value[1]) < 1e-6


def test_a_projection_on_the_simplex_is_never_negative():
    x = cp.Variable(3)
    fm.VariationalInequality(x - [0.8, 0.6, -0.5], x, [x >= 0, cp.sum(x) == 1]).solve()
    assert x.value == pytest.approx([0.6, 0.4, 0], abs=1e-6) and x.value.min() >= 0


@pytest.mark.parametrize("point, answer", [(None, [0.5, 0.5]), ([0.9, 0.5], [0.7, 0.3]), ([2, 0.5], [1, 0])])
def test_a_face_of_solutions(point, answer):
    x = cp.Variable(2, nonneg=True, value=[0.5, 0.5])
    problem = fm.VariationalInequality(1, x, [x[0] + x[1] >= 1, 2 * x[0] + x[1] >= 1])
    problem.solve(nearest_to=point and {x: point})
    assert problem.status == cp.OPTIMAL and x.value == pytest.approx(answer, abs=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_a_large_tridiagonal_problem_fits_in_a_gigabyte():
    script = """
        import resource, cvxpy as cp, numpy as np, scipy.sparse as sp, fbhf_model as fm
        size = 100_000
        M = sp.diags_array([1.0, 4, -2], offsets=[-1, 0, 1], shape=(size, size))
        planted = np.random.default_rng(0).normal(size=size)
        answer, x = np.maximum(planted, 0), cp.Variable(size)
        fm.ComplementarityProblem(fm.perp(M @ x - M @ answer + (answer - planted) >= 0, x >= 0)).solve()
        print(np.abs(x.value - answer).max(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    """
    error, kilobytes = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)]).split()
    assert float(error) < 1e-4 and int(kilobytes) < 2**20
