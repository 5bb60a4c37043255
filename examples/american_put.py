"""An American put, priced by one complementarity problem per time step. The exact price is 4.4867."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fbhf_model as fm
import picture

STRIKE, SPOT, RATE, VOLATILITY, YEARS, STEPS = 40.0, 36.0, 0.06, 0.2, 1.0, 200


def main() -> float:
    index = np.arange(500)
    stock, dt = 0.2 * index, YEARS / STEPS
    payoff = np.maximum(STRIKE - stock, 0)
    diffusion, drift = (VOLATILITY * index) ** 2 / 2, RATE * index / 2
    black_scholes = sp.diags_array(
        [(diffusion - drift)[1:], -2 * diffusion - RATE, (diffusion + drift)[:-1]], offsets=[-1, 0, 1]
    )

    # Crank-Nicolson: at each stock price, either the equation holds or the option is exercised.
    price, later = cp.Variable(stock.size), cp.Parameter(stock.size, value=payoff)
    holding = price - later - dt / 2 * (black_scholes @ (price + later))
    step = fm.ComplementarityProblem([fm.perp(holding >= 0, price >= payoff)])
    boundary = []
    for _ in range(STEPS):
        step.solve(tol=1e-8)
        later.value = price.value
        boundary.append(stock[(price.value - payoff < 1e-6) & (payoff > 0)].max())

    today = float(np.interp(SPOT, stock, price.value))
    print(f"status: {step.status}")
    print(f"price at {SPOT:g}: {today:.4f}")
    print(f"exercise today at or below {boundary[-1]:.1f}")

    def draw(value, exercise) -> None:
        value.plot(stock, price.value, label="price today")
        value.plot(stock, payoff, "--", color="0.4", label="payoff")
        value.plot(SPOT, today, "o", color="tab:red", label=f"{today:.3f} at {SPOT:g}")
        value.set(xlim=(25, 60), ylim=(-0.5, 15), xlabel="stock price", title="Value of the put")
        value.legend(frameon=False)
        exercise.fill_between(dt * np.arange(1, STEPS + 1), 30, boundary, alpha=0.3)
        exercise.text(0.45, 31.5, "exercise")
        exercise.text(0.45, 37, "hold")
        exercise.set(xlim=(0, YEARS), ylim=(30, STRIKE), xlabel="years to expiry", ylabel="stock price")
        exercise.set_title("When to exercise")

    picture.save("american_put.png", draw, panels=2, size=(9, 3.7))
    return today


if __name__ == "__main__":
    main()
