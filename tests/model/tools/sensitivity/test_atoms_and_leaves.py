"""Atoms without a rule, kinks inside expressions, each kind of leaf, and what only an output holds."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from parametric_problems import solve

pytestmark = pytest.mark.filterwarnings("error")

DEFINITE = np.array([[3.0, 1.0, -0.5], [1.0, 2.0, 0.0], [-0.5, 0.0, 1.0]])
POSITIVE = np.array([0.7, 2.0, 1.1, 0.2])
OF_MATRICES = {
    "tr_inv": cp.tr_inv,
    "log_det": cp.log_det,
    "matrix_frac": lambda S: cp.matrix_frac(np.array([1.0, -2.0, 0.5]), S),
    "lambda_max": cp.lambda_max,
    "lambda_min": cp.lambda_min,
    "lambda_sum_largest": lambda S: cp.lambda_sum_largest(S, 2),
    "von_neumann_entr": cp.von_neumann_entr,
    "condition_number": cp.condition_number,
    "gen_lambda_max": lambda S: cp.gen_lambda_max(S, np.diag([1.0, 2.0, 4.0])),
    "sigma_max": cp.sigma_max,
    "nuclear": cp.normNuc,
}
OF_VECTORS = {
    "geo_mean": lambda v: cp.geo_mean(v, [1, 2, 3, 1], approx=False),
    "sum_largest": lambda v: cp.sum_largest(v, 2),
    "dotsort": lambda v: cp.dotsort(v, [3.0, -1.0]),
    "cummax": lambda v: cp.sum(cp.cummax(v)),
    "cumprod": lambda v: cp.cumprod(v)[2],
    "harmonic_mean": cp.harmonic_mean,
}


def at_solution(parameter):
    """A variable that equals the parameter, and the derivative."""
    x = cp.Variable(parameter.shape, symmetric=parameter.attributes["symmetric"], value=parameter.value)
    problem = fm.VariationalInequality(x - parameter, x)
    solve(problem)
    return x, fm.sensitivity(problem)


def slope_through(place, function, parameter):
    """The gradient of the scalar function, which stands in an operator, a constraint or the output."""
    if place == "output":
        x, d = at_solution(parameter)
        return d.jacobian(function(x), parameter)
    y = cp.Variable(value=np.asarray(function(parameter).value).item())
    if place == "of a parameter":
        problem = fm.VariationalInequality(y - function(parameter), y)
    elif place == "in a constraint":
        problem = fm.VariationalInequality(0 * y, y, [y == function(parameter)])
    else:
        x = cp.Variable(parameter.shape, symmetric=parameter.attributes["symmetric"], value=parameter.value)
        problem = fm.VariationalInequality([y - function(x), x - parameter], [y, x])
    solve(problem)
    return fm.sensitivity(problem).jacobian(y, parameter)


PLACES = ["of a parameter", "of a variable", "in a constraint", "output"]
SCALES = [1e-9, 1.0, 1e9]


@pytest.mark.parametrize("name", [*OF_MATRICES, *OF_VECTORS])
def test_an_atom_without_a_rule_at_any_scale(name):
    function, rng = (OF_MATRICES | OF_VECTORS)[name], np.random.default_rng(0)
    for place in PLACES:
        for scale in SCALES:
            value = scale * (DEFINITE if name in OF_MATRICES else POSITIVE)
            move = scale * rng.standard_normal(value.shape)
            move = move + move.T
            above, below = (function(cp.Constant(value + step * move)).value for step in (1e-6, -1e-6))
            found = slope_through(
                place, function, cp.Parameter(value.shape, symmetric=value.ndim == 2, value=value)
            )
            assert np.sum(found * move) == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=0), (
                place,
                scale,
            )


@pytest.mark.parametrize("place", PLACES)
def test_atoms_near_the_edge_of_their_domains(place):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    S = cp.Parameter((2, 2), symmetric=True, value=turn @ np.diag([1e-7, 1.0]) @ turn.T)
    assert slope_through(place, cp.log_det, S) == pytest.approx(np.linalg.inv(S.value), rel=1e-6)
    entropy = -turn @ np.diag(1 + np.log([1e-7, 1.0])) @ turn.T
    assert slope_through(place, cp.von_neumann_entr, S) == pytest.approx(entropy, rel=1e-4)
    v = cp.Parameter(2, value=[1e-12, 4.0])
    assert slope_through(place, cp.geo_mean, v) == pytest.approx([1e6, 2.5e-7], rel=1e-6)


def test_the_hessian_of_log_det():
    X, C = (
        cp.Variable((3, 3), symmetric=True, value=np.eye(3)),
        cp.Parameter((3, 3), PSD=True, value=DEFINITE),
    )
    problem = fm.VariationalInequality(C - fm.grad(cp.log_det(X), X), X)
    solve(problem)
    move, inverse = np.arange(9.0).reshape(3, 3) + np.arange(9.0).reshape(3, 3).T, np.linalg.inv(DEFINITE)
    assert fm.sensitivity(problem).forward({C: move})[X] == pytest.approx(-inverse @ move @ inverse, rel=1e-6)


@pytest.mark.parametrize(
    "function, slope, point",
    [
        (lambda v: np.exp(v) - 1, np.exp, [1e-17, 0.0, 2.0]),
        (lambda v: np.tanh(1e9 * v), lambda v: 1e9 / np.cosh(1e9 * v) ** 2, [0.0, 1e-9, -2e-9]),
        (lambda v: np.log(v - 1), lambda v: 1 / (v - 1), [1 + 1e-7, 5.0, 1e9]),
        (np.sqrt, lambda v: 0.5 / np.sqrt(v), np.geomspace(1e-12, 1e12, 20)),
        (lambda v: v + 1e9, np.ones_like, [0.0, 1.0, 1e-3]),
        (lambda v: v**3, lambda v: 3 * v**2, [0.0, 1.0, -1e-4]),
        (lambda v: np.maximum(v, 0), lambda v: 1.0 * (v > 0), [-1e-8, 1e-8, 3.0]),
    ],
)
def test_a_users_function_without_a_jacobian(function, slope, point):
    p = cp.Parameter(len(point), value=point)
    for place in PLACES[1::2]:
        with np.errstate(all="ignore"):
            found = slope_through(place, lambda v: cp.sum(fm.operator(function, v)), p)
        assert found == pytest.approx(slope(p.value), rel=1e-5, abs=1e-15)


@pytest.mark.parametrize("scale", SCALES)
def test_thresholds_and_exponents_have_exact_slopes(scale):
    limit, exponent = cp.Parameter(nonneg=True, value=scale), cp.Parameter(value=0.5)
    assert slope_through(PLACES[0], lambda M: cp.huber(cp.Constant(3 * scale), M), limit) == pytest.approx(
        4 * scale
    )
    found = slope_through(PLACES[0], lambda p: cp.sum(fm.power(np.array([0.0, 4 * scale]), p)), exponent)
    assert found == pytest.approx(np.sqrt(4 * scale) * np.log(4 * scale), rel=1e-12)


@pytest.mark.parametrize("place", ["of a parameter", "in a constraint", "output"])
@pytest.mark.parametrize(
    "function, name",
    [
        (lambda v: cp.sum(cp.sqrt(v)), "sqrt"),
        (lambda v: cp.sum(cp.entr(v)), "entr"),
        (cp.geo_mean, "(?i)geo_?mean"),
        (lambda v: cp.sum(cp.sign(v)), "sign"),
        (lambda v: cp.sum(fm.operator(np.cbrt, v)), "cbrt"),
    ],
)
def test_an_infinite_slope_or_a_jump_is_refused_by_name(place, function, name):
    with pytest.raises(fm.ModelError, match=f"{name}.* no finite slope"):
        slope_through(place, function, cp.Parameter(2, value=[0.0, 2.5]))


def test_an_infinite_slope_that_is_not_passed_through_is_no_matter():
    x, p, t = cp.Variable(2), cp.Parameter(2, value=[0.0, 4.0]), cp.Parameter(value=1.0)
    problem = fm.VariationalInequality(x - cp.sqrt(p) - t, x)
    solve(problem)
    d = fm.sensitivity(problem)
    assert d.jacobian(x, t) == pytest.approx([1, 1])
    assert d.jacobian(x[1], p) == pytest.approx([0, 0.25])
    assert d.forward({p: [0, 1]})[x] == pytest.approx([0, 0.25])
    with pytest.raises(fm.ModelError, match="no finite slope"):
        d.forward({p: [1, 0]})


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "function, tie",
    [
        (cp.norm1, [0.0, 1e9]),
        (cp.norm, [0.0, 0.0]),
        (cp.max, [0.3, 0.1 + 0.2]),
        (lambda v: cp.abs(v[0] - v[1]), [0.3, 0.1 + 0.2]),
        (lambda v: cp.sum_largest(v, 1), [2.0, 2.0]),
        (lambda v: cp.sum(fm.operator(lambda u: np.maximum(u, 0), v)), [0.0, 1.0]),
    ],
)
def test_a_kink_inside_an_expression_is_warned_of_only_where_it_is(place, function, tie):
    with pytest.warns(UserWarning, match="on its kink"):
        slope_through(place, function, cp.Parameter(2, value=tie))
    slope_through(place, function, cp.Parameter(2, value=np.add(tie, [1e-4, 0])))


def test_a_kink_in_an_entry_that_a_bound_holds_is_no_matter():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[-1.0, 2.0])
    problem = fm.VariationalInequality(x + cp.pos(x) - t, x)
    solve(problem)
    assert fm.sensitivity(problem).jacobian(x, t) == pytest.approx(np.diag([0, 0.5]))


SCATTERED = ([2, 0, 1], [0, 1, 1])
KINDS = {
    "sparse": ((3, 3), {"sparsity": SCATTERED}),
    "sparse and signed": ((3, 3), {"sparsity": SCATTERED, "nonneg": True}),
    "sparse vector": ((4,), {"sparsity": ([3, 1],)}),
    "full pattern": ((2,), {"sparsity": ([1, 0],)}),
    "sparse array": ((2, 2, 2), {"sparsity": ([1, 0], [0, 1], [1, 1])}),
    "diagonal": ((3, 3), {"diag": True}),
    "symmetric": ((3, 3), {"symmetric": True}),
    "batch of symmetric": ((2, 2, 2), {"symmetric": True}),
    "PSD": ((3, 3), {"PSD": True}),
    "NSD": ((3, 3), {"NSD": True}),
    "bounds": ((2, 1, 3), {"bounds": [-0.5, 0.4]}),
    "nonpositive": ((2, 3), {"nonpos": True}),
    "scalar": ((), {"pos": True}),
}


def projected(array, shape, attributes):
    """The nearest array of the kind."""
    if "sparsity" in attributes:
        mask = np.zeros(shape)
        mask[attributes["sparsity"]] = 1
        array = mask * array
    if "diag" in attributes:
        array = array * np.eye(len(array))
    if {"symmetric", "PSD", "NSD"} & set(attributes):
        array = (array + np.swapaxes(array, -1, -2)) / 2
    if {"PSD", "NSD"} & set(attributes):
        values, vectors = np.linalg.eigh(array)
        array = (vectors * values * ((values > 0) == ("PSD" in attributes))) @ vectors.T
    lower = 0 if {"nonneg", "pos"} & set(attributes) else -np.inf
    return np.clip(array, *attributes.get("bounds", (lower, 0 if "nonpos" in attributes else np.inf)))


@pytest.mark.parametrize(
    "route", [{"method": "fbhf"}, {"solver": "FBHF"}, {"solver": "CLARABEL"}, None], ids=str
)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_variable(kind, route):
    (shape, attributes), rng = KINDS[kind], np.random.default_rng(3)
    X, T = cp.Variable(shape, **attributes), cp.Parameter(shape, value=rng.standard_normal(shape))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - T))) if route else fm.VariationalInequality(X - T, X)
    with warnings.catch_warnings(action="ignore"):  # CVXPY's own, of sparse and N-d variables
        problem.solve(**route or {})
    d, (move, weights) = fm.sensitivity(problem), rng.standard_normal((2, *shape))
    above, below = (projected(T.value + step * move, shape, attributes) for step in (1e-6, -1e-6))
    expected = (above - below) / 2e-6
    assert d.forward({T: move})[X] == pytest.approx(expected, abs=1e-6)
    assert np.tensordot(d.jacobian(X, T), move, T.ndim) == pytest.approx(expected, abs=1e-6)
    assert np.sum(d.backward({X: weights})[T] * move) == pytest.approx(np.sum(weights * expected), abs=1e-6)


@pytest.mark.parametrize("in_problem", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_parameter(kind, in_problem):
    (shape, attributes), rng = KINDS[kind], np.random.default_rng(3)
    X, P = cp.Variable(shape, nonneg=True), cp.Parameter(shape, **attributes)
    value = projected(rng.standard_normal(shape), shape, attributes)
    if "sparsity" in attributes:
        P.value_sparse = sp.coo_array((value[P.sparse_idx], P.sparse_idx), shape)
    else:
        P.value = value
    problem = fm.VariationalInequality(X - (cp.exp(P) if in_problem else 1), X)
    solve(problem)
    d, (move, weights) = fm.sensitivity(problem), rng.standard_normal((2, *shape))
    structure = {k: v for k, v in attributes.items() if k in ("sparsity", "diag", "symmetric")}
    expected = np.exp(value) * projected(move, shape, {"symmetric": True} if "SD" in kind else structure)
    output = X if in_problem else cp.multiply(X, cp.exp(P))
    assert np.tensordot(d.jacobian(output, P), move, P.ndim) == pytest.approx(expected)
    assert np.sum(d.jacobian(cp.sum(output), P) * move) == pytest.approx(expected.sum())
    assert np.sum(d.backward({output: weights})[P] * move) == pytest.approx(np.sum(weights * expected))


@pytest.mark.parametrize("shape", [(), (2, 1, 2)])
def test_a_sign_constraint_of_any_shape_after_another_solver(shape):
    X, t = cp.Variable(shape), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X)), [cp.NonNeg(X - t)])
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert fm.sensitivity(problem).jacobian(X, t) == pytest.approx(np.ones(shape))


@pytest.mark.parametrize("form", ["program", "inequality", "game", "conditions"])
def test_multipliers_that_only_the_output_holds(form):
    """x stays at the caps, whose multipliers are target − caps."""
    x, caps, target = (
        cp.Variable((2, 2)),
        cp.Parameter((2, 2), value=[[1.0, 2], [3, 4]]),
        np.full((2, 2), 9.0),
    )
    limit, cost = x <= caps, cp.Minimize(cp.sum_squares(x - target) / 2)
    problem = {
        "program": lambda: cp.Problem(cost, [limit]),
        "inequality": lambda: fm.VariationalInequality(x - target, x, [limit]),
        "game": lambda: fm.NashGame(fm.Player(cost, x, [limit])),
        "conditions": lambda: fm.ComplementarityProblem(fm.perp(x <= target, limit)),
    }[form]()
    solve(problem)
    d, rent = fm.sensitivity(problem), cp.sum(cp.multiply(fm.multiplier(limit), fm.given(x)))
    assert d.jacobian(rent, caps) == pytest.approx(target - 2 * caps.value)
    assert d.jacobian(fm.multiplier(limit)[0, 1], caps) == pytest.approx(np.array([[0, -1], [0, 0]]))
    with pytest.raises(fm.ModelError, match="has no multiplier"):
        d.jacobian(fm.multiplier(x >= 0), caps)


def test_the_multipliers_of_an_equation_and_of_a_matrix_inequality_in_an_output():
    X, t = cp.Variable((2, 2), symmetric=True), cp.Parameter(value=1.0)
    z, floor = cp.Variable(), X >> t * np.array([[2.0, 1], [1, 2]])
    level = z == t
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) / 2 + z**2), [floor, level])
    solve(problem)
    output = cp.trace(fm.multiplier(floor)) * fm.multiplier(level)
    assert fm.sensitivity(problem).jacobian(output, t) == pytest.approx(2 * 4 * -2)
