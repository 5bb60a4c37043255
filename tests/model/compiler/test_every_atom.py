"""Every atom that CVXPY exports, in the objective and in a constraint, against Clarabel."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from against_clarabel import assert_matches_clarabel

rng = np.random.default_rng(0)
A, B, c = rng.standard_normal((5, 4)), rng.standard_normal((3, 3)), rng.uniform(0.5, 2, 4)
PSD = B @ B.T + np.eye(3)

# Each case is a function of a vector x, a matrix X and a symmetric matrix S.
CASES = {
    "abs": [lambda x: cp.abs(x - 1), lambda x: cp.abs(A @ x - 1)],
    "cummax": [lambda x: cp.cummax(x), lambda X: cp.cummax(X, axis=1)],
    "cvar": [lambda x: cp.cvar(A @ x, 0.5)],
    "dotsort": [lambda x: cp.dotsort(x, c[:3])],
    "entr": [lambda x: cp.entr(x), lambda x: cp.entr(np.abs(A) @ x / 4)],
    "exp": [lambda x: cp.exp(1 - 2 * x), lambda x: cp.exp(A @ x / 3)],
    "geo_mean": [
        lambda x: cp.geo_mean(x, [1, 2, 3, 1]),
        lambda x: cp.geo_mean(x, c, approx=False),
        lambda X: cp.geo_mean(X, axis=1, approx=False),
    ],
    "harmonic_mean": [lambda x: cp.harmonic_mean(x)],
    "huber": [lambda x: cp.huber(A @ x, 0.7)],
    "inv_pos": [lambda x: cp.inv_pos(x)],
    "inv_prod": [lambda x: cp.inv_prod(x[:3])],
    "kl_div": [lambda x: cp.kl_div(x, c), lambda x: cp.kl_div(c, x), lambda x: cp.kl_div(x[:2], x[2:])],
    "lambda_max": [lambda S: cp.lambda_max(S + PSD), lambda X: cp.lambda_max(X[:, :3])],
    "lambda_min": [lambda S: cp.lambda_min(S)],
    "lambda_sum_largest": [lambda S: cp.lambda_sum_largest(S, 2)],
    "lambda_sum_smallest": [lambda S: cp.lambda_sum_smallest(S, 2)],
    "log": [lambda x: cp.log(x), lambda x: cp.log(9 - A @ x)],
    "log1p": [lambda x: cp.log1p(x)],
    "log_det": [lambda S: cp.log_det(S), lambda S: cp.log_det(B @ S @ B.T + PSD)],
    "log_normcdf": [lambda x: cp.log_normcdf(x[:2] - 1)],
    "log_sum_exp": [lambda x: cp.log_sum_exp(A @ x), lambda X: cp.log_sum_exp(X, axis=1)],
    "loggamma": [lambda x: cp.loggamma(x[:2] + 2)],
    "logistic": [lambda x: cp.logistic(A @ x)],
    "matrix_frac": [lambda x, S: cp.matrix_frac(x[:3], S), lambda x: cp.matrix_frac(x[:3], PSD)],
    "max": [lambda x: cp.max(A @ x), lambda X: cp.max(X, axis=0), lambda X: cp.max(X, axis=1, keepdims=True)],
    "maximum": [
        lambda x: cp.maximum(x, c),
        lambda x, X: cp.maximum(X, x, 0.2),
        lambda x: cp.maximum(x, -2 * x),
    ],
    "min": [lambda x: cp.min(x), lambda X: cp.min(X, axis=1)],
    "minimum": [lambda x: cp.minimum(3, x), lambda x: cp.minimum(x, 3 - x, x[0] + 0.1)],
    "mixed_norm": [lambda X: cp.mixed_norm(X, 2, 1), lambda X: cp.mixed_norm(X, 1, 2)],
    "neg": [lambda x: cp.neg(A @ x - 2)],
    "norm": [lambda X, p=p: cp.norm(X, p) for p in (1, 2, "inf", "fro")],
    "norm1": [lambda x: cp.norm1(x), lambda x: cp.norm1(A @ x), lambda X: cp.norm1(X, axis=1)],
    "norm2": [
        lambda x: cp.norm2(2 * x - c),
        lambda X: cp.norm2(X, axis=0),
        lambda X: cp.norm2(B @ X, axis=1),
    ],
    "normNuc": [lambda X: cp.normNuc(X), lambda X: cp.normNuc(B @ X - 1)],
    "norm_inf": [lambda x: cp.norm_inf(x), lambda X: cp.norm_inf(B @ X, axis=1)],
    "perspective": [lambda x, s: cp.perspective(cp.sum_squares(x) + 1, s)],
    "pnorm": [lambda x, p=p, a=a: cp.pnorm(x, p, approx=a) for p in (3, 0.5, -1) for a in (True, False)],
    "pos": [lambda x: cp.pos(x - 0.3)],
    "power": [lambda x, p=p: cp.power(x - 0.2, p) for p in (4, 3, 1.5, 0.3, -0.7)]
    + [lambda x: cp.power(x, 2.7, approx=False), lambda x: cp.power(A @ x / 3, 4)],
    "ptp": [lambda x: cp.ptp(x)],
    "quad_form": [lambda x: cp.quad_form(x[1:] - 3, PSD), lambda x: cp.quad_form(A[:3] @ x, -PSD)],
    "quad_over_lin": [lambda x: cp.quad_over_lin(A @ x, 3), lambda x: cp.quad_over_lin(x[1:], x[0])],
    "quantum_cond_entr": [lambda S: cp.quantum_cond_entr(S, (3, 1), quad_approx=(1, 1))],
    "quantum_rel_entr": [lambda S: cp.quantum_rel_entr(S, np.eye(3) / 4, quad_approx=(1, 1))],
    "rel_entr": [
        lambda x: cp.rel_entr(x, c),
        lambda x: cp.rel_entr(c, x),
        lambda x: cp.rel_entr(x[1:], x[0]),
    ],
    "scalene": [lambda x: cp.scalene(x - 1, 2, 0.5)],
    "sigma_max": [lambda X: cp.sigma_max(X)],
    "sqrt": [lambda x: cp.sqrt(x)],
    "square": [lambda x: cp.square(x + 1), lambda x: cp.square(cp.pos(A @ x))],
    "std": [lambda x: cp.std(x)],
    "sum_largest": [lambda x, k=k: cp.sum_largest(x, k) for k in (2, 1.5, 4)]
    + [lambda X: cp.sum_largest(X, 2, axis=1)],
    "sum_smallest": [lambda x: cp.sum_smallest(A @ x, 2)],
    "sum_squares": [lambda X: cp.sum_squares(B @ X - 1), lambda X: cp.sum_squares(X, axis=0)],
    "suppfunc": [lambda x: cp.suppfunc(y := cp.Variable(4), [cp.norm(y) <= 1, y >= -0.2])(x)],
    "tr_inv": [lambda S: cp.tr_inv(S)],
    "tv": [lambda x: cp.tv(x), lambda X: cp.tv(X)],
    "var": [lambda x: cp.var(x)],
    "von_neumann_entr": [lambda S: cp.von_neumann_entr(S)],
    "xexp": [lambda s: cp.xexp(s)],
}
AFFINE = """
AddExpression MulExpression bmat broadcast_to concatenate conj conv convolve cumsum deep_flatten diag
diff einsum hermitian_wrap hstack imag kron matmul mean moveaxis multiply outer partial_trace
partial_transpose permute_dims promote psd_wrap real reshape scalar_product skew_symmetric_wrap squeeze
stack sum Sum swapaxes symmetric_wrap trace Trace transpose upper_tri vdot vec vec_to_upper_tri vstack
"""
NOT_DCP = """
ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv floor gen_lambda_max gmatmul length
one_minus_pos pf_eigenvalue prod Prod resolvent sign
"""
CLASSES_BEHIND_FUNCTIONS = "GeoMean GeoMeanApprox MatrixFrac Pnorm PnormApprox Power PowerApprox QuadForm"


def test_no_exported_atom_is_missed():
    exported = {
        name
        for name, item in vars(cp).items()
        if (inspect.isclass(item) or inspect.isfunction(item)) and item.__module__.startswith("cvxpy.atoms")
    }
    assert exported <= {*CASES, *AFFINE.split(), *NOT_DCP.split(), *CLASSES_BEHIND_FUNCTIONS.split()}


def convex_with_pull(case):
    """The case made convex, and a strongly convex pull towards a point in its domain."""
    generator = np.random.default_rng(1)
    leaves = {
        "x": (cp.Variable(4), np.array([0.9, 2.1, 0.5, 1.4])),
        "X": (cp.Variable((3, 4)), generator.uniform(0.5, 2, (3, 4))),
        "S": (cp.Variable((3, 3), symmetric=True), PSD / 2),
        "s": (cp.Variable(nonneg=True), 1.3),
    }
    used = {name: leaves[name] for name in inspect.signature(case).parameters if name in leaves}
    atom = case(**{name: variable for name, (variable, _) in used.items()})
    pull = sum(cp.sum_squares(variable - point) for variable, point in used.values())
    return (atom if atom.is_convex() else -atom), pull


EVERY_CASE = pytest.mark.parametrize(
    "case", [pytest.param(case, id=f"{name}{k}") for name in CASES for k, case in enumerate(CASES[name])]
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(approximated|not explicitly been declared)")


@EVERY_CASE
def test_in_the_objective(case):
    atom, pull = convex_with_pull(case)
    weights = np.linspace(0.5, 1.5, atom.size).reshape(atom.shape)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, atom)) + pull)))


@EVERY_CASE
@pytest.mark.parametrize("bound", ["constant", "variable"])
def test_in_a_constraint(case, bound):
    atom, pull = convex_with_pull(case)
    # The level comes from a penalised solve, so that the constraint is strictly feasible and mostly active.
    level = cp.Variable(atom.shape)
    penalised = cp.Problem(cp.Minimize(pull + cp.sum(level) / 2), [2 * atom <= level])
    if bound == "variable":
        assert_matches_clarabel(penalised)
        return
    penalised.solve(solver=cp.CLARABEL)
    for variable in pull.variables():
        variable.value = None
    problem = cp.Problem(cp.Minimize(pull), [2 * atom <= level.value + 0.02])
    # Entries that are maxima over shared arguments can tie, and then the multipliers are not unique.
    assert_matches_clarabel(problem, duals=not isinstance(atom, cp.cummax | cp.maximum))


def test_a_start_does_not_upset_the_cone_forms():
    x = cp.Variable(3, value=[-1.0, 0, 2])
    cost = cp.exp(cp.sum_largest(x, 1.5)) + cp.max(-cp.log(x)) + cp.max(cp.inv_pos(x))
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost)))


def test_a_start_outside_the_domain_of_an_inner_atom():
    x = cp.Variable(2, value=[-5.0, -5.0])
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(cp.pos(1 - cp.sqrt(x)) ** 1.5))))


@pytest.mark.parametrize("atom", [cp.ceil, cp.cumprod, cp.prod, cp.sign, cp.length])
def test_atoms_that_are_not_dcp_are_refused_by_name(atom):
    x = cp.Variable(3, name="x")
    with pytest.raises(fm.ModelError, match=rf"(?i){atom.__name__}\(x"):
        cp.Problem(cp.Minimize(cp.sum(atom(x)))).solve(method="fbhf")
