"""CVXPY's own tests for a solver interface, with default options."""

import pytest
from cvxpy.tests import solver_test_helpers as helpers

import fbhf_model as fm

# The first is written for SDPA, and the others for solvers that take bounds apart from the rows.
NOT_FOR_THIS_SOLVER = {"test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr"}
TESTS = [
    pytest.param(getattr(group, name), id=name)
    for title, group in vars(helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and not name.startswith("test_mi_") and name not in NOT_FOR_THIS_SOLVER
]


def test_the_suite_is_found():
    assert len(TESTS) >= 30


@pytest.mark.parametrize("check", TESTS)
def test_standard(check):
    check(fm.FBHF())
