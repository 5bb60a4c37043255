import pickle

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm


def parametric_qp():
    rng = np.random.default_rng(0)
    x, target, b = cp.Variable(6), cp.Parameter(6, value=3 * rng.normal(size=6)), cp.Parameter(4)
    b.value = np.ones(4)
    cost = cp.sum_squares(x) / 2 - target @ x + 7
    return cp.Problem(cp.Minimize(cost), [rng.normal(size=(4, 6)) @ x <= b, x >= -1]), x, target, b


def assert_matches_clarabel(problem, solver="FBHF", **options):
    def results():
        duals = [v.value for c in problem.constraints for v in c.dual_variables]
        values = [problem.value, *(v.value for v in problem.variables()), *duals]
        return np.concatenate([np.ravel(value) for value in values])

    problem.solve(solver=solver, **options)
    ours = results()
    assert problem.status == "optimal"
    assert problem.solution.opt_val == pytest.approx(problem.value, abs=1e-4)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL", **tight, **options)
    assert ours == pytest.approx(results(), abs=2e-4)


def test_it_is_installed_but_not_the_default():
    problem = parametric_qp()[0]
    problem.solve()
    assert "FBHF" in cp.installed_solvers() and problem.solver_stats.solver_name != "FBHF"


@pytest.mark.parametrize("solver", ["FBHF", "fbhf", fm.FBHF()])
def test_statistics(solver):
    problem = parametric_qp()[0]
    assert_matches_clarabel(problem, solver)
    stats = problem.solver_stats
    assert stats.solver_name == "FBHF" and stats.num_iters > 0 and stats.solve_time > 0 < stats.setup_time
    assert stats.extra_stats["residual"] <= 1e-6


def test_opposite_duplicate_empty_and_single_rows_get_their_duals():
    rng = np.random.default_rng(2)
    A, x = rng.normal(size=(3, 5)), cp.Variable(5)
    constraints = [A @ x <= 0.5, A @ x >= -0.2, -A @ x >= -2, 0 * cp.sum(x) <= 1, 3 * x <= 2, x >= -0.9]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x - 4 * rng.normal(size=5))), constraints))


def test_crossing_opposite_rows_are_infeasible():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) >= 2, cp.sum(x) <= 1])
    problem.solve(solver="FBHF")
    low, high = (c.dual_value for c in problem.constraints)
    assert problem.status == "infeasible" and low > 0 and low == pytest.approx(high, rel=1e-5)


@pytest.mark.parametrize("impossible", [lambda x: x >= np.inf, lambda x: x == np.inf])
def test_an_infinite_demand_is_infeasible(impossible):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [impossible(x)])
    assert problem.solve(solver="FBHF") == np.inf


def test_all_cones_together():
    x, S = cp.Variable(3), cp.Variable((3, 3), symmetric=True)
    target = np.array([[1.0, 2, -1], [2, 0, 0.5], [-1, 0.5, 3]])
    cost = cp.sum_squares(S - target) + cp.sum_squares(x - np.array([2, 1, 3]))
    cones = [S >> cp.diag(x) / 4, cp.norm(x) <= 2, cp.exp(x[0]) <= 2, cp.PowCone3D(x[0], x[1], x[2], 0.3)]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), cones))


def test_parameters_in_every_part_of_the_data():
    rng = np.random.default_rng(3)
    A, b, c, top, weight = (
        cp.Parameter((3, 4)),
        cp.Parameter(3),
        cp.Parameter(4),
        cp.Parameter(4),
        cp.Parameter(pos=True),
    )
    x = cp.Variable(4, bounds=[-1, top])
    problem = cp.Problem(cp.Maximize(c @ x - weight * cp.sum_squares(x) + cp.sum(b)), [A @ x <= b])
    for density in (1, 0.3, 0, 0.6):
        A.value = rng.normal(size=(3, 4)) * (rng.uniform(size=(3, 4)) < density)
        b.value, top.value, weight.value = rng.uniform(0.1, 1, 3), rng.uniform(0, 1, 4), rng.uniform(0.5, 2)
        c.value = 3 * rng.normal(size=4)
        assert_matches_clarabel(problem)


