"""One start, two answers: Method 1 reaches some solution, and Method 2 the one nearest the start."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

START = np.array([1.6, 2.0])
CORNERS = np.array([[0.0, 0.0], [-1.6, 0.0], [-1.6, -1.3], [1.3, -1.3]])
A, b = np.array([[0, 3.0], [0.7, 0.7], [-1, 0], [0, -1]]), np.array([0, 0, 1.6, 1.3])


def main() -> dict[str, np.ndarray]:
    x = cp.Variable(2)
    # The operator vanishes on the whole polygon A x <= b, so every point of it is a solution.
    problem = fm.VariationalInequality(fm.grad(cp.sum_squares(cp.pos(A @ x - b)), x), x)

    def path(algorithm: str, tol: float) -> np.ndarray:
        x.value, points = START, [START]
        problem.solve(algorithm=algorithm, tol=tol, callback=lambda info: points.append(info.iterate[x]))
        return np.array([*points, x.value])

    # Method 2's error falls only like 1/k, so it is asked for just what a picture can show.
    paths = {"Method 1": path("method1", 1e-4), "Method 2": path("method2", 5e-3)}
    problem.solve(nearest_to={x: START})
    ends = {name: points[-1] for name, points in paths.items()} | {"nearest_to": x.value}
    for name, end in ends.items():
        print(f"{name}: {end.round(3) + 0}, at distance {np.linalg.norm(end - START):.4f} from the start")

    def draw(axes) -> None:
        axes.fill(*CORNERS.T, color="tab:green", alpha=0.2, linewidth=0)
        axes.text(-0.6, -0.75, "solutions", color="darkgreen", ha="center")
        angles, radius = np.linspace(0, 2 * np.pi, 300), np.linalg.norm(x.value - START)
        circle = START + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        axes.plot(*circle.T, ":", color="0.5", label="points as far from the start as the nearest")
        for (name, points), found in zip(paths.items(), ("a solution", "the nearest solution")):
            (line,) = axes.plot(*points.T, ".-", linewidth=1.2, markersize=4, label=f"{name}: {found}")
            axes.plot(*points[-1], "*", color=line.get_color(), markersize=15, markeredgecolor="white")
        axes.plot(*START, "ko")
        axes.annotate("start", START, (8, -3), textcoords="offset points")
        axes.set(xlim=(-2.6, 2.6), ylim=(-1.5, 2.3), aspect="equal", xticks=[], yticks=[])
        axes.legend(loc="upper left", framealpha=1)

    picture.save("nearest.png", draw, size=(5.8, 4.3))
    return ends


if __name__ == "__main__":
    main()
