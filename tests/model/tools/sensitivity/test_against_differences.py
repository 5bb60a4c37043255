"""Every problem class and resolvent, against central differences of solves."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from parametric_problems import CASES, Maker, solve

STEP = 1e-4


def value_of(parameter):
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse.toarray()


def assign(parameter, value):
    if parameter.sparse_idx is None:
        parameter.value = value
    else:
        parameter.value_sparse = sp.coo_array(
            (value[parameter.sparse_idx], parameter.sparse_idx), value.shape
        )


def direction_for(parameter, rng):
    change = rng.standard_normal(parameter.shape)
    change = change + change.T if parameter.attributes["PSD"] else change
    return change * (value_of(parameter) != 0)


def multiplier(constraint):
    value = constraint.dual_value
    return np.concatenate([np.ravel(part, order="F") for part in value]) if isinstance(value, list) else value


def differences(problem, direction, read):
    start, ends = {parameter: value_of(parameter) for parameter in direction}, []
    for sign in (1, -1):
        for parameter, change in direction.items():
            assign(parameter, start[parameter] + sign * STEP * change)
        solve(problem, tol=1e-10)
        ends.append([np.array(value) for value in read()])
    return [(above - below) / (2 * STEP) for above, below in zip(*ends)]


def assert_close(found, expected):
    assert np.shape(found) == expected.shape
    assert np.abs(found - expected).max() <= 1e-4 * max(1.0, np.abs(expected).max())


def check(name, seed):
    problem, rng = CASES[name](Maker(seed)), np.random.default_rng(seed)
    solve(problem)
    variables, constraints = problem.variables(), [c for c in problem.constraints if c.dual_value is not None]
    direction = {parameter: direction_for(parameter, rng) for parameter in problem.parameters()}
    weights = {variable: rng.standard_normal(variable.shape) for variable in variables}
    d = fm.sensitivity(problem)
    expected = differences(
        problem, direction, lambda: [v.value for v in variables] + [*map(multiplier, constraints)]
    )

    # The problem has been solved twice more by now, which must not matter.
    with warnings.catch_warnings(action="error"):
        changes, gradients = d.forward(direction), d.backward(weights)
    for variable, change in zip(variables, expected):
        assert_close(changes[variable], change)
    pushed = sum(np.sum(weights[variable] * changes[variable]) for variable in variables)
    pulled = sum(np.sum(gradients[parameter] * change) for parameter, change in direction.items())
    assert pulled == pytest.approx(pushed, rel=1e-8, abs=1e-10)
    small = variables[:1] if variables[0].size < 50 else []
    for output, change in [*zip(small, expected), *zip(constraints, expected[len(variables) :])]:
        with warnings.catch_warnings(record=True) as caught:
            parts = [np.tensordot(d.jacobian(output, p), move, p.ndim) for p, move in direction.items()]
        if not any("multipliers are not unique" in str(warning.message) for warning in caught):
            assert_close(sum(parts), change)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_agree_with_differences_and_are_adjoint(name):
    check(name, seed=1)
