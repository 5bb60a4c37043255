"""Seeded families whose solution sets are known polyhedra, so the nearest solution is an ordinary projection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import fbhf_model as fm

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@dataclass
class Family:
    problem: Any
    variables: list[cp.Variable]
    program: cp.Problem
    """A convex program whose minimisers are the solutions."""
    point: np.ndarray
    equations: np.ndarray
    solution: np.ndarray
    signs: np.ndarray
    """The solutions are the x with the same `equations @ x` as `solution`, signs * x >= 0, and 0 where signs is."""

    def solve(self, nearest: bool = True, **options: Any) -> np.ndarray:
        if nearest:
            cuts = np.cumsum([variable.size for variable in self.variables])[:-1]
            options["nearest_to"] = dict(zip(self.variables, np.split(self.point, cuts)))
        if isinstance(self.problem, cp.Problem):
            options["method"] = "fbhf"
        self.problem.solve(**options)
        return np.concatenate([variable.value for variable in self.variables])

    def exact(self) -> np.ndarray:
        """Clarabel finds the active set of the projection, and least squares makes it exact."""
        free = np.flatnonzero(self.signs)
        x, right = cp.Variable(free.size), self.equations @ self.solution
        signed = cp.multiply(self.signs[free], x) >= 0
        distance = cp.Minimize(cp.sum_squares(x - self.point[free]))
        cp.Problem(distance, [self.equations[:, free] @ x == right, signed]).solve(**TIGHT)
        free = free[np.abs(x.value) > signed.dual_value]
        rows, out = self.equations[:, free], np.zeros(self.point.size)
        out[free] = self.point[free] + np.linalg.lstsq(rows, right - rows @ self.point[free], rcond=None)[0]
        return out

    def error(self, x: np.ndarray) -> float:
        exact = self.exact()
        return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def optimal_face(rng: np.random.Generator, n: int) -> Family:
    scales = 10 ** rng.uniform(-1.5, 1.5, n)
    A, face = rng.normal(size=(n // 4, n)) * scales, rng.permutation(n) < 0.6 * n
    solution = face * rng.uniform(0.5, 2, n) / scales
    cost = A.T @ rng.normal(size=n // 4) + ~face * rng.uniform(0.1, 1, n) * scales
    x = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cost @ x), [A @ x == A @ solution, x >= 0])
    return Family(problem, [x], problem, rng.normal(size=n), A, solution, 1.0 * face)


def nonnegative_least_squares(rng: np.random.Generator, n: int) -> Family:
    left, right, solution = (
        rng.normal(size=(n // 2, n // 4)),
        rng.normal(size=(n // 4, n)),
        rng.uniform(size=n),
    )
    noise = rng.normal(size=n // 2)
    noise -= left @ np.linalg.lstsq(left, noise, rcond=None)[0]
    x, A = cp.Variable(n), left @ right
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - (A @ solution + noise))), [x >= 0])
    return Family(problem, [x], problem, rng.normal(size=n), right, solution, np.ones(n))


def duplicated_lasso(rng: np.random.Generator, n: int) -> Family:
    half = n // 2
    A = rng.normal(size=(n, half)) / np.sqrt(n)
    merged = (rng.permutation(half) < 0.4 * half) * rng.choice([-1, 1], half) * rng.uniform(0.5, 2, half)
    subgradient = np.where(merged != 0, np.sign(merged), rng.uniform(-0.8, 0.8, half))
    b = A @ merged + 0.1 * np.linalg.lstsq(A.T, subgradient, rcond=None)[0]
    x = cp.Variable(2 * half)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(np.hstack([A, A]) @ x - b) / 2 + 0.1 * cp.norm1(x)))
    sums, solution = np.tile(np.eye(half), 2), np.tile(merged / 2, 2)
    return Family(problem, [x], problem, rng.normal(size=2 * half), sums, solution, np.sign(solution))


def singular_complementarity(rng: np.random.Generator, n: int) -> Family:
    rank = n // 3
    B, S = rng.normal(size=(rank, n)), rng.normal(size=(rank, rank)) / np.sqrt(rank)
    M, face = B.T @ (np.eye(rank) + S - S.T) @ B, rng.permutation(n) < 0.7 * n
    solution = face * rng.uniform(0.5, 2, n)
    q = ~face * rng.uniform(0.1, 1, n) * n - M @ solution
    x = cp.Variable(n)
    problem = fm.ComplementarityProblem(fm.perp(M @ x + q >= 0, x >= 0))
    program = cp.Problem(cp.Minimize(cp.sum_squares(B @ x) + q @ x), [x >= 0, M @ x + q >= 0])
    return Family(problem, [x], program, rng.normal(size=n), B, solution, 1.0 * face)


def repeated_strategies(rng: np.random.Generator, n: int) -> Family:
    """Every strategy of a game with one, fully mixed, equilibrium is there twice."""
    k = n // 4
    rows, columns = (mix / mix.sum() for mix in rng.uniform(0.5, 2, (2, k)))
    centred = (
        (np.eye(k) - np.outer(np.ones(k), rows)) @ rng.normal(size=(k, k)) @ (np.eye(k) - columns[:, None])
    )
    C = np.tile(centred + 1, (2, 2))
    x, y = cp.Variable(2 * k), cp.Variable(2 * k)
    simplices = [x >= 0, y >= 0, cp.sum(x) == 1, cp.sum(y) == 1]
    problem = fm.SaddlePointProblem(x @ C @ y, x, y, simplices)
    program = cp.Problem(cp.Minimize(cp.max(C.T @ x) - cp.min(C @ y)), simplices)
    sums = np.kron(np.eye(2), np.tile(np.eye(k), 2))
    solution = np.concatenate([rows, rows, columns, columns]) / 2
    return Family(problem, [x, y], program, rng.normal(size=4 * k) / k, sums, solution, np.ones(4 * k))


FAMILIES: dict[str, Callable[[np.random.Generator, int], Family]] = {
    "LP with an optimal face": optimal_face,
    "nonnegative least squares": nonnegative_least_squares,
    "lasso with duplicated columns": duplicated_lasso,
    "singular LCP": singular_complementarity,
    "game with repeated strategies": repeated_strategies,
}
