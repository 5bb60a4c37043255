"""A layer's backward pass depends only on its own forward pass, and what is not offered is refused."""

import copy
import gc
import importlib
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fbhf_model as fm
from fbhf_model.tools.sensitivity.layer import SolutionMap
from parametric_problems import CASES, Maker


@pytest.fixture(autouse=True)
def batches_outgrow_the_snapshots(monkeypatch):
    monkeypatch.setattr("fbhf_model.tools.sensitivity.layer._MOST_READY", 1)


@pytest.fixture(params=["jax", "torch"])
def Layer(request):
    pytest.importorskip(request.param)
    return importlib.import_module(f"fbhf_model.{request.param}").Layer


class Roots:
    """x = ±sqrt(a / b), whichever is nearer the start. The layer lists a alone."""

    def __init__(self, library):
        self.x, a, self.b = cp.Variable(value=1.0), cp.Parameter(), cp.Parameter(value=1.0)
        self.problem = fm.ComplementarityProblem(self.b * self.x**2 == a)
        self.layer = importlib.import_module(f"fbhf_model.{library}").Layer(self.problem, a, self.x, tol=1e-9)

    def cubed(self, a):
        """Its derivative, 1.5 sqrt(a) on the first branch, needs both the root and the root's slope."""
        return self.layer(a)[0] ** 3

    def disturb(self):
        self.x.value, self.b.value = -1.0, 7.0
        assert float(self.layer(5.0)[0]) < 0
        self.problem.solve = None  # so a backward pass that solved would fail


A = np.array([1.0, 4.0, 2.25], np.float32)


def scanned(jax, f):
    return lambda a: jax.lax.scan(lambda _, entry: (None, f(entry)), None, a)[1]


