"""Variational inequalities, complementarity problems, games and saddle problems in CVXPY."""

from . import method as _method  # noqa: F401  (registers method="fbhf")
from .compare import compare
from .conic import FBHF
from .errors import ModelError, NotMonotoneError
from .explain import explain
from .operators import grad, operator
from .problems.complementarity import ComplementarityProblem
from .problems.inclusion import Inclusion
from .problems.nash_game import NashGame, Player
from .problems.pairs import perp
from .problems.saddle_point import SaddlePointProblem
from .problems.variational_inequality import VariationalInequality
from .set_valued import normal_cone, resolvent, subdifferential
from .sweep import sweep
from .verify import verify

__all__ = [
    "FBHF",
    "ComplementarityProblem",
    "Inclusion",
    "NashGame",
    "Player",
    "SaddlePointProblem",
    "VariationalInequality",
    "compare",
    "explain",
    "grad",
    "normal_cone",
    "operator",
    "perp",
    "resolvent",
    "subdifferential",
    "sweep",
    "verify",
    "ModelError",
    "NotMonotoneError",
]
