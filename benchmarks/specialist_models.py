"""Models for which a specialist solver, or a page of NumPy, is the one to beat.

Each function gives a `Match`: our way to solve the model, and the reference's. `seed` and the sizes are arguments.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.tools.compare import peers
from harness import STRUCTURED


@dataclass(frozen=True)
class Contender:
    solve: Callable[[float], str]
    """What is timed. It takes a time limit, and gives a status."""
    answer: Callable[[], Any]
    """What is compared afterwards: the objective, recomputed by NumPy, or else the point."""
    prepare: Callable[[], Any] = lambda: None


@dataclass(frozen=True)
class Match:
    ours: Contender
    reference: Contender


def _ours(problem: Any, answer: Callable[[], Any]) -> Contender:
    def solve(limit: float) -> str:
        problem.solve(time_limit=limit, **({"method": STRUCTURED} if isinstance(problem, cp.Problem) else {}))
        return problem.status

    return Contender(solve, answer)


def _clarabel(problem: cp.Problem, answer: Callable[[], Any]) -> Contender:
    def solve(limit: float) -> str:
        peers.solve(problem, "CLARABEL", limit)
        return problem.status

    return Contender(solve, answer, lambda: peers.warm_up("CLARABEL"))


def _planted(rng: np.random.Generator, size: int, density: float) -> np.ndarray:
    values = rng.standard_normal(size)
    return np.where(rng.uniform(size=size) < density, values, 0.0)


@functools.lru_cache(1)
def correlated_data(seed: int, samples: int, features: int, correlation: float = 0.9) -> tuple:
    """Each feature is an autoregression on the one before it."""
    rng = np.random.default_rng(seed)
    shocks, fresh = rng.standard_normal((samples, features)), np.sqrt(1 - correlation**2)
    shocks[:, 0] /= fresh
    A = np.ascontiguousarray(scipy.signal.lfilter([fresh], [1, -correlation], shocks))
    return A, A @ _planted(rng, features, 0.005) + rng.standard_normal(samples)


@functools.lru_cache(1)
def sparse_data(seed: int, samples: int, features: int, per_column: float = 5.0) -> tuple:
    rng = np.random.default_rng(seed)
    A = sp.random(samples, features, per_column / samples, format="csc", random_state=rng)
    return A, A @ _planted(rng, features, 0.01) + 0.05 * rng.standard_normal(samples)


def _lasso(A: Any, b: np.ndarray, share: float) -> Match:
    """`share` is of the least weight at which the solution is zero."""
    x, weight, fitted = cp.Variable(A.shape[1]), share * np.abs(b @ A).max(), {}
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)))

    def objective(v: np.ndarray) -> float:
        return np.sum((A @ v - b) ** 2) / 2 + weight * np.abs(v).sum()

    def fit(_: float) -> str:
        from skglm import Lasso

        alpha = weight / b.size
        fitted["x"] = Lasso(alpha, tol=1e-6 * alpha, fit_intercept=False).fit(fitted["columns"], b).coef_
        return "optimal"

    def prepare() -> None:
        fitted["columns"] = A if sp.issparse(A) else np.asfortranarray(A)
        fit(np.inf)

    skglm = Contender(fit, lambda: objective(fitted["x"]), prepare)
    return Match(_ours(problem, lambda: objective(x.value)), skglm)


def correlated_lasso(seed: int = 0, share: float = 0.05, samples: int = 500, features: int = 10_000) -> Match:
    return _lasso(*correlated_data(seed, samples, features), share)


def sparse_lasso(seed: int = 0, share: float = 0.05, samples: int = 10_000, features: int = 100_000) -> Match:
    return _lasso(*sparse_data(seed, samples, features), share)


def spatial_price(seed: int = 0, markets: int = 150) -> Match:
    """Goods flow from each source to each destination until no route pays. Prices have cross effects."""
    rng, shape, found = np.random.default_rng(seed), (markets, markets), {}

    def price_slopes() -> np.ndarray:
        cross = sp.random(*shape, min(1, 5 / markets), random_state=rng).toarray()
        return 0.3 * cross + np.diag(rng.uniform(3, 10, markets))

    supply, demand = price_slopes(), price_slopes()
    base_cost, freight = rng.uniform(10, 25, (markets, 1)), rng.uniform(1, 25, shape)
    idle_loss = base_cost + freight - rng.uniform(150, 650, (1, markets))
    congestion = rng.uniform(0, 0.05, shape)
    flows = cp.Variable(shape, nonneg=True)
    at_source, at_destination = supply @ cp.sum(flows, axis=1), demand @ cp.sum(flows, axis=0)
    loss = at_source[:, None] + at_destination[None, :] + idle_loss + cp.multiply(congestion, flows)

    def by_hand(_: float) -> str:
        found["flows"] = _market_by_newton(supply, demand, idle_loss, congestion)
        return "optimal"

    def totals(X: np.ndarray) -> np.ndarray:
        """They fix the prices. A single flow is barely determined where its congestion is near zero."""
        return np.concatenate([X.sum(axis=1), X.sum(axis=0)])

    return Match(
        _ours(fm.VariationalInequality(loss, flows), lambda: totals(flows.value)),
        Contender(by_hand, lambda: totals(found["flows"])),
    )


def _market_by_newton(supply: Any, demand: Any, idle_loss: Any, congestion: Any) -> np.ndarray:
    """Newton steps on flow × loss = μ, with μ falling. The flows are eliminated, which leaves the prices."""
    markets, responses = len(supply), scipy.linalg.block_diag(np.linalg.inv(supply), np.linalg.inv(demand))
    flows, slack = np.ones_like(idle_loss), np.full_like(idle_loss, 100.0)
    for _ in range(500):
        loss = idle_loss + congestion * flows + np.add.outer(supply @ flows.sum(1), demand @ flows.sum(0))
        if np.abs(np.minimum(flows, loss)).max() < 1e-6:
            return flows
        barrier, ratio = 0.15 * np.mean(flows * slack) / flows, slack / flows
        give = 1 / (congestion + ratio)
        free_move = give * (barrier - loss)
        system = responses + np.block([[np.diag(give.sum(1)), give], [give.T, np.diag(give.sum(0))]])
        prices = scipy.linalg.solve(system, np.concatenate([free_move.sum(1), free_move.sum(0)]))
        flow_move = free_move - give * np.add.outer(prices[:markets], prices[markets:])
        slack_move = barrier - slack - ratio * flow_move
        step = 0.99 / max(0.99, -(flow_move / flows).min(), -(slack_move / slack).min())
        flows, slack = flows + step * flow_move, slack + step * slack_move
    raise RuntimeError("the Newton method did not converge")


def worst_half(seed: int = 0, samples: int = 5000, features: int = 100) -> Match:
    """A sparse classifier, judged on the half of the samples that it fits worst."""
    rng, half, weight = np.random.default_rng(seed), samples // 2, 0.01
    A = rng.standard_normal((samples, features))
    labels = np.sign(A @ rng.standard_normal(features) + 2 * rng.standard_normal(samples))
    signed = -labels[:, None] * A
    x, shares = cp.Variable(features), cp.Variable(samples, nonneg=True)
    losses, penalty = cp.logistic(signed @ x), weight * cp.norm1(x)
    saddle = fm.SaddlePointProblem(
        shares @ losses + penalty, x, shares, [cp.sum(shares) == 1, shares <= 1 / half]
    )
    program = cp.Problem(cp.Minimize(cp.sum_largest(losses, half) / half + penalty))

    def objective() -> float:
        return np.sort(np.logaddexp(0, signed @ x.value))[-half:].mean() + weight * np.abs(x.value).sum()

    return Match(_ours(saddle, objective), _clarabel(program, objective))


def huber_with_outliers(seed: int = 0, samples: int = 1050, features: int = 700) -> Match:
    """About a seventh of the observations have the wrong sign."""
    rng, x = np.random.default_rng(seed), cp.Variable(features)
    A = rng.standard_normal((samples, features))
    flipped = rng.uniform(size=samples) < 0.15
    b = (1 - 2 * flipped) * (A @ rng.normal(0, 5, features)) + rng.standard_normal(samples)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b))))

    def objective() -> float:
        misses = np.abs(A @ x.value - b)
        return np.where(misses < 1, misses**2, 2 * misses - 1).sum()

    return Match(_ours(problem, objective), _clarabel(problem, objective))


def absolute_fit(seed: int = 0, samples: int = 40_000, features: int = 8) -> Match:
    """A fit in the l1 norm, written as a linear program."""
    rng, x, bound = np.random.default_rng(seed), cp.Variable(features), cp.Variable(samples)
    A = rng.standard_normal((samples, features))
    b = A @ np.ones(features) + rng.laplace(size=samples)
    problem = cp.Problem(cp.Minimize(cp.sum(bound)), [A @ x - b <= bound, b - A @ x <= bound])

    def objective() -> float:
        return np.abs(A @ x.value - b).sum()

    return Match(_ours(problem, objective), _clarabel(problem, objective))


def drifting_lcp(seed: int = 0, size: int = 50, solves: int = 200) -> Match:
    """A dense LCP whose q moves by 2% between solves. We go on from the last one, and DAQP starts cold."""
    rng = np.random.default_rng(seed)
    root, skew = rng.standard_normal((2, size, size))
    M = (root @ root.T + skew - skew.T) / size + 0.1 * np.eye(size)
    offsets = rng.standard_normal(size) * np.cumprod(1 + 0.02 * rng.standard_normal((solves + 1, size)), 0)
    x, q, points = cp.Variable(size), cp.Parameter(size, value=offsets[0]), []
    problem = fm.ComplementarityProblem(fm.perp(M @ x + q >= 0, x >= 0))

    def again(_: float) -> str:
        for offset in offsets[1:]:
            q.save_value(offset)  # CVXPY's own check of a new value is no part of a solve
            problem.solve()
            if problem.status != "optimal":
                break
            points.append(x.value)
        return problem.status

    def cold(_: float) -> str:
        import daqp

        no_rows, lower, upper = np.zeros((0, size)), np.zeros(size), np.full(size, 1e30)
        points[:] = [daqp.solve(M, offset, no_rows, upper, lower, is_avi=True)[0] for offset in offsets[1:]]
        return "optimal"

    def answer() -> np.ndarray:
        return np.array(points)

    return Match(Contender(again, answer, problem.solve), Contender(cold, answer, lambda: cold(np.inf)))
