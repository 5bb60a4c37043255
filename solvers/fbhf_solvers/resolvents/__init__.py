"""Sets and functions with a resolvent, one a file."""

from .box import Box
from .entropy import NegEntropy
from .exponential import Exp
from .exponential_cone import ExponentialCones
from .group_norm import GroupNorm
from .l1_ball import L1Ball
from .l2_ball import L2Ball
from .logarithm import NegLog
from .norm_inf import NormInf
from .nuclear import NuclearBall, NuclearNorm
from .piecewise_linear import PiecewiseLinear
from .polyhedron import Polyhedron
from .power import Power
from .power_cone import PowerCones
from .second_order_cone import SecondOrderCones
from .shifted import Shifted
from .simplex import Simplex
from .spectral import LambdaMax, NegLogDet, PsdCone
from .sublevel import Epigraph, LevelSet
from .sum_largest import SumLargest
from .user import UserResolvent

__all__ = [
    "Box", "Epigraph", "Exp", "ExponentialCones", "GroupNorm", "L1Ball", "L2Ball",
    "LambdaMax", "LevelSet", "NegEntropy", "NegLog", "NegLogDet", "NormInf", "NuclearBall", "NuclearNorm",
    "PiecewiseLinear", "Polyhedron", "Power", "PowerCones", "PsdCone", "SecondOrderCones", "Shifted", "Simplex",
    "SumLargest", "UserResolvent",
]  # fmt: skip
