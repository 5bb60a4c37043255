"""Games in which each player solves a convex problem, given the others' choices."""

from collections import Counter, defaultdict
from typing import Any

import cvxpy as cp

from ..expressions.bounds import Bounds
from ..expressions.curvature import dcp_curvature
from ..expressions.degree import Survey
from ..expressions.errors import ModelError
from ..expressions.numbering import Numbering
from ..expressions.printing import condition_name, label
from ..expressions.viewpoints import Viewpoints
from ..expressions.walking import variables_of
from .arguments import as_scalar, as_variables, check_distinct, keyed
from .conditions import Conditions, sides_of
from .costs import Side, side_of
from .coupling import Coupling
from .game import Game
from .inclusion import check_listed, headed, shortened
from .set_valued import normal_cone


class Player:
    """Chooses `variables` to meet a `cp.Minimize` or `cp.Maximize` objective, within its own `constraints`.

    Both may hold any other variable, which the player takes as given. Each of its constraints has its own
    multiplier, and must be convex in its variables.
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
        self._set = normal_cone(constraints)
        self.constraints = list(self._set.constraints)

    def __repr__(self) -> str:
        verb = "minimize" if isinstance(self.objective, cp.Minimize) else "maximize"
        text = f"{verb} {label(self.objective.args[0])} over {', '.join(v.name() for v in self.variables)}"
        limits = ", ".join(
            item if isinstance(item, str) else label(item) for item in shortened(self.constraints)
        )
        return f"Player({text}{' subject to ' if limits else ''}{limits})"


class NashGame(Game):
    """Find choices from which no player gains by moving alone.

    `players` may be nested in lists and dicts, whose keys name them. With `shared` constraints this is the
    variational equilibrium: all players see one price for each, which is its `dual_value`.

    A variable that no player owns, such as a market price, is set by `conditions` and `fixed`, which are
    written as for a `ComplementarityProblem`. Every player takes it as given.
    """

    def __init__(self, players: Any, shared: Any = None, conditions: Any = None, fixed: Any = None) -> None:
        named, conditions, common = keyed(players), keyed(conditions), normal_cone(shared)
        self.players: list[Player] = [player for _, player in named]
        for player in self.players:
            if not isinstance(player, Player):
                raise ModelError(f"{label(player)} is not a player. Make one with fm.Player.")
        self.shared = list(common.constraints)
        self.set_valued = [*(player._set for player in self.players), common]
        listed = [variable for player in self.players for variable in player.variables]
        check_distinct(listed, "belongs to two players")
        written = [*self._written(), *self.constraints]
        coupling = Coupling([*written, *sides_of(item for _, item in conditions)])
        owned = {*listed, *coupling.multipliers}
        market = Conditions(conditions, fixed, owned, written if conditions else (), in_game=True)
        known = {*owned, *market.variables}
        check_listed(
            self._written(), known, "Give it to a player, set it by conditions=, or make it a cp.Parameter."
        )
        bounds = Bounds([*self.constraints, *market.bounds, *market.fixed], with_parameters=False)
        names = [f"player {condition_name(path) or number}" for number, (path, _) in enumerate(named)]
        plain = self._plain_constraints(names, known, coupling, bounds)
        views, sides, fields = Viewpoints([player.variables for player in self.players], bounds), [], []
        for place, (name, player) in enumerate(zip(names, self.players)):
            view = views.of(place)
            sides.append(side_of(name, player.variables, player.cost, view))
            fields.append(sides[-1].smooth_field(view))
        _pool_common_kinks([side for side, field in zip(sides, fields) if field is None])
        rows = [
            row
            for side, field in zip(sides, fields)
            for row in (side.field(bounds, coupling) if field is None else field)
        ]
        self._conditions = market
        self._pose_sides(sides, rows, plain, coupling)

    def _plain_constraints(
        self, names: list[str], known: set[cp.Variable], coupling: Coupling, bounds: Bounds
    ) -> list[cp.Constraint]:
        """The others go to `coupling`. A variable that is only in one player's constraints is that player's."""
        lists = Counter(key for term in self.set_valued for key in set(map(id, term.constraints)))
        coupling.repeated = {key for key, count in lists.items() if count > 1}
        plain: list[cp.Constraint] = []
        owners: dict[cp.Variable, int] = {}
        for place, (name, player) in enumerate(zip(names, self.players)):
            extra = [variable for variable in variables_of(*player.constraints) if variable not in known]
            for variable in extra:
                if (first := owners.setdefault(variable, place)) != place:
                    raise ModelError(
                        f"{variable.name()} is in the constraints of {names[first]} and of {name}, but nobody "
                        "owns it. Give it to a player, or set it by conditions=."
                    )
            plain += coupling.sort(player.constraints, {*player.variables, *extra}, name, bounds)
        chosen = {variable for variable in variables_of(*self.shared) if variable not in known}
        chosen.update(variable for player in self.players for variable in player.variables)
        return plain + coupling.sort(self.shared, chosen, "the players", bounds)

    def _written(self) -> list[Any]:
        return [player.cost for player in self.players]

    def _lines(self) -> list[str]:
        conditions, fixed = self._conditions.items, self._conditions.fixed
        lines = [*map(str, shortened(self.players)), *headed("shared", self.shared)]
        return [*lines, *headed("conditions", conditions), *headed("fixed", fixed)]


def _pool_common_kinks(sides: list[Side]) -> None:
    """A convex term that is in the cost of every player whose variables it holds is one penalty."""
    number, holders, survey = Numbering(), defaultdict(list), Survey()
    owners = {variable: place for place, side in enumerate(sides) for variable in side.variables}
    for place, side in enumerate(sides):
        for term in side.coupled:
            if not survey.is_affine(term) and dcp_curvature(term).convex and side.kink(term):
                holders[number(term)].append((place, term))
    for copies in holders.values():
        term = copies[0][1]
        if [place for place, _ in copies] == sorted({owners.get(v, -1) for v in variables_of(term)}):
            sides[copies[0][0]].penalties.append(term)
            for place, copy in copies:
                sides[place].coupled = [other for other in sides[place].coupled if other is not copy]
