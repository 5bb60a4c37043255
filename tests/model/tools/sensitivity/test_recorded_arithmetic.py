"""The compiler's calls mean what they say, and those that say it are not differenced."""

import warnings

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

import fbhf_model as fm
from fbhf_model.compiler.affine.entries import Entries
from fbhf_model.compiler.affine.meanings import Arithmetic
from fbhf_model.expressions.values import dense
from fbhf_model.tools.sensitivity.recorded import Recorded
from parametric_problems import CASES, Maker, solve


def test_each_rule_gives_the_value_that_the_compiler_recorded(monkeypatch):
    checked, made = set(), Recorded._made

    def compared(self, item):
        vertex, snapshot = made(self, item), self._snapshot
        call, value = snapshot.calls.get(item), snapshot.value(item)
        if call is not None and call.meaning is not None:
            value = value.map(snapshot.x.size) @ snapshot.x if type(value) is Entries else value
            assert_allclose(dense(vertex.value), dense(value), atol=1e-6, err_msg=call.meaning.name)
            checked.add(call.meaning)
        return vertex

    monkeypatch.setattr(Recorded, "_made", compared)
    for build in CASES.values():
        solve(problem := build(Maker(0)))
        with warnings.catch_warnings(action="ignore"):
            fm.sensitivity(problem).backward({v: np.ones(v.shape) for v in problem.variables()})
    assert checked == set(Arithmetic)


def test_a_quadratic_program_needs_no_differences(monkeypatch):
    monkeypatch.delattr(Recorded, "call")
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=np.diag([1.0, 2.0, 4.0]))
    centre, row = cp.Parameter(3, value=np.ones(3)), cp.Parameter(3, value=np.array([1.0, 0.0, 0.0]))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x - centre, P)), [row @ x <= 0.5])
    problem.solve(method="fbhf", tol=1e-9)
    assert_allclose(fm.sensitivity(problem).backward({x: np.ones(3)})[centre], [0, 1, 1], atol=1e-7)
