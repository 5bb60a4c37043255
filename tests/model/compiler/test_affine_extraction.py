import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

import fbhf_model as fm
from fbhf_model.compiler.affine.extraction import affine
from fbhf_model.compiler.affine.layout import Layout
from fbhf_model.expressions.degree import Survey
from fbhf_solvers.linear import Dense, Kronecker

rng = np.random.default_rng(0)
R = lambda *shape: rng.standard_normal(shape)  # noqa: E731
s, x, X, Y, T = (cp.Variable(shape) for shape in ((), 4, (3, 4), (4, 4), (2, 3, 4)))
long, wide = cp.Variable(2500), cp.Variable((70, 80))
S, batch = cp.Variable((4, 4), symmetric=True), cp.Variable((2, 3, 3), symmetric=True)
D, P = cp.Variable((4, 4), diag=True), cp.Variable((3, 4), sparsity=([0, 2, 2], [1, 0, 3]))
VARIABLES = [s, x, X, Y, T, long, wide, S, batch, D, P]
p, q = cp.Parameter(value=2.0), cp.Parameter(4, value=R(4))
big = R(90, 2500) @ long + 1


class Doubled(AffAtom):
    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        return 2 * values[0][::-1] + 1


def sparse(*shape, density=0.5):
    return sp.random_array(shape, density=density, random_state=rng)


def rolled_out(steps):
    state, A = x, R(4, 4) / 3
    for step in range(steps):
        state = A @ state + long[4 * step : 4 * step + 4] + 1
    return state


EXPRESSIONS = [
    *(s, x, X, T, S, batch, D, P, cp.Constant(R(2, 3)), q),
    *(x + s - 1, X + x, X - R(3, 1), T + X, x[:1] + s, -(x + x + x), X + sparse(3, 4)),
    *(
        x[2],
        x[::-1],
        x[[0, 0, 3]],
        x[np.array([True, False, True, True])],
        X[1],
        X[1:, ::2],
        X[[0, 2], [1, 3]],
    ),
    *(T[1, :, 2:], T[..., 1], x[None, :], (X + 1)[:, -1], S[0], (S + D)[1:, :2], x[2:2], P[2]),
    *(X.T, cp.transpose(T, (2, 0, 1)), cp.swapaxes(T, 0, 2), cp.moveaxis(T + 1, [0], [2])),
    *(cp.reshape(X + R(3, 4), (2, 6), order=order) for order in "FC"),
    *(cp.vec(T, order="C"), cp.squeeze(X[:1]), cp.broadcast_to(x, (2, 3, 4)), cp.promote(s + 1, (2, 2))),
    *(cp.sum(T + 1, axis=axis) for axis in (None, 0, 1, -1, (0, 2))),
    *(cp.sum(X, axis=1, keepdims=True), cp.mean(X, axis=0), cp.sum(s), cp.trace(Y + 1), cp.trace(batch)),
    *(cp.cumsum(x + 1), cp.cumsum(X, axis=1), cp.cumsum(T, axis=1), cp.cumsum(X, axis=None), cp.cumsum(long)),
    *(cp.diff(x, 2), cp.diff(X, axis=1), cp.upper_tri(Y), cp.vec_to_upper_tri(x[:3])),
    *(cp.diag(item, k) for item in (x + 1, Y) for k in (0, 1, -2)),
    *(cp.hstack([x, s, 1.0]), cp.hstack([X, R(3, 2)]), cp.vstack([X, x]), cp.vstack([s, 2, s])),
    *(cp.concatenate([T, T + 1], axis=1), cp.concatenate([X, Y], axis=None), cp.stack([x, q], axis=1)),
    *(cp.bmat([[X, R(3, 1)], [Y, x[:, None]]]), cp.vstack([X, x, R(4)])),
    *(
        3 * x,
        cp.multiply(R(3, 4), X + 1),
        cp.multiply(X, R(4)),
        cp.multiply(sparse(3, 4), X + 1),
        X / R(3, 4),
    ),
    *(R(4) @ x, x @ R(4), R(2, 4) @ (x + 1), x @ R(4, 2), R(2, 3) @ X @ R(4, 5), X @ R(4), R(3) @ X),
    *(sparse(5, 4) @ x, sparse(5, 3) @ (X + 1), X @ sparse(4, 2), cp.outer(x, R(3)), cp.vdot(R(3, 4), X)),
    *(R(5, 3) @ T, T @ R(4, 2), R(2, 5, 3) @ X, T @ R(2, 4, 2), T @ R(4), R(3) @ T, R(2, 3, 4) @ x),
    *(cp.kron(R(2, 3), X + 1), cp.kron(X, R(2, 3)), cp.kron(sp.eye_array(2), Y)),
    *(cp.convolve(R(3), x + 1), cp.convolve(R(3), long), cp.einsum("ij,kj->ik", X, R(2, 4))),
    *(cp.partial_trace(Y, (2, 2)), cp.partial_transpose(Y, (2, 2)), cp.real(x), cp.imag(x), cp.conj(x)),
    *(cp.psd_wrap(S), cp.power(x + 1, 1), x + cp.power(x, 0), Doubled(x - 2)),
    *(p * (p * x + q), x / p, x + cp.exp(q), cp.multiply(cp.square(q), x), q @ x),
    *(big, big[3], big[:50] + big[40:], R(200, 90) @ big, cp.sum(big), cp.hstack([big, x])),
    *(R(60, 70) @ wide, (wide + 1) @ R(80, 30), cp.diag(R(80, 70) @ wide), sparse(60, 70) @ wide),
    cp.hstack([R(70, 70) @ wide[:, k] for k in range(30)]),
    sparse(2500, 3, density=1) @ (sparse(3, 2500, density=1) @ long),
    rolled_out(100),
    long + cp.sum(long + 1),
    wide - cp.mean(wide, axis=0),
]


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize("expression", EXPRESSIONS, ids=lambda e: type(e).__name__)
def test_map_and_offset_give_the_value(expression):
    layout = Layout(VARIABLES)
    point = np.random.default_rng(1).standard_normal(layout.size)
    for variable in VARIABLES:
        variable.value = layout.unpack(variable, point)
    expected = expression.value
    expected = np.ravel(expected.toarray() if sp.issparse(expected) else expected, order="F")
    assert Survey().is_affine(expression)
    found = affine(expression, layout)
    np.testing.assert_allclose(found.map @ point + found.offset, expected, rtol=1e-9, atol=1e-9)
    weights = np.cos(np.arange(expression.size))
    assert (found.map.T @ weights) @ point == pytest.approx(weights @ (expected - found.offset), abs=1e-7)


