"""The kinds of function and set that terms are lowered to. All uses of one kind share one resolvent."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from fbhf_solvers import resolvents

from . import smooth_atoms


class Claim(IntEnum):
    """Who may act directly on an entry of x. The lowest claim wins, and the others get rows of K."""

    OVER_BOUNDS = 0
    NONNEGATIVE = 1
    """The domain is u >= 0, so bounds that say no more than that are no obstacle."""
    SET = 2
    FUNCTION = 3
    WITH_BOUNDS = 4


@dataclass(frozen=True)
class Kind:
    """`build(*fixed, *data)` makes the resolvent or field. Merging uses concatenates their data."""

    build: Callable[..., Any]
    claim: Claim = Claim.FUNCTION
    fixed: tuple[Any, ...] = ()
    merges: bool = True

    def make(self, *data: Any) -> Any:
        return self.build(*self.fixed, *data)


def _kinked(left: Any, right: Any) -> Any:
    free = np.full(left.size, np.inf)
    return resolvents.PiecewiseLinear(left, right, np.zeros(left.size), -free, free)


def _power(exponent: float, whole_line: bool, weights: Any) -> Any:
    return resolvents.Power(exponent, weights, whole_line)


def _with_scalar(build: Callable[[Any, float], Any], size: Any, scalar: Any) -> Any:
    return build(size, float(scalar[0]))


SQUARES = Kind(smooth_atoms.Squares)
HUBER = Kind(smooth_atoms.Huber)
LOGISTIC = Kind(smooth_atoms.Logistic)
LOG_SUM_EXP = Kind(smooth_atoms.LogSumExp)

KINKED = Kind(_kinked, Claim.WITH_BOUNDS)
GROUP_NORM = Kind(resolvents.GroupNorm)
NORM_INF = Kind(resolvents.NormInf)
SUM_LARGEST = Kind(resolvents.SumLargest)
EXP = Kind(resolvents.Exp)
NEG_LOG = Kind(resolvents.NegLog, Claim.NONNEGATIVE)
NEG_ENTROPY = Kind(resolvents.NegEntropy, Claim.NONNEGATIVE)

L2_BALL = Kind(resolvents.L2Ball, Claim.SET)
L1_BALL = Kind(resolvents.L1Ball, Claim.SET)
SECOND_ORDER = Kind(resolvents.SecondOrderCones, Claim.SET)
EXPONENTIAL_CONES = Kind(lambda counts: resolvents.ExponentialCones(int(counts.sum())), Claim.SET)
POWER_CONES = Kind(resolvents.PowerCones, Claim.SET)


def power(exponent: float, whole_line: bool) -> Kind:
    return Kind(_power, Claim.FUNCTION if whole_line else Claim.NONNEGATIVE, (exponent, whole_line))


def spectral(build: Callable[[Any, float], Any], size: Any, claim: Claim = Claim.FUNCTION) -> Kind:
    """For `build(size, scalar)`, which acts on one matrix."""
    return Kind(_with_scalar, claim, (build, size), merges=False)


def semidefinite(order: int) -> Kind:
    return Kind(resolvents.PsdCone, Claim.OVER_BOUNDS, (order,), merges=False)


def users_own(function: Any, shape: tuple[int, ...], label: str) -> Kind:
    return Kind(lambda: resolvents.UserResolvent(function, shape, label), Claim.OVER_BOUNDS, merges=False)


LEVEL_SET = Kind(
    lambda function, level: resolvents.LevelSet(function, float(level[0])), Claim.SET, merges=False
)
EPIGRAPH = Kind(resolvents.Epigraph, Claim.SET, merges=False)
