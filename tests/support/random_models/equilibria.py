"""Random equilibrium problems, checked against a planted solution and a residual in plain NumPy."""

from dataclasses import replace

import numpy as np

from .conditions import complementarity
from .disguises import Disguise, block_sizes
from .outcomes import ALLOWED, FALSE, STEPS_IF_HOPELESS, Verdict, require_status, status_of
from .planting import hopeless_system, random_system
from .printing import numbers
from .statements import Statement, game, inequality, saddle

FORMS = {"inequality": inequality, "complementarity": complementarity, "saddle": saddle, "game": game}
# How much further from the planted point than its residual a strongly monotone system's solution may be.
CONDITIONING = 30


class EquilibriumModel:
    """One or two unrelated systems in one problem. Each datum that `parameters` names is a parameter."""

    def __init__(self, draw, tricks, form, *, parameters=None):
        self.draw, strict = draw, parameters is not None
        self.tricks = tricks if form == "complementarity" else tricks - {"fading"}
        self.monotonicity = draw.choice("strong", "strong", "weak", "weak" if form == "saddle" else "none")
        if strict:
            self.monotonicity = "strong"
        self.hopeless = not strict and draw.chance(0.08)
        self.solves = 2 if not strict and not self.hopeless and draw.chance(0.25) else 1
        parameters = parameters or (["q", "b"] if self.solves == 2 else [])
        sizes = block_sizes(draw, tricks)
        streams = [draw.branch(10 + k) for k in range(len(sizes))]
        systems = [random_system(each, form, self.monotonicity).planted(each, strict) for each in streams]
        if self.hopeless:
            systems[draw.count(0, 1) % len(sizes)], self.provable = hopeless_system(draw.branch(20), form)
        self.statements = [
            Statement(system, Disguise(draw.branch(k), self.tricks, size), "xz"[k], parameters)
            for k, (system, size) in enumerate(zip(systems, sizes))
        ]
        self.problem = FORMS[form](self.statements, draw)

    def check(self):
        if self.hopeless:
            self._check_hopeless()
            return
        self.check_solve()
        if self.solves == 2:
            for each in self.statements:
                each.move_to(self._changed(each.system))
            self.check_solve()

    def _changed(self, system):
        """The system with another solution. After a small change, the last solution nearly passes."""
        if self.monotonicity == "strong" and self.draw.chance(0.5):
            return replace(system, q=system.q * (1 + self.draw.signed(len(system.q)) / 100), x=None)
        return system.planted(self.draw, strict=False)

    def check_solve(self):
        status = status_of(self.problem)
        require_status(status, ["optimal"])
        for each in self.statements:
            x, y = each.solution()
            distance = 0 if each.system.x is None else np.abs(x - each.system.x).max()
            if (residual := each.system.residual(x, y)) > ALLOWED[status]:
                raise Verdict(FALSE, f"block {each.name} is {status} with a residual of {residual:.2g}")
            if self.monotonicity == "strong" and distance > CONDITIONING * ALLOWED[status]:
                raise Verdict(FALSE, f"block {each.name} is {status} at {distance:.2g} from its only solution")

    def _check_hopeless(self):
        status = status_of(self.problem, max_iters=STEPS_IF_HOPELESS)
        # Where there may be no certificate, giving up is the right answer.
        if status != "user_limit" or self.provable:
            require_status(status, ["infeasible", "unbounded"])

    def facts(self):
        yield f"It is solved {self.solves} time(s). Where it has a solution, its monotonicity is {self.monotonicity}."
        for each in self.statements:
            solution = "no solution" if each.system.x is None else f"the solution {numbers(each.system.x)}"
            yield f"Block {each.name} has {solution} in plain units."
            yield from (f"  {x.name()} has the unit {numbers(unit)}" for x, unit in zip(each.variables, each.units))
            yield from ((" ", *line) for line in each.written)