@pytest.mark.parametrize("variable", [X, S, batch, D, P])
def test_packing_keeps_distances(variable):
    layout = Layout([x, variable])
    point = R(layout.size)
    value, own = layout.unpack(variable, point), point[layout.place(variable)]
    assert np.linalg.norm(value) == pytest.approx(np.linalg.norm(own))
    np.testing.assert_allclose(layout.pack(variable, value), own)


@pytest.mark.parametrize("expression", [cp.abs(x), x @ (Y @ x), 1 / s, cp.cumprod(x), cp.multiply(x, x + 1)])
def test_nonlinear_expressions_are_refused(expression):
    assert not Survey().is_affine(expression)
    with pytest.raises(fm.ModelError, match="not affine"):
        affine(expression, Layout(VARIABLES))


def test_dense_data_is_shared_and_matrix_products_are_not_expanded():
    product = R(90, 2500) @ long
    ((factor,),) = affine(product, Layout([long])).map.chains
    assert isinstance(factor, Dense) and np.shares_memory(factor.matrix, product.args[0].value)
    ((factor,),) = affine(R(60, 70) @ wide, Layout([wide])).map.chains
    assert isinstance(factor, Kronecker)


def test_a_product_that_would_fill_stays_factored():
    B = sparse(3, 2500, density=1)
    assert affine(B.T @ (B @ long), Layout([long])).map.work < 20 * 2500
    assert affine(long + cp.sum(long), Layout([long])).map.work < 20 * 2500


def test_many_shared_sums_stay_one_product():
    x = cp.Variable((30, 70))
    totals = cp.hstack([row + cp.sum(row) for row in x])
    found, point = affine(totals, Layout([x])).map, np.random.default_rng(0).normal(size=x.shape)
    x.value = point
    np.testing.assert_allclose(found @ point.ravel(order="F"), totals.value)
    assert len(found.chains) == 2 and found.stored < 5 * x.size
