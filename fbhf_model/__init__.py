"""Variational inequalities, complementarity problems, games and saddle problems in CVXPY."""

from .expressions.errors import ModelError, NotMonotoneError
from .language.complementarity import ComplementarityProblem
from .language.inclusion import Inclusion
from .language.nash_game import NashGame, Player
from .language.operators import grad, operator
from .language.perp import perp
from .language.saddle_point import SaddlePointProblem
from .language.set_valued import normal_cone, resolvent, subdifferential
from .language.variational_inequality import VariationalInequality
from .solving import method_route as _method  # noqa: F401  (registers method="fbhf")
from .solving.conic import FBHF
from .tools.compare import compare
from .tools.explain import explain
from .tools.sweep import sweep
from .tools.verify import verify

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
