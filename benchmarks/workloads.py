"""The speed workloads. Each gives our model, the standard solvers' model and a measure of accuracy.

`size` is the workload's leading dimension; the others follow it. The measures use NumPy alone. For an
optimisation problem the measure is a relative duality gap, which bounds the objective's relative error.
"""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import entr, expit

import fbhf_model as fm


@dataclass(frozen=True)
class Formulation:
    problem: Any
    error: Callable[[], float]
    """Of the variables' current values."""


@dataclass(frozen=True)
class Workload:
    ours: Formulation
    peers: Formulation
    tolerance: float = 1e-5


def _as_written(objective: cp.Expression, constraints: list, error: Callable[[], float]) -> Workload:
    formulation = Formulation(cp.Problem(cp.Minimize(objective), constraints), error)
    return Workload(formulation, formulation)


def _sparse_signal(rng: np.random.Generator, size: int, density: float) -> np.ndarray:
    signal = np.zeros(size)
    support = rng.choice(size, max(1, round(density * size)), replace=False)
    signal[support] = rng.standard_normal(support.size)
    return signal


def _soft(values: np.ndarray, threshold: float) -> np.ndarray:
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def _gap(point: np.ndarray, objective: Callable, lower_bound: Callable, descend: Callable) -> float:
    """The gap to a dual bound. A bound made at the answer itself is loose, so it is made further downhill."""
    value, bound, ahead = objective(point), lower_bound(point), point
    for step in range(1, 3001):
        point, before = descend(ahead), point
        ahead = point + (step - 1) / (step + 3) * (point - before)
        if step % 50 == 0:
            bound = max(bound, lower_bound(point))
            if objective(point) - bound <= max(1e-7 * value, 0.1 * (value - bound)):
                break
    return (value - bound) / value


def lasso(seed: int = 0, size: int = 500) -> Workload:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((size, 4 * size)) / np.sqrt(size)
    b = A @ _sparse_signal(rng, 4 * size, 0.03) + 0.05 * rng.standard_normal(size)
    weight = 0.05 * np.abs(A.T @ b).max()
    x = cp.Variable(4 * size)

    def objective(v):
        return np.sum((A @ v - b) ** 2) / 2 + weight * np.abs(v).sum()

    def bound(v):
        dual = b - A @ v
        dual /= max(1, np.abs(A.T @ dual).max() / weight)
        return b @ dual - dual @ dual / 2

    def gap():
        step = np.linalg.norm(A, 2) ** -2
        return _gap(x.value, objective, bound, lambda v: _soft(v - step * (A @ v - b) @ A, step * weight))

    return _as_written(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x), [], gap)


def logistic(seed: int = 0, size: int = 4000) -> Workload:
    rng, features, weight = np.random.default_rng(seed), max(2, size * 3 // 40), 0.01
    A = rng.standard_normal((size, features))
    labels = np.sign(A @ _sparse_signal(rng, features, 0.1) + rng.standard_normal(size))
    x = cp.Variable(features)

    signed = labels[:, None] * A

    def objective(v):
        return np.logaddexp(0, -signed @ v).mean() + weight * np.abs(v).sum()

    def bound(v):
        dual = expit(-(signed @ v))
        dual /= max(1, np.abs(dual @ signed).max() / (size * weight))
        return (entr(dual) + entr(1 - dual)).mean()

    def gap():
        step = 4 * np.linalg.norm(A, 2) ** -2

        def descend(v):
            return _soft(v + step * expit(-(signed @ v)) @ signed, step * size * weight)

        return _gap(x.value, objective, bound, descend)

    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x))) / size
    return _as_written(loss + weight * cp.norm1(x), [], gap)


def denoise(seed: int = 0, size: int = 192) -> Workload:
    rng, weight = np.random.default_rng(seed), 0.1
    tile = np.arange(size) * 8 // size
    Y = rng.uniform(size=(8, 8))[np.ix_(tile, tile)] + 0.1 * rng.standard_normal((size, size))
    X = cp.Variable((size, size))

    def gap():
        image = np.clip(X.value, 0, 1)
        primal = np.sum((image - Y) ** 2) / 2 + weight * np.hypot(*_differences(image)).sum()
        return max(1 - _denoising_bound(Y, weight, primal) / primal, np.abs(X.value - image).max())

    return _as_written(cp.sum_squares(X - Y) / 2 + weight * cp.tv(X), [X >= 0, X <= 1], gap)


def _differences(image: np.ndarray) -> np.ndarray:
    corner = image[:-1, :-1]
    return np.array([image[1:, :-1] - corner, image[:-1, 1:] - corner])


def _denoising_bound(Y: np.ndarray, weight: float, primal: float) -> float:
    """A lower bound on the objective, by accelerated ascent on the dual until it is close or settles."""
    dual = ahead = np.zeros_like(_differences(Y))
    bound = -np.inf

    def minimiser(field):
        adjoint = np.zeros_like(Y)
        adjoint[1:, :-1] += field[0]
        adjoint[:-1, 1:] += field[1]
        adjoint[:-1, :-1] -= field[0] + field[1]
        image = np.clip(Y - adjoint, 0, 1)
        return image, adjoint

    for step in range(1, 20_001):
        moved = ahead + _differences(minimiser(ahead)[0]) / 8
        moved /= np.maximum(1, np.sqrt(moved[0] ** 2 + moved[1] ** 2) / weight)
        dual, ahead = moved, moved + (step - 1) / (step + 3) * (moved - dual)
        if step % 200 == 0:
            image, adjoint = minimiser(dual)
            before, bound = bound, max(bound, np.sum((image - Y) ** 2) / 2 + np.sum(adjoint * image))
            if bound - before <= max(1e-8 * primal, 0.01 * (primal - bound)):
                break
    return bound


