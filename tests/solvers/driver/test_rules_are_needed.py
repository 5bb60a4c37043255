"""Each model solves within its steps as the driver stands, and not if one row or rule is switched off."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
import public_sets
from applied.electricity import risky
from applied.trade import gtap
from backend_problems import attempt_at, problem_of
from fbhf_solvers.algorithm.schemes import shrinking
from fbhf_solvers.algorithm.splits.penalties import Penalties
from fbhf_solvers.algorithm.working_sets.selection import Selection
from fbhf_solvers.driver import schedule, scheduler
from fbhf_solvers.driver.methods import cheap_steps, semismooth, working_sets
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.callable_field import CallableField
from fbhf_solvers.problem.form import Candidate, Term
from fbhf_solvers.problem.result import Stage
from fbhf_solvers.starters.semismooth import descent
from published_equilibria import coulomb_friction

pytestmark = pytest.mark.filterwarnings("ignore")


def lcp(M, rng):
    """A complementarity problem with a planted solution."""
    size = M.shape[0]
    planted, x = rng.random(size) * (rng.random(size) < 0.5), cp.Variable(size)
    q = rng.random(size) * (planted == 0) - M @ planted
    return fm.ComplementarityProblem(fm.perp(M @ x + q >= 0, x >= 0))


def indefinite_with_no_derivative():
    rng = np.random.default_rng(1)
    size = rng.integers(5, 25)
    M, planted, x = (
        rng.normal(size=(size, size)),
        rng.random(size) * (rng.random(size) < 0.5),
        cp.Variable(size),
    )
    q = rng.random(size) * (planted == 0) - M @ planted
    return fm.Inclusion(M @ x + q, x, set_valued=fm.resolvent(lambda v, step: np.maximum(v, 0), x))


def many_indefinite():
    rng = np.random.default_rng(0)
    return lcp(sp.block_diag([rng.normal(size=(6, 6)) for _ in range(25)], format="csr"), rng)


def two_sizes():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(12, 30)), cp.Variable((30, 2), nonneg=True)
    costs, planted = rng.random((2, 30, 2)) * [1e12, 1e-6]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, x))), [A @ x == A @ planted])


def moved_program():
    rng, x, shift = np.random.default_rng(0), cp.Variable(30, nonneg=True), cp.Parameter(value=0.0)
    A = rng.normal(size=(12, 30))
    problem = cp.Problem(cp.Minimize(rng.random(30) @ x), [A @ x == A @ rng.random(30) + shift])
    problem.solve(method="fbhf")
    shift.value = 0.01
    return problem


def contradiction():
    rng, x = np.random.default_rng(0), cp.Variable(12)
    A, y, b = (
        rng.normal(size=(30, 12)) * 10 ** rng.uniform(-2, 2, (30, 1)),
        rng.random(30),
        rng.normal(size=30),
    )
    A[-1] = -(y[:-1] @ A[:-1]) / y[-1]
    rows = A @ x <= b - y * (y @ b + 1e-2) / (y @ y)
    return fm.VariationalInequality(fm.operator(lambda v: v**3 + v, x), x, [rows])


def freudenstein_roth():
    x = cp.Variable(2, value=[0.5, -2])
    return fm.ComplementarityProblem(
        [x[0] + ((5 - x[1]) * x[1] - 2) * x[1] == 13, x[0] + ((x[1] + 1) * x[1] - 14) * x[1] == 29]
    )


def denoising():
    rng, image = np.random.default_rng(0), cp.Variable((96, 96))
    seen = np.kron(rng.random((4, 4)), np.ones((24, 24))) + 0.1 * rng.normal(size=(96, 96))
    return cp.Problem(cp.Minimize(cp.sum_squares(image - seen) / 2 + 0.1 * cp.tv(image)))


def wide(on_simplex):
    rng, x = np.random.default_rng(0), cp.Variable(3000)
    A = rng.normal(size=(20, 3000))
    if on_simplex:
        return cp.Problem(
            cp.Minimize(cp.sum_squares(A @ x - 3 * rng.normal(size=20))), [x >= 0, cp.sum(x) == 1]
        )
    return cp.Problem(cp.Minimize(rng.random(3000) @ x), [A @ x == A[:, :30] @ rng.random(30), x >= 0])


def row(method):
    return method, "applies", staticmethod(lambda attempt: False)


def only(method):
    """Switches off a row whose class is the base of another's."""
    due = schedule.Row.is_due
    return schedule.Row, "is_due", lambda row, attempt: row.method is not method and due(row, attempt)


SPLITTING = {"algorithm": "splitting"}
CASES = {
    "distinct blocks": (row(schedule.DistinctBlocks), two_sizes, 100, {}),
    "warm Newton": (row(schedule.WarmNewton), moved_program, 5, {}),
    "interior Newton": (row(schedule.InteriorNewton), lambda: risky(30, 1, "mcp")[0], 150, {}),
    "proximal steps": (row(schedule.ProximalSteps), indefinite_with_no_derivative, 6000, {}),
    "least violation": (row(schedule.LeastViolation), contradiction, 200, SPLITTING),
    "cold Newton": (row(schedule.ColdNewton), freudenstein_roth, 6000, SPLITTING),
    "like blocks": (only(schedule.AnyBlocks), many_indefinite, 10**6, {}),
    "steps without drift": (
        (descent, "_WEAK_SHARE", 0.0),
        lambda: gtap((20, 8), 0, 1.45)[0],
        24,
        {},
    ),
    "sets on the path": ((working_sets, "PATH", Stage("none")), lambda: wide(False), 60, {}),
    "rest from a dense start": ((Selection, "put_to_rest", lambda _: None), lambda: wide(True), 25, {}),
}


