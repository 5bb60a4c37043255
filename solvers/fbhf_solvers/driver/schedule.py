"""The schedule: which methods run, in which order, and for how long. docs/algorithm.md has the same table.

The scheduler goes down the rows, round after round, until a point passes. A row is due if its conditions hold
and its method `applies`. A method that is cut off at the end of its turn goes on in the next round.

Turns grow from round to round. If the conceptual algorithm is sure to converge, the first round has no limit,
so there each method runs until it ends or loses its race. The comment on a row says what its `applies` asks for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..problem.options import AUTOMATIC
from .attempt import Attempt, Role
from .methods.apart import AnyBlocks, DistinctBlocks
from .methods.certificate_search import LeastViolation, WrongSigns
from .methods.cheap_steps import CheapSteps
from .methods.factorised import FactorisedMetric
from .methods.fresh_scaling import FreshScaling
from .methods.interior_point import InteriorNewton, InteriorPoint
from .methods.lemke import Lemke
from .methods.method import Method
from .methods.multipliers import Multipliers, QuickMultipliers
from .methods.named import Named
from .methods.newton import ColdNewton, NewtonAfterPath, NewtonPolish, WarmNewton
from .methods.principal_pivots import PrincipalPivoting
from .methods.proximal import ProximalSteps
from .methods.proximal_newton import ProximalNewton
from .methods.restarts import Restarts
from .methods.semismooth import SemismoothNewton, SemismoothPolish, WarmSemismooth
from .methods.start import StartTest
from .methods.support_steps import SupportSteps
from .methods.working_sets import WorkingSets, WorkingSetsAgain


class Row(NamedTuple):
    method: type[Method]
    when: tuple[Callable[[Attempt], bool], ...] = ()
    turns: float = 1.0
    """The turns that it may spend in a round. The scheduler sets their length."""
    races: bool = False
    """In the first round, it runs only while it is forecast to beat the next method that has a forecast."""
    repeats: bool = False
    """If it has ended, the next round starts it afresh."""

    def is_due(self, attempt: Attempt) -> bool:
        return all(holds(attempt) for holds in self.when) and self.method.applies(attempt)


def auto(attempt: Attempt) -> bool:
    """Starters may run. They may not under `algorithm="splitting"`."""
    return attempt.algorithm == "auto"


def splitting(attempt: Attempt) -> bool:
    return attempt.algorithm == "splitting"


def warm(attempt: Attempt) -> bool:
    """The start is the last solution, and that model was small or needed Newton steps."""
    return attempt.task.warm


def unsure(attempt: Attempt) -> bool:
    """The model is not proved to be monotone, or its bounds may block an equation."""
    return not attempt.is_sure


def model(attempt: Attempt) -> bool:
    """This is the user's model, and not a problem that a method or `nearest_to` has set up."""
    return attempt.task.role is Role.MODEL


def in_full(attempt: Attempt) -> bool:
    """The attempt may go on for as many rounds as it needs."""
    return attempt.task.rounds == math.inf


def later_round(attempt: Attempt) -> bool:
    return attempt.round > 0


NAMED = (Row(StartTest), Row(Named, turns=math.inf))

OPENING = (
    Row(PrincipalPivoting, (auto, warm, model), turns=math.inf),  # small and affine, with only bounds
    Row(StartTest),
    Row(DistinctBlocks),  # unrelated blocks whose sizes differ by a factor of 100
    Row(WarmSemismooth, (auto, warm, unsure), turns=math.inf),  # derivatives
)
MAIN = (
    Row(WorkingSets, (model,)),  # 300 entries or more, most of which can rest at a kink or a bound
    Row(SupportSteps),  # only within a working set, on a gradient
    Row(WarmNewton, (warm,)),  # derivatives
    Row(CheapSteps, races=True, repeats=True),  # loses at once if small, affine and full of constraints
    Row(WorkingSetsAgain),  # working sets gave way on a dense gradient
    Row(FactorisedMetric, (splitting,), races=True),  # affine, and dear to factorise
    Row(QuickMultipliers, (auto,)),  # monotone with no cones: a smooth loss, or a small quadratic program
    Row(Multipliers, (splitting,)),  # monotone, with only cocoercive nonlinear terms
    Row(InteriorPoint, (auto,)),  # Jacobians and conic forms
    Row(NewtonAfterPath),  # that path ended without a solution
)
SEARCH = (
    Row(SemismoothNewton, (auto,), turns=math.inf),  # derivatives
    Row(Lemke, (auto,), turns=6),  # affine and polyhedral
    Row(InteriorNewton, (auto,), turns=6),  # Jacobians and conic forms
    Row(ProximalNewton, (auto,), turns=6),  # derivatives
    Row(Restarts, (auto,)),  # derivatives
)
RESCUE = (
    Row(FreshScaling, (model, in_full)),  # a nonlinear term, or a smooth function in g or h
    Row(WrongSigns, (model, in_full)),  # affine and not monotone, with only bounds
    Row(LeastViolation, (model, in_full)),  # constraints besides bounds
    Row(ProximalSteps, (unsure, in_full)),  # `splitting`, or no derivatives
    Row(ColdNewton, (later_round,), repeats=True),  # derivatives
)
# If the rounds have given up:
LAST_RESORT = (Row(AnyBlocks),)  # unrelated blocks
# If a point other than the start has passed:
POLISH = (
    Row(NewtonPolish),  # the point is not sharp, and a step is cheap
    Row(SemismoothPolish, (auto, unsure)),  # small, with large absolute residuals
)


def rows_for(attempt: Attempt) -> tuple[Row, ...]:
    """The rows of one round, in order."""
    if attempt.algorithm not in AUTOMATIC:
        return NAMED
    if attempt.is_sure or attempt.task.role is Role.HELPER:  # whoever set a helper up does the searching
        return OPENING + MAIN + RESCUE
    if attempt.work.problem.monotone is False:  # refuted, or its rows may be paired arbitrarily
        return OPENING + SEARCH + MAIN + RESCUE
    return OPENING + MAIN + SEARCH + RESCUE
