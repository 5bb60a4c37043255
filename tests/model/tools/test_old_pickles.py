"""What earlier releases pickled still opens, and still solves."""

import importlib.util
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

STORED = (Path(__file__).parent / "stored" / "first_release.pickle").read_bytes()
SECOND = (Path(__file__).parent / "stored" / "second_release.pickle").read_bytes()
ANSWERS = {
    "inequality": [1, 1],
    "complementarity": [2, 2, 2],
    "game": [2, 2],
    "saddle": [5 / 3, 8 / 3],
    "program": [5, 5],
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_problem_solves(name):
    problem = pickle.loads(STORED)[0][name]
    problem.solve(warm_start=False, **({"method": "fbhf"} if isinstance(problem, cp.Problem) else {}))
    values = np.hstack([variable.value for variable in problem.variables()])
    assert values == pytest.approx(ANSWERS[name], rel=1e-5) and fm.verify(problem).ok and str(problem)


def test_stored_results_are_whole():
    problems, results = pickle.loads(STORED)
    assert problems["game"].status == "optimal" and fm.NashGame(problems["game"].players).solve() is None
    assert list(results["sweep"][0].values.values()) == pytest.approx([1, 1], rel=1e-5)
    assert results["verify"].ok and "proved" in str(results["explain"]) and "auto" in str(results["compare"])
    assert results["backend"].x == pytest.approx([7]) and isinstance(results["error"], fm.ModelError)
    assert callable(fm.sweep) and callable(fm.verify)


def test_an_old_module_name_can_be_looked_up():
    assert importlib.util.find_spec("fbhf_model.problems.pairs").name == "fbhf_model.problems.pairs"


def test_the_second_release_s_problems_and_results():
    stored = pickle.loads(SECOND)
    for name, options in ("market", {}), ("program", {"solver": fm.FBHF(tol=1e-8)}):
        stored[name].solve(warm_start=False, **options)
        assert all(v.value == pytest.approx(2, rel=1e-5) for v in stored[name].variables())
    assert "supply" in str(stored["report"]) and stored["sweep"][0].status == "optimal"


def test_the_second_release_s_layer(torch):
    level = torch.tensor(6.0, requires_grad=True)
    (half,) = pickle.loads(pickle.loads(SECOND)["layer"])(level)
    half.backward()
    assert (half.item(), level.grad.item()) == pytest.approx((3, 0.5), rel=1e-5)
