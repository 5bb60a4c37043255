"""Deblurring with total variation. The blur and the gradient are PyLops operators, which are only applied."""

import cvxpy as cp
import numpy as np
import pylops

import fbhf_model as fm
import picture

WEIGHT = 0.003


def scene(side: int) -> np.ndarray:
    """Shapes on a gentle gradient, and a row of ever finer bars."""
    row, column = np.mgrid[:side, :side] / side
    image = 0.15 + 0.2 * row * column
    image[(abs(row - 0.5) < 0.2) & (abs(column - 0.62) < 0.26)] = 0.55
    image[np.hypot(row - 0.3, column - 0.33) < 0.2] = 0.9
    image[(abs(row - 0.85) < 0.08) & (abs(column - 0.5) < 0.42) & (np.sin(130 * column**2) > 0)] = 0.8
    return image


def measurements(clean: np.ndarray, width: float = 2.5) -> tuple[pylops.LinearOperator, np.ndarray]:
    """A Gaussian blur, and the noisy picture that it gives."""
    reach = int(3 * width)
    bell = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
    blur = pylops.signalprocessing.Convolve2D(
        clean.shape, np.outer(bell, bell) / bell.sum() ** 2, (reach, reach)
    )
    return blur, blur @ clean.ravel() + 0.02 * np.random.default_rng(0).standard_normal(clean.size)


def model(blur, gradient, seen: np.ndarray, weight: float = WEIGHT) -> tuple[cp.Problem, cp.Variable]:
    X = cp.Variable(blur.dims, bounds=[0, 1])
    slopes = cp.reshape(fm.linear(gradient, X), (2, X.size), order="C")
    cost = cp.sum_squares(fm.linear(blur, X) - seen) / 2 + weight * cp.sum(cp.norm(slopes, axis=0))
    return cp.Problem(cp.Minimize(cost)), X


def main(side: int = 512) -> tuple[float, float]:
    clean = scene(side)
    blur, seen = measurements(clean)
    problem, X = model(blur, pylops.Gradient(clean.shape, kind="forward"), seen)
    problem.solve(method="fbhf", tol=1e-3)

    images = {"Original": clean, "Blurred and noisy": seen.reshape(clean.shape), "Deblurred": X.value}
    _, before, after = (float(np.sqrt(np.mean((image - clean) ** 2))) for image in images.values())
    print(f"status: {problem.status}, after {problem.solver_stats.num_iters} iterations")
    print(f"root mean square error: {before:.3f} before, {after:.3f} after")

    def draw(*panels) -> None:
        for axes, (title, image) in zip(panels, images.items()):
            axes.imshow(image, cmap="gray", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])

    picture.save("deblur.png", draw, panels=3, size=(11.4, 4.1))
    return before, after


if __name__ == "__main__":
    main()
