"""Random convex problems, checked against Clarabel's solution of their plain twins."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

import fbhf_model as fm

from .blocks import Block
from .disguises import Disguise, block_sizes, times
from .outcomes import ALLOWED, FALSE, UNDECIDED, Verdict, require_status, status_of
from .printing import numbers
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
        self.sign = draw.choice(1, 1, -1)
        self.constraints = [each for block in self.blocks for each in block.constraints]
        self.problem = self._stated()
        for block in self.blocks:
            for each in block.unknowns:
                block.disguise.start(each.variable, each.unit)

    def _stated(self):
        cost = sum(times(block.disguise.objective_unit, sum(block.terms)) for block in self.blocks)
        return cp.Problem(cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost), self.constraints)

    def check(self):
        for number in range(self.solves):
            self.check_solve(number)

    def check_solve(self, number):
        """Gives the parameters their values for that solve, solves, and checks the result."""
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
            # On these paths CVXPY's own reductions run first, and they have faults of their own.
            if "solver" in self.options or any(each.is_complex() for each in self.problem.variables()):
                self._require_cvxpy_to_work()
            raise

    def _require_cvxpy_to_work(self):
        try:
            with suppress(cp.SolverError):
                self._stated().solve(solver=cp.CLARABEL)
        except Exception as error:
            raise Verdict(UNDECIDED, f"CVXPY fails on it with Clarabel too: {error!r}") from error

    def _require_value(self, allowed):
        units = np.array([block.disguise.objective_unit for block in self.blocks])
        expected = self.sign * units @ [reference.value for reference in self.references]
        value = self.problem.value if np.isfinite(self.problem.value) else self.problem.solution.opt_val
        if not abs(value - expected) <= allowed * units @ [reference.size for reference in self.references]:
            verdict = UNDECIDED if any(reference.rough for reference in self.references) else FALSE
            raise Verdict(verdict, f"the value is {value:.8g}, for {expected:.8g}")

    def facts(self):
        yield f"It is solved {self.solves} time(s), with {self.options}. The sign of the objective is {self.sign}."
        for block, reference in zip(self.blocks, self.references):
            unit = block.disguise.objective_unit
            yield f"Block {block.name} is planted {block.statuses}. Its costs are multiplied by {unit:.12g}."
            yield from (
                f"  {each.variable.name()} has the unit {numbers(each.unit)}" for each in block.unknowns
            )
            yield from (
                f"  {each.name()} is later {numbers(later)}" for each, (_, later) in block.parameters.items()
            )
            for title, twin in (("", block), ("plain ", reference.block)):
                yield from ((f"  {title}cost", term) for term in twin.terms)
                yield from ((f"  {title}constraint", constraint) for constraint in twin.constraints)


class PenalisedInequality(ConvexModel):
    """A strongly convex problem as a variational inequality: the pulls are its operator, the rest its penalty."""

    def __init__(self, draw, tricks):
        super().__init__(draw, tricks, {}, unique=True)

    def _stated(self):
        operators, variables, penalty = [], [], cp.Constant(0)
        for block in self.blocks:
            unit = block.disguise.objective_unit
            operators += [times(unit / each.unit, pull) for each, pull in zip(block.unknowns, block.pulls)]
            variables += [each.variable for each in block.unknowns]
            penalty = sum((times(unit, term) for term in block.terms[len(block.pulls) :]), penalty)
        return fm.VariationalInequality(operators, variables, self.constraints, penalty=penalty)

    def _require_value(self, allowed):
        """It has none."""
