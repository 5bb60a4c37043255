"""Traffic with priority junctions. Avenues delay the side streets that join them, but are not delayed back.

The costs' Jacobian is not symmetric, so no optimisation problem has this equilibrium as its solution.
"""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

COLUMNS, ROWS, DEMAND = 4, 3, 30.0
NODES = [(x, y) for x in range(COLUMNS) for y in range(ROWS)]
AVENUES = [((x, y), (x + 1, y)) for x, y in NODES if x + 1 < COLUMNS]
STREETS = [((x, y), (x, y + 1)) for x, y in NODES if y + 1 < ROWS]
LINKS = AVENUES + STREETS
GIVES_WAY = np.array([[a in STREETS and b in AVENUES and a[1] == b[1] for b in LINKS] for a in LINKS])


def main() -> tuple[np.ndarray, np.ndarray]:
    flow, priority = cp.Variable(len(LINKS), nonneg=True), cp.Parameter(nonneg=True)
    cost = 5 + 0.5 * flow + 1e-4 * flow**3 + priority * (GIVES_WAY @ flow)
    incidence = np.array([[(head == node) - (tail == node) for tail, head in LINKS] for node in NODES])
    arrivals = np.zeros(len(NODES))
    arrivals[[0, -1]] = -DEMAND, DEMAND
    problem = fm.VariationalInequality(cost, flow, [incidence @ flow == arrivals])

    found = {}
    for title, priority.value in (("No priority", 0.0), ("Streets give way to avenues", 0.9)):
        problem.solve()
        found[f"{title}: {cost.value @ flow.value / DEMAND:.1f} minutes a trip"] = flow.value
    print(f"status: {problem.status}", *found, sep="\n")

    def draw(*panels) -> None:
        for axes, (title, flows) in zip(panels, found.items()):
            for link, volume in zip(LINKS, flows):
                colour = "tab:blue" if link in AVENUES else "tab:orange"
                axes.plot(*zip(*link), color=colour, linewidth=0.3 + 0.55 * volume, solid_capstyle="butt")
                shift = (-7, 9) if link in AVENUES else (9, -3)
                axes.annotate(f"{volume:.1f}", np.mean(link, axis=0), shift, textcoords="offset points")
            axes.plot(*zip(*NODES), "o", color="0.25", markersize=13)
            for name, node in (("A", NODES[0]), ("B", NODES[-1])):
                axes.text(*node, name, color="white", ha="center", va="center_baseline", weight="bold")
            axes.set(title=title, aspect="equal")
            axes.margins(0.1)
            axes.set_axis_off()
        panels[0].figure.supxlabel("Flows from A to B on avenues (blue) and streets (orange)", size="medium")

    picture.save("asymmetric_traffic.png", draw, panels=2, size=(9.5, 3.7))
    return flow.value, cost.value


if __name__ == "__main__":
    main()
