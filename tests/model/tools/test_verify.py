import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.tools.verify import independent_residual


def monotone(random, n):
    A, S = random.standard_normal((2, n, n))
    return A @ A.T / n + (S - S.T) / np.sqrt(n) + 0.5 * np.eye(n)


def lcp(random, k=1.0):
    x = cp.Variable(20)
    F = k * (monotone(random, 20) @ x + random.standard_normal(20))
    return fm.ComplementarityProblem([fm.perp(F[:8] >= 0, x[:8] >= -1), fm.perp(F[8:] == 0, x[8:])])


def polyhedral(random, k=1.0):
    x, A = cp.Variable(15, nonneg=True), random.standard_normal((6, 15))
    F = k * (monotone(random, 15) @ x - 3 * random.random(15))
    return fm.VariationalInequality(F, x, [A @ x / k <= 1 / k, k * cp.sum(x) == 5 * k])


def conic(random, k=1.0):
    x = cp.Variable(8)
    F = k * (monotone(random, 8) @ x + x**3 + 3 * random.standard_normal(8))
    cones = [
        cp.SOC(x[0] + 1, x[1:4]),
        cp.ExpCone(x[4], 1 + x[5], x[6]),
        cp.PowCone3D(x[6], x[0] + 2, x[7], 0.3),
    ]
    return fm.VariationalInequality(F, x, [*cones, cp.sum_squares(x) <= 4], penalty=k * 0.1 * cp.norm1(x))


def semidefinite(random, k=1.0):
    X, C = cp.Variable((4, 4), PSD=True), random.standard_normal((4, 4))
    return fm.VariationalInequality(k * (X - C), X, [cp.trace(X) <= 1])


def lasso(random, k=1.0):
    x, A = cp.Variable(30), random.standard_normal((20, 30))
    return cp.Problem(cp.Minimize(k * (cp.sum_squares(A @ x - random.standard_normal(20)) + 3 * cp.norm1(x))))


def linear(random, k=1.0):
    x, A = cp.Variable(20), random.random((8, 20))
    return cp.Problem(cp.Maximize(k * random.random(20) @ x), [A @ x <= 100, x >= 0])


def entropy(random, k=1.0):
    x = cp.Variable(6)
    return cp.Problem(cp.Maximize(k * (cp.sum(cp.entr(x)) + random.random(6) @ x)), [cp.sum(x) == 1])


def matrix_game(random, k=1.0):
    x, y = cp.Variable(6, nonneg=True), cp.Variable(7, nonneg=True)
    C = k * random.standard_normal((6, 7))
    return fm.SaddlePointProblem(x @ C @ y, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])


def bilinear(random, k=1.0):
    x, y = cp.Variable(3), cp.Variable(3)
    return fm.SaddlePointProblem(k * (x - 1) @ monotone(random, 3) @ (y + 2), [x], [y])


def cournot(random, k=1.0):
    q = [cp.Variable(nonneg=True) for _ in range(3)]
    price = cp.power(sum(q) / 5000, -1 / 1.1)
    firms = [fm.Player(cp.Maximize(k * (price * x - random.uniform(2, 9) * x - x**2 / 10)), x) for x in q]
    return fm.NashGame(firms, shared=[sum(q) <= 75])


def own_resolvent(random, k=1.0):
    def shrink(v, step):
        return np.sign(v) * np.maximum(np.abs(v) - 0.3 * k * step, 0)

    x = cp.Variable(6)
    F = k * (fm.operator(np.arctan, x) + monotone(random, 6) @ x + 2 * random.standard_normal(6))
    return fm.Inclusion(F, x, [fm.resolvent(shrink, x), fm.normal_cone([cp.sum(x) == 1])])


def solve(problem):
    problem.solve(**({"method": "fbhf"} if isinstance(problem, cp.Problem) else {}))
    assert problem.status == "optimal"


def perturb(problem, random, share):
    for variable in problem.variables():
        noise = random.uniform(-1, 1, variable.shape)
        variable.save_value(
            variable.value + share * np.abs(variable.value).max() * noise / np.abs(noise).max()
        )


