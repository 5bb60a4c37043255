"""Robust regression as a saddle problem: an adversary weights the samples, and picks the worst tenth."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

SAMPLES, WORST = 100, 10


def data() -> tuple[np.ndarray, np.ndarray]:
    """Most samples follow one line, and a minority follows a steeper one."""
    random = np.random.default_rng(0)
    t = random.uniform(0, 4, SAMPLES)
    slope = np.where(np.arange(SAMPLES) < 12, 1.5, 0.5)
    return np.column_stack([np.ones(SAMPLES), t]), 1 + slope * t + 0.2 * random.standard_normal(SAMPLES)


def main() -> float:
    A, b = data()
    x, w = cp.Variable(2), cp.Variable(SAMPLES, bounds=[0, 1 / WORST])
    problem = fm.SaddlePointProblem(
        w @ cp.square(A @ x - b), minimize=[x], maximize=[w], constraints=[cp.sum(w) == 1]
    )
    problem.solve()

    fits = {"least squares": np.linalg.lstsq(A, b)[0], "robust": x.value}
    print(f"status: {problem.status}")
    for name, fit in fits.items():
        errors = np.sort((A @ fit - b) ** 2)
        print(
            f"{name}: mean squared error {errors.mean():.3f}, on the worst tenth {errors[-WORST:].mean():.3f}"
        )

    def draw(axes) -> None:
        picked = w.value > 1e-4
        axes.plot(A[~picked, 1], b[~picked], ".", color="0.6")
        axes.plot(A[picked, 1], b[picked], "o", color="tab:red", label="the adversary's samples")
        for name, (intercept, slope) in fits.items():
            axes.plot([0, 4], [intercept, intercept + 4 * slope], label=name)
        axes.set(xlabel="input", ylabel="output", title="The fit with the least error on its worst tenth")
        axes.legend(frameon=False)

    picture.save("robust_regression.png", draw)
    return problem.value


if __name__ == "__main__":
    main()
