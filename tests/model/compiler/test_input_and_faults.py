import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.expressions.degree import MAX_DEPTH
from fbhf_model.solving.solve import session_of

A = np.array([[3.0, 1, 0, -2], [0, 2, 1, 0], [1, 0, 4, 1]])
b = np.array([1.0, -2, 3])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMATS = {
    "integer": lambda a: a.astype(int),
    "float32": lambda a: a.astype(np.float32),
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "read-only": read_only,
    "list": lambda a: a.tolist() if a.ndim == 1 else a,
    "pandas": lambda a: pd.Series(a) if a.ndim == 1 else pd.DataFrame(a),
    **{
        f"{name}_{kind}": lambda a, make=getattr(sp, f"{name}_{kind}"): make(a) if a.ndim == 2 else a  # noqa: B008
        for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
}


def solution(matrix, vector):
    x = cp.Variable(4)
    cost = cp.sum_squares(cp.matmul(matrix, x) - vector) + cp.sum_squares(x) + cp.norm1(x)
    cp.Problem(cp.Minimize(cost), [cp.matmul(matrix, x) <= vector]).solve(method="fbhf")
    return x.value


@pytest.mark.parametrize("name", FORMATS)
def test_formats_give_the_same_answer_and_stay_unchanged(name):
    matrix, vector = FORMATS[name](A.copy()), FORMATS[name](b.copy())
    np.testing.assert_allclose(solution(matrix, vector), solution(A, b), atol=1e-9)
    np.testing.assert_array_equal(matrix.toarray() if sp.issparse(matrix) else matrix, A)
    np.testing.assert_array_equal(vector, b)


def test_degenerate_models():
    x, empty = cp.Variable(bounds=[-np.inf, np.inf]), cp.Variable(0)
    twice = x >= 2
    constraints = [twice, twice, x >= 2, 0 * x <= 0, empty >= 0, cp.norm(x) <= np.inf]
    assert cp.Problem(cp.Minimize(cp.square(x - 1)), constraints).solve(method="fbhf") == pytest.approx(1)
    assert twice.dual_value + constraints[2].dual_value == pytest.approx(2, abs=1e-5)
    assert cp.Problem(cp.Maximize(3)).solve(method="fbhf") == 3


FAULTS = {
    r"norm1\(x - \[1, nan\]\) hold NaN": lambda x: (cp.norm1(x - np.array([1, np.nan])), []),
    r"x <= nan hold NaN": lambda x: (0, [x <= np.nan]),
    "infinite coefficient": lambda x: (np.array([1, np.inf]) @ x, []),
    r"norm1\(x - inf\) has data that are infinite": lambda x: (cp.norm1(x - np.inf), []),
    "price has no value": lambda x: (cp.Parameter(2, name="price") @ x, []),
    "cap has no value": lambda x: (cp.Variable(bounds=[0, cp.Parameter(name="cap")]) + x[0], []),
    r"sqrt\(x\[0\]\) is not convex": lambda x: (x[1] + cp.sqrt(x[0]), []),
    r"norm\(x, 2\) == 1 is not DCP": lambda x: (0, [cp.norm(x) == 1]),
    "count is an integer": lambda x: (x[0] + cp.Variable(integer=True, name="count"), []),
    "some is an integer": lambda x: (x[0], [x == cp.Variable(2, boolean=[(0,)], name="some")]),
    "n is an integer": lambda x: (cp.norm(x - 1j) + cp.Variable(integer=True, name="n"), []),
    "not a convex constraint": lambda x: (0, [cp.FiniteSet(x, [0, 1])]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named_and_change_nothing(message):
    x = cp.Variable(2, name="x", value=[5.0, 6.0])
    cost, constraints = FAULTS[message](x)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(fm.ModelError, match=message):
        problem.solve(method="fbhf")
    assert list(x.value) == [5, 6] and problem.status is None


def least_squares():
    x = cp.Variable(4, value=np.ones(4))
    return x, cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)))


@pytest.mark.parametrize(
    ("options", "message"), [({"max_iter": 5}, "max_iters"), ({"solver": "SCS"}, "either")]
)
def test_bad_options(options, message):
    with pytest.raises(fm.ModelError, match=message):
        least_squares()[1].solve(method="fbhf", **options)


def test_a_limit_warns_at_the_users_line_and_gives_a_point():
    x, problem = least_squares()
    with pytest.warns(UserWarning, match="may be inaccurate") as caught:
        problem.solve(method="fbhf", max_iters=2, algorithm="method1")
    assert caught[0].filename == __file__
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 2)
    assert problem.value == pytest.approx(problem.objective.value)


def test_a_callback_sees_the_variables_and_its_exception_reaches_the_user():
    x, problem = least_squares()

    def callback(info):
        raise KeyError(info.iterate[x].shape)

    with pytest.raises(KeyError, match=r"\(4,\)"):
        problem.solve(method="fbhf", algorithm="method1", callback=callback)
    assert list(x.value) == [1, 1, 1, 1]


def nested(levels):
    x = cp.Variable(2)
    inner = cp.abs(x - 1)
    for _ in range(levels // 2):
        inner = (inner + 1)[::-1]
    return cp.Problem(cp.Minimize(cp.sum(inner)))


def test_nesting_works_up_to_the_limit_and_is_refused_past_it():
    assert nested(MAX_DEPTH - 10).solve(method="fbhf") == pytest.approx(MAX_DEPTH - 10)
    with pytest.raises(fm.ModelError, match=f"{MAX_DEPTH} levels"):
        nested(MAX_DEPTH + 10).solve(method="fbhf")


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_many_small_terms_share_one_resolvent_of_each_kind():
    count = 300
    x, y = cp.Variable(count), cp.Variable((count, 2))
    cost = sum(cp.square(x[i] - 1) + cp.abs(x[i]) / 4 - y[i, 0] for i in range(count))
    constraints = [x[i] + x[i - 1] <= 1 for i in range(count)] + [cp.norm(y[i]) <= 2 for i in range(count)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert problem.solve(method="fbhf") == pytest.approx(count * (0.25 + 0.125 - 2), rel=1e-5)
    lowered = session_of(problem).compiled().problem
    assert (len(lowered.direct), len(lowered.composed), lowered.terms) == (2, 1, ())
