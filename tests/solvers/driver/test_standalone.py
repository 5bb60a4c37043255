"""`fbhf_solvers.solve` on plain callables: domains, options, limits and faults."""

import subprocess
import sys

import numpy as np
import pytest

import fbhf_solvers
from fbhf_solvers.runtime.errors import ModelError, NumericalError

COURNOT = [36.9325108, 41.8181417, 43.7065785, 42.6592397, 39.1789525]


def nonnegative(v, step):
    return np.maximum(v, 0)


def cournot(q):
    price = (5000 / q.sum()) ** (1 / 1.1)
    cost = np.array([10, 8, 6, 4, 2]) + (q / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return cost - price + q * price / (1.1 * q.sum())


@pytest.mark.parametrize("algorithm", ["auto", "method1", "fbhf", "fbf"])
@pytest.mark.parametrize("start", [0.0, 1e-6, 10.0, 1e5, -3.0])
def test_an_operator_with_a_domain_solves_from_any_start(algorithm, start):
    result = fbhf_solvers.solve(
        np.full(5, start), monotone=cournot, resolvent=nonnegative, algorithm=algorithm
    )
    assert result.status == "optimal"
    assert result.x == pytest.approx(COURNOT, rel=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "method1", "method2", "fbf"])
def test_a_logarithm_never_gives_nan(algorithm):
    shift = np.array([3.0, -1.0])
    tol = 1e-3 if algorithm == "method2" else 1e-6
    result = fbhf_solvers.solve(
        [5.0, 5.0], monotone=lambda x: np.log(x) + shift, algorithm=algorithm, tol=tol
    )
    assert result.x == pytest.approx(np.exp(-shift), rel=10 * tol)


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
def test_accuracy_does_not_depend_on_the_operator_s_scale(factor):
    result = fbhf_solvers.solve(np.ones(5), monotone=lambda q: factor * cournot(q), resolvent=nonnegative)
    assert result.x == pytest.approx(COURNOT, rel=1e-5)


def test_a_far_start_does_not_loosen_the_test():
    result = fbhf_solvers.solve([60.0], monotone=lambda x: np.exp(x) - 2)
    assert result.x == pytest.approx([np.log(2)], rel=1e-5)


def test_matrices_keep_their_shape_and_a_reused_output_is_safe():
    target, out = np.arange(6.0).reshape(2, 3) - 2, np.empty((2, 3))
    result = fbhf_solvers.solve(
        np.zeros((2, 3)), cocoercive=lambda X: np.subtract(X, target, out=out), beta=1, resolvent=nonnegative
    )
    assert result.x == pytest.approx(np.maximum(target, 0), abs=1e-6)


def test_a_cocoercive_term_without_its_constant_is_backtracked():
    result = fbhf_solvers.solve([0.0], cocoercive=lambda x: 50 * (x - 1), algorithm="method1", alpha=10)
    assert result.x == pytest.approx([1], rel=1e-5)


def test_a_start_that_solves_the_problem_is_returned_as_it_is():
    result = fbhf_solvers.solve([0.25, 0.75], monotone=lambda x: np.full(2, x.sum() - 1))
    assert (result.iterations, list(result.x)) == (0, [0.25, 0.75])


def test_the_nearest_solution_of_callables():
    result = fbhf_solvers.solve(
        np.zeros(3),
        monotone=lambda x: np.full(3, x.sum() - 1),
        resolvent=nonnegative,
        nearest_to=[0.8, 0.6, -0.5],
    )
    assert result.status == "optimal"
    assert result.x == pytest.approx([0.6, 0.4, 0], abs=1e-5)


@pytest.mark.parametrize(
    "limit", [{"max_iters": 3}, {"max_iters": 0}, {"time_limit": 0}, {"callback": lambda info: True}]
)
@pytest.mark.parametrize("algorithm", ["auto", "method1"])
def test_a_limit_gives_the_best_point_so_far(limit, algorithm):
    with pytest.warns(UserWarning):
        result = fbhf_solvers.solve(
            np.ones(5), monotone=cournot, resolvent=nonnegative, algorithm=algorithm, **limit
        )
    assert result.status == "user_limit"
    assert result.iterations <= 3
    assert np.isfinite(result.x).all() and result.residual > 1e-6


def test_eps_abs_adds_an_absolute_part():
    loose = fbhf_solvers.solve(np.ones(5), monotone=cournot, algorithm="method1", eps_rel=0, eps_abs=1e-2)
    assert 1e-4 < np.abs(cournot(loose.x)).max() <= 1e-2


def test_verbose_prints_a_progress_table(capsys):
    fbhf_solvers.solve(np.ones(5), monotone=cournot, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[:4] == ["iteration", "primal", "dual", "gap"]
    returned = lines[lines.index("") - 1].split()
    assert float(returned[2]) <= 1e-6 and returned[-1] == "returned"
    assert lines[-1].split()[::2] == [returned[0], "method1"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"max_iter": 5}, "max_iters"),
        ({"algorithm": "newton"}, "newton"),
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"tol": 1e-3, "eps_rel": 1e-4}, "same option"),
        ({"max_iters": 2.5}, "whole"),
        ({"theta": 1}, "theta"),
        ({"relaxation": 2}, "relaxation"),
        ({"delta": 0.6, "delta_bar": 0.4}, "delta_bar"),
        ({"algorithm": "method2", "relaxation": 1.5}, "relaxation"),
        ({"algorithm": "method1", "alpha": 10, "delta_bar": 0.4}, "alpha"),
        ({"algorithm": "method1", "delta_bar": 0}, "delta_bar"),
        ({"alpha": 10}, "alpha"),
        ({"algorithm": "fb", "alpha": 2.001}, "alpha"),
        ({"algorithm": "fb", "monotone": np.cbrt}, "fb"),
        ({"algorithm": "method1", "nearest_to": 0}, "nearest"),
        ({"nearest_to": [1, 2, 3]}, "shape"),
        ({"monotone": lambda x: np.ones(3)}, "monotone returned shape"),
        ({"monotone": lambda x: x * np.nan}, "monotone is NaN"),
        ({"monotone": lambda x: None}, "monotone"),
        ({"beta": -1}, "beta"),
        ({"x0": [np.nan, 0]}, "x0"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises(ModelError, match=named):
        fbhf_solvers.solve(**{"x0": np.zeros(2), "cocoercive": lambda x: x - 1, "beta": 1.0, **options})


def test_an_exception_in_a_callable_reaches_the_caller():
    def broken(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        fbhf_solvers.solve([1.0], monotone=broken)


def test_divergence_is_an_error_with_advice():
    with pytest.raises(NumericalError, match="monotone"):
        fbhf_solvers.solve([1.0], monotone=lambda x: -x, algorithm="fbf")


def test_the_backend_does_not_import_cvxpy():
    program = (
        "import sys, fbhf_solvers; fbhf_solvers.solve([1.0], monotone=abs); print('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
