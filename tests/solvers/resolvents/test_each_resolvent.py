"""Every method of every resolvent, against the function as CVXPY defines it. A new resolvent is one more row."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from fbhf_solvers import resolvents as r
from fbhf_solvers.resolvents.spectral import Svec

A = np.random.default_rng(0).normal(size=(3, 6))
W, INF = np.linspace(0.5, 2, 6), np.inf
LOW, HIGH = np.array([-INF, 0, -1, 0.5, -INF, 1]), np.array([INF, INF, 1, 2, 0, 1])
SIZES = [2, 4]


def in_box(u):
    return [u[np.isfinite(LOW)] >= LOW[np.isfinite(LOW)], u[np.isfinite(HIGH)] <= HIGH[np.isfinite(HIGH)]]


def symmetric(u):
    svec = Svec(3)
    return cp.reshape(cp.multiply(u, 1 / svec.stretch)[svec.place.ravel()], (3, 3), order="F")


def matrix(u, shape):
    return cp.reshape(u, shape, order="F")


def by_group(atom, u):
    return cp.hstack([atom(u[:2]), atom(u[2:])])


# name: (the resolvent, u -> (its value, its constraints))
CASES = {
    "box": (r.Box(LOW, HIGH), lambda u: (0, in_box(u))),
    "l1": (r.PiecewiseLinear(-W, W, 0, -INF, INF), lambda u: (W @ cp.abs(u), [])),
    "hinge in a box": (r.PiecewiseLinear(0, W, 0.3, LOW, HIGH), lambda u: (W @ cp.pos(u - 0.3), in_box(u))),
    "simplex": (r.Simplex(SIZES, [1, 2]), lambda u: (0, [u >= 0, by_group(cp.sum, u) == [1, 2]])),
    "full simplex": (r.Simplex(SIZES, [1, 2], True), lambda u: (0, [u >= 0, by_group(cp.sum, u) <= [1, 2]])),
    "polyhedron": (
        r.Polyhedron(A, [-INF, 1, 0], [-1, 1, 2]),
        lambda u: (0, [A @ u <= [-1, 1, 2], A[1:] @ u >= [1, 0]]),
    ),
    "l2 ball": (r.L2Ball(SIZES, [3, 1]), lambda u: (0, [by_group(cp.norm2, u) <= [3, 1]])),
    "l1 ball": (r.L1Ball(SIZES, [3, 1]), lambda u: (0, [by_group(cp.norm1, u) <= [3, 1]])),
    "nuclear ball": (r.NuclearBall((2, 3), 2), lambda u: (0, [cp.normNuc(matrix(u, (2, 3))) <= 2])),
    "group norm": (r.GroupNorm(SIZES, [3, 1]), lambda u: ([3, 1] @ by_group(cp.norm2, u), [])),
    "pairs": (r.GroupNorm([2, 2, 2], 2), lambda u: (2 * cp.sum(cp.norm(matrix(u, (2, 3)), axis=0)), [])),
    "norm inf": (r.NormInf(SIZES, [5, 1]), lambda u: ([5, 1] @ by_group(cp.norm_inf, u), [])),
    "max": (r.SumLargest(SIZES, 1, [3, 1]), lambda u: ([3, 1] @ by_group(cp.max, u), [])),
    "sum largest": (
        r.SumLargest(SIZES, 2, 3),
        lambda u: (3 * (cp.sum(u[:2]) + cp.sum_largest(u[2:], 2)), []),
    ),
    "nuclear norm": (r.NuclearNorm((3, 2), 2), lambda u: (2 * cp.normNuc(matrix(u, (3, 2))), [])),
    "lambda max": (r.LambdaMax(3, 2), lambda u: (2 * cp.lambda_max(symmetric(u)), [])),
    "log det": (r.NegLogDet(3, 2), lambda u: (-2 * cp.log_det(symmetric(u)), [])),
    "exp": (r.Exp(W), lambda u: (W @ cp.exp(u), [])),
    "log": (r.NegLog(W), lambda u: (-W @ cp.log(u), [])),
    "entropy": (r.NegEntropy(W), lambda u: (-W @ cp.entr(u), [])),
    "cube": (r.Power(3, W), lambda u: (W @ cp.power(u, 3), [u >= 0])),
    "even power": (r.Power(1.5, W, True), lambda u: (W @ cp.power(cp.abs(u), 1.5), [])),
    "root": (r.Power(0.25, W), lambda u: (-W @ cp.power(u, 0.25), [])),
    "inverse": (r.Power(-2, W), lambda u: (W @ cp.power(u, -2), [])),
    "second order": (
        r.SecondOrderCones([1, 2, 3]),
        lambda u: (0, [u[0] >= 0, cp.abs(u[2]) <= u[1], cp.SOC(u[3], u[4:])]),
    ),
    "semidefinite": (r.PsdCone(3), lambda u: (0, [symmetric(u) >> 0])),
    "exponential cones": (r.ExponentialCones(2), lambda u: (0, [cp.ExpCone(u[::3], u[1::3], u[2::3])])),
    "power cones": (
        r.PowerCones([0.3, 0.8]),
        lambda u: (0, [cp.PowCone3D(u[::3], u[1::3], u[2::3], [0.3, 0.8])]),
    ),
    "level set": (r.LevelSet(r.GroupNorm(SIZES, 1), 2), lambda u: (0, [cp.sum(by_group(cp.norm2, u)) <= 2])),
    "log level set": (r.LevelSet(r.NegLog(W), -1), lambda u: (0, [W @ cp.log(u) >= 1])),
    "epigraph": (r.Epigraph(r.NormInf([5], 2)), lambda u: (0, [2 * cp.norm_inf(u[1:]) <= u[0]])),
    "shifted": (r.Shifted(r.GroupNorm([6], 1), W, -2), lambda u: (cp.norm(W - 2 * u), [])),
    "shifted cone": (
        r.Shifted(r.SecondOrderCones([6]), W),
        lambda u: (0, [cp.SOC(u[0] + W[0], u[1:] + W[1:])]),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


def points(seed, count):
    return 2 * np.random.default_rng(seed).normal(size=(count, 6))


def minimiser(u, value, constraints, v, step):
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(u - v) / (2 * step)), constraints)
    problem.solve(solver="CLARABEL")
    return u.value, problem.value


@every_case
def test_the_prox_solves_its_defining_problem(name):
    resolvent, definition = CASES[name]
    for v in points(1, 2):
        u = cp.Variable(6)
        expected, least = minimiser(u, *definition(u), v, 0.7)
        found = resolvent(v, 0.7)
        assert found == pytest.approx(expected, abs=1e-3)
        assert resolvent.value(found) + (found - v) @ (found - v) / 1.4 == pytest.approx(least, abs=1e-6)
        low, high = resolvent.bounds()
        assert (low <= found).all() and (found <= high).all()


def in_cone(rows, cone):
    if isinstance(cone, r.Box):
        low, high = np.isfinite(cone.bounds())
        return [rows[low] >= cone.lower[low]] * int(low.any()) + [rows[high] <= cone.upper[high]] * int(
            high.any()
        )
    if isinstance(cone, r.SecondOrderCones):
        return [
            cp.norm(rows[a + 1 : b]) <= rows[a] if b > a + 1 else rows[a] >= 0
            for a, b in zip(cone.starts, cone.starts[1:])
        ]
    if isinstance(cone, r.PsdCone):
        svec = Svec(cone.order)
        return [matrix(cp.multiply(rows, 1 / svec.stretch)[svec.place.ravel()], svec.place.shape) >> 0]
    triple = rows[::3], rows[1::3], rows[2::3]
    return [cp.PowCone3D(*triple, cone.exponents) if isinstance(cone, r.PowerCones) else cp.ExpCone(*triple)]


@pytest.mark.parametrize("name", [name for name, (resolvent, _) in CASES.items() if resolvent.conic()])
def test_the_conic_form_is_the_same_function(name):
    resolvent, v = CASES[name][0], points(2, 1)[0]
    form = resolvent.conic()
    unknown = cp.Variable(form.cost.size)
    rows, stops = form.matrix @ unknown + form.offset, np.cumsum([cone.size for cone in form.cones])
    constraints = [
        c for cone, stop in zip(form.cones, stops) for c in in_cone(rows[stop - cone.size : stop], cone)
    ]
    _, least = minimiser(unknown[:6], form.cost @ unknown + form.constant, constraints, v, 1.0)
    found = resolvent(v)
    assert resolvent.value(found) + (found - v) @ (found - v) / 2 == pytest.approx(least, abs=1e-6)


@every_case
def test_the_derivative_matches_finite_differences(name):
    resolvent, step = CASES[name][0], np.full(6, 0.7)
    for v in points(3, 6):
        expected = [(resolvent(v + h, step) - resolvent(v - h, step)) / 2e-5 for h in 1e-5 * np.eye(6)]
        derivative = resolvent.derivative(v, step)
        assert derivative.toarray() == pytest.approx(np.array(expected), abs=1e-4)
        if derivative.vectors is not None:
            gram = (derivative.vectors.T @ derivative.vectors).toarray()
            assert gram == pytest.approx(np.diag(np.diag(gram).round()), abs=1e-9)


@every_case
def test_moreau_s_identity_and_firm_nonexpansiveness(name):
    resolvent, step = pickle.loads(pickle.dumps(CASES[name][0])), np.full(6, 0.7)
    for v, w in points(4, 10).reshape(5, 2, 6):
        out, u = np.empty(6), np.empty(6)
        resolvent.dual_prox(v, step, out, u)
        assert u == pytest.approx(resolvent(v / step, 1 / step), abs=1e-8)
        assert out + step * u == pytest.approx(v)
        resolvent.dual_step(v, step, alone := np.empty(6), np.empty(6))
        assert alone == pytest.approx(out, abs=1e-8)
        moved = resolvent(v) - resolvent(w)
        assert moved @ moved <= moved @ (v - w) + 1e-8


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][0].curved])
def test_a_smooth_function_s_derivatives_agree_with_its_prox(name):
    resolvent, nudge = CASES[name][0], 1e-7
    for v in points(5, 4):
        u = resolvent(v)
        inside = (u > resolvent.bounds()[0] + 1e-3) & (u < resolvent.bounds()[1] - 1e-3)
        assert resolvent.gradient(u)[inside] == pytest.approx((v - u)[inside], abs=1e-7)
        difference = (resolvent.gradient(u + nudge) - resolvent.gradient(u - nudge)) / (2 * nudge)
        assert resolvent.stiffness(u)[inside] == pytest.approx(difference[inside], rel=1e-4)


@every_case
def test_support_and_recession_bound_every_point_and_subgradient(name):
    resolvent = CASES[name][0]
    samples = np.vstack([points(5, 10), 100 * points(6, 10)])
    inside = np.array([resolvent(v) for v in samples])
    for direction in points(7, 5):
        normal, bound = resolvent.support(direction)
        assert (inside @ normal).max() <= bound + 1e-6
        ray, growth = resolvent.recession(direction)
        assert ((samples - inside) @ ray).max() <= growth + 1e-6


@every_case
def test_nan_gives_nan_without_hanging(name):
    with np.errstate(all="ignore"):
        assert np.isnan(CASES[name][0](np.full(6, np.nan))).any()


def extreme(rng, size):
    return rng.choice([-1, 0, 1], size, p=[0.48, 0.04, 0.48]) * 10 ** rng.uniform(-12, 12, size)


@pytest.mark.parametrize("spread", [0.1, 1.0])
@pytest.mark.parametrize("kind", ["exponential", "power"])
def test_cone_projections_are_accurate_on_extreme_inputs(kind, spread):
    rng, count = np.random.default_rng(0), 3000
    cone = (
        r.ExponentialCones(count)
        if kind == "exponential"
        else r.PowerCones(rng.choice([0.01, 0.3, 0.5, 0.99], count))
    )
    v = extreme(rng, 3 * count)
    v = np.sign(v) * np.abs(v) ** spread
    point = cone(v)
    sizes = np.repeat(np.linalg.norm(v.reshape(-1, 3), axis=1), 3) + 1e-300
    # Moreau: the two parts are in the cone and its polar, and orthogonal.
    assert np.abs((cone(point) - point) / sizes).max() < 1e-12
    assert np.abs(cone(v - point) / sizes).max() < 1e-12
    assert np.abs((point / sizes * (v - point) / sizes).reshape(-1, 3).sum(axis=1)).max() < 1e-12


@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (r.Exp, np.exp),
        (r.NegLog, lambda u: -1 / u),
        (r.NegEntropy, lambda u: np.log(u) + 1),
        (lambda w: r.Power(4.5, w), lambda u: 4.5 * u**3.5),
        (lambda w: r.Power(0.1, w), lambda u: -0.1 * u**-0.9),
        (lambda w: r.Power(-3, w), lambda u: -3 * u**-4.0),
    ],
)
def test_scalar_proxes_recover_a_planted_point_at_extreme_steps(make, slope):
    rng = np.random.default_rng(0)
    u, step = 10 ** rng.uniform(-4, 1.5, 500), 10 ** rng.uniform(-12, 6, 500)
    assert make(np.ones(500))(u + step * slope(u), step) == pytest.approx(u, rel=1e-9)


def test_a_simplex_projection_has_no_negative_entry():
    assert list(r.Simplex([3], 1)(np.array([0.8, 0.6, -0.5]))) == pytest.approx([0.6, 0.4, 0], abs=1e-15)
    assert r.Simplex([7] * 100, 1)(extreme(np.random.default_rng(0), 700)).min() == 0


def test_a_level_set_reports_its_multiplier_and_never_a_point_if_it_is_empty():
    ball = r.LevelSet(r.PiecewiseLinear(-1, np.ones(2), 0, -INF, INF), 1)
    assert ball.multiplier(np.array([1.0, 0.0]), np.array([3.0, 1.0])) == pytest.approx(3)
    assert np.isnan(r.LevelSet(ball.function, -1)(np.ones(2))).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_root_search_survives_an_eigenvalue_that_rounds_below_zero():
    epigraph = r.Epigraph(r.NegLogDet(2, 1.0))
    for v in np.random.default_rng(0).normal(size=(200, 3)):
        assert np.isfinite(epigraph(np.append(30.0, 100 * v))).all()
