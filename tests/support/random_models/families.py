"""Which model a seed stands for, and what comes of checking it."""

import traceback
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from .convex import ConvexModel, PenalisedInequality
from .derivatives import ConvexDerivative, EquilibriumDerivative
from .disguises import some_tricks
from .draws import Draw
from .equilibria import EquilibriumModel
from .outcomes import CRASH, RIGHT, Outcome, Verdict

FAMILIES = {
    "method": partial(ConvexModel, options={"method": "fbhf"}),
    "solver": partial(ConvexModel, options={"solver": "FBHF"}),
    "inequality": partial(EquilibriumModel, form="inequality"),
    "penalised": PenalisedInequality,
    "complementarity": partial(EquilibriumModel, form="complementarity"),
    "saddle": partial(EquilibriumModel, form="saddle"),
    "game": partial(EquilibriumModel, form="game"),
    "convex-derivative": ConvexDerivative,
    "equilibrium-derivative": EquilibriumDerivative,
}
# The families take turns, and those with the most variety come more often.
TURNS = [*FAMILIES, "method", "method", "complementarity", "method", "solver", "complementarity"]
TURNS += ["equilibrium-derivative"]


def family_of(seed):
    return TURNS[seed % len(TURNS)]


def tricks_of(seed):
    return some_tricks(Draw(seed, 99))


def model(seed, without=()):
    """The seed's model, unsolved. It has a `problem`, the `tricks` that disguise it, `facts()` and `check()`."""
    return FAMILIES[family_of(seed)](Draw(seed), tricks_of(seed) - set(without))


def run(seed, without=()):
    """Builds and checks the seed's model, and gives the outcome."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        tricks = ""
        try:
            checked = model(seed, without)
            tricks = f" [{', '.join(sorted(checked.tricks))}]"
            checked.check()
        except Verdict as verdict:
            return Outcome(verdict.outcome.verdict, verdict.outcome.reason + tricks)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return Outcome(CRASH, f"{error!r:.200} at {Path(place.filename).name}:{place.lineno}{tricks}")
    return Outcome(RIGHT)