def settles(problem, steps, options):
    route = {"method": "fbhf"} if isinstance(problem, cp.Problem) else {"check_monotone": False}
    problem.solve(max_iters=steps, **route, **options)
    return problem.status in ("optimal", "infeasible")


@pytest.mark.parametrize("name", CASES)
def test_a_model_needs_it(name, monkeypatch):
    switch, build, steps, options = CASES[name]
    if name == "like blocks":
        monkeypatch.setattr(scheduler, "_UNSURE", scheduler._UNSURE._replace(most_rounds=2))
    assert settles(build(), steps, options)
    problem = build()
    monkeypatch.setattr(*switch)
    assert not settles(problem, steps, options)


def test_shrinking_steps_denoise_with_no_factorisation(monkeypatch):
    def factorisations():
        problem = denoising()
        assert settles(problem, 5000, {})
        return problem.solver_stats.extra_stats["factorisations"]

    assert factorisations() == 0
    monkeypatch.setattr(shrinking, "applies", lambda work: False)
    assert factorisations() > 0


def test_an_unsure_model_with_large_terms_is_polished_to_small_absolute_residuals(monkeypatch):
    def residual():
        x = cp.Variable(3)
        value = 1e7 * (x + 0.3 * cp.nlp.sin(x[::-1]) - np.arange(1, 4))
        fm.VariationalInequality(value, x).solve()
        return np.abs(value.value).max()

    monkeypatch.setattr(*row(schedule.NewtonPolish))
    assert residual() < 1e-6
    monkeypatch.setattr(*row(schedule.SemismoothPolish))
    assert residual() > 1e-4


def test_newton_goes_on_from_the_best_point_and_so_stays_near_a_minimum():
    """From the start, Newton's method finds the maximum of x⁴/4 − x²/2 at 0."""
    slope = Term("F", CallableField(lambda x: x**3 - x, (1,), "F"), LinearMap.identity(1), np.zeros(1))
    attempt, none = attempt_at(problem_of([0], terms=[slope], monotone=None), np.array([0.3])), np.zeros(0)
    with np.errstate(all="ignore"):
        attempt.monitor.check(Candidate(np.array([0.99]), np.zeros(1), none, none))
        verdict = scheduler.Scheduler(attempt, [schedule.Row(schedule.SemismoothNewton)]).run()
    assert verdict.status == "optimal" and verdict.monitor.best.x == pytest.approx(1)


def test_rows_that_lag_get_larger_penalties(data, monkeypatch):
    def solves():
        problem = public_sets.load(data, "maros_meszaros", "LISWET2").problem
        problem.solve(solver="FBHF", algorithm="splitting", max_iters=800)
        return problem.status == "optimal"

    assert solves()
    monkeypatch.setattr(Penalties, "_row_growth", lambda *_: 1.0)
    assert not solves()


def test_splitting_factorises_once_where_newton_steps_are_dear(data):
    problem = public_sets.load(data, "maros_meszaros", "CVXQP3_L").problem
    problem.solve(solver="FBHF", algorithm="splitting", max_iters=5000)
    assert (problem.status, problem.solver_stats.extra_stats["stages"][-1]) == ("optimal", "factorised")


def test_a_pile_of_rocks_needs_proximal_newton_steps(data, monkeypatch):
    monkeypatch.setattr(scheduler, "_TURN", 1.0)

    def solves():
        problem = coulomb_friction(**np.load(data / "lcp" / "fc_RockPile_tob1.npz"))
        for method in schedule.InteriorNewton, schedule.ColdNewton:  # they would only take time
            monkeypatch.setattr(*row(method))
        return settles(problem, 600, {"tol": 1e-4})

    assert solves()
    monkeypatch.setattr(*row(schedule.ProximalNewton))
    assert not solves()


def test_prices_with_no_numeraire_keep_their_level(monkeypatch):
    def level():
        y, p = cp.Variable(value=1.0), cp.Variable(3, value=[0.1, 9, 1])
        income = 5 * p[1] + 3 * p[2]
        markets = cp.hstack([y - 0.9 * income / p[0], 5 - y - 0.1 * income / p[1], 3 - y])
        problem = fm.ComplementarityProblem([markets == 0, p[1] + p[2] == p[0]])
        problem.solve()
        assert problem.status == "optimal" and p.value / p.value[1] == pytest.approx([6, 1, 5])
        return np.abs(p.value).mean()

    assert 1 < level() < 9
    monkeypatch.setattr(semismooth, "scaling_degrees", lambda *_: None)
    assert not 1e-2 < level() < 1e2


@pytest.mark.parametrize(
    "switch", [(cheap_steps, "Rescaled", cheap_steps.FirstOrder), (cheap_steps, "_STALLED_TURNS", np.inf)]
)
def test_cheap_steps_that_stall_far_from_the_start_go_on_in_a_new_metric(switch, monkeypatch):
    def solves(seed):
        rng, x = np.random.default_rng(seed), cp.Variable(4)
        A, x.value = rng.normal(size=(4, 4)), 40 * rng.normal(size=4)
        problem = fm.VariationalInequality(cp.exp(x) + (A - A.T) @ x - 10 ** rng.uniform(-3, 5, 4), x)
        return settles(problem, 2000, SPLITTING)

    assert all(map(solves, (0, 3, 11)))
    monkeypatch.setattr(*switch)
    assert not all(map(solves, (0, 3, 11)))