def completion(seed: int = 0, size: int = 120) -> Workload:
    rng, weight = np.random.default_rng(seed), 2.0
    Y = rng.standard_normal((size, 4)) @ rng.standard_normal((4, size))
    Y += 0.1 * rng.standard_normal((size, size))
    mask = (rng.uniform(size=(size, size)) < 0.3).astype(float)
    X = cp.Variable((size, size))

    def objective(V):
        return np.sum((mask * (V - Y)) ** 2) / 2 + weight * np.linalg.norm(V, "nuc")

    def bound(V):
        dual = mask * (Y - V)
        dual /= max(1, np.linalg.norm(dual, 2) / weight)
        return np.sum(Y * dual - dual**2 / 2)

    def descend(V):
        left, singular, right = np.linalg.svd(V + mask * (Y - V))
        return left * _soft(singular, weight) @ right

    cost = cp.sum_squares(cp.multiply(mask, X - Y)) / 2 + weight * cp.normNuc(X)
    return _as_written(cost, [], lambda: _gap(X.value, objective, bound, descend))


def game(seed: int = 0, size: int = 800) -> Workload:
    C = np.random.default_rng(seed).standard_normal((size, size))
    x, y, value = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True), cp.Variable()
    saddle = fm.SaddlePointProblem(x @ C @ y, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])
    replies = C.T @ x <= value
    program = cp.Problem(cp.Minimize(value), [replies, cp.sum(x) == 1])

    def gap(*strategies):
        """Absolute, as the payoffs are of order 1 and the game's value is near 0."""
        row, column = (np.maximum(s, 0) / np.maximum(s, 0).sum() for s in strategies)
        return max((row @ C).max() - (C @ column).min(), *(abs(s.sum() - 1) for s in strategies))

    return Workload(
        Formulation(saddle, lambda: gap(x.value, y.value)),
        Formulation(program, lambda: gap(x.value, replies.dual_value)),
    )


def complementarity(M: Any, q: np.ndarray) -> Workload:
    x = cp.Variable(q.size)
    cost = cp.quad_form(x, (M + M.T) / 2, assume_PSD=True) + q @ x

    def residual():
        """The natural residual, with x in the units of q."""
        return np.abs(np.minimum(M.diagonal() * x.value, M @ x.value + q)).max() / np.abs(q).max()

    return Workload(
        Formulation(fm.ComplementarityProblem([fm.perp(M @ x + q >= 0, x >= 0)]), residual),
        Formulation(cp.Problem(cp.Minimize(cost), [x >= 0, M @ x + q >= 0]), residual),
    )


def dense_lcp(seed: int = 0, size: int = 1000) -> Workload:
    rng = np.random.default_rng(seed)
    A, upper = rng.uniform(-5, 5, (size, size)), np.triu(rng.uniform(-5, 5, (size, size)), 1)
    M = A @ A.T + upper - upper.T + np.diag(rng.uniform(0, 0.3, size))
    return complementarity(M, rng.uniform(-500, 0, size))


def obstacle_lcp(seed: int = 0, size: int = 150) -> Workload:
    """The seed shifts the load's phase."""
    h = 1 / (size + 1)
    T = sp.diags_array([-1 - 10 * h, 2, -1 + 10 * h], offsets=[-1, 0, 1], shape=(size, size))
    grid = h * np.arange(1, size + 1)
    load = np.outer(np.sin(3 * np.pi * grid + seed), np.sin(2 * np.pi * grid)) + 0.2
    return complementarity(sp.csr_array(sp.kronsum(T, T)), 500 * h**2 * load.ravel())


def traffic(data: Path, network: str = "Anaheim") -> Workload:
    """The error is the link flows' relative distance from the best known."""
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    tntp, models = importlib.import_module("tntp"), importlib.import_module("traffic")
    net, trips, flow = (Path(data, "tntp", f"{network}_{part}.tntp") for part in ("net", "trips", "flow"))
    links, demand, best = tntp.read_network(net), tntp.read_trips(trips), tntp.read_flows(flow)

    def formulation(build):
        problem, flows = build(links, demand)
        return Formulation(problem, lambda: np.linalg.norm(flows.on_links() - best) / np.linalg.norm(best))

    return Workload(formulation(models.equilibrium), formulation(models.beckmann), tolerance=1e-3)


def sparse_lcp_data(seed: int, size: int, per_row: int) -> tuple[sp.csr_array, np.ndarray]:
    """A monotone M with about `per_row` entries a row in random columns, and q."""
    rng, count = np.random.default_rng(seed), size * per_row // 2
    places = rng.integers(size, size=(2, count))
    S = sp.csr_array((rng.standard_normal(count), tuple(places)), shape=(size, size))
    return sp.csr_array(S - S.T + 0.01 * sp.eye_array(size)), rng.standard_normal(size)
