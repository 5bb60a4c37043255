"""Solves a world trade model of published size, and pictures who gains from a tariff.

The model is Caliendo and Parro's, with their 31 regions and 40 sectors, which buy inputs from each other. The
data are synthetic: they are drawn at random, and describe no real country. The largest region taxes all imports.
"""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

REGIONS, SECTORS, TARIFF = 31, 40, 0.25

rng = np.random.default_rng(0)
THETA = rng.uniform(3, 8, SECTORS)  # how strongly each sector's trade responds to costs
TASTES = rng.dirichlet(np.full(SECTORS, 2), REGIONS)  # [region, sector]: households' budget shares
LABOUR = rng.uniform(0.35, 0.65, (REGIONS, SECTORS))  # labour's share of costs
INPUTS = rng.dirichlet(np.ones(SECTORS), LABOUR.shape) * (1 - LABOUR[..., None])  # [region, sector, input]
# SHARES[origin, destination, sector] of spending favour large origins, near ones, and above all home.
size, place = 1 / np.arange(1, REGIONS + 1), rng.random((REGIONS, 2))
pull = size[:, None] * np.exp(-4 * np.linalg.norm(place[:, None] - place, axis=2)) + 4 * np.diag(size**0.5)
SHARES = pull[..., None] * rng.lognormal(0, 1, (REGIONS, 1, SECTORS))
SHARES /= SHARES.sum(axis=0)


def base_year() -> tuple[np.ndarray, np.ndarray]:
    """Each region's GDP, and its spending on each sector, under free and balanced trade."""
    spending = size[:, None] * TASTES
    for _ in range(2000):
        output = np.einsum("ods,ds->os", SHARES, spending)
        gdp = (LABOUR * output).sum(axis=1)
        spending = np.einsum("rsi,rs->ri", INPUTS, output) + TASTES * gdp[:, None]
    return gdp, spending


def main() -> np.ndarray:
    """Each region's real income under the tariff, over that in the base year."""
    gdp, base_spending = base_year()
    tariff = np.zeros(SHARES.shape)
    tariff[1:, 0] = TARIFF

    # Wages, costs and prices are ratios to the base year, so no level of technology is needed.
    wage = cp.Variable(REGIONS, name="wage", nonneg=True, value=np.ones(REGIONS))
    cost, price = (
        cp.Variable(LABOUR.shape, name=name, nonneg=True, value=np.ones(LABOUR.shape))
        for name in ("cost", "price")
    )
    spending = cp.Variable(LABOUR.shape, name="spending", nonneg=True, value=base_spending)
    input_prices = cp.sum(cp.multiply(INPUTS, cp.log(price)[:, None, :]), axis=2)
    appeal = cp.multiply(SHARES, fm.power(cp.multiply(1 + tariff, cost[:, None, :]), -THETA))
    # sales[origin, destination, sector] is what the seller gets, after the tariff.
    sales = cp.multiply(appeal, cp.multiply(fm.power(price, THETA), spending)[None]) / (1 + tariff)
    output = cp.sum(sales, axis=1)
    income = cp.multiply(gdp, wage) + cp.sum(cp.multiply(tariff, sales), axis=(0, 2))
    used = cp.sum(cp.multiply(INPUTS, output[:, :, None]), axis=1)
    world = fm.ComplementarityProblem(
        {
            "cost": cost == cp.exp(cp.multiply(LABOUR, cp.log(wage)[:, None]) + input_prices),
            "price": price == fm.power(cp.sum(appeal, axis=0), -1 / THETA),
            "goods": spending == used + cp.multiply(TASTES, income[:, None]),
            "labour": fm.perp(cp.multiply(gdp, wage) >= cp.sum(cp.multiply(LABOUR, output), axis=1), wage),
        },
        fixed=[wage[0] == 1],
    )
    world.solve()
    print(f"{sum(v.size for v in (wage, cost, price, spending)):,} unknowns, synthetic data: {world.status}")

    real_income = income.value / gdp / np.prod(price.value**TASTES, axis=1)
    change = 100 * (real_income - 1)
    exposure = 100 * (SHARES[:, 0] @ base_spending[0]) / gdp
    print(f"region 0, with {gdp[0] / gdp.sum():.0%} of world GDP, taxes all imports at {TARIFF:.0%}")
    print("region  sales to region 0, % of GDP  real income, %  (the three best and worst off)")
    for region in np.argsort(-change)[[0, 1, 2, -3, -2, -1]]:
        sold = f"{exposure[region]:.1f}" if region else ""
        print(f"{region:6}  {sold:>27}  {change[region]:+14.2f}")

    def draw(gains, cause) -> None:
        gains.bar(range(REGIONS), change, color=np.where(change > 0, "tab:blue", "tab:orange"))
        gains.axhline(0, color="0.3", linewidth=0.8)
        gains.set(xlabel="region (synthetic data)", ylabel="change in real income, %")
        gains.set_title(f"Region 0 puts a {TARIFF:.0%} tariff on imports")
        cause.scatter(exposure[1:], change[1:], color="tab:orange")
        cause.set(xlabel="exports to region 0, % of GDP", ylabel="change in real income, %")
        cause.set_title("Those who sell most to it lose most")

    picture.save("world_trade.png", draw, panels=2, size=(9, 3.6))
    return real_income


if __name__ == "__main__":
    main()