def test_a_row_can_be_freed_and_bound_again():
    problem, _, _, b = parametric_qp()
    for value in (np.ones(4), np.array([np.inf, 1, np.inf, 0]), np.zeros(4)):
        b.value = value
        assert_matches_clarabel(problem)


def test_a_fresh_instance_resumes_and_a_cold_start_does_not():
    problem, _, target, _ = parametric_qp()
    problem.solve(solver=fm.FBHF())
    cold = problem.solver_stats.num_iters
    problem.solve(solver=fm.FBHF())
    assert problem.solver_stats.num_iters == 0
    problem.solve(solver=fm.FBHF(), warm_start=False)
    assert problem.solver_stats.num_iters == cold
    target.value = target.value + 1e-3
    assert_matches_clarabel(problem, fm.FBHF())
    assert problem.solver_stats.num_iters < cold


def test_unchanged_matrices_stay_the_same_objects():
    from fbhf_model.solving.conic.cone_data import ConeData
    from fbhf_model.solving.conic.cone_lowering import Program

    (problem, _, target, b), program = parametric_qp(), Program()
    first = program.lower(ConeData.of(problem.get_problem_data("FBHF")[0])).problem
    target.value, b.value = -target.value, 2 * b.value
    second = program.lower(ConeData.of(problem.get_problem_data("FBHF")[0])).problem
    assert second.K is first.K and second.psd is first.psd and second.composed[0] is first.composed[0]
    assert second.direct is first.direct and (second.b == 2 * first.b).all()


def test_equality_covers_the_options():
    assert fm.FBHF() == fm.FBHF() != fm.FBHF(tol=1e-8) == fm.FBHF(eps_rel=1e-8)
    assert len({fm.FBHF(), fm.FBHF(), fm.FBHF(tol=1e-8)}) == 2


def test_a_call_overrides_the_constructor():
    problem = parametric_qp()[0]
    with pytest.warns(UserWarning):
        problem.solve(solver=fm.FBHF(max_iters=0))
    assert problem.status == "user_limit"
    problem.solve(solver=fm.FBHF(max_iters=0, tol=1e-2), max_iters=10_000, eps_rel=1e-9)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["residual"] <= 1e-9


def test_a_solved_problem_can_be_pickled():
    problem = parametric_qp()[0]
    value = problem.solve(solver=fm.FBHF())
    assert pickle.loads(pickle.dumps(problem)).solve(solver=fm.FBHF()) == pytest.approx(value, rel=1e-5)


def test_callback_sees_no_iterate_and_can_stop():
    problem, seen = parametric_qp()[0], []
    with pytest.warns(UserWarning):
        problem.solve(solver="FBHF", algorithm="method1", callback=lambda i: seen.append(i) or len(seen) == 3)
    assert problem.status == "user_limit"
    assert [(info.iteration, info.iterate) for info in seen] == [(1, None), (2, None), (3, None)]


@pytest.mark.parametrize(
    ("options", "message"), [({"tolerance": 1}, "tolerance"), ({"nearest_to": {}}, 'method="fbhf"')]
)
def test_bad_options_are_named_and_lose_nothing(options, message):
    problem, x, *_ = parametric_qp()
    x.value = np.ones(6)
    with pytest.raises(fm.ModelError, match=message):
        problem.solve(solver="FBHF", **options)
    assert (x.value == 1).all()


def test_verbose_and_citation(capsys):
    parametric_qp()[0].solve(solver="FBHF", verbose=True, bibtex=True, use_quad_obj=False)
    printed = capsys.readouterr().out
    assert "Hazaimah" in printed and "primal" in printed.lower()


def test_solver_path_moves_on_after_a_limit():
    problem = parametric_qp()[0]
    with pytest.warns(UserWarning):
        problem.solve(solver_path=[("FBHF", {"max_iters": 0}), "CLARABEL"])
    assert problem.solver_stats.solver_name == "CLARABEL"
    problem.solve(solver_path=["FBHF", "CLARABEL"])
    assert problem.solver_stats.solver_name == "FBHF"


