import copy
import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from against_clarabel import assert_matches_clarabel
from fbhf_model.solving.solve import session_of

rng = np.random.default_rng(0)
A, c = rng.standard_normal((4, 8)), rng.standard_normal(8)


def lowered(problem):
    return session_of(problem).compiled()


def test_a_new_right_hand_side_or_cost_keeps_the_matrices_and_resolvents():
    x, q, b = cp.Variable(8), cp.Parameter(8, value=c), cp.Parameter(4, value=np.ones(4))
    cost = cp.quad_form(x, A.T @ A + np.eye(8)) + q @ x + cp.sum_squares(A @ x - b) + cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost), [A @ x <= b, x >= -1])
    assert_matches_clarabel(problem)
    compiled = lowered(problem)
    before = compiled.problem
    q.value, b.value = -3 * c, -np.ones(4)
    assert_matches_clarabel(problem)
    after = lowered(problem).problem
    assert lowered(problem) is compiled and after is not before
    assert all(getattr(after, name) is getattr(before, name) for name in ("psd", "K", "direct", "composed"))
    assert after.terms[0].field is before.terms[0].field and after.terms[0].inner is before.terms[0].inner


MODELS = {
    "weight": lambda x, p: (p * cp.norm1(x) + p * cp.norm(A @ x) + p * cp.sum(cp.exp(x)), []),
    "smooth weight": lambda x, p: (p * cp.sum_squares(A @ x) + p * cp.log_sum_exp(x), []),
    "not DPP": lambda x, p: (p * cp.sum_squares(p * x - 1), [x / (p + 1) >= -0.1]),
    "threshold": lambda x, p: (cp.sum(cp.huber(A @ x, p)), []),
    "radius": lambda x, p: (0, [cp.norm1(x) <= p, cp.sum(x) <= 0.1]),
    "total": lambda x, p: (0, [x >= 0, cp.sum(x) == p]),
    "bounds": lambda x, p: (cp.norm1(x - p / 2), [x <= p, x >= -0.3, x[0] <= 0.4]),
    "coefficient": lambda x, p: (0, [p * x[0] + x[1] <= -1, p * cp.abs(x[2]) <= 0.1]),
    "level": lambda x, p: (0, [cp.sum_largest(x, 3) <= p - 1]),
    "shift": lambda x, p: (-cp.sum(cp.log(x + p)), [x >= -1]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_every_value_of_a_parameter_gives_the_right_answer(name):
    x, p = cp.Variable(8), cp.Parameter(nonneg=True)
    cost, constraints = MODELS[name](x, p)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c) + cost), constraints)
    for p.value in (1.0, 0.5, 0.0, 2.0, 1.0):
        assert_matches_clarabel(problem, duals=p.value > 0)


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_matrix_parameters():
    x, M, P = cp.Variable(8), cp.Parameter((4, 8)), cp.Parameter((8, 8), PSD=True)
    cost = cp.quad_form(x, P) + c @ x
    problem = cp.Problem(cp.Minimize(cost), [M @ x <= -1, cp.quad_form(x, P) <= 90 + x[0]])
    for M.value in (A, np.eye(4, 8), sp.csr_array(np.triu(A))):
        P.value = np.diag(rng.uniform(1, 2, 8))
        assert_matches_clarabel(problem)


def test_a_parameter_changed_in_place_is_noticed():
    x, p = cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
    problem = fm.VariationalInequality(x - p, x, x <= 2 * p + 1)
    problem.solve()
    p.value[:] = [1, -3]
    problem.solve()
    assert x.value == pytest.approx([1, -5], abs=1e-5)


def test_a_bad_parameter_value_loses_nothing():
    x, p = cp.Variable(), cp.Parameter(name="p", value=2.0)
    problem = cp.Problem(cp.Minimize(cp.square(x / p - 1)))
    problem.solve(method="fbhf")
    for p.value, message in ((None, "p has no value"), (0.0, "divides by zero")):
        with pytest.raises(fm.ModelError, match=message):
            problem.solve(method="fbhf")
        assert x.value == pytest.approx(2, abs=1e-5)
    p.value = 3.0
    problem.solve(method="fbhf")
    assert x.value == pytest.approx(3, abs=1e-5)


def solved_with_auxiliaries():
    x = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c) + cp.pnorm(x, 3)), [A @ x == 1])
    problem.solve(method="fbhf")
    return problem


def test_an_unchanged_problem_stops_at_the_first_check():
    problem = solved_with_auxiliaries()
    compiled = lowered(problem)
    problem.solve(method="fbhf")
    assert problem.solver_stats.num_iters == 0 and lowered(problem) is compiled
    problem.solve(method="fbhf", warm_start=False)
    assert problem.solver_stats.num_iters > 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(clone):
    problem = solved_with_auxiliaries()
    twin = clone(problem)
    assert twin.solve(method="fbhf") == pytest.approx(problem.value, rel=1e-5)
    assert lowered(twin) is not lowered(problem)


def test_a_solved_problem_is_freed():
    problem = solved_with_auxiliaries()
    references = [weakref.ref(problem), weakref.ref(lowered(problem))]
    del problem
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def segment():
    x = cp.Variable(2, nonneg=True, name="x")
    return x, cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(x) >= 1, 2 * x[0] + x[1] >= 1])


def test_a_start_that_solves_the_problem_stays():
    x, problem = segment()
    for x.value in ([0.5, 0.5], [0.25, 0.75]):
        start = x.value.copy()
        problem.solve(method="fbhf")
        assert x.value == pytest.approx(start, abs=1e-6)


@pytest.mark.parametrize(
    ("point", "nearest"), [([0.9, 0.5], [0.7, 0.3]), ([2, 0.5], [1, 0]), (0, [0.5, 0.5])]
)
def test_nearest_to(point, nearest):
    x, problem = segment()
    problem.solve(method="fbhf", nearest_to={x: point})
    assert x.value == pytest.approx(nearest, abs=1e-5)
    distance = np.linalg.norm(np.subtract(point, nearest))
    assert problem.solver_stats.extra_stats["distance"] == pytest.approx(distance, abs=1e-5)


def test_nearest_to_measures_a_symmetric_variable_by_all_its_entries():
    S = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [S[0, 0] + S[0, 1] == 3])
    problem.solve(method="fbhf", nearest_to={S: [[0, 1], [-1, 0]]})
    np.testing.assert_allclose(S.value, [[2, 1], [1, 0]], atol=1e-5)
    assert problem.solver_stats.extra_stats["distance"] == pytest.approx(8**0.5, abs=1e-5)


@pytest.mark.parametrize(
    ("nearest_to", "message"),
    [
        (lambda x: {cp.Variable(2, name="other"): 0}, "other, which is not a variable"),
        (lambda x: {x[0]: 0}, r"x\[0\], which is not a variable"),
        (lambda x: {x: np.zeros(3)}, "shape"),
        (lambda x: {x: [0, np.nan]}, "NaN"),
        (lambda x: {x: "near"}, "real numbers"),
        (lambda x: np.zeros(2), "must be a dict"),
    ],
)
def test_a_bad_nearest_to_is_refused(nearest_to, message):
    x, problem = segment()
    with pytest.raises(fm.ModelError, match=message):
        problem.solve(method="fbhf", nearest_to=nearest_to(x))
