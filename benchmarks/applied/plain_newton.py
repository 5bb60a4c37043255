"""A textbook semismooth Newton method in SciPy, which uses none of our code.

It solves the Fischer-Burmeister equations with an explicit sparse Jacobian, rows that are scaled once, SuperLU's
defaults and a projected line search. It knows only the atoms of the models that it is raced on.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .common import Model

_TOLERANCE, _MOST_STEPS, _MOST_HALVINGS = 1e-7, 300, 30
_MEMORY = 5  # a step must improve on the worst of this many residuals

# An expression's value, and its Jacobian over entries in C order if that is wanted and not zero.
_Jet = tuple[Any, sp.csr_array | None]

_POWERS = {"Power", "PowerApprox"}
_REARRANGEMENTS = {
    "index",
    "special_index",
    "reshape",
    "transpose",
    "Promote",
    "broadcast_to",
    "Hstack",
    "Vstack",
}
# For each elementwise atom, its slope in each argument.
_SLOPES: dict[str, Callable[..., list]] = {
    "AddExpression": lambda _, *terms: [1.0] * len(terms),
    "NegExpression": lambda _, u: [-1.0],
    "multiply": lambda _, u, v: [v, u],
    "DivExpression": lambda _, u, v: [1 / v, -u / v**2],
    "exp": lambda _, u: [np.exp(u)],
    "log": lambda _, u: [1 / u],
    "_ArrayPower": lambda _, u, p: [p * u ** (p - 1), 0.0],
    **dict.fromkeys(_POWERS, lambda atom, u: [float(atom.p.value) * u ** (float(atom.p.value) - 1)]),
}


@dataclass
class Conditions:
    """A complementarity problem as its author wrote it. A bare equation's partner is None."""

    pairs: list[tuple[Any, Any]]
    fixed: Sequence[cp.Constraint]


class _ArrayPower(cp.maximum):
    """Stands in for `fm.power`. It inherits only the rules for shapes."""

    def __init__(self, base: cp.Expression, exponent: Any) -> None:
        super().__init__(base, np.asarray(exponent, dtype=float))

    def numeric(self, values: list[np.ndarray]) -> np.ndarray:
        return values[0] ** values[1]

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False


def as_written(build: Callable[[], Model]) -> Model:
    """Builds a model with `Conditions` in place of our problem class, so that both sides read one text."""

    def record(conditions: Any, fixed: Sequence[cp.Constraint] = ()) -> Conditions:
        listed = conditions if isinstance(conditions, list) else [conditions]
        return Conditions([each if isinstance(each, tuple) else (each, None) for each in listed], fixed)

    stand_ins = {"ComplementarityProblem": record, "perp": lambda *sides: sides, "power": _ArrayPower}
    with mock.patch.multiple("fbhf_model", **stand_ins):
        return build()


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value, dtype=float)


def _evaluate(node: cp.Expression, known: dict[int, _Jet]) -> _Jet:
    """Forward differentiation. `known` starts with the variables, and keeps shared nodes from being redone."""
    if id(node) not in known:
        if not node.args:
            return node.value, None
        kind = type(node).__name__
        inputs, inner = zip(*(_evaluate(argument, known) for argument in node.args))
        inputs = list(inputs if kind == "MulExpression" else map(_dense, inputs))
        value = inputs[0] ** float(node.p.value) if kind in _POWERS else _dense(node.numeric(inputs))
        value, varying = np.reshape(value, node.shape), {k: J for k, J in enumerate(inner) if J is not None}
        known[id(node)] = value, _chain(node, value, inputs, varying) if varying else None
    return known[id(node)]


def _chain(
    node: cp.Expression, value: np.ndarray, inputs: list, inner: dict[int, sp.csr_array]
) -> sp.csr_array:
    """The Jacobian of `node`, from those of its arguments that vary."""
    kind = type(node).__name__
    if kind in _REARRANGEMENTS:
        # Applied to the entries' numbers, the atom shows which rows it picks.
        starts = np.cumsum([0, *(argument.size for argument in node.args)])
        picked = node.numeric(
            [start + _numbered(argument.shape) for start, argument in zip(starts, node.args)]
        )
        width = next(iter(inner.values())).shape[1]
        blocks = [inner[k] if k in inner else sp.csr_array((a.size, width)) for k, a in enumerate(node.args)]
        return sp.vstack(blocks, format="csr")[np.ravel(picked).astype(int)]
    if kind in ("Sum", "Prod"):
        [terms] = inputs
        into = np.broadcast_to(_numbered(terms.sum(node.axis, keepdims=True).shape), terms.shape).ravel()
        slopes = np.ones(terms.size) if kind == "Sum" else value.ravel()[into] / terms.ravel()
        return sp.csr_array((slopes, (into, np.arange(terms.size)))) @ inner[0]
    if kind == "MulExpression":
        left, right = inputs[0].reshape(-1, inputs[0].shape[-1]), inputs[1].reshape(inputs[1].shape[0], -1)
        factors = (sp.eye_array(left.shape[0]), right.T), (left, sp.eye_array(right.shape[1]))
        return sum(sp.csr_array(sp.kron(*factors[k])) @ J for k, J in inner.items())

    def spread(entries: Any) -> np.ndarray:
        return np.broadcast_to(entries, node.shape).ravel()

    slopes = _SLOPES[kind](node, *inputs)
    return sum(
        sp.diags_array(spread(slopes[k])) @ J[spread(_numbered(node.args[k].shape))] for k, J in inner.items()
    )


