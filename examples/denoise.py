"""Total-variation denoising: an ordinary CVXPY problem, solved with its atoms' structure kept."""

import cvxpy as cp
import numpy as np

import fbhf_model  # noqa: F401  (registers method="fbhf")
import picture

SIDE = 96


def main() -> tuple[float, float]:
    row, column = np.mgrid[:SIDE, :SIDE] / SIDE
    clean = np.full((SIDE, SIDE), 0.2)
    clean[(abs(row - 0.62) < 0.24) & (abs(column - 0.62) < 0.26)] = 0.55
    clean[np.hypot(row - 0.36, column - 0.36) < 0.24] = 0.9
    noisy = clean + 0.15 * np.random.default_rng(0).standard_normal(clean.shape)

    X = cp.Variable(clean.shape, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) / 2 + 0.2 * cp.tv(X)))
    problem.solve(method="fbhf", tol=1e-4)

    before, after = (float(np.sqrt(np.mean((image - clean) ** 2))) for image in (noisy, X.value))
    print(f"status: {problem.status}, after {problem.solver_stats.num_iters} iterations")
    print(f"root mean square error: {before:.3f} before, {after:.3f} after")

    def draw(*panels) -> None:
        for axes, title, image in zip(panels, ("Original", "Noisy", "Denoised"), (clean, noisy, X.value)):
            axes.imshow(image, cmap="gray", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])

    picture.save("denoise.png", draw, panels=3, size=(8.4, 3.1))
    return before, after


if __name__ == "__main__":
    main()
