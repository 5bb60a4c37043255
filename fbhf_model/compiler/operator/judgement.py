"""The monotonicity rules for the whole operator, and the split into A1 and A2 that they allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.norms import largest_eigenvalue, norm
from fbhf_solvers.problem.form import Term
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.errors import not_convex
from ...expressions.gradient import smooth_rule
from ...expressions.walking import subexpressions, variables_of
from ..affine.layout import Layout
from ..model import Model
from ..monotonicity.region import Region
from ..monotonicity.semidefinite import Decision, decide
from ..monotonicity.subspace import Mask, Subspace, Substitution
from .affine_part import AffinePart, Matrix, joined
from .nonlinear_terms import Assessed
from .verdicts import Proof, Role, Verdict

_WEAKEST_LAST = tuple(Verdict)
_FEW_ENTRIES = 200  # up to which a dense projector costs little, and it is the better conditioned
_MOST_PLAYERS = 300  # whose own blocks are judged one by one


@dataclass(frozen=True)
class Entry:
    """A row of `explain`."""

    label: str
    part: Role
    reason: str
    find_constant: Callable[[], float | None]

    @cached_property
    def constant(self) -> float | None:
        """β for a cocoercive term. For a monotone one, its Lipschitz constant if that is known."""
        return self.find_constant()


@dataclass(frozen=True)
class Sealed:
    """A piece that a rule proves monotone as a whole, though not part by part."""

    rule: Proof
    matrix: Matrix
    parts: list[Assessed]


@dataclass
class Judgement:
    psd: LinearMap
    linear: LinearMap
    verdict: Verdict = Verdict.PROVED
    terms: list[Term] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    maximised: Indices | None = None
    witness: tuple[Vector, Vector] | None = None
    refutation: str | None = None
    shift: Vector | None = None
    """What projecting the operator adds to its offset."""
    correction: LinearMap | None = None
    """From x to what the projection took from the equalities' multipliers."""
    is_final: bool = True
    """False if the equalities have still to be considered."""

    def add_matrices(self, matrices: Sequence[Matrix], part: Role, reason: str) -> None:
        for matrix in matrices:
            constant = partial(_matrix_constant, matrix.map, part)
            why = matrix.known.value if matrix.known else reason
            self.entries.append(Entry(matrix.label, part, why, constant))

    def add_part(self, assessed: Assessed, may_be_cocoercive: bool, reason: str | None = None) -> None:
        term = assessed.term if may_be_cocoercive else assessed.without_curvature
        part = Role.MONOTONE if term.field.curvature is None else Role.COCOERCIVE
        self.terms.append(term)
        self.entries.append(Entry(term.label, part, reason or assessed.reason, partial(_term_constant, term)))

    @property
    def is_monotone(self) -> bool:
        return self.verdict in (Verdict.PROVED, Verdict.DECLARED)

    def weaken(self, *verdicts: Verdict) -> None:
        self.verdict = max(self.verdict, *verdicts, Verdict.PROVED, key=_WEAKEST_LAST.index)


def _inverse(curvature: float) -> float:
    return 1 / curvature if curvature else np.inf


def _matrix_constant(matrix: LinearMap, part: Role) -> float:
    return (
        norm(matrix) if part is Role.MONOTONE else _inverse(largest_eigenvalue(matrix.apply, matrix.shape[0]))
    )


def _term_constant(term: Term) -> float | None:
    curvature, lipschitz = term.field.curvature, term.field.lipschitz
    if curvature is not None:
        return _inverse(norm(term.inner, np.sqrt(curvature)) ** 2)
    return None if lipschitz is None else lipschitz * norm(term.left) * norm(term.inner)


def _within(E: LinearMap, free: Mask, matrix: LinearMap) -> tuple[Subspace, Decision]:
    """The verdict within the equalities, and the cheapest subspace that gives it."""
    subspace = Subspace(E, free)
    if free.size > _FEW_ENTRIES and not subspace.has_orthogonal_rows:
        larger = Substitution(E, free)
        if larger.inverse.chains and larger.decide(matrix).proved:
            return larger, Decision(True)
    return subspace, subspace.decide(matrix)