def _fischer_burmeister(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The function a + b - |(a, b)| and its two slopes. Where a is infinite, it is b."""
    bounded = np.isfinite(a)
    a = np.where(bounded, a, 0)
    radius = np.hypot(a, b) + 1e-300
    return np.where(bounded, a + b - radius, b), bounded * (1 - a / radius), 1 - bounded * b / radius


class _System:
    """The conditions as a square system of equations in one vector."""

    def __init__(self, conditions: Conditions) -> None:
        self._sides = [
            -side.expr if isinstance(side, cp.Constraint) else side for side, _ in conditions.pairs
        ]
        partners = [p.args[1] if isinstance(p, cp.Constraint) else p for _, p in conditions.pairs]
        found = (v for each in self._sides + partners if each is not None for v in each.variables())
        self._variables = list({id(v): v for v in found}.values())
        *starts, size = np.cumsum([0, *(v.size for v in self._variables)]).tolist()
        self._places = {id(v): start + _numbered(v.shape) for v, start in zip(self._variables, starts)}
        self._identity = sp.eye_array(size, format="csr")
        self._read_bounds_and_start(conditions, size)

        # Each row's partner is an entry of the vector, or -1. A fixed entry takes its row with it.
        rows = zip(self._sides, partners)
        partner = np.concatenate(
            [np.full(s.size, -1) if p is None else self._entries(p).ravel() for s, p in rows]
        )
        self._kept = (partner < 0) | self._free[partner]
        self._partner = partner = partner[self._kept]
        self._floor = np.where(partner < 0, -np.inf, self.lower[partner])
        self._ceiling = np.where(partner < 0, np.inf, self.upper[partner])
        sized = self._conditions(self.start, derive=True)[1] @ sp.diags_array(np.maximum(abs(self.start), 1))
        self._scale = np.maximum(abs(sized).max(axis=1).toarray().ravel(), 1e-8)

    def _read_bounds_and_start(self, conditions: Conditions, size: int) -> None:
        self.lower, self.upper, start = np.empty(size), np.empty(size), np.empty(size)
        self._free = np.ones(size, dtype=bool)
        for variable in self._variables:
            at = self._entries(variable)
            self.lower[at], self.upper[at] = variable.bounds or (
                0 if variable.is_nonneg() else -np.inf,
                np.inf,
            )
            start[at] = 0 if variable.value is None else variable.value
        for _, partner in conditions.pairs:
            if isinstance(partner, cp.Constraint):
                self.lower[self._entries(partner.args[1])] = partner.args[0].value
        for held, level in (equation.args for equation in conditions.fixed):
            start[self._entries(held)], self._free[self._entries(held)] = level.value, False
        self.start = np.clip(start, self.lower, self.upper)

    def _entries(self, part: cp.Expression) -> np.ndarray:
        """Where a variable, or a slice of one, lies in the vector."""
        if id(part) in self._places:
            return self._places[id(part)]
        return np.asarray(part.numeric([self._entries(part.args[0])])).astype(int)

    def _conditions(self, z: np.ndarray, derive: bool) -> _Jet:
        known = {
            key: (z[at], self._identity[at.ravel()] if derive else None) for key, at in self._places.items()
        }
        values, jacobians = zip(*(_evaluate(side, known) for side in self._sides))
        F = np.concatenate([value.ravel() for value in values])[self._kept]
        return F, sp.vstack(jacobians, format="csr")[self._kept] if derive else None

    def residual(self, z: np.ndarray, derive: bool = False) -> _Jet:
        """The equations' values, and with `derive` their Jacobian in the entries that are not fixed."""
        (F, J), level = self._conditions(z, derive), z[self._partner]
        inner, by_room, by_condition = _fischer_burmeister(self._ceiling - level, -F / self._scale)
        outer, by_height, by_inner = _fischer_burmeister(level - self._floor, -inner)
        if not derive:
            return outer, None
        by_level = by_height + by_inner * by_room + 1e-10 * (self._partner >= 0)  # against exact singularity
        through_conditions = sp.diags_array(by_inner * by_condition / self._scale) @ J
        return outer, (through_conditions + sp.diags_array(by_level) @ self._identity[self._partner])[
            :, self._free
        ]

    def moved(self, z: np.ndarray, step: np.ndarray) -> np.ndarray:
        """`z` after a step in the entries that are not fixed, projected onto the bounds."""
        z = z.copy()
        z[self._free] += step
        return np.clip(z, self.lower, self.upper)

    def store(self, z: np.ndarray) -> None:
        for variable in self._variables:
            variable.save_value(z[self._entries(variable)])


@np.errstate(all="ignore")
def solve(conditions: Conditions, time_limit: float = np.inf) -> int:
    """Moves the variables from their values towards a solution, and returns the number of steps."""
    deadline, system = time.perf_counter() + time_limit, _System(conditions)
    z, norms = system.start, []
    while len(norms) < _MOST_STEPS and time.perf_counter() < deadline:
        residual, jacobian = system.residual(z, derive=True)
        if abs(residual).max() < _TOLERANCE:
            break
        try:
            step = splu(jacobian.tocsc()).solve(-residual)
        except RuntimeError:  # singular
            break
        norms.append(np.linalg.norm(residual))
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = system.moved(z, length * step)
            if np.linalg.norm(system.residual(trial)[0]) < (1 - 1e-4 * length) * max(norms[-_MEMORY:]):
                z = trial
                break
        else:
            break
    system.store(z)
    return len(norms)
