import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import american_put
import asymmetric_traffic
import bimatrix
import compare_solvers
import contact
import cournot
import denoise
import nearest
import own_operator
import power_market
import river_basin
import robust_regression
import tax_reform
import traffic


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_cournot(capsys):
    np.testing.assert_allclose(
        cournot.main(), [36.9325108, 41.8181417, 43.7065785, 42.6592397, 39.1789525], 1e-5
    )
    assert "status: optimal" in capsys.readouterr().out


def test_river_basin(capsys):
    outputs, taxes = river_basin.main()
    np.testing.assert_allclose(outputs, [21.1447960, 16.0278534, 2.7259627], rtol=1e-4)
    np.testing.assert_allclose(taxes, [0.574360, 0], atol=1e-5)
    assert "check: ok" in capsys.readouterr().out


def test_braess():
    np.testing.assert_allclose(traffic.main([]), [4, 2, 2, 2, 4], rtol=1e-4)


def test_asymmetric_traffic_uses_only_cheapest_routes(folder):
    flows, costs = asymmetric_traffic.main()
    nodes = asymmetric_traffic.NODES
    ends = np.array([[nodes.index(end) for end in link] for link in asymmetric_traffic.LINKS], dtype=np.int32)
    cheapest = dijkstra(csr_array((costs, tuple(ends.T)), shape=(len(nodes),) * 2), indices=0)[-1]
    assert costs @ flows == pytest.approx(asymmetric_traffic.DEMAND * cheapest, rel=1e-5)
    assert (folder / "asymmetric_traffic.png").exists()


def test_contact_matches_theory(folder):
    hertz = np.sqrt(0.2 / np.pi)
    np.testing.assert_allclose(contact.main(), [hertz, hertz * np.sqrt(0.4)], atol=0.004)
    assert (folder / "contact.png").exists()


def test_american_put(folder):
    assert american_put.main() == pytest.approx(4.4867, abs=1e-3)
    assert (folder / "american_put.png").exists()


def test_robust_regression_minimises_the_worst_errors(folder):
    (A, b), x = robust_regression.data(), cp.Variable(2)
    least = cp.Problem(cp.Minimize(cp.sum_largest(cp.square(A @ x - b), 10) / 10)).solve(solver="CLARABEL")
    assert robust_regression.main() == pytest.approx(least, rel=1e-4)
    assert (folder / "robust_regression.png").exists()


def test_denoise(folder):
    before, after = denoise.main()
    assert after < before / 4
    assert (folder / "denoise.png").exists()


def test_own_operator(folder, capsys):
    plain, robust = own_operator.main()
    assert robust < plain / 2
    assert "check: ok" in capsys.readouterr().out
    assert (folder / "own_operator.png").exists()


def test_compare_solvers(folder):
    rows = compare_solvers.main(size=30, solvers=["auto", "CLARABEL"])
    assert [row.status for row in rows] == ["optimal"] * 2
    assert max(row.residual for row in rows) < 1e-4
    assert (folder / "compare_solvers.png").exists()


def test_the_two_methods_reach_different_solutions(folder):
    ends = nearest.main()
    assert all((nearest.A @ end <= nearest.b + 1e-3).all() for end in ends.values())
    assert np.linalg.norm(ends["Method 1"]) > 0.3
    np.testing.assert_allclose(ends["Method 2"], 0, atol=1e-2)
    np.testing.assert_allclose(ends["nearest_to"], 0, atol=1e-4)
    assert (folder / "nearest.png").exists()


def test_the_tax_reform_matches_its_closed_form(folder, capsys):
    """Cobb-Douglas tastes fix each industry's revenue, and Cobb-Douglas technology what it pays each factor."""
    paid = tax_reform.PAYMENTS / [[1], [1 + tax_reform.TAX]]
    wages = paid.sum(axis=0) / tax_reform.ENDOWMENT
    growth = np.prod((paid / wages / tax_reform.PAYMENTS) ** tax_reform.COST_SHARES, axis=1)
    outputs, found = tax_reform.main()
    np.testing.assert_allclose([*outputs, *found], [*(growth * tax_reform.OUTPUT), *(wages / wages[0])], 1e-5)
    assert "check: True" in capsys.readouterr().out and (folder / "tax_reform.png").exists()


def test_the_power_market_maximises_its_potential(folder):
    """With linear demand, that is the total surplus less a square for each strategic firm."""
    first, rise, capacity, carbon = np.array(list(power_market.FIRMS.values())).T
    q = cp.Variable(3, bounds=[0, capacity])
    squares = power_market.SLOPE * (cp.sum(q) ** 2 + cp.sum_squares(q[:2])) + rise @ q**2
    cap = carbon @ q <= power_market.CAP
    cp.Problem(cp.Maximize((power_market.CHOKE_PRICE - first) @ q - squares / 2), [cap]).solve("CLARABEL")
    outputs, permit = power_market.main()
    np.testing.assert_allclose([*outputs, permit], [*q.value, cap.dual_value], rtol=1e-4)
    assert (folder / "power_market.png").exists()


def test_the_bimatrix_game_has_two_pure_equilibria_and_one_of_indifference(folder):
    np.testing.assert_allclose(bimatrix.main(), [(0, 0), (0.75, 0.25), (1, 1)], atol=1e-4)
    assert (folder / "bimatrix.png").exists()


def test_examples_run_without_matplotlib(folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    asymmetric_traffic.main()
    assert "needs matplotlib" in capsys.readouterr().out
    assert not list(folder.iterdir())
