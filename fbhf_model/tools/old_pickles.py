"""Opens problems and results that the first release pickled. A pickle names each class by its module of that time."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

from ..expressions.ids import advance_ids
from ..language.complementarity import ComplementarityProblem
from ..language.nash_game import Player
from ..language.perp import perp

_MOVED = {
    "calculus.atoms": "expressions.atoms",
    "compare.table": "tools.compare.table",
    "conic.session": "solving.conic.cone_session",
    "conic.solver": "solving.conic.solver_route",
    "errors": "expressions.errors",
    "explain": "solving.explanation",
    "model": "compiler.model",
    "problems.complementarity": "language.complementarity",
    "problems.costs": "language.costs",
    "problems.inclusion": "language.inclusion",
    "problems.nash_game": "language.nash_game",
    "problems.pairs": "language.perp",
    "problems.saddle_point": "language.saddle_point",
    "problems.variational_inequality": "language.variational_inequality",
    "set_valued": "language.set_valued",
    "sweep": "tools.sweep",
    "verify": "tools.verify",
}


def _rebuilt(make: Any) -> type:
    """A class whose instances turn into what `make` builds from their stored attributes."""

    def restore(self: Any, state: dict[str, Any]) -> None:
        new = make(SimpleNamespace(**state))
        object.__setattr__(self, "__class__", type(new))
        vars(self).update(
            vars(new), **{key: state[key] for key in ("status", "solver_stats") if key in state}
        )

    return type("Stored", (), {"__setstate__": restore})


def _conditions(old: Any) -> ComplementarityProblem:
    advance_ids(old.pairs)
    return ComplementarityProblem(old.pairs)


def _player(old: Any) -> Player:
    advance_ids([old.objective, old.variables, old.constraints])
    return Player(old.objective, old.variables, old.constraints)


def _pair(old: Any) -> Any:
    advance_ids([old.condition, old.bound])
    return perp(old.condition, old.bound)


_CHANGED = {
    "ComplementarityProblem": _rebuilt(_conditions),
    "Pair": _rebuilt(_pair),
    "Player": _rebuilt(_player),
    "_Limit": SimpleNamespace,
}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        new = _MOVED[self.__name__.removeprefix("fbhf_model.")]
        return _CHANGED.get(name) or getattr(import_module(f"fbhf_model.{new}"), name)


# The specs let `importlib.util.find_spec`, and tools that go through `sys.modules`, look these up.
for _name in (f"fbhf_model.{old}" for old in _MOVED):
    sys.modules[_name] = _MovedModule(_name)
    sys.modules[_name].__spec__ = ModuleSpec(_name, loader=None)
