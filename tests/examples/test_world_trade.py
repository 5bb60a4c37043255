import numpy as np

import world_trade
from world_trade import INPUTS, LABOUR, SHARES, TASTES, THETA


def real_incomes_by_iteration(rate):
    """The field's own method: a damped fixed-point iteration, with world GDP as the numeraire."""
    gdp, spending = world_trade.base_year()
    duty = np.ones(SHARES.shape)
    duty[1:, 0] += rate
    wage, price, reach = np.ones(len(gdp)), np.ones(LABOUR.shape), SHARES * duty**-THETA
    for _ in range(5000):
        cost = wage[:, None] ** LABOUR * np.exp(np.einsum("rsi,ri->rs", INPUTS, np.log(price)))
        weights = reach * cost[:, None] ** -THETA
        price, paid = weights.sum(0) ** (-1 / THETA), weights / weights.sum(0) * spending
        output, income = (paid / duty).sum(1), wage * gdp + (paid - paid / duty).sum((0, 2))
        spending = np.einsum("rsi,rs->ri", INPUTS, output) + TASTES * income[:, None]
        demand = (LABOUR * output).sum(1) / (wage * gdp)
        if np.abs(demand - 1).max() < 1e-10:
            return income / gdp / np.prod(price**TASTES, axis=1)
        wage = wage * demand**0.2
        wage *= gdp.sum() / (wage @ gdp)
    raise AssertionError("the iteration did not settle")


def test_the_base_year_is_an_equilibrium():
    np.testing.assert_allclose(real_incomes_by_iteration(0), 1, atol=1e-9)


def test_real_incomes_match_the_fixed_point_iteration(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found = world_trade.main()
    np.testing.assert_allclose(found, real_incomes_by_iteration(world_trade.TARIFF), atol=1e-5)
    assert found[0] > 1 > found[1:].max()
    assert "3,751 unknowns, synthetic data: optimal" in capsys.readouterr().out
    assert (tmp_path / "world_trade.png").exists()
