"""The JAX and PyTorch layers, on a market whose equilibrium has a closed form."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

COSTS = np.array([[1.0, 2.0, 9.0], [2.0, 1.0, 1.5]])


def market():
    """Each firm makes max(price − cost, 0) / slope."""
    made, cost, slope = (
        cp.Variable(3, nonneg=True),
        cp.Parameter(3, name="cost"),
        cp.Parameter(pos=True, name="slope"),
    )
    return fm.VariationalInequality(slope * made + cost - 4, made), [cost, slope], [made]


def expected(cost, slope):
    """The output, and the gradients of the sum of its squares."""
    made = np.maximum(4 - cost, 0) / slope
    return made, -2 * made / slope, -2 * np.sum(made**2) / slope


def test_importing_the_package_loads_neither_framework():
    loaded = "import sys; print(sorted(m for m in sys.modules if m.split('.')[0] in ('jax', 'torch')))"
    script = f"import cvxpy; {loaded}; import fbhf_model; {loaded}"
    before, after = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert before == after


@pytest.mark.parametrize("cost", [COSTS[0], COSTS])
@pytest.mark.parametrize("compiled", [False, True])
def test_jax_gradients_alone_and_in_a_batch(jax, cost, compiled):
    from fbhf_model.jax import Layer

    layer, wrap = Layer(*market()), jax.jit if compiled else lambda f: f
    gradients = wrap(jax.grad(lambda *values: (layer(*values)[0] ** 2).sum(), (0, 1)))(cost, 2.0)
    for found, right in zip([*wrap(layer)(cost, 2), *gradients], expected(cost, 2.0)):
        assert np.asarray(found) == pytest.approx(right, rel=1e-5, abs=1e-5)


def test_jax_vmap_and_jacobians(jax):
    from fbhf_model.jax import Layer

    layer = Layer(*market())
    jacobians = jax.jit(jax.vmap(jax.jacrev(lambda cost: layer(cost, 2.0)[0])))(COSTS)
    assert np.asarray(jacobians) == pytest.approx(
        np.array([np.diag(row < 4) / -2 for row in COSTS]), abs=1e-5
    )


def test_jax_calls_start_from_the_last_and_errors_keep_their_class(jax):
    from fbhf_model.jax import Layer

    problem, parameters, variables = market()
    layer = Layer(problem, parameters, variables, tol=1e-8)
    for _ in range(2):
        layer(COSTS[0], 2.0)
    assert problem.solver_stats.num_iters == 0
    for call, message in (
        (lambda: layer(COSTS[0]), "one value for each"),
        (lambda: layer(COSTS.T, 2.0), "cost has shape"),
        (lambda: layer(COSTS, np.ones(3)), "one length"),
        (lambda: layer(COSTS[0], -1.0), "slope"),
        (lambda: Layer(problem, variables, variables), "not one of the problem's parameters"),
        (lambda: Layer(problem, parameters, variables, tolerance=1), "tolerance"),
    ):
        with pytest.raises(fm.ModelError, match=message):
            call()
    [x], [cost, _] = variables, parameters
    with pytest.raises(cp.SolverError, match="infeasible"):
        Layer(cp.Problem(cp.Minimize(cp.sum(x)), [x <= cost]), cost, x)(-COSTS[0])


@pytest.mark.parametrize("cost", [COSTS[0], COSTS])
def test_torch_gradients_alone_and_in_a_batch(torch, cost):
    from fbhf_model.torch import Layer

    layer, values = (
        Layer(*market()),
        [torch.tensor(v, dtype=torch.float32, requires_grad=True) for v in (cost, 2.0)],
    )
    (made,) = layer(*values)
    layer(3 * values[0], 5)  # a later call must not disturb the first one's gradient
    made.square().sum().backward()
    assert made.dtype == torch.float32
    for found, right in zip([made, values[0].grad, values[1].grad], expected(cost, 2.0)):
        assert found.detach().numpy() == pytest.approx(right, rel=1e-5, abs=1e-5)


def test_torch_passes_its_own_gradient_check_on_a_cone_program(torch):
    from fbhf_model.torch import Layer

    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Minimize(cp.norm(A @ x - b) + cp.sum_squares(x))), [A, b], [x], tol=1e-11)
    values = [torch.tensor(v, requires_grad=True) for v in (COSTS.T, np.array([1.0, -2.0, 3.0]))]
    assert torch.autograd.gradcheck(layer, values, eps=1e-4)
