"""The schedule: which methods run, in which order, and for how long. docs/algorithm.md has the same table.

The scheduler goes down the rows, round after round, until a point passes. A row is due if its conditions hold
and its method `applies`. A method that is cut off at the end of its turn goes on in the next round.

Turns grow from round to round. If the conceptual algorithm is sure to converge, the first round has no limit,
so there each method runs to its end before the next begins.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..problem.options import AUTOMATIC
from .attempt import Attempt, Role
from .methods.apart import DistinctBlocks, LikeBlocks
from .methods.certificate_search import LeastViolation, WrongSigns
from .methods.cheap_steps import CheapSteps
from .methods.factorised import FactorisedMetric
from .methods.fresh_scaling import FreshScaling
from .methods.interior_point import InteriorNewton, InteriorPoint
from .methods.lemke import Lemke
from .methods.method import Method
from .methods.multipliers import Multipliers, MultipliersAlone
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
    """What it may spend in a round."""
    races: bool = False
    """In the first round, it runs only while it is forecast to beat the next method that factorises."""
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
    Row(PrincipalPivoting, (auto, warm, model), turns=math.inf),
    Row(StartTest),
    Row(DistinctBlocks),
    Row(WarmSemismooth, (auto, warm, unsure), turns=math.inf),
)
MAIN = (
    Row(WorkingSets, (model,)),
    Row(SupportSteps),
    Row(WarmNewton, (warm,)),
    Row(CheapSteps, races=True, repeats=True),
    Row(WorkingSetsAgain),
    Row(FactorisedMetric, (splitting,), races=True),
    Row(Multipliers, (auto,)),
    Row(MultipliersAlone, (splitting,)),
    Row(InteriorPoint, (auto,)),
    Row(NewtonAfterPath),
)
SEARCH = (
    Row(SemismoothNewton, (auto,), turns=math.inf),
    Row(Lemke, (auto,), turns=6),
    Row(InteriorNewton, (auto,), turns=6),
    Row(ProximalNewton, (auto,), turns=6),
    Row(Restarts, (auto,)),
    Row(ProximalSteps),
)
RESCUE = (
    Row(FreshScaling, (model, in_full)),
    Row(WrongSigns, (model, in_full)),
    Row(LeastViolation, (model, in_full)),
    Row(ColdNewton, (later_round,), repeats=True),
)

# After the rounds: if a point other than the start has passed; and if they have given up.
POLISH = (Row(NewtonPolish), Row(SemismoothPolish, (auto, unsure)))
LAST_RESORT = (Row(LikeBlocks),)


def rows_for(attempt: Attempt) -> tuple[Row, ...]:
    """The rows of one round, in order."""
    if attempt.algorithm not in AUTOMATIC:
        return NAMED
    if attempt.is_sure or attempt.task.role is Role.HELPER:
        return OPENING + MAIN + RESCUE
    if attempt.work.problem.monotone is False:  # refuted, or its equations are paired arbitrarily
        return OPENING + SEARCH + MAIN + RESCUE
    return OPENING + MAIN + SEARCH + RESCUE
