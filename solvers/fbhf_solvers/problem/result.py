"""What goes into a solve besides the problem, and what comes out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..runtime.arrays import Indices, Vector

OPTIMAL = "optimal"
OPTIMAL_INACCURATE = "optimal_inaccurate"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
USER_LIMIT = "user_limit"


class Stage(NamedTuple):
    """A kind of step, as results report it."""

    label: str
    """Its name in `stages` and `steps`."""
    method: str = "method1"
    """Its method's name in `finished_by` and `methods`."""
    is_newton: bool = False
    """Whether it solves Newton's equations. If so, the next solve of the model begins with Newton steps."""


@dataclass(frozen=True)
class Start:
    x: Vector
    """Finite; 0 where the user gave nothing."""
    y: Vector | None = None
    """Multipliers of the rows. If None, they are estimated."""


@dataclass(frozen=True)
class Nearest:
    """Asks for the solution that minimises Σ weights (x[indices] - point)²."""

    indices: Indices
    point: Vector
    weights: Vector


@dataclass(frozen=True)
class Progress:
    """What a callback receives."""

    iteration: int
    residual: float
    iterate: Any


@dataclass
class Result:
    """The outcome of a solve: `x`, `status`, `iterations` and `residual`."""

    x: Vector
    status: str
    iterations: int
    residual: float
    """The largest relative residual; `optimal` needs it to be at most `tol`."""


@dataclass
class Outcome(Result):
    """A result with what the modelling layer writes back.

    At a solution F(x) + normal + Kᵀy = 0. If the status is `infeasible`, y and normal are the Farkas
    certificate, with normal + Kᵀy = 0. If it is `unbounded`, x is feasible and `stats["ray"]` is the direction.
    """

    y: Vector
    normal: Vector
    setup_time: float = 0.0
    solve_time: float = 0.0
    stats: dict[str, Any] = field(default_factory=dict)
    """Becomes `extra_stats`."""
    warning: str | None = None
    """Why the status is `user_limit` or `optimal_inaccurate`, or that `optimal` may not be the nearest solution."""
    gave_up: bool = False
    """Whether the methods ended with no solution, no certificate and no limit reached."""
    start_repaired: bool = False
    """Whether F was not finite at the start, which was therefore moved."""
