"""The one form that every problem class is rewritten to, still in CVXPY's expressions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Model:
    """0 ∈ operators + ∂(Σ penalties) + the normal cone of the constraints + the user's set-valued terms.

    The variables' attributes and the penalties' domains are constraints too.
    """

    variables: tuple[cp.Variable, ...]
    """Every variable: the listed ones in order, then those found only in constraints and penalties."""
    operators: tuple[tuple[cp.Expression, cp.Expression], ...] = ()
    """(F, target): F has the shape of `target`, a variable or a slice of one, and adds to its rows."""
    penalties: tuple[cp.Expression, ...] = ()
    """Scalar, DCP convex."""
    constraints: tuple[cp.Constraint, ...] = ()
    resolvents: tuple[tuple[Callable[[Any, float], Any], cp.Variable], ...] = ()
    value: cp.Expression | None = None
    """What `.value` reports: the objective or the saddle function."""
    optimisation: bool = False
    """Whether this is the minimisation of Σ penalties, from a `cp.Problem`."""
    maximised: tuple[cp.Variable, ...] = ()
    """The maximising side of a saddle problem."""
    convex_concave: bool = False
    """Whether the operators are proved to be the field of a convex-concave function."""
    players: tuple[tuple[str, tuple[cp.Variable, ...]], ...] = ()
    """The name and variables of each player or side, whose own problem must be convex."""
    equations: tuple[int, ...] = ()
    """Positions in `operators` whose sign the compiler may choose."""
    no_solution: str = "unbounded"
    """The status if the constraints are feasible and there is no solution."""
