"""The methods that each field uses on its own model. Each raises if it does not converge."""

from itertools import combinations

import numpy as np

from . import driving, pricing, trade
from .common import worst

_TOLERANCE = 1e-9
_MOST_SWEEPS = 100_000


def iterate_markups(J: int, seed: int = 0) -> np.ndarray:
    """The prices of `pricing.bertrand`, by Morrow and Skerlos's fixed-point iteration."""
    market = pricing.market(J, seed)
    prices = market.cost
    for _ in range(_MOST_SWEEPS):
        before, prices = prices, pricing.markup_update(market, prices)
        if worst(prices / before - 1) < _TOLERANCE:
            return prices
    raise RuntimeError("The markups did not settle.")


def iterate_wages(size: tuple[int, int], seed: int = 0, shock: float = 0.1) -> np.ndarray:
    """The wages of `trade.caliendo_parro`, by a damped fixed-point iteration."""
    world = trade.world(*size, seed, shock)
    wages, prices, spending = np.ones(size[0]), np.ones(size), world.A
    for _ in range(_MOST_SWEEPS):
        new_wages, new_prices, new_spending = trade.hat_update(world, wages, prices, spending)
        if worst(new_wages / wages - 1, new_prices / prices - 1, new_spending / spending - 1) < _TOLERANCE:
            return wages
        wages = wages * (new_wages / wages) ** 0.2  # a full step overshoots
        numeraire = wages[0]
        wages, prices, spending = wages / numeraire, new_prices / numeraire, new_spending / numeraire
    raise RuntimeError("The wages did not settle.")


def ipopt_crossing(size: tuple[int, int], seed: int = 0) -> list[np.ndarray]:
    """Each car's positions in `driving.crossing`, by Ipopt through CasADi, from the same start.

    The cars meet only in shared constraints, so a minimum of their total cost is an equilibrium.
    """
    import casadi

    cars, steps = size
    dt, nlp, total, paths = 5 / steps, casadi.Opti(), 0, []
    times = dt * np.arange(1, steps + 1)[:, None]
    for first, goal, effort in zip(*driving.drivers(cars, seed)):
        state, control = nlp.variable(steps, 4), nlp.variable(steps, 2)
        before = casadi.vertcat(first[None], state[:-1, :])
        speed, heading = before[:, 2], before[:, 3]
        rates = casadi.horzcat(speed * casadi.cos(heading), speed * casadi.sin(heading), control)
        nlp.subject_to(state == before + dt * rates)
        nlp.subject_to(nlp.bounded(-2, casadi.vec(control), 2))
        nlp.set_initial(state, first + times * first[2] * [np.cos(first[3]), np.sin(first[3]), 0, 0])
        paths.append(state[:, :2])
        to_go = paths[-1] - np.tile(goal, (steps, 1))
        total += dt * (0.2 * casadi.sumsqr(to_go) + effort * casadi.sumsqr(control))
    for one, other in combinations(paths, 2):
        nlp.subject_to(casadi.sum2((one - other) ** 2) >= 1)
    nlp.minimize(total)
    nlp.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    solution = nlp.solve()
    return [solution.value(path) for path in paths]
