"""A compiled model as it is now, in the form F(x) + Aᵀy = 0, y ∈ ∂h(Ax + b). Later solves do not change it.

Every constraint and nonsmooth term has rows here, wherever the compiler placed it for the solve.
This is the one module that reads the compiler's and the session's private state.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Problem
from fbhf_solvers.problem.result import OPTIMAL
from fbhf_solvers.resolvents import Box
from fbhf_solvers.resolvents.resolvent import Resolvent
from fbhf_solvers.runtime.arrays import Vector

from ...compiler.affine.entries import Entries
from ...compiler.affine.meanings import Choice
from ...compiler.affine.parametric import Call, Live, is_live, now
from ...compiler.compiled import Compiled
from ...compiler.convex.convex_terms import Piece, Use, batches, label_of_all
from ...expressions.cvxpy_internals import stored_value
from ...expressions.errors import ModelError
from ...expressions.walking import parameters_of
from ...solving.session import Session
from ...solving.starts import LastSolve
from .atom_slopes import with_checked_slopes


def last_solve(session: Session) -> tuple[Compiled, LastSolve, bool] | None:
    """The session's solution, if it has one, and whether the parameters are still those that it is for."""
    compiled, last, work = session._compiled, session._last, session.solver._work
    if compiled is None or last is None:
        return None
    return compiled, last, work is not None and work.problem is compiled.problem and not compiled.changes()


def finished(session: Session) -> bool:
    """True if the backend's latest solve was optimal. One that raised leaves the status of the solve before it."""
    return session.solver._last is not None


def conditions_of(problem: Any) -> Any:
    """The `perp` conditions and equations of one of our problems, or None."""
    return getattr(problem, "_conditions", None)


