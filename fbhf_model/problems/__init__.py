"""The problem classes. Each is a way of writing an `Inclusion`."""

from .complementarity import ComplementarityProblem
from .inclusion import Inclusion
from .nash_game import NashGame, Player
from .pairs import perp
from .saddle_point import SaddlePointProblem
from .variational_inequality import VariationalInequality

__all__ = [
    "ComplementarityProblem",
    "Inclusion",
    "NashGame",
    "Player",
    "SaddlePointProblem",
    "VariationalInequality",
    "perp",
]