FAMILIES = [lcp, polyhedral, conic, semidefinite, lasso, linear, entropy]
FAMILIES += [matrix_game, bilinear, cournot, own_resolvent]


@pytest.mark.parametrize("k", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_answer_passes_and_a_perturbed_one_fails_at_any_scale(family, k):
    random = np.random.default_rng(0)
    problem = family(random, k)
    solve(problem)
    assert fm.verify(problem).ok, fm.verify(problem)
    perturb(problem, random, 2e-3)
    assert not fm.verify(problem).ok


@pytest.mark.parametrize(
    "family", [lcp, polyhedral, conic, lasso, linear, entropy, matrix_game, own_resolvent]
)
def test_a_feasible_answer_to_other_data_fails_by_the_same_amount_at_any_scale(family):
    other = family(np.random.default_rng(1))
    solve(other)
    residuals = []
    for k in (1e-6, 1e6):
        problem = family(np.random.default_rng(0), k)
        for variable, source in zip(problem.variables(), other.variables()):
            variable.save_value(source.value)
        residuals.append(independent_residual(problem))
    assert residuals[0] > 1e-2
    assert residuals[0] == pytest.approx(residuals[1], rel=1e-2)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    "operator", [lambda x: x, lambda x: 1e8 * x, lambda x: np.array([[0, 1], [-1, 0]]) @ x]
)
def test_a_solution_at_zero(operator, constrained):
    x = cp.Variable(2)
    problem = fm.VariationalInequality(operator(x), x, [cp.norm(x) <= 5] if constrained else [])
    for value, ok in (([0, 0], True), ([1e-7, -3e-8], True), ([1e-3, 0], False)):
        x.value = value
        assert fm.verify(problem).ok == ok


def test_a_tiny_solution_is_judged_on_its_own_scale():
    x = cp.Variable(2)
    problem = fm.VariationalInequality(x - 1e-8, x)
    for value, ok in ((1e-8, True), (1.01e-8, False), (0, False)):
        x.value = np.full(2, value)
        assert fm.verify(problem).ok == ok


def test_each_constraint_is_judged_on_its_own_scale():
    x = cp.Variable(2, name="x")
    problem = fm.VariationalInequality(0, x, [1e9 * cp.sum(x) <= 1e10, 1e-9 * (x[0] - x[1]) <= 0])
    x.value = [1.01, 1]
    found = fm.verify(problem)
    assert not found and 1e-3 < found.violation < 2e-2
    assert "NOT ok" in str(found) and "1e-09" in str(found)


@pytest.mark.parametrize(
    "attributes, wrong",
    [
        ({"nonneg": True}, [[1, -0.1], [0, 1]]),
        ({"nonpos": True}, [[-1, 0.1], [0, -1]]),
        ({"bounds": [-1, np.array([[1, 2], [3, 4]])]}, [[1, 3], [2, 4]]),
        ({"symmetric": True}, [[1, 2], [0, 1]]),
        ({"PSD": True}, [[1, 2], [2, 1]]),
        ({"NSD": True}, [[-1, 2], [2, -1]]),
        ({"diag": True}, [[1, 2], [2, 1]]),
    ],
)
def test_attributes_are_constraints(attributes, wrong):
    X, wrong = cp.Variable((2, 2), **attributes), np.array(wrong, dtype=float)
    problem = fm.VariationalInequality(X - wrong, X)
    X.save_value(wrong)
    assert fm.verify(problem).violation > 1e-2
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
    cp.Problem(cp.Minimize(cp.sum_squares(X - wrong))).solve(solver="CLARABEL", **tight)
    assert fm.verify(problem).ok


def test_an_atoms_domain_is_a_constraint():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(0), [cp.inv_pos(x) <= 1])
    x.value = -2
    assert fm.verify(problem).violation > 0.1


