"""How a model is split, in the user's notation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fbhf_solvers.driver.solver import Solver

    from ..compiler.compiled import Compiled

_ROWS_SHOWN = 20  # of each part


@dataclass(frozen=True)
class ExplainedTerm:
    """A term in the user's notation, and why it is in its part."""

    label: str
    reason: str
    constant: float | None = None
    """β for a cocoercive term. For a monotone one, its Lipschitz constant if that is known."""
    resolvent: str | None = None
    """For a set-valued term."""

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True, repr=False)
class Explanation:
    """The terms of 0 ∈ A1 x + A2 x + B x. Prints as a table."""

    cocoercive: list[ExplainedTerm]
    monotone: list[ExplainedTerm]
    set_valued: list[ExplainedTerm]
    monotonicity: str
    """The weakest verdict among the terms: "proved", "declared", "unverified" or "refuted"."""
    plan: str
    """What `algorithm="auto"` does with them."""

    def __repr__(self) -> str:
        lines = [("term", "part", "constant or resolvent", "reason")]
        for part, symbol, terms in (
            ("A1 cocoercive", "beta", self.cocoercive),
            ("A2 monotone", "Lipschitz", self.monotone),
            ("B set-valued", "", self.set_valued),
        ):
            for term in terms[:_ROWS_SHOWN]:
                constant = "line search" if term.constant is None else f"{symbol} = {term.constant:.4g}"
                lines.append((term.label, part, term.resolvent or constant, term.reason))
            if len(terms) > _ROWS_SHOWN:
                lines.append((f"... and {len(terms) - _ROWS_SHOWN} more", part, "", ""))
        widths = [max(map(len, column)) for column in zip(*lines)]
        table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*table, f"monotonicity: {self.monotonicity}", f"plan: {self.plan}"])


def explanation_of(compiled: "Compiled", solver: "Solver") -> Explanation:
    from ..compiler.convex.description import set_valued_terms, smooth_terms

    operator, parts = compiled.operator, compiled.collected.parts
    terms: dict[str, list[ExplainedTerm]] = {"cocoercive": [], "monotone": []}
    for entry in () if operator is None else operator.entries:
        terms[entry.part].append(ExplainedTerm(entry.label, entry.reason, entry.constant))
    terms["cocoercive"] += [ExplainedTerm(*row) for row in smooth_terms(parts, compiled.layout.size)]
    set_valued = [
        ExplainedTerm(label, reason, resolvent=resolvent)
        for label, reason, resolvent in set_valued_terms(parts, compiled.placement)
    ]
    verdict = "proved" if operator is None else operator.verdict
    if verdict == "proved" and compiled.model.resolvents:
        verdict = "declared"
    return Explanation(
        terms["cocoercive"], terms["monotone"], set_valued, verdict, solver.plan(compiled.problem)
    )