TRANSFORMS = {
    "plain": lambda jax, f: f,
    "jit of vmap": lambda jax, f: jax.jit(jax.vmap(f)),
    "nested checkpoints": lambda jax, f: jax.checkpoint(lambda a: jax.checkpoint(f)(a) + 0 * a**2),
    "scan of checkpoint": lambda jax, f: scanned(jax, jax.checkpoint(f)),
    "checkpoint of a branch": lambda jax, f: jax.checkpoint(
        jax.vmap(lambda a: jax.lax.cond(a > 0, f, abs, a))
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_jax_pulls_back_through_its_own_solves(jax, name):
    roots = Roots("jax")
    cubes, pull = jax.vjp(TRANSFORMS[name](jax, roots.cubed), A)
    assert_allclose(cubes, A**1.5, 1e-5)
    roots.disturb()
    for weight in (1, -2):
        assert_allclose(pull(np.full(3, weight, np.float32))[0], weight * 1.5 * A**0.5, 1e-5)
    assert roots.b.value == 7 and roots.x.value < 0


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_torch_pulls_back_through_its_own_solves(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    roots, a = Roots("torch"), torch.tensor(A, requires_grad=True)
    wrap = partial(checkpoint, use_reentrant=reentrant)
    cubes = roots.cubed(a) if reentrant is None else wrap(lambda a: wrap(roots.cubed, a) + 0 * a**2, a)
    roots.disturb()
    for calls in (1, 2):
        cubes.sum().backward(retain_graph=True)
        assert_allclose(a.grad, calls * 1.5 * A**0.5, 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_torch_checkpoints_tell_steps_apart_or_refuse(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    roots, a, losses = Roots("torch"), torch.tensor(4.0, requires_grad=True), []
    for roots.b.value in (1.0, 4.0):
        a.grad = None
        losses.append(checkpoint(roots.cubed, a, use_reentrant=reentrant))
        losses[-1].backward()
        assert_allclose(a.grad, 3 / roots.b.value**1.5, 1e-5)
    both = sum(checkpoint(roots.cubed, a, use_reentrant=reentrant) for roots.b.value in (1.0, 4.0))
    with pytest.raises(RuntimeError, match="cannot tell which"):
        both.backward()


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("mode", ["enable_grad", "no_grad", "inference_mode"])
def test_torch_checkpoints_ignore_calls_outside_them(torch, reentrant, mode):
    from torch.utils.checkpoint import checkpoint

    roots, a = Roots("torch"), torch.tensor(4.0, requires_grad=True)
    cube = checkpoint(roots.cubed, a, use_reentrant=reentrant)
    roots.b.value = 4.0
    with getattr(torch, mode)():
        other = roots.cubed(a)
    cube.backward()
    assert_allclose([other.item(), a.grad], [1, 3], 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("inside", ["no_grad", "vmap"])
def test_torch_checkpoints_repeat_calls_in_other_modes(torch, reentrant, inside):
    from torch.utils.checkpoint import checkpoint

    roots, a = Roots("torch"), torch.tensor(A, requires_grad=True)
    cubed = torch.vmap(roots.cubed) if inside == "vmap" else torch.no_grad()(roots.cubed)
    products = checkpoint(lambda a: a * cubed(a), a, use_reentrant=reentrant)
    roots.disturb()
    products.sum().backward()
    assert_allclose(a.grad, (2.5 if inside == "vmap" else 1) * A**1.5, 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_torch_checkpoints_allow_inference_mode_inside(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    roots, a = Roots("torch"), torch.tensor(4.0, requires_grad=True)
    cubed = torch.inference_mode()(roots.cubed)
    checkpoint(lambda a: a * cubed(a).clone(), a, use_reentrant=reentrant).backward()
    assert_allclose(a.grad, 8, 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_torch_checkpoints_refuse_other_arguments(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    roots, a, shifts = Roots("torch"), torch.tensor(4.0, requires_grad=True), iter([0.0, 1.0])
    cube = checkpoint(lambda a: roots.cubed(a + next(shifts)), a, use_reentrant=reentrant)
    with pytest.raises(RuntimeError, match="does not know"):
        cube.backward()


@pytest.mark.parametrize("offloaded", [False, True])
def test_torch_solves_in_a_backward_hook(torch, offloaded):
    roots, a = Roots("torch"), torch.tensor(1.0, requires_grad=True)
    a.register_hook(roots.cubed)
    with torch.autograd.graph.save_on_cpu() if offloaded else nullcontext():
        (4 * a).backward()
    assert_allclose(a.grad, 8, 1e-5)


@pytest.mark.parametrize("name", list(CASES)[::8])
def test_an_earlier_solve_has_the_gradient_that_it_had_at_the_time(name):
    problem = CASES[name](Maker(2))
    x, listed = problem.variables()[0], [p for p in problem.parameters() if p.sparse_idx is None][:1]
    solution_map, weights = SolutionMap(problem, listed, x, {}), np.random.default_rng(0).normal(size=x.shape)
    _, record = solution_map.solve([listed[0].value], [1e-16], differentiate=False)
    expected = fm.sensitivity(problem).backward({x: weights})[listed[0]]
    assert sum(part.size for part in record.point) <= 2 * solution_map._probed_size
    for parameter in problem.parameters():
        parameter.value = None
    assert_allclose(solution_map.gradients(record, [weights], [True])[0], expected, atol=1e-10)


def test_jax_keeps_sparse_computed_and_vanishing_parameters(jax):
    from fbhf_model.jax import Layer

    x, target, weight, matrix = (
        cp.Variable(40),
        cp.Parameter(40),
        cp.Parameter(nonneg=True),
        cp.Parameter((40, 40)),
    )
    twice = cp.CallbackParam(lambda: 2 * weight.value, nonneg=True)
    cost = cp.sum_squares(matrix @ x - target) / 2 + twice * cp.norm1(cp.cumsum(x)[:1]) + weight * cp.sum(x)
    layer, pulls = Layer(cp.Problem(cp.Minimize(cost)), target, x, tol=1e-9), []
    for weight.value, matrix.value in (0.0, 2 * sp.eye_array(40, format="csr")), (9.0, np.eye(40)):
        pulls.append(jax.vjp(layer, np.full(40, 10, np.float32))[1])
    ones = (np.ones(40, np.float32),)
    assert_allclose(pulls[0](ones)[0], 0.5, 1e-5)
    assert_allclose(pulls[1](ones)[0], np.arange(40) > 0, atol=1e-5)


def test_threads_share_a_layer(jax):
    cubed = Roots("jax").cubed
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(
            list(pool.map(jax.jit(jax.grad(cubed)), np.tile(A, 3))), np.tile(1.5 * A**0.5, 3), 1e-5
        )


def test_a_layer_keeps_only_its_latest_solve(Layer, monkeypatch):
    x, a, points, solve = cp.Variable(), cp.Parameter(), [], SolutionMap.solve

    def watched(*arguments):
        found, record = solve(*arguments)
        points.append(weakref.ref(record.point[0]))
        return found, record

    monkeypatch.setattr(SolutionMap, "solve", watched)
    layer = Layer(fm.VariationalInequality(x - a, x), a, x)
    if "jax" in Layer.__module__:
        importlib.import_module("jax").vjp(layer, A)
    else:
        layer(importlib.import_module("torch").tensor(A, requires_grad=True))
    gc.collect(1)
    assert [point() is None for point in points] == [True, True, False]


def test_jax_refuses_other_derivatives(jax):
    cubed = Roots("jax").cubed
    for derivative in (
        jax.hessian(cubed),
        jax.grad(jax.grad(cubed)),
        jax.jit(jax.grad(jax.jit(jax.grad(cubed)))),
    ):
        with pytest.raises(fm.ModelError, match="only first derivatives"):
            derivative(2.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(cubed)(2.0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_refuses_other_derivatives(torch):
    layer, a, func, functional = (
        Roots("torch").layer,
        torch.tensor(2.0),
        torch.func,
        torch.autograd.functional,
    )

    def root(a):
        return layer(a)[0] + a**2

    for derivative in (
        partial(functional.hessian, root),
        lambda a: functional.jvp(root, a, a),
        func.grad(func.grad(root)),
        func.jacfwd(root),
        func.hessian(root),
    ):
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            derivative(a)


def test_torch_function_transforms_nest(torch):
    roots, a = Roots("torch"), torch.tensor(np.stack([A, 4 * A], axis=1))
    jacobians = torch.vmap(torch.func.jacrev(roots.cubed), in_dims=1)(a)
    assert_allclose(jacobians, [np.diag(1.5 * A**0.5), np.diag(3 * A**0.5)], 1e-5)
    assert_allclose(torch.func.grad(lambda a: torch.vmap(roots.cubed)(a).sum())(a), 1.5 * a**0.5, 1e-5)
    assert roots.cubed(a[:0, 0]).shape == (0,)


def test_torch_compiles_around_the_solver(torch):
    roots, a, steps = Roots("torch"), torch.tensor(A, requires_grad=True), []

    def backend(graph, _):
        steps.extend(node.target.__name__ for node in graph.graph.nodes if node.op == "call_function")
        return graph

    torch.compile(lambda a: torch.autograd.backward(roots.cubed(a), a.detach()), backend=backend)(a)
    assert steps == ["pow"]
    assert_allclose(a.grad, 1.5 * A**1.5, 1e-5)


def test_jax_doubles_in_a_context_reach_a_callback_on_another_thread(jax):
    enable_x64 = (
        jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    ).enable_x64
    cubed = Roots("jax").cubed
    with enable_x64():
        slope = jax.jit(jax.grad(lambda a, M: cubed(a * (M @ M)[0, 0])))
        for a in (1 + 1e-7, 2 + 1e-7):  # a costly program runs in the background from its second call
            assert_allclose(slope(a, jax.numpy.eye(300)), 1.5 * a**0.5, 1e-8)


def test_copies_are_independent(Layer):
    x, a = cp.Variable(), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 3 * a))), a, x)
    layer(1.0)
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert_allclose([float(other(2.0)[0]), x.value], [6, 3], 1e-5)


def test_python_floats_keep_their_digits_beside_singles(Layer):
    x, a, b = cp.Variable(), cp.Parameter(), cp.Parameter()
    (found,) = Layer(fm.VariationalInequality(x - a + b, x), [a, b], x)(4096.0001, np.float32(4096))
    assert "float32" in str(found.dtype) and float(found) == pytest.approx(1e-4, rel=1e-4)


ROOT = np.random.default_rng(0).normal(size=(2, 4))
SKEW = np.triu(np.ones((4, 4)), 1)


@pytest.mark.parametrize(
    ("attributes", "exact", "off"),
    [
        ({"PSD": True}, ROOT.T @ ROOT, -np.eye(4)),
        ({"NSD": True}, -ROOT.T @ ROOT, np.eye(4)),
        ({"symmetric": True}, np.eye(4), SKEW),
        ({"diag": True}, np.eye(4), SKEW),
        ({"nonneg": True}, np.eye(4), -SKEW),
        ({"bounds": [0, 2.0**50]}, np.eye(4), -SKEW),
    ],
)
@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e3), (np.float64, 1e12)])
def test_arguments_may_be_off_their_attributes_by_rounding_alone(Layer, attributes, exact, off, dtype, scale):
    X, P, epsilon = cp.Variable((4, 4)), cp.Parameter((4, 4), **attributes), np.finfo(dtype).eps
    layer = Layer(fm.VariationalInequality(X - P / scale, X), P, X)
    assert_allclose(layer((scale * (exact + 4 * epsilon * off)).astype(dtype))[0], exact, atol=1e-5)
    with pytest.raises(fm.ModelError, match="cannot be used"):
        layer((scale * (exact + 1e3 * epsilon * off)).astype(dtype))
