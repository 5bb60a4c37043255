"""A Cournot market: five firms each choose how much to produce, and the price falls with the total."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm

UNIT_COSTS = [10, 8, 6, 4, 2]
ELASTICITIES = [1.2, 1.1, 1.0, 0.9, 0.8]


def main() -> np.ndarray:
    outputs = [cp.Variable(nonneg=True, name=f"q{firm}") for firm in range(1, 6)]
    price = cp.power(sum(outputs) / 5000, -1 / 1.1)
    profits = [
        price * q - c * q - 5 * b / (b + 1) * cp.power(q / 5, (b + 1) / b)
        for q, c, b in zip(outputs, UNIT_COSTS, ELASTICITIES)
    ]
    market = fm.NashGame([fm.Player(cp.Maximize(profit), q) for profit, q in zip(profits, outputs)])
    market.solve()

    print(f"status: {market.status}")
    print(f"price: {price.value:.4f}")
    for firm, (q, profit) in enumerate(zip(outputs, profits), 1):
        print(f"firm {firm}: output {q.value:.4f}, profit {profit.value:.2f}")
    return np.array([q.value for q in outputs])


if __name__ == "__main__":
    main()
