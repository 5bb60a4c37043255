"""CVXPY's keywords and errors under `method="fbhf"`."""

import inspect

import cvxpy as cp
import pytest

import fbhf_model as fm

SIGNATURE = inspect.signature(cp.Problem._solve).parameters.values()
DEFAULTS = {p.name: p.default for p in SIGNATURE if p.default is not p.empty}
CHOICES = [{name: True} for name, default in DEFAULTS.items() if default is False and name != "requires_grad"]
CHOICES += [DEFAULTS, {"solver": "fbhf"}, {"solver": fm.FBHF(tol=1e-8)}, {"solver_path": ["FBHF"]}]
CHOICES += [{"canon_backend": "CPP", "use_quad_obj": False, "solver_verbose": False}]


def least():
    x, floor = cp.Variable(pos=True), cp.Parameter(pos=True, value=2)
    return cp.Problem(cp.Minimize(x), [x >= floor])


@pytest.mark.parametrize("keywords", CHOICES)
def test_keywords_that_work_or_are_ignored(keywords):
    assert least().solve(method="fbhf", **keywords) == pytest.approx(2)


def test_positional_arguments():
    assert least().solve(*DEFAULTS.values(), method="fbhf") == pytest.approx(2)


@pytest.mark.parametrize(
    ("keywords", "why"),
    [
        ({"requires_grad": True}, "sensitivity"),
        ({"gp": True, "qcp": True}, "one of"),
        ({"solver_path": ["SCS"]}, "SCS"),
    ],
)
def test_keywords_that_say_why_not(keywords, why):
    with pytest.raises(fm.ModelError, match=why):
        least().solve(method="fbhf", **keywords)


def test_errors_are_cvxpys_and_ours():
    x, p, unset = cp.Variable(pos=True, name="x"), cp.Parameter(value=2), cp.Parameter(pos=True)
    for kind, words, cost, constraints, keywords in [
        (cp.DCPError, "gp=True", x, [x**2 == 4], {}),
        (cp.DCPError, "qcp=True", cp.ceil(x), [], {}),
        (cp.DGPError, "objective", x - 1, [], {"gp": True}),
        (cp.error.DQCPError, "constraint", x, [x**2 == 4], {"qcp": True}),
        (cp.DPPError, "constraint", x, [p * p * x >= 1], {"enforce_dpp": True}),
        (cp.error.ParameterError, "no value", x + unset, [], {}),
        (cp.error.ParameterError, "no value", x + unset, [], {"gp": True}),
        (cp.error.ParameterError, "no value", cp.ceil(x + unset), [], {"qcp": True}),
    ]:
        with pytest.raises(kind, match=words) as caught:
            cp.Problem(cp.Minimize(cost), constraints).solve(method="fbhf", **keywords)
        assert isinstance(caught.value, fm.ModelError)


def test_a_parameter_that_is_unset_later():
    x, p = cp.Variable(), cp.Parameter(value=1)
    for problem, route in [
        (cp.Problem(cp.Minimize(cp.abs(x - p))), {"method": "fbhf"}),
        (fm.VariationalInequality(x - p, x), {}),
    ]:
        p.value = 1
        problem.solve(**route)
        p.value = None
        with pytest.raises(cp.error.ParameterError):
            problem.solve(**route)


@pytest.mark.parametrize("gp", [False, True])
def test_enforce_dpp_names_the_variable_whose_bound_is_to_blame(gp):
    p = cp.Parameter(pos=True, value=2.0)
    x = cp.Variable(pos=gp, bounds=[1, p + p if gp else cp.exp(p)], name="stock")
    with pytest.raises(cp.error.DPPError, match="bound of stock"):
        cp.Problem(cp.Minimize(x)).solve(method="fbhf", gp=gp, enforce_dpp=True)
