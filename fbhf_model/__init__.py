"""Variational inequalities, complementarity problems, games and saddle problems in CVXPY."""

from .expressions.errors import ModelError, NotMonotoneError
from .language.complementarity import ComplementarityProblem
from .language.given import given, multiplier
from .language.inclusion import Inclusion
from .language.nash_game import NashGame, Player
from .language.operators import grad, linear, operator, power
from .language.perp import perp
from .language.saddle_point import SaddlePointProblem
from .language.set_valued import normal_cone, resolvent, subdifferential
from .language.variational_inequality import VariationalInequality
from .solving import method_route as _method  # noqa: F401  (registers method="fbhf")
from .solving.conic import FBHF
from .tools.compare import compare
from .tools.explain import explain
from .tools.report import report
from .tools.sensitivity import sensitivity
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
    "given",
    "grad",
    "linear",
    "multiplier",
    "normal_cone",
    "operator",
    "perp",
    "power",
    "report",
    "resolvent",
    "sensitivity",
    "subdifferential",
    "sweep",
    "verify",
    "ModelError",
    "NotMonotoneError",
]