class Snapshot:
    def __init__(self, compiled: Compiled, x: Vector, y: Vector) -> None:
        """x and y are the backend's, at a solution."""
        self.model, self.layout, self.parts = compiled.model, compiled.layout, compiled.collected.parts
        self.row_transform, self._extractor = compiled.row_transform, compiled._extractor
        constants = self._extractor.constants
        self._record = constants._recording.calls[:]
        self._values = {result: result.value for result, *_ in self._record if result is not None}
        self._values.update((source, source.value) for _, source in constants._parameters.values())
        self._sources = dict(constants._parameters.values())
        self.parameters = {parameter: source.value for parameter, source in self._sources.items()}
        # The compiler never met a condition that was dropped for a fixed entry.
        dropped = [c.value for c in self.model.conditions if id(c.value) not in self._extractor.survey._facts]
        for parameter in parameters_of(*dropped):
            self.parameters.setdefault(parameter, copy(stored_value(parameter)))
        self.duals = {id(dual.constraint): dual for dual in compiled.collected.duals}
        self._compiled = copy(compiled)
        projections = self.parts.projections  # which are taken apart into their rows again
        self._rows = [*self.parts.rows, *(piece for projection in projections for piece in projection.rows)]
        self._uses = [use for use in self.parts.set_valued if all(use is not p.use for p in projections)]
        self.places: dict[Piece, slice] = {}
        """Each constraint's or nonsmooth term's rows."""
        self.problem = self._with_rows(compiled)
        self.x, self.y = x, self._multipliers(compiled, x, y)
        self.leaning = self._leaning(compiled)

    def value(self, item: Live) -> Any:
        return self._values[item] if is_live(item) else item

    @cached_property
    def calls(self) -> dict[Any, Call]:
        """The call that gave each recorded value."""
        return {call.result: call for call in self._record}

    @cached_property
    def expressions(self) -> dict[Any, cp.Expression]:
        """For the recorded values that are an expression's linear part, or its value at the origin."""
        extractor = self._extractor
        found = {live: node for node, live in extractor.constants._checked.values() if is_live(live)}
        for key, parts in extractor._parts.items():
            found.update((part, extractor.survey._facts[key][2]) for part in parts if is_live(part))
        return found

    def fixed_affine(self, node: Any) -> tuple[Entries, Any] | None:
        """The linear part and the offset, if the compiler has read them and no parameter moves them."""
        parts = self._extractor._parts.get(id(node))
        return None if parts is None or any(map(is_live, parts)) else parts

    @cached_property
    def built_in(self) -> set[cp.Parameter]:
        """The parameters whose values were copied into cones."""
        return self._behind(
            source for call in self._choices(Choice.COPY_INTO_CONES) for source in call.sources
        )

    @cached_property
    def zero_weights(self) -> set[cp.Parameter]:
        """The parameters for whose values the compiler dropped a term."""
        dropped = [call for call in self._choices(Choice.DROP_ZERO_WEIGHTS) if call.decision.any()]
        return self._behind(source for call in dropped for source in call.sources)

    def name_of(self, item: Live) -> str:
        """Describes a recorded value by its parameters, for a message."""
        names = sorted(parameter.name() for parameter in self._behind([item]))
        return f"The term that holds {', '.join(names)}"

    def _choices(self, meaning: Choice) -> list[Call]:
        return [call for call in self._record if call.meaning is meaning]

    def _behind(self, items: Iterable[Live]) -> set[cp.Parameter]:
        """The parameters on which these recorded values depend."""
        behind = set(items)
        for call in reversed(self._record):
            if call.result in behind:
                behind.update(call.sources)
        return {parameter for parameter, source in self._sources.items() if source in behind}

    @contextmanager
    def replayed(self, parameter: cp.Parameter | None = None, value: Any = None) -> Iterator[None]:
        """For a while, the compiler's own values are those of the snapshot, or follow one parameter's new value."""
        kept = [(live, live.value) for live in self._values]
        try:
            for live, then in self._values.items():
                live.value = then
            moved = set() if parameter is None else {self._sources[parameter]}
            for source in moved:
                source.value = value
            for result, function, inputs, sources, *_ in self._record if moved else ():
                if result is not None and not moved.isdisjoint(sources):
                    result.value = function(*map(now, inputs))
                    moved.add(result)
            yield
        finally:
            for live, current in kept:
                live.value = current

    def row_scale(self, constraint: cp.Constraint) -> Any:
        """The factor by which the constraint's multiplier here exceeds the user's."""
        return 1.0 if self.row_transform is None else self._compiled._row_scale(constraint)

    def resolvent(self, use: Use) -> Resolvent:
        """For this term alone."""
        return use.kind.make(*map(self.value, use.data))

    def _with_rows(self, compiled: Compiled) -> Problem:
        rows, resolvents = self._rows, list[Any]()
        pieces = list[Piece](rows)
        for uses in batches(self._uses):
            columns = [[now(item) for item in column] for column in zip(*(use.data for use in uses))]
            resolvents.append(uses[0].kind.make(*[np.concatenate(c) if c[1:] else c[0] for c in columns]))
            if not resolvents[-1].differentiable:
                raise ModelError(
                    f"{label_of_all(uses)} has no derivative, so the solution has no sensitivity."
                )
            pieces += uses
        sizes = [piece.form.size for piece in pieces]
        self.places = {
            p: slice(stop - p.form.size, stop) for p, stop in zip(pieces, np.cumsum(sizes).tolist())
        }
        A = Entries.stack(*[now(piece.form.entries) for piece in pieces]).map(self.layout.size)
        b = np.concatenate([np.zeros(0), *(now(piece.form.offset) for piece in pieces)])
        equality = np.repeat([piece.equality for piece in rows], sizes[: len(rows)]).astype(bool)
        unlimited = np.isinf(b[: equality.size])
        b[: equality.size][unlimited] = 0.0
        if equality.size:
            resolvents.insert(0, Box(np.where(equality, 0.0, -np.inf), np.where(unlimited, np.inf, 0.0)))
        terms = tuple(replace(t, field=with_checked_slopes(t.field, t.label)) for t in compiled.problem.terms)
        problem = replace(compiled.problem, terms=terms, direct=(), K=A, b=b, composed=tuple(resolvents))
        operator = compiled.operator
        if operator is None or operator._correction is None:
            return problem
        # The solve used the operator's projection on the equality constraints, which parameters may move.
        written = operator._lowering._best._result[0].pieces
        offset = problem.offset - operator.offset + sum(piece.offset for piece in written)
        return replace(
            problem, linear=LinearMap.sum([p.matrix for p in written]), offset=offset, monotone=False
        )

    def _multipliers(self, compiled: Compiled, x: Vector, y: Vector) -> Vector:
        placement, solved = compiled.placement, compiled.problem
        normal = -(solved.operator(x) + solved.K.T @ y)
        rows = placement.row_multipliers(SimpleNamespace(x=x, y=y, normal=normal, status=OPTIMAL))  # type: ignore[arg-type]
        if (correction := compiled.operator and compiled.operator.equality_correction(x)) is not None:
            rows[np.concatenate([np.r_[self.places[piece]] for piece in compiled.collected.equalities])] += (
                correction
            )
        every, kept = np.append(rows, np.zeros(self.problem.rows - rows.size)), now(placement.kept).size
        for use in self._uses:
            if use.columns is None:
                every[self.places[use]] = y[kept + use.start :][: use.form.size]
        if direct := [use for use in self._uses if use.columns is not None]:
            left = -(self.problem.operator(x) + self.problem.K.T @ every)
            for use in direct:
                every[self.places[use]] = left[use.columns] / use.scale
        return every

    def _leaning(self, compiled: Compiled) -> Vector:
        """An inequality that only just holds counts as slack, unless it is one of two equal bounds."""
        linear, leaning = compiled.placement.linear, np.zeros(self.problem.rows)
        leaning[: sum(piece.form.size for piece in self._rows)] = -1.0
        if (pinned := now(linear.lower) == now(linear.upper)).any():
            pattern = abs(now(linear.pattern))
            leaning[np.flatnonzero((pattern @ np.append(~pinned, True)) == 0)] = 1.0
        return leaning
