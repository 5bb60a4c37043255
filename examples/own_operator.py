"""Your own operator and resolvent, as NumPy functions: a rising curve fitted to data with outliers."""

import cvxpy as cp
import numpy as np
from scipy.optimize import isotonic_regression

import fbhf_model as fm
import picture

WIDTH = 0.1


def pull(error: np.ndarray) -> np.ndarray:
    """Rises with slope at most 1 / WIDTH, and levels off, so that an outlier pulls no harder than 1."""
    return np.tanh(error / WIDTH)


def make_rising(v: np.ndarray, step: float) -> np.ndarray:
    """The resolvent of a set's normal cone is the projection on the set, whatever the step."""
    return isotonic_regression(v).x


def main() -> tuple[float, float]:
    random = np.random.default_rng(1)
    t = np.linspace(-3, 3, 120)
    truth = 1 / (1 + np.exp(-2 * t))
    samples = truth + 0.04 * random.standard_normal(t.size)
    samples[5::12] += random.choice([-1, 1], 10) * random.uniform(0.6, 1.2, 10)

    x = cp.Variable(t.size)
    F = fm.operator(pull, x - samples, cocoercivity=WIDTH)
    problem = fm.Inclusion(F, x, set_valued=[fm.resolvent(make_rising, x)])
    print(fm.explain(problem))
    problem.solve()

    fits = {"least squares": make_rising(samples, 1.0), "robust": x.value}
    plain, robust = (float(np.abs(fit - truth).mean()) for fit in fits.values())
    print(f"status: {problem.status}")
    print(f"mean error: {robust:.3f}, against {plain:.3f} for least squares")
    print(f"check: {fm.verify(problem)}")

    def draw(axes) -> None:
        axes.plot(t, samples, ".", color="0.6", label="samples")
        for name, fit in fits.items():
            axes.plot(t, fit, label=name)
        axes.set(xlabel="input", ylabel="output", title="Rising fits to data with outliers")
        axes.legend()

    picture.save("own_operator.png", draw)
    return plain, robust


if __name__ == "__main__":
    main()
