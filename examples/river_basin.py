"""The river basin game: three firms pollute one river, and share the limits at two monitoring stations."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm

LINEAR_COSTS, QUADRATIC_COSTS = [0.10, 0.12, 0.15], [0.01, 0.05, 0.01]
POLLUTION = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])


def main() -> tuple[np.ndarray, np.ndarray]:
    outputs = [cp.Variable(nonneg=True, name=f"x{firm}") for firm in (1, 2, 3)]
    price = 3 - 0.01 * sum(outputs)
    firms = [
        fm.Player(cp.Maximize(x * (price - a - b * x)), x)
        for x, a, b in zip(outputs, LINEAR_COSTS, QUADRATIC_COSTS)
    ]
    limits = POLLUTION @ cp.hstack(outputs) <= 100
    game = fm.NashGame(firms, shared=[limits])
    game.solve()

    found = np.array([x.value for x in outputs])
    print(f"status: {game.status}")
    print(f"outputs: {found.round(4)}")
    print(f"the tax at each station that would enforce its limit: {limits.dual_value.round(4)}")
    print(f"check: {fm.verify(game)}")
    return found, limits.dual_value


if __name__ == "__main__":
    main()
