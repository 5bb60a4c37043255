"""Games in which each player solves a convex problem, given the others' choices."""

from collections import defaultdict
from typing import Any

import cvxpy as cp

from ..expressions.bounds import Bounds
from ..expressions.curvature import dcp_curvature
from ..expressions.errors import ModelError
from ..expressions.gradient import NotDifferentiable, gradients
from ..expressions.numbering import Numbering
from ..expressions.printing import label
from ..expressions.walking import variables_of
from .arguments import as_constraints, as_list, as_scalar, as_variables, check_distinct
from .costs import Side, side_of, sum_of
from .game import Game
from .inclusion import Rows, check_listed, headed, shortened
from .set_valued import normal_cone


class Player:
    """Chooses `variables` to meet a `cp.Minimize` or `cp.Maximize` objective, within its own `constraints`.

    The objective may hold other players' variables. The constraints may not: those go in `shared=`.
    """

    def __init__(self, objective: Any, variables: Any, constraints: Any = None) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"A player's objective must be cp.Minimize(...) or cp.Maximize(...), not {label(objective)}."
            )
        self.objective = objective
        function = as_scalar(objective.args[0], "A player's objective")
        self.cost = function if isinstance(objective, cp.Minimize) else -function
        self.variables = as_variables(variables, "A player's variables")
        if not self.variables:
            raise ModelError(f"The player with the objective {label(function)} has no variables.")
        self.constraints = as_constraints(constraints)

    def __repr__(self) -> str:
        verb = "minimize" if isinstance(self.objective, cp.Minimize) else "maximize"
        text = f"{verb} {label(self.objective.args[0])} over {', '.join(v.name() for v in self.variables)}"
        limits = ", ".join(
            item if isinstance(item, str) else label(item) for item in shortened(self.constraints)
        )
        return f"Player({text}{' subject to ' if limits else ''}{limits})"


class NashGame(Game):
    """Find choices from which no player gains by moving alone.

    With `shared` constraints this is the variational equilibrium: all players see one price for each,
    which is its `dual_value`.
    """

    def __init__(self, players: Any, shared: Any = None) -> None:
        self.players: list[Player] = as_list(players)
        for player in self.players:
            if not isinstance(player, Player):
                raise ModelError(f"{label(player)} is not a player. Make one with fm.Player.")
        self.shared = as_constraints(shared)
        listed = [variable for player in self.players for variable in player.variables]
        check_distinct(listed, "belongs to two players")
        check_listed(self._written(), listed, "Give it to a player, or make it a cp.Parameter.")
        _check_own_constraints(self.players)
        self.set_valued = [normal_cone([*(player.constraints for player in self.players), self.shared])]

        bounds = Bounds(self.constraints, with_parameters=False)
        sides = [side_of(f"player {k}", p.variables, p.cost, bounds) for k, p in enumerate(self.players)]
        added: list[cp.Constraint] = []
        try:
            rows = _field(sides)
        except NotDifferentiable:
            _pool_common_kinks(sides)
            for side in sides:
                side.coupled = [side.smoothed(term, bounds, added) for term in side.coupled]
            rows = _field(sides)
        self._pose_sides(sides, rows, added)

    def _written(self) -> list[Any]:
        return [player.cost for player in self.players]

    def _lines(self) -> list[str]:
        return [*map(str, shortened(self.players)), *headed("shared", self.shared)]


def _field(sides: list[Side]) -> list[Rows]:
    slopes = (gradients(sum_of(side.coupled), side.variables) for side in sides if side.coupled)
    return [(slope, slope.variable) for own in slopes for slope in own]


def _check_own_constraints(players: list[Player]) -> None:
    """A variable that no player lists belongs to the first whose constraints hold it."""
    owners = {variable: number for number, player in enumerate(players) for variable in player.variables}
    for number, player in enumerate(players):
        for constraint in player.constraints:
            for variable in variables_of(constraint):
                if owners.setdefault(variable, number) != number:
                    raise ModelError(
                        f"The constraint {label(constraint)} of player {number} holds {variable.name()}, "
                        f"which belongs to player {owners[variable]}. Put it in NashGame's shared=."
                    )


def _pool_common_kinks(sides: list[Side]) -> None:
    """A convex term that is in the cost of every player whose variables it holds is one penalty."""
    number, holders = Numbering(), defaultdict(list)
    owners = {variable: place for place, side in enumerate(sides) for variable in side.variables}
    for place, side in enumerate(sides):
        for term in side.coupled:
            if side.kink(term) and dcp_curvature(term).convex:
                holders[number(term)].append((place, term))
    for copies in holders.values():
        term = copies[0][1]
        if [place for place, _ in copies] == sorted({owners[v] for v in variables_of(term)}):
            sides[copies[0][0]].penalties.append(term)
            for place, copy in copies:
                sides[place].coupled = [other for other in sides[place].coupled if other is not copy]
