"""Fits a demand curve to the prices seen in a power market, by least squares with the equilibrium's Jacobian.

No quantities are observed. The wind shifts supply from day to day, and so traces out demand.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares

import fbhf_model as fm
import picture

WIND = np.linspace(0, 60, 40)
COST, CAPACITY = np.array([[10.0], [25.0], [45.0]]), np.array([[30.0], [20.0], [15.0]])
TRUTH, GUESS, NOISE = np.array([80.0, 0.4]), np.array([60.0, 1.0]), 0.03


def main() -> np.ndarray:
    """The demand at a price of 30, and its elasticity."""
    price = cp.Variable(WIND.size, value=np.full(WIND.size, 30.0))
    output = cp.Variable((COST.size, WIND.size), bounds=[0, np.tile(CAPACITY, WIND.size)])
    curve = cp.Parameter(2)
    demand = curve[0] * fm.power(price / 30, -curve[1])
    market = fm.ComplementarityProblem(
        {
            "profit": fm.perp(COST + 0.4 * output - cp.vstack([price] * COST.size), output),
            "market": fm.perp(cp.sum(output, axis=0) + WIND >= demand, price >= 1),
        }
    )

    def prices(values: np.ndarray) -> np.ndarray:
        curve.value = values
        market.solve()
        return price.value

    def jacobian(values: np.ndarray) -> np.ndarray:
        prices(values)  # which costs little, since the last solve was at these values
        return fm.sensitivity(market).jacobian(cp.log(price), curve)

    observed = prices(TRUTH) * np.exp(NOISE * np.random.default_rng(1).standard_normal(WIND.size))
    fit = least_squares(
        lambda values: np.log(prices(values) / observed), GUESS, jacobian, bounds=(0.05, np.inf)
    )
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (WIND.size - 2))
    for name, found, error, true in zip(("demand at a price of 30", "elasticity"), fit.x, errors, TRUTH):
        print(f"{name}: {found:.3g} with standard error {error:.1g}; the true value is {true:g}")

    def draw(axes) -> None:
        axes.plot(WIND, observed, "o", color="0.25", markersize=4, label="observed")
        axes.plot(WIND, prices(GUESS), "--", color="tab:orange", label="equilibrium at the first guess")
        axes.plot(WIND, prices(fit.x), color="tab:blue", label=f"equilibrium after {fit.njev} Jacobians")
        axes.set(xlabel="Wind output", ylabel="Price")
        axes.legend()

    picture.save("demand_fit.png", draw, size=(6.4, 3.6))
    return fit.x


if __name__ == "__main__":
    main()