class Judge:
    """A term goes to A1 only if what stays in A2 is still proved or declared monotone."""

    def __init__(self, model: Model, layout: Layout, region: Region, projects: bool) -> None:
        """Unless it `projects`, it stops short of judging a matrix within the equalities, which is costly."""
        self._model, self._layout, self._region, self._projects = model, layout, region, projects

    def __call__(self, affine: AffinePart, parts: list[Assessed], sealed: list[Sealed]) -> Judgement:
        size = self._layout.size
        sound = all(part.verdict is not Verdict.UNVERIFIED for part in parts)
        if sound and affine.division is not None:
            result = Judgement(affine.psd, affine.linear, maximised=affine.maximised)
            result.add_matrices(affine.division.psd, Role.COCOERCIVE, "symmetric and positive semidefinite")
            result.add_matrices(affine.division.linear, Role.MONOTONE, "its symmetric part is semidefinite")
            result.weaken(*(part.verdict for part in parts))
            for part in parts:
                result.add_part(part, True)
        else:
            result = self._undivided(affine, parts, sealed)
        for piece in sealed:
            if piece.matrix.map.chains:
                result.linear, result.maximised = result.linear + piece.matrix.map, None
                result.add_matrices(
                    joined([piece.matrix], size), Role.MONOTONE, f"part of {piece.rule.value}"
                )
            for part in piece.parts:
                result.add_part(part, False, f"part of {piece.rule.value}")
        return result

    def _undivided(self, affine: AffinePart, parts: list[Assessed], sealed: list[Sealed]) -> Judgement:
        size = self._layout.size
        result = Judgement(LinearMap((size, size)), affine.whole)
        if self._is_monotone_with_slopes(affine, parts):
            reason = "monotone together with the other terms"
            result.add_matrices(joined(affine.matrices, size), Role.MONOTONE, reason)
            result.weaken(*(part.verdict for part in parts if part.least_slope is None))
            for part in parts:
                alone = part.least_slope is None
                result.add_part(part, alone, None if alone else reason)
            return result
        reason = "its symmetric part is semidefinite"
        if affine.division is None:
            others = [*parts, *(part for piece in sealed for part in piece.parts)]
            reason = self._judge_within_constraints(affine, others, result)
        result.add_matrices(joined(affine.matrices, size), Role.MONOTONE, reason)
        result.weaken(*(part.verdict for part in parts))
        for part in parts:
            result.add_part(part, result.is_monotone)
        return result

    def _is_monotone_with_slopes(self, affine: AffinePart, parts: list[Assessed]) -> bool:
        """x + sin(x) is monotone: an elementwise part may lend or borrow its least slope."""
        sloped = [part for part in parts if part.least_slope is not None and part.least_slope.any()]
        if not sloped or any(
            part.verdict is Verdict.UNVERIFIED and part.least_slope is None for part in parts
        ):
            return False
        floors = [p.term.inner.T @ (LinearMap.diagonal(p.least_slope) @ p.term.inner) for p in sloped]  # type: ignore[arg-type]
        total = LinearMap.sum([affine.whole, *floors])
        return decide(total).proved

    def _judge_within_constraints(self, affine: AffinePart, parts: list[Assessed], result: Judgement) -> str:
        """For a matrix that is not proved monotone on the whole space. Gives the reason for the verdict."""
        (lower, upper), equalities, matrix = self._region.box(), self._region.equalities, affine.whole
        free, decision = lower != upper, affine.decision
        if equalities is not None and not equalities.map.magnitudes(1.0 * free).any():
            equalities = None  # they only fix entries
        E = None if equalities is None else equalities.map
        subspace = Subspace(E, free)
        if not free.all():
            decision = affine.decision_on(free)
            if decision.proved:  # no iterate moves a fixed entry, so there is nothing to project
                return "monotone in the entries that are not fixed"
        if E is not None and not self._projects:
            result.weaken(Verdict.UNVERIFIED)
            result.is_final = False
            return ""
        if E is not None:
            subspace, decision = _within(E, free, matrix)
        if decision.direction is None:
            proves = decision.proved and all(part.verdict is not Verdict.UNVERIFIED for part in parts)
            may_help = decision.proved or affine.decision.direction is not None
            # A projector that is only applied rules out factorisations, a price worth paying only for a proof.
            if equalities is not None and (proves or (may_help and subspace.is_explicit)):
                # With multipliers the iterates leave the equalities, so the operator must not notice.
                result.linear = subspace.projected(matrix)
                result.shift = -(subspace.projector.T @ (matrix @ (subspace.inverse @ equalities.offset)))
                result.correction = -(subspace.inverse.T @ matrix)
            result.weaken(Verdict.PROVED if decision.proved else Verdict.UNVERIFIED)
            return "monotone within the equality constraints" if decision.proved else "too large to decide"
        curved = self._curved_entries(parts)
        self._check_players(matrix, E, free, curved)
        if parts or decision.direction[curved].any():
            result.weaken(Verdict.UNVERIFIED)
            return "not monotone by itself, but there are nonlinear terms too"
        direction = decision.direction
        bend = direction @ (matrix @ direction) / (direction @ direction)
        result.weaken(Verdict.REFUTED)
        result.witness = self._region.pair_along(direction)
        [whole] = joined(affine.matrices, free.size)
        result.refutation = (
            f"The operator is not monotone: for its linear part, {whole.label}, "
            f"there are points with <F(u) - F(v), u - v> = {bend:.3g} |u - v|^2."
        )
        return "its symmetric part has a negative eigenvalue"

    def _curved_entries(self, parts: list[Assessed]) -> Mask:
        """Where a nonlinear part or a smooth penalty may add curvature."""
        size = self._layout.size
        curved = np.zeros(size, dtype=bool)
        for part in parts:
            curved |= part.term.left.magnitudes(np.ones(part.term.left.shape[1])) > 0
        nodes = subexpressions(self._model.penalties)
        smooth = [
            node for node in nodes if smooth_rule(type(node)) and not isinstance(node, cp.Pnorm | cp.multiply)
        ]
        curved[self._layout.indices(v for v in variables_of(*smooth) if v in self._layout)] = True
        return curved

    def _check_players(self, matrix: LinearMap, E: LinearMap | None, free: Mask, curved: Mask) -> None:
        if self._model.coupled or self._model.takes_given:  # a player's own block is then not its Hessian
            return
        for name, variables in self._model.players[:_MOST_PLAYERS]:
            own = np.zeros(free.size, dtype=bool)
            own[self._layout.indices(variables)] = True
            if Subspace(E, own & free & ~curved).decide(matrix).direction is not None:
                raise not_convex(name, variables, "its quadratic terms add up to an indefinite form")
