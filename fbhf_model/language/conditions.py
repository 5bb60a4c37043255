"""Turns `perp` conditions, bare equations and fixed entries into one row for each entry of their variables."""

from collections.abc import Collection, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from fbhf_solvers.runtime.arrays import Indices

from ..compiler.model import Condition, Rows
from ..expressions.bounds import Bounds, attribute_bounds
from ..expressions.building import flattened, reshaped
from ..expressions.cvxpy_internals import dense_value, save_dual, sparsity_pattern
from ..expressions.degree import Survey
from ..expressions.errors import ModelError
from ..expressions.printing import condition_name, entry_name, label, listing
from ..expressions.selections import selected
from ..expressions.walking import variables_of
from .arguments import as_constraints, as_expression, keyed
from .perp import EQUATIONS, INEQUALITIES, Pair, Pairing, slack


class Conditions:
    """They set every variable in them and in `elsewhere` that is not `owned`: a player's, or a multiplier."""

    def __init__(
        self,
        items: Any,
        fixed: Any,
        owned: Collection[cp.Variable] = (),
        elsewhere: Iterable[Any] = (),
        in_game: bool = False,
    ) -> None:
        fixed = keyed(fixed)
        if any(isinstance(key, cp.Expression) for path, _ in fixed for key in path):
            raise ModelError("fixed= takes equations, as in fixed=[p[0] == 1], not a dict of values.")
        self.fixed = as_constraints(fixed)
        self.written: list[Condition] = []
        self.rows: list[Rows] = []
        self.paired_rows: list[Rows] = []
        self.bare_rows: list[Rows] = []
        """Those of `rows` that hold a paired condition, and those that hold a bare equation."""
        self.equations: list[cp.Expression] = []
        self.slacks: list[cp.Variable] = []
        self._pairings: list[Pairing] = []
        self._unpaired: list[tuple[Condition, cp.Expression]] = []
        items = keyed(items)
        self.items = [item for _, item in items]
        for path, item in items:
            self._read(path, item, owned)
        self.bounds = [p.bound for p in self._pairings if isinstance(p.bound, cp.Constraint)]
        sides = [side for condition in self.written for side in (condition.value, condition.other)]
        found = variables_of(*(p.variable for p in self._pairings), *sides, *self.fixed, *elsewhere)
        self.variables = [variable for variable in found if variable not in owned]
        self._box = Bounds(self.bounds, with_parameters=False).box
        self._held = self._held_entries()
        for pairing in self._pairings:
            self._add_paired(pairing)
        self._add_unpaired(self._open_entries(), in_game)

    def _read(self, path: tuple[Any, ...], item: Any, owned: Collection[cp.Variable]) -> None:
        if isinstance(item, EQUATIONS):
            value = as_expression(item.expr, "The equation")
            self.written.append(Condition(path, item, value))
            self._unpaired.append((self.written[-1], value))
        elif not isinstance(item, Pair):
            where = f" under {condition_name(path)}" if path else ""
            raise ModelError(
                f"{label(item)}{where} is not a complementarity condition. Make one with fm.perp, "
                "or write an equation."
            )
        elif (pairing := item.pairing_outside(owned)) is not None:
            self._pairings.append(pairing)
            self.written.append(
                Condition(path, pairing.condition, pairing.value, pairing.target, pairing.sign)
            )
        else:
            # The first slack is the second inequality's multiplier, as in an optimisation problem.
            first, second = (
                as_expression(slack(side), "The inequality") for side in (item.condition, item.bound)
            )
            self.written.append(Condition(path, item, first, other=second))
            self.slacks.append(cp.Variable(first.shape, nonneg=True, name=f"[{label(item.condition)}]"))
            self.rows.append((second, self.slacks[-1]))
            self._unpaired.append((self.written[-1], first - self.slacks[-1]))

    def _held_entries(self) -> dict[cp.Variable, np.ndarray]:
        """For each variable, the entries that are fixed or have equal bounds."""
        held = {variable: np.equal(*self._box(variable)) for variable in self.variables}
        for variable, mask in held.items():
            mask |= bool(variable.bounds) and variable.bounds[0] is variable.bounds[1]
        for constraint in self.fixed:
            sides = constraint.args if isinstance(constraint, Equality) else ()
            for side, level in zip(sides, sides[::-1]):
                if (picked := selected(side)) and not variables_of(level) and side.size == constraint.size:
                    held.setdefault(picked[0], np.zeros(picked[0].size, dtype=bool))[picked[1]] = True
                    break
            else:
                raise ModelError(
                    f"fixed= holds a variable or a slice of one at a constant or a parameter, as in p[0] == 1. "
                    f"{label(constraint)} does not."
                )
        return held

    def _add_paired(self, pairing: Pairing) -> None:
        operator, target = pairing.value if pairing.sign > 0 else -pairing.value, pairing.target
        variable, entries = pairing.variable, pairing.entries
        moving = ~self._held[variable][entries]
        if moving.any():
            # A dropped condition need not be defined at the solution. An affine one always is.
            kept = moving.all() or Survey().is_affine(operator)
            row = (operator, target) if kept else (_picked(operator, moving), _picked(target, moving))
            self.rows.append(row)
            self.paired_rows.append(row)
        lower, upper = (end[entries] for end in self._box(variable))
        free = moving & (lower == -np.inf) & (upper == np.inf)
        if free.any() and not _may_be_bounded(pairing):
            self.equations.append(_picked(target, free))

    def _open_entries(self) -> list[tuple[cp.Variable, Indices]]:
        """Those that are neither paired nor held."""
        counts = {variable: np.zeros(variable.size, dtype=int) for variable in self.variables}
        for pairing in self._pairings:
            np.add.at(counts[pairing.variable], pairing.entries, 1)
        found = []
        for variable, count in counts.items():
            if count.max(initial=0) > 1:
                raise ModelError(
                    f"{entry_name(variable, int(count.argmax()))} is paired more than once. An entry may be in "
                    "one perp only, and where either side could be the variable's bound, the second is."
                )
            if (entries := np.flatnonzero((count == 0) & ~self._held[variable])).size:
                found.append((variable, entries))
        return found

    def _add_unpaired(self, open_entries: list[tuple[cp.Variable, Indices]], in_game: bool) -> None:
        """In the order given. The compiler finds a better one."""
        self._check_counts(open_entries, in_game)
        bare = {id(equation) for condition, equation in self._unpaired if condition.other is None}
        waiting = [(equation, 0) for _, equation in reversed(self._unpaired) if equation.size]
        for variable, entries in open_entries:
            if (variable.size > 1 and variable.is_symmetric()) or sparsity_pattern(variable) is not None:
                raise ModelError(
                    f"{variable.name()} is symmetric, diagonal or sparse, so it must be in a perp."
                )
            while entries.size:
                equation, start = waiting.pop()
                stop = min(equation.size, start + entries.size)
                waiting += [(equation, stop)] * (stop < equation.size)
                own, entries = entries[: stop - start], entries[stop - start :]
                target = variable if own.size == variable.size else flattened(variable)[own]
                part = equation if own.size == equation.size else flattened(equation)[start:stop]
                self.rows.append((reshaped(part, target.shape), target))
                self.bare_rows += self.rows[-1:] if id(equation) in bare else []
                self.equations.append(target)

    def _check_counts(self, open_entries: list[tuple[cp.Variable, Indices]], in_game: bool) -> None:
        unknowns = sum(entries.size for _, entries in open_entries)
        count = sum(equation.size for _, equation in self._unpaired)
        counts = (
            f"The counts do not agree: {_counted(count, 'equation', 'equations')} without a variable of its own, "
            f"for {_counted(unknowns, 'unpaired entry', 'unpaired entries')}."
        )
        if unknowns > count:
            # A variable that no equation holds is the likeliest to have been forgotten.
            held = set(variables_of(*(equation for _, equation in self._unpaired)))
            ordered = sorted(open_entries, key=lambda pair: pair[0] in held)
            names = listing(
                [entry_name(v, k) for v, entries in ordered for k in entries[:10].tolist()], unknowns
            )
            verb, which = ("is", "it") if unknowns == 1 else ("are", "each")
            raise ModelError(
                f"{counts} {names} {verb} not paired. Pair {which} with a condition in a "
                f"perp, add an equation, {'give it to a player, ' * in_game}or hold it at a value with fixed=."
            )
        if count > unknowns:
            names = listing([condition_name(c.path) or label(c.written) for c, _ in self._unpaired[::-1]])
            advice = "Remove an equation, or pair each inequality with a variable's plain bound."
            if any(mask.any() for mask in self._held.values()):
                advice = (
                    "A bare equation is never dropped. To drop one for an entry in fixed=, as Walras' law allows, "
                    "pair it with that entry in a perp."
                )
            raise ModelError(f"{counts} The equations are {names}. {advice}")

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints on both sides of each `perp`, the equations, and the fixed entries."""
        sides = [side for p in self._pairings for side in (p.condition, p.bound)]
        for condition, _ in self._unpaired:
            written = condition.written
            sides += [written.condition, written.bound] if isinstance(written, Pair) else [written]
        return [side for side in sides if isinstance(side, cp.Constraint)] + self.fixed

    def multiplier_of(self, constraint: cp.Constraint) -> cp.Expression | None:
        """Each side of a `perp` has the other's slack as its multiplier."""
        for pairing in self._pairings:
            if constraint is pairing.bound and isinstance(pairing.condition, INEQUALITIES):
                return pairing.value
            if constraint is pairing.condition and constraint.size == pairing.target.size:
                if pairing.limit is None:
                    return pairing.target
                if isinstance(pairing.bound, cp.Constraint):
                    return slack(pairing.bound)
                return pairing.sign * (pairing.target - _limit_of(pairing))
        return next((value for side, value in self._two_sided() if side is constraint), None)

    def _two_sided(self) -> list[tuple[cp.Constraint, Any]]:
        general = [condition for condition, _ in self._unpaired if condition.other is not None]
        return [
            side for c in general for side in ((c.written.condition, c.other), (c.written.bound, c.value))
        ]

    def write_multipliers(self) -> None:
        for pairing in self._pairings:
            pairing.write_multiplier()
        for condition, _ in self._unpaired:
            if condition.other is None:
                save_dual(condition.written, None)
        for side, other_slack in self._two_sided():
            value = dense_value(other_slack)
            save_dual(side, None if value is None else np.maximum(value, 0.0))


def sides_of(items: Iterable[Any]) -> list[Any]:
    """The expressions and constraints in these conditions."""
    return [
        side
        for item in items
        for side in ((item.condition, item.bound) if isinstance(item, Pair) else (item,))
    ]


def _picked(expression: cp.Expression, mask: np.ndarray) -> cp.Expression:
    return expression if mask.all() else flattened(expression)[np.flatnonzero(mask)]


def _may_be_bounded(pairing: Pairing) -> bool:
    """By a cone, or by a parameter, whose value may change."""
    variable = pairing.variable
    moves = any(isinstance(limit, cp.Expression) for _, limit in attribute_bounds(variable))
    cone = variable.attributes["PSD"] or variable.attributes["NSD"]
    return moves or cone or isinstance(pairing.bound, cp.Constraint)


def _limit_of(pairing: Pairing) -> cp.Expression:
    assert pairing.limit is not None
    limit, shape, entries = pairing.limit
    return reshaped(flattened(cp.Constant(np.zeros(shape)) + limit)[entries], pairing.target.shape)


def _counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"
