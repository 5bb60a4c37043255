"""Random convex problems, checked against Clarabel's solution of their plain twins."""

import cvxpy as cp
import numpy as np

from .blocks import Block
from .disguises import Disguise, block_sizes, times
from .outcomes import ALLOWED, FALSE, UNDECIDED, Verdict, require_status, status_of
from .reference import Reference


class ConvexModel:
    """A `cp.Problem` of one or two unrelated blocks, for the route that `options` names."""

    def __init__(self, draw, tricks, options, *, unique=False):
        self.options = options
        # By `solver=`, CVXPY has summed the terms before the product sees them.
        self.tricks = tricks - {"fading"} - ({"cancelling"} if "solver" in options else set())
        self.solves = 2 if unique or draw.chance(0.2) else 1
        fate = "optimal" if unique else draw.choice(*["optimal"] * 10, "infeasible", "unbounded")
        sizes = block_sizes(draw, tricks)
        fated = draw.count(0, 1) % len(sizes)
        self.blocks, self.references = [], []
        for k, (name, size) in enumerate(zip("xz", sizes)):
            plan = {"fate": fate if k == fated else "optimal", "solves": self.solves, "unique": unique}
            plain = Block(draw.branch(k), Disguise(draw.branch(10)), name, **plan)
            disguise = Disguise(draw.branch(20 + k), self.tricks, size)
            self.blocks.append(Block(draw.branch(k), disguise, name, plain, **plan))
            self.references.append(Reference(plain))
        cost = sum(times(block.disguise.objective_unit, sum(block.terms)) for block in self.blocks)
        self.sign = draw.choice(1, 1, -1)
        objective = cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, [each for block in self.blocks for each in block.constraints])
        for block in self.blocks:
            for each in block.unknowns:
                block.disguise.start(each.variable, each.unit)

    def check(self):
        for number in range(self.solves):
            self.check_solve(number)

    def check_solve(self, number):
        """Gives the parameters their values for that solve, solves, and gives the planted status."""
        for block, reference in zip(self.blocks, self.references):
            for parameter, values in block.parameters.items():
                parameter.value = values[number]
            reference.solve(block.statuses[number])
        (planted,) = {block.statuses[number] for block in self.blocks} - {"optimal"} or {"optimal"}
        status = self._status()
        require_status(status, [planted])
        if planted == "optimal":
            for block, reference in zip(self.blocks, self.references):
                reference.require_optimal([each.plain_value() for each in block.unknowns], ALLOWED[status])
            self._require_value(ALLOWED[status])

    def _status(self):
        try:
            return status_of(self.problem, **self.options)
        except Exception:
            if "solver" in self.options:
                self._require_cone_form()
            raise

    def _require_cone_form(self):
        try:
            cp.Problem(self.problem.objective, self.problem.constraints).get_problem_data(cp.CLARABEL)
        except Exception as error:
            raise Verdict(UNDECIDED, f"CVXPY cannot compile it for any solver: {error!r}") from error

    def _require_value(self, allowed):
        units = np.array([block.disguise.objective_unit for block in self.blocks])
        expected = self.sign * units @ [reference.value for reference in self.references]
        value = self.problem.value if np.isfinite(self.problem.value) else self.problem.solution.opt_val
        if not abs(value - expected) <= allowed * units @ [reference.size for reference in self.references]:
            raise Verdict(FALSE, f"the value is {value:.8g}, for {expected:.8g}")

    def facts(self):
        """What a reader needs beside the problem itself."""
        yield f"solved with {self.options}, {self.solves} time(s)"
        for block, reference in zip(self.blocks, self.references):
            yield f"block {block.name} has size {block.disguise.size:g}, and is planted {block.statuses}"
            yield from (f"{each.variable.name()} has the unit {each.unit}" for each in block.unknowns)
            yield from (f"{each.name()} is later {values[1]}" for each, values in block.parameters.items())
            yield f"its plain twin is\n{reference.problem}"