def test_geometric_program():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(x * y), [x + 2 * y <= 4])
    assert problem.solve(solver="FBHF", gp=True) == pytest.approx(2, rel=1e-5)


def test_quasiconvex_program():
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(-cp.sqrt(x) / y), [cp.exp(x) <= y])
    assert problem.solve(solver="FBHF", qcp=True) == pytest.approx(-np.sqrt(0.5 / np.e), abs=1e-4)


def test_integers_are_refused():
    x = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(x), [x >= 0]).solve(solver=fm.FBHF())


@pytest.mark.parametrize("atom", [cp.exp, cp.abs, cp.square, lambda u: cp.maximum(u, -1)])
def test_bounds_that_cvxpy_infers_wrongly_are_not_used(atom):
    x, A = cp.Variable(2), np.array([[1.0, -2.0], [-3.0, 1.0]])
    problem = cp.Problem(cp.Minimize(cp.sum(atom(A @ x / 3))), [x == [3, 0]])
    assert problem.solve(solver="FBHF") == pytest.approx(cp.sum(atom(np.array([1.0, -3.0]))).value, rel=1e-6)


def test_a_subclass_may_have_any_name():
    class Renamed(fm.FBHF):
        def name(self):
            return "RENAMED"

    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(np.tri(2) @ x / 7 - 3)) + cp.sum_squares(x) / 50))
    assert_matches_clarabel(problem, Renamed())
    assert problem.solver_stats.solver_name == "RENAMED"


def test_cvxpy_is_not_patched():
    from cvxpy.utilities.solver_context import SolverInfo

    for owner in (cp.Problem, SolverInfo):
        for member in vars(owner).values():
            code = getattr(getattr(member, "fget", member), "__code__", None)
            assert code is None or "fbhf_model" not in code.co_filename


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_exactly(seed):
    rng = np.random.default_rng(seed)
    low, top = -rng.random(8) / 3, cp.Parameter(8, value=rng.random(8) / 7)
    x, y = cp.Variable(8, bounds=[low, top]), cp.Variable(8, nonneg=True)
    cost = cp.norm(rng.normal(size=(12, 16)) @ cp.hstack([x, y]) - 9 * rng.normal(size=12))
    cp.Problem(cp.Minimize(cost + cp.sum(cp.power(x + y + 0.1, 1.5)))).solve(solver="FBHF", tol=1e-3)
    assert (low <= x.value).all() and (x.value <= top.value).all() and (y.value >= 0).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "atom",
    [lambda u: u**1.5, lambda u: u**2.5, lambda u: 60 * u - cp.entr(u)],
)
@pytest.mark.parametrize("mixed", [False, True])
def test_the_value_is_finite_where_many_domains_end(atom, seed, mixed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    A, corner = np.eye(5) + mixed * rng.normal(size=(5, 5)) / 4, rng.normal(size=5)
    slack = A @ x - A @ corner
    constraints = [x[0] - x[1] <= corner[0] - corner[1] + 1]
    problem = cp.Problem(cp.Minimize(cp.sum(atom(slack)) + cp.sum(slack) + 1), constraints)
    assert problem.solve(solver="FBHF") == pytest.approx(1, abs=1e-3)


def test_each_solve_starts_from_the_values_that_are_set():
    X = cp.Variable((2, 2))
    problem = cp.Problem(cp.Maximize(cp.sum(X)), [cp.sum(X) <= 10, X >= 0])
    for start in ([[1.0, 2], [3, 4]], [[1.0, 2], [3, 4]], [[7.0, 0], [2, 1]]):
        X.value = np.array(start)
        problem.solve(solver="FBHF")
        assert X.value == pytest.approx(np.array(start), abs=1e-4)
    problem.solve(solver="FBHF", warm_start=False)
    assert X.value == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize(("limit", "word"), [({"max_iters": 1}, "max_iters"), ({"time_limit": 0}, "time")])
def test_a_limit_is_named_at_the_users_line(limit, word):
    with pytest.warns(UserWarning) as caught:
        parametric_qp()[0].solve(solver="FBHF", **limit)
    assert [w.filename for w in caught if word in str(w.message)] == [__file__]
