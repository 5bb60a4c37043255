"""Nonlinear terms of an operator, each in NumPy, as an expression, and as the gradient of an expression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import fbhf_model as fm


class Curve(NamedTuple):
    """An increasing function. One that is `singular` has no finite slope at 0."""

    numpy: Callable
    cvxpy: Callable
    integral: Callable
    singular: bool = False


ON_ALL_REALS = [
    Curve(np.exp, cp.exp, cp.exp),
    Curve(lambda u: -np.exp(-u), lambda u: -cp.exp(-u), lambda u: cp.exp(-u)),
    Curve(lambda u: u**3, lambda u: u**3, lambda u: u**4 / 4),
    Curve(lambda u: 1 / (1 + np.exp(-u)), lambda u: 1 / (1 + cp.exp(-u)), cp.logistic),
    Curve(np.tanh, lambda u: cp.nlp.tanh(u), lambda u: cp.logistic(2 * u) - u),
]
ON_POSITIVES = [
    Curve(np.log, cp.log, lambda u: -cp.entr(u) - u, True),
    Curve(np.sqrt, cp.sqrt, lambda u: u**1.5 / 1.5, True),
    Curve(lambda u: -1 / u, lambda u: -1 / u, lambda u: -cp.log(u), True),
    Curve(lambda u: -(u**-0.5), lambda u: -fm.power(u, -0.5), lambda u: -2 * cp.sqrt(u), True),
    Curve(lambda u: -(u**-2.0), lambda u: -(u**-2), cp.inv_pos, True),
    Curve(lambda u: u**2.5, lambda u: fm.power(u, 2.5), lambda u: fm.power(u, 3.5) / 3.5, True),
    Curve(lambda u: -1 / (1 + u), lambda u: -cp.inv_pos(1 + u), lambda u: -cp.log1p(u)),
]


class Term:
    """`operator` and `cost` take a group's entries, its variable and all the entries, and may give None."""

    def singular_at_zero(self):
        return []


@dataclass
class Entrywise(Term):
    """A curve of each entry of one variable."""

    entries: np.ndarray
    weights: np.ndarray
    curve: Curve

    def values(self, x):
        values = np.zeros(len(x))
        values[self.entries] = self.weights * self.curve.numpy(x[self.entries])
        return values

    def singular_at_zero(self):
        return self.entries if self.curve.singular else []

    def operator(self, group, own, x):
        return cp.multiply(self.weights, self.curve.cvxpy(own)) if group is self.entries else None

    def cost(self, group, own, x):
        return self.weights @ self.curve.integral(own) if group is self.entries else None


@dataclass
class Ridge(Term):
    """The gradient of a convex function of one combination of the entries."""

    direction: np.ndarray
    curve: Curve

    def values(self, x):
        return self.direction * self.curve.numpy(self.direction @ x)

    def operator(self, group, own, x):
        return self.direction[group] * self.curve.cvxpy(self.direction @ x) if self.direction[group].any() else None

    def cost(self, group, own, x):
        return self.curve.integral(self.direction @ x) if self.direction[group].any() else None


@dataclass
class Product(Term):
    """The product of two entries, in one condition."""

    row: int
    first: int
    second: int
    weight: float

    def values(self, x):
        return self.weight * (np.arange(len(x)) == self.row) * x[self.first] * x[self.second]

    def operator(self, group, own, x):
        return self.weight * (group == self.row) * (x[self.first] * x[self.second]) if self.row in group else None
