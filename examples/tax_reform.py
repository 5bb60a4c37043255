"""A small economy is calibrated to a table of accounts, and then one of its two goods is taxed.

Firms turn labour and capital into food and clothing. A household owns both factors and receives the tax.
"""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

GOODS, FACTORS = ["food", "clothing"], ["labour", "capital"]
# What each industry (a row) paid each factor (a column) in the base year, when all prices were 1.
PAYMENTS = np.array([[70.0, 30.0], [20.0, 60.0]])
OUTPUT, ENDOWMENT, INCOME = PAYMENTS.sum(axis=1), PAYMENTS.sum(axis=0), PAYMENTS.sum()
# With Cobb-Douglas technology and tastes, the shares in the table are the exponents.
COST_SHARES, BUDGET_SHARES = PAYMENTS / OUTPUT[:, None], OUTPUT / INCOME
TAX = 0.25


def main() -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the factors' prices under the tax."""
    tax = cp.Parameter(2, name="tax", value=np.zeros(2))
    output, income = cp.Variable(2, name="output", value=OUTPUT), cp.Variable(name="income", value=INCOME)
    price, wage = (cp.Variable(2, name=name, value=np.ones(2)) for name in ("price", "wage"))

    unit_cost = cp.hstack([cp.prod(fm.power(wage, shares)) for shares in COST_SHARES])
    hired = COST_SHARES.T @ cp.multiply(unit_cost, output) / wage
    bought = BUDGET_SHARES * income / cp.multiply(1 + tax, price)
    economy = fm.ComplementarityProblem(
        {
            "profit": {g: fm.perp(unit_cost[k] >= price[k], output[k] >= 0) for k, g in enumerate(GOODS)},
            "market": {g: fm.perp(output[k] >= bought[k], price[k] >= 0) for k, g in enumerate(GOODS)},
            "factor": {f: fm.perp(hired[k] <= ENDOWMENT[k], wage[k] >= 0) for k, f in enumerate(FACTORS)},
            "income": income == wage @ ENDOWMENT + tax @ cp.multiply(price, bought),
        },
        fixed=[wage[0] == 1],
    )
    print(f"largest error in the base year: {fm.report(economy).rows[0].residual:.0e}")

    tax.value = np.array([0, TAX])
    economy.solve()
    [walras] = [row.value for row in fm.report(economy).rows if row.name == "factor[labour]"]
    print(f"with a tax of {TAX:.0%} on clothing: {economy.status}, check: {fm.verify(economy).ok}")
    print(f"outputs: {output.value.round(2)}, return on capital: {wage.value[1]:.4f}")
    print(f"the labour market, which was dropped, clears to {abs(walras):.0e}")

    rates = np.linspace(0, 1, 21)
    results = fm.sweep(economy, [{tax: [0, rate]} for rate in rates])
    outputs = np.array([result.values[output] for result in results]) / OUTPUT
    rents = np.array([result.values[wage][1] for result in results])

    def draw(quantities, welfare) -> None:
        for levels, label in zip([*outputs.T, rents], [*GOODS, "return on capital / wage"]):
            quantities.plot(100 * rates, 100 * (levels - 1), label=label)
        quantities.set(xlabel="tax on clothing, %", ylabel="change, %", title="Capital bears the tax")
        quantities.legend(frameon=False)
        welfare.plot(100 * rates, 100 * (np.prod(outputs**BUDGET_SHARES, axis=1) - 1), color="0.3")
        welfare.set(xlabel="tax on clothing, %", ylabel="change, %", title="The household's utility")

    picture.save("tax_reform.png", draw, panels=2, size=(9, 3.6))
    return output.value, wage.value


if __name__ == "__main__":
    main()
