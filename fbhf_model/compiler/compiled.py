"""A model compiled to the backend's problem, and kept up to date as its parameters change."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Problem
from fbhf_solvers.problem.result import INFEASIBLE, Outcome
from fbhf_solvers.runtime.arrays import Vector

from ..expressions.errors import ModelError
from ..expressions.given_values import Given, Multiplier
from ..expressions.selections import selected
from ..expressions.walking import variables_of
from .affine.entries import Entries
from .affine.extraction import Affine, Extractor, Form
from .affine.layout import Layout
from .affine.parametric import now
from .affine.rounding import add
from .batching.rows import end_to_end
from .convex.collect import Collector
from .convex.placement import Placement
from .convex.smooth_part import add_up
from .evaluation import Evaluator, lowered_objective
from .model import Model
from .operator.verdicts import Verdict
from .validation import check_model


class Compiled:
    """`problem` is the backend's form at the parameters' values as of the last `refresh`."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout()
        self._extractor = extractor = Extractor(self.layout)
        check_model(model, extractor.survey, extractor.constants)
        self.powers = [node for node in extractor.survey.holders if isinstance(node, cp.Power)]
        """Those anywhere in the model."""
        if model.optimisation and not extractor.survey.kinds.isdisjoint((Given, Multiplier)):
            raise ModelError(
                "fm.given and fm.multiplier make an equilibrium, which a cp.Problem cannot state. "
                "Write it as a fm.NashGame with one player."
            )
        for variable in model.variables:
            self.layout.add(variable)
        self.own_size = self.layout.size
        """The entries of x that belong to the user's variables. Auxiliary ones follow."""
        self.collected = Collector(model, extractor)
        if not self.layout.size:
            self.layout.add(cp.Variable())  # the backend needs something to iterate on
        width = self.layout.size
        self._smooth = add_up(self.collected.parts, width)
        self.placement = Placement(self.collected.parts, width)
        self._value = None if model.value is None else Evaluator([model.value], extractor)
        self.operator: Any = None
        if model.operators:
            from .operator import lower_operators

            self.operator = lower_operators(model, self.layout, self._equalities, extractor.survey)
        self._zero = LinearMap((width, width))
        self._psd = (self._zero, self._zero, self._zero)
        self.problem = self._assembled()

    def _equalities(self) -> Affine | None:
        forms = [rows.form for rows in self.collected.equalities]
        if not forms:
            return None
        entries = Entries.stack(*[now(form.entries) for form in forms])
        return Form(entries, np.concatenate([now(form.offset) for form in forms])).affine(self.layout.size)

    def changes(self) -> dict[int, Any]:
        """The parameters that have new values, which this checks. It alters nothing."""
        return self._extractor.constants.changes()

    def refresh(self, changes: dict[int, Any]) -> bool:
        """False if they change the structure. After that, or an exception, this object is useless."""
        if not self._extractor.constants.apply(changes):
            return False
        if self.operator is not None:
            self.operator = self.operator.refreshed(set(changes))
        self.problem = self._assembled()
        return True

    def _assembled(self) -> Problem:
        smooth, placement, operator = self._smooth, self.placement, self.operator
        offset, psd, terms = now(smooth.offset), now(smooth.psd), tuple(map(now, smooth.terms))
        sets = {name: now(getattr(placement, name)) for name in ("direct", "K", "b", "composed")}
        if operator is None:
            constants = {name: now(getattr(smooth, name)) for name in ("constant", "own_constants")}
            return Problem(
                offset, psd, self._zero, terms, **sets, **constants, optimisation=self.model.optimisation
            )
        if self._psd[0] is not psd or self._psd[1] is not operator.psd:
            self._psd = (psd, operator.psd, psd + operator.psd if psd.chains else operator.psd)
        return Problem(
            add(offset, operator.offset),
            self._psd[2],
            operator.linear,
            (*operator.terms, *terms),
            **sets,
            maximised=operator.maximised,
            monotone=self._monotone(),
            equations=operator.equations,
        )

    def _monotone(self) -> bool | None:
        """None if that is not known, but each row belongs to its own entry as a gradient's does."""
        if self.operator.verdict is Verdict.UNVERIFIED:
            return False if self.model.equations or self.model.coupled else None
        return self.operator.verdict is not Verdict.REFUTED

    @property
    def row_transform(self) -> LinearMap | None:
        """From the model's operator to the backend's, if they differ."""
        return self.operator and self.operator.transform and self.operator.transform.map

    @property
    def row_scales(self) -> Vector:
        return (
            np.ones(self.layout.size)
            if self.row_transform is None
            else np.abs(self.operator.transform.factors)
        )

    def evaluate(self, expressions: Sequence[cp.Expression], x: Vector) -> list[Vector]:
        """For expressions of the model's variables that are asked about only now and then."""
        return Evaluator(expressions, Extractor(self.layout)).at(x)

    def condition_values(self, x: Vector) -> list[Vector]:
        """The entries of each condition's `value`, and then of its `other` if it has one."""
        sizes, joined = self._conditions
        flat = np.concatenate([np.zeros(0), *(value.ravel(order="F") for value in self.evaluate(joined, x))])
        return [flat[stop - size : stop] for size, stop in zip(sizes, accumulate(sizes))]

    @cached_property
    def _conditions(self) -> tuple[list[int], list[cp.Expression]]:
        sides = [side for c in self.model.conditions for side in (c.value, c.other) if side is not None]
        return [math.prod(side.shape) for side in sides], end_to_end(
            sides, self.layout, self._extractor.survey
        )

    def values(self, x: Vector) -> dict[cp.Variable, Vector]:
        return {variable: self.layout.unpack(variable, x) for variable in self.model.variables}

    def objective(self, x: Vector) -> float | None:
        if self._value is None:
            return None
        value = float(self._value.at(x)[0].item())
        if math.isfinite(value) or not self.model.optimisation:
            return value
        return self.sense * lowered_objective(self.problem, x)

    @property
    def sense(self) -> float:
        """-1 if the objective is maximised."""
        return 1.0 if self.model.penalties[0] is self.model.value else -1.0

    def dual_values(self, outcome: Outcome) -> list[tuple[cp.Constraint, Any]]:
        rows = self.placement.row_multipliers(outcome)
        if self.operator is not None and outcome.status != INFEASIBLE:
            correction = self.operator.equality_correction(outcome.x)
            if correction is not None:
                spans = [np.arange(piece.form.size) + piece.start for piece in self.collected.equalities]
                rows[np.concatenate(spans)] += correction
        duals = [(d.constraint, self.placement.dual_value(d, outcome, rows)) for d in self.collected.duals]
        if self.row_transform is None or outcome.status == INFEASIBLE:
            return duals
        return [(c, None if dual is None else dual / self._row_scale(c)) for c, dual in duals]

    def _row_scale(self, constraint: cp.Constraint) -> Any:
        """Only the entries of a plain bound can have different scales."""
        scales = self.row_scales
        for side in constraint.args:
            if (
                (picked := selected(side))
                and picked[0] in self.model.entrywise
                and side.size == constraint.size
            ):
                entries = self.layout.entries(picked[0]).take(picked[1])
                found = np.ones(side.size)
                found[entries.rows] = scales[entries.columns]
                return found.reshape(constraint.shape, order="F")
        held = self.layout.indices(v for v in variables_of(constraint)[:1] if v in self.layout)
        return float(scales[held[0]]) if held.size else 1.0

    @cached_property
    def _stand_ins(self) -> Evaluator:
        return Evaluator([atom for _, atom in self.collected.reader.stand_ins], self._extractor)

    def tighten(self, x: Vector) -> None:
        """Sets the auxiliary variables that bound an atom to its value at x."""
        for (variable, _), value in zip(self.collected.reader.stand_ins, self._stand_ins.at(x)):
            if np.isfinite(value).all():
                x[self.layout.place(variable)] = self.layout.pack(variable, value)
