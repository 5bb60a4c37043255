"""The one form that every problem class is rewritten to, still in CVXPY's expressions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

Rows = tuple[cp.Expression, cp.Expression]
"""An operator, and the variable or slice whose rows it adds to."""


@dataclass(frozen=True, eq=False)
class Condition:
    """One `perp` or equation, entry by entry."""

    path: tuple[Any, ...]
    """The keys and positions under which it was given; empty if there is no key."""
    written: Any
    value: cp.Expression
    """An inequality's slack, an equation's left side less its right, or the H of a mixed condition."""
    target: cp.Expression | None = None
    """The variable or slice that it is paired with."""
    sign: float = 1.0
    """−1 for an inequality that is paired with an upper bound."""
    other: cp.Expression | None = None
    """The slack of the second inequality, if neither is a plain bound."""


@dataclass(frozen=True, eq=False)
class Coupled:
    """A constraint that binds only `own`, and takes every other variable in it as given."""

    constraint: cp.Constraint
    own: frozenset[cp.Variable]
    multipliers: tuple[cp.Variable, ...]
    """One for each part of its `dual_value`."""


@dataclass(frozen=True, eq=False)
class Model:
    """0 ∈ operators + ∂(Σ penalties) + the normal cone of the constraints + the user's set-valued terms.

    The variables' attributes and the penalties' domains are constraints too.
    """

    variables: tuple[cp.Variable, ...]
    """Every variable: the listed ones in order, then those found only in constraints and penalties."""
    operators: tuple[Rows, ...] = ()
    """(F, target): F has the shape of `target`, a variable or a slice of one, and adds to its rows."""
    penalties: tuple[cp.Expression, ...] = ()
    """Scalar, DCP convex."""
    constraints: tuple[cp.Constraint, ...] = ()
    projected: tuple[tuple[cp.Constraint, ...], ...] = field(default=(), kw_only=True)
    """Groups of linear `constraints`, each to be one projection."""
    resolvents: tuple[tuple[Callable[[Any, float], Any], cp.Variable], ...] = ()
    value: cp.Expression | None = None
    """What `.value` reports: the objective or the saddle function."""
    optimisation: bool = False
    """Whether this is the minimisation of Σ penalties, from a `cp.Problem`."""
    maximised: tuple[cp.Variable, ...] = ()
    """The maximising side of a saddle problem."""
    players: tuple[tuple[str, tuple[cp.Variable, ...]], ...] = ()
    """The name and variables of each player or side, whose own problem must be convex."""
    equations: tuple[cp.Expression, ...] = ()
    """Targets whose rows must vanish, bounds or not. The compiler may reorder those rows and turn their signs."""
    entrywise: frozenset[cp.Variable] = frozenset()
    """Variables that only bounds hold, so that each of their rows may have a scale of its own."""
    conditions: tuple[Condition, ...] = ()
    """The complementarity conditions and equations, as written."""
    set_by_conditions: frozenset[cp.Variable] = frozenset()
    coupled: tuple[Coupled, ...] = ()
    """The constraints that became conditions on multipliers."""
    takes_given: bool = False
    """Whether anything was written with `fm.given` or `fm.multiplier`."""
    hidden: frozenset[cp.Variable] = frozenset()
    """The slacks and multipliers among `variables`, which the user never sees."""
    names: tuple[tuple[cp.Constraint, str], ...] = ()
    """The keys that the user gave to constraints."""
    no_solution: str = "unbounded"
    """The status if the constraints are feasible and there is no solution."""
