"""Price competition among firms that each sell many products."""

from dataclasses import dataclass
from typing import Literal

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, unknown, worst


@dataclass
class Market:
    cost: np.ndarray  # of each product
    taste: np.ndarray  # [shopper, product]: utility before the price
    alpha: np.ndarray  # [shopper, 1]: dislike of paying
    owns: np.ndarray  # [product, firm]: 1 for the product's seller


def market(J: int, seed: int, draws: int = 200, firms: int = 10) -> Market:
    """J random products, and `draws` shoppers who differ in what they like."""
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(J, 3))
    cost = np.exp(0.5 + 0.2 * traits.sum(1) + rng.normal(0, 0.1, J))
    taste = 2 * cost + 2 - np.log(J) + rng.normal(0, 0.7, J) + rng.normal(0, 0.6, (draws, 3)) @ traits.T
    owns = np.eye(firms)[np.arange(J) * firms // J]
    return Market(cost=cost, taste=taste, alpha=2 * rng.lognormal(0, 0.3, (draws, 1)), owns=owns)


def markup_update(d: Market, p: np.ndarray) -> np.ndarray:
    """Morrow and Skerlos's map, whose fixed points are the equilibrium prices."""
    e = np.exp(d.taste - d.alpha * p)
    s = e / (1 + e.sum(1, keepdims=True))
    return d.cost + (s * (1 + d.alpha * ((s * (p - d.cost)) @ d.owns @ d.owns.T))).sum(0) / (d.alpha * s).sum(
        0
    )


def bertrand(J: int = 50, seed: int = 0, form: Literal["game", "mcp"] = "game", draws: int = 200) -> Model:
    """Ten firms price J products under random-coefficient logit demand, from a start at cost.

    s[shopper, product] is the chance of a sale. `form` is "game", or "mcp" for its first-order conditions.
    """
    d = market(J, seed, draws)
    mine = [np.flatnonzero(column) for column in d.owns.T]
    own = [unknown(d.cost[k], nonneg=True) for k in mine]
    p = cp.hstack(own) if form == "game" else unknown(d.cost, nonneg=True)
    e = cp.exp(d.taste - d.alpha @ p[None])
    s = e / (1 + cp.sum(e, axis=1, keepdims=True))
    if form == "game":
        sold = cp.mean(s, axis=0)
        problem = fm.NashGame(fm.Player(cp.Maximize((q - d.cost[k]) @ sold[k]), q) for q, k in zip(own, mine))
    else:
        margin = (p - d.cost)[None]
        slope = cp.mean(mul(s, 1 - mul(d.alpha, margin - mul(s, margin) @ d.owns @ d.owns.T)), axis=0)
        problem = fm.ComplementarityProblem(fm.perp(slope <= 0, p))
    return Model(problem, lambda: worst(markup_update(d, p.value) / p.value - 1))
