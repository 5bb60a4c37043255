"""Traffic assignment by route generation: solve over the routes known so far, then add cheaper ones."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fbhf_model as fm
import tntp
from roads import LinkCosts, Trips

_STEPS = 150  # of a round: more would be wasted on routes that the next round replaces
_PROGRESS = 0.9  # of the best gap so far: a round that ends above this makes the next one twice as long
_MOST_STEPS = 20_000  # of a round, beyond which the gap is taken to have stalled
_CHEAPER = 1e-12  # of a route's cost: a smaller saving is rounding, and may be the same route
_INNER_TOL = 1e-12  # the step limit ends a round, unless it is solved to rounding error
_LEAST_SLOPE = 3e-2  # of a detour's cost over its pair's demand: constant costs must give a finite unit


@dataclass(frozen=True)
class Routes:
    links: sp.csr_array
    """One row for each route, with a 1 for each of its links."""
    pair: np.ndarray
    flow: np.ndarray

    def volumes(self) -> np.ndarray:
        return self.flow @ self.links

    def only(self, chosen: np.ndarray) -> "Routes":
        return Routes(self.links[chosen], self.pair[chosen], self.flow[chosen])

    def with_empty(self, links: sp.csr_array, pair: np.ndarray) -> "Routes":
        stacked = sp.vstack([self.links, links], format="csr")
        return Routes(stacked, np.append(self.pair, pair), np.pad(self.flow, (0, pair.size)))


@dataclass(frozen=True)
class Assignment:
    volumes: np.ndarray
    gap: float
    status: str
    rounds: int


def assign(
    network: tntp.Network,
    demand: np.ndarray,
    gap: float = 1e-6,
    progress: Callable[[int, int, float], None] | None = None,
) -> Assignment:
    """Link flows with a relative gap of at most `gap`. `progress` gets the round, the routes and the gap."""
    trips, link_costs = Trips(network, demand), LinkCosts(network)
    pairs = np.arange(trips.demand.size)
    routes = Routes(trips.cheapest(link_costs(0 * network.time)).links(pairs), pairs, trips.demand)
    steps, gaps = _STEPS, []
    while True:
        volumes = routes.volumes()
        costs = link_costs(volumes)
        cheapest = trips.cheapest(costs)
        gaps.append(cheapest.relative_gap(volumes))
        if progress:
            progress(len(gaps) - 1, routes.flow.size, gaps[-1])
        progressed = gaps[-1] < _PROGRESS * min(gaps[:-1], default=np.inf)
        steps = max(steps // 2, _STEPS) if progressed else 2 * steps
        if gaps[-1] <= gap or steps > _MOST_STEPS:
            return Assignment(
                volumes, gaps[-1], "optimal" if gaps[-1] <= gap else "user_limit", len(gaps) - 1
            )
        routes = routes.only(routes.flow > 0)
        known = np.full(pairs.size, np.inf)
        np.minimum.at(known, routes.pair, routes.links @ costs)
        improved = np.flatnonzero(cheapest.costs < (1 - _CHEAPER) * known)
        routes = routes.with_empty(cheapest.links(improved), improved)
        routes = _rebalanced(routes, trips.demand, link_costs, steps)


def _rebalanced(routes: Routes, demand: np.ndarray, link_costs: LinkCosts, steps: int) -> Routes:
    """Moves the flows towards the equilibrium over these routes.

    The unknowns are the flows that leave each pair's busiest route for its other routes. The links that
    both share then cancel, which makes the problem small, sparse and well scaled.
    """
    routes = routes.only(np.lexsort((-routes.flow, routes.pair)))
    is_main = np.diff(routes.pair, prepend=-1) > 0
    main, others = routes.only(is_main), routes.only(~is_main)
    if not others.flow.size:
        return routes
    detours = (others.links - main.links[others.pair]).T.tocsr()
    changed = np.flatnonzero(np.diff(detours.indptr))
    B, base, costs = detours[changed], (demand @ main.links)[changed], link_costs.of(changed)
    choosing, row = np.unique(others.pair, return_inverse=True)
    by_pair = sp.csr_array((np.ones(row.size), (row, np.arange(row.size))))

    unit = _units(B, costs, base + B @ others.flow, row, demand[choosing])
    B = B @ sp.diags_array(unit[row])
    x = cp.Variable(row.size, nonneg=True, value=others.flow / unit[row])
    t = fm.operator(costs, B @ x + base)
    problem = fm.VariationalInequality(B.T @ t, x, [by_pair @ x <= demand[choosing] / unit])
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message=".*(max_iters|inaccurate)"
        )  # a round is meant to stop early
        problem.solve(algorithm="splitting", tol=_INNER_TOL, max_iters=steps)

    # A point short of the solution may break a limit slightly, and the gap holds only for feasible flows.
    moved = unit[row] * np.maximum(x.value, 0)
    moved /= np.maximum(by_pair @ moved / demand[choosing], 1)[row]
    staying = demand - np.bincount(others.pair, moved, demand.size)
    flow = np.empty(is_main.size)
    flow[is_main], flow[~is_main] = np.maximum(staying, 0), moved
    return Routes(routes.links, routes.pair, flow)


def _units(
    B: sp.csr_array, costs: LinkCosts, volumes: np.ndarray, row: np.ndarray, demand: np.ndarray
) -> np.ndarray:
    """For each pair, a unit of flow in which its routes' costs are about as steep as any other pair's."""
    crossed = abs(B)
    # A link's slope counts once for each route that uses it, because they all move at once.
    slopes = (crossed.sum(axis=1) * costs.slopes(volumes)) @ crossed
    flat = _LEAST_SLOPE * (costs(volumes) @ crossed) / demand[row]
    steepest = np.zeros(demand.size)
    np.maximum.at(steepest, row, np.maximum(slopes, flat))
    return 1 / np.sqrt(np.where(steepest > 0, steepest, 1.0))