def test_gains_match_closed_forms():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    game = fm.SaddlePointProblem(x @ np.array([[1, 2], [3, 1]]) @ y, x, y, [cp.sum(x) == 1, cp.sum(y) == 1])
    x.value, y.value = [0.5, 0.5], [1, 0]
    np.testing.assert_allclose(fm.verify(game).gains, [1, 0], atol=1e-6)

    # Revenue is not DCP. The first firm's best response is 4, and the limit holds the second's to 3.
    a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    firms = [fm.Player(cp.Maximize(q * (10 - a - b)), q) for q in (a, b)]
    a.value, b.value = 1, 2
    found = fm.verify(fm.NashGame(firms, shared=[a + 4 * b <= 13]))
    np.testing.assert_allclose(found.gains, [16 - 7, 18 - 14], atol=1e-5)
    assert not found.ok


def test_a_generalised_equilibrium_that_is_not_the_variational_one_fails():
    a, b = cp.Variable(), cp.Variable()
    game = fm.NashGame([fm.Player(cp.Minimize((v - 1) ** 2), v) for v in (a, b)], shared=[a + b <= 1])
    a.value, b.value = 0.8, 0.2
    found = fm.verify(game)
    assert max(found.gains) < 1e-6 and not found.ok


def test_missing_and_undefined_values():
    x, shift = cp.Variable(2, name="x"), cp.Parameter(name="shift")
    problem = fm.VariationalInequality(cp.log(x) - shift, x)
    with pytest.raises(fm.ModelError, match="shift"):
        fm.verify(problem)
    shift.value = 0
    for value, note in ((None, "x has no value"), ([1, np.nan], "x is not finite"), ([1, -1.0], "x[1]")):
        x.save_value(value and np.array(value))
        found = fm.verify(problem)
        assert not found.ok and found.residual == np.inf and note in str(found)
    with pytest.raises(fm.ModelError, match="tol"):
        fm.verify(problem, tol=0)


@pytest.mark.parametrize("family", [conic, linear, cournot])
def test_the_problem_is_left_as_it_was(family):
    problem = family(np.random.default_rng(0))
    solve(problem)

    def state():
        duals = [np.copy(v.value) for constraint in problem.constraints for v in constraint.dual_variables]
        return [np.copy(v.value) for v in problem.variables()], duals, problem.status, problem.value

    before = state()
    fm.verify(problem)
    np.testing.assert_equal(state(), before)


@pytest.mark.parametrize("coupled", [False, True])
def test_twenty_thousand_variables(coupled):
    n, random = 20_000, np.random.default_rng(0)
    planted, slack = (part.clip(0) for part in np.outer([1, -1], random.standard_normal(n)))
    M, x = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n)), cp.Variable(n, nonneg=True)
    problem = fm.VariationalInequality(M @ (x - planted) + slack, x, [cp.sum(x) == planted.sum()] * coupled)
    x.value = planted
    assert fm.verify(problem).ok
    x.value = planted + 0.01 * (np.arange(n) == 7)
    assert not fm.verify(problem).ok


AWKWARD_ATOMS = {
    "geo_mean": lambda x, X: (-cp.geo_mean(x), [cp.sum(x) <= 1]),
    "inv_prod": lambda x, X: (cp.inv_prod(x) + cp.sum(x), []),
    "von_neumann_entr": lambda x, X: (-cp.von_neumann_entr(X), [cp.trace(X) == 1]),
    "zero quad_form": lambda x, X: (
        cp.quad_form(x, cp.Parameter((2, 2), PSD=True, value=np.zeros((2, 2)))) + x[0],
        [cp.norm1(x) <= 1],
    ),
    "solution at 0": lambda x, X: (cp.sum(cp.huber(x, 0.5)) + 100 * cp.sum_squares(cp.pos(x - 0.1)), []),
}


@pytest.mark.parametrize("name", AWKWARD_ATOMS)
def test_atoms_with_awkward_domains_pass_only_when_solved(name):
    cost, constraints = AWKWARD_ATOMS[name](cp.Variable(2), cp.Variable((2, 2), PSD=True))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(method="fbhf")
    assert fm.verify(problem).ok
    (variable,) = problem.variables()
    variable.value = variable.value + (np.diag([0.02, -0.02]) if variable.ndim == 2 else [0.02, -0.02])
    assert not fm.verify(problem).ok
