"""Tolls on three links that minimise total travel time, found by SciPy with the equilibrium's gradient.

Drivers choose their quickest route, toll included, and ignore the delay that they cause to others.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import fbhf_model as fm
import picture

NODES = {"A": (0, 0), "B": (1, 0.8), "C": (1, -0.8), "D": (2.2, 0.8), "E": (2.2, -0.8), "F": (3.2, 0)}
# Each link's minutes when it is empty, and its capacity.
LINKS = {
    "AB": (4, 22), "AC": (14, 45), "BC": (1, 25), "BD": (13, 40), "BE": (5, 18),
    "CE": (7, 26), "DF": (9, 45), "ED": (2, 20), "EF": (4, 24),
}  # fmt: skip
TOLLED, DEMAND = ["AB", "BE", "EF"], 60.0


def main() -> tuple[np.ndarray, list[float], float]:
    """The tolls in minutes, the mean travel time after each step, and the least that any routing could give."""
    flow, tolls = cp.Variable(len(LINKS), nonneg=True), cp.Parameter(len(TOLLED))
    empty, capacity = np.array(list(LINKS.values())).T
    minutes = cp.multiply(empty, 1 + 0.15 * (flow / capacity) ** 4)
    charged = np.array([[link == tolled for tolled in TOLLED] for link in LINKS])
    incidence = np.array([[(head == node) - (tail == node) for tail, head in LINKS] for node in NODES])
    trips = incidence @ flow == DEMAND * np.array([-1, 0, 0, 0, 0, 1])
    traffic = fm.VariationalInequality(minutes + charged @ tolls, flow, [trips])
    mean_time = minutes @ flow / DEMAND

    def time_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        tolls.value = values
        traffic.solve(tol=1e-9)
        return mean_time.value, fm.sensitivity(traffic).jacobian(mean_time, tolls)

    start = np.zeros(len(TOLLED))
    times = [time_and_gradient(start)[0]]
    best = minimize(
        time_and_gradient,
        start,
        jac=True,
        bounds=[(0, None)] * len(TOLLED),
        callback=lambda intermediate_result: times.append(intermediate_result.fun),
    ).x
    time_and_gradient(best)
    flows = flow.value

    total = empty @ flow + (0.15 * empty * capacity) @ (flow / capacity) ** 5
    least = cp.Problem(cp.Minimize(total / DEMAND), [trips]).solve(method="fbhf")
    print("tolls in minutes:", {link: round(float(toll), 2) for link, toll in zip(TOLLED, best)})
    print(
        f"a trip takes {times[0]:.2f} minutes without tolls, {times[-1]:.2f} with them, and at best {least:.2f}"
    )

    def draw(network, progress) -> None:
        for link, volume in zip(LINKS, flows):
            ends, colour = [NODES[node] for node in link], "tab:red" if link in TOLLED else "tab:blue"
            network.plot(*zip(*ends), color=colour, linewidth=0.5 + 0.2 * volume, solid_capstyle="butt")
        for link, toll in zip(TOLLED, best):
            middle, box = np.mean([NODES[node] for node in link], axis=0), {"color": "white", "alpha": 0.9}
            network.text(*middle, f"toll {toll:.1f}", ha="center", va="center", bbox=box)
        for name, place in NODES.items():
            network.plot(*place, "o", color="0.25", markersize=17)
            network.text(*place, name, color="white", ha="center", va="center_baseline", weight="bold")
        network.set(title="Flows from A to F, with tolls in minutes", aspect="equal")
        network.margins(0.08)
        network.set_axis_off()
        progress.plot(times, "o-", label="equilibrium with tolls")
        progress.axhline(least, color="0.4", linestyle=":", label="best possible routing")
        progress.set(xlabel="Step of L-BFGS-B", ylabel="Minutes a trip")
        progress.locator_params("x", integer=True)
        progress.legend()

    picture.save("tolls.png", draw, panels=2, size=(9.5, 3.5))
    return best, times, least


if __name__ == "__main__":
    main()
