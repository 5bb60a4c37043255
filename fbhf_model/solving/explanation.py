"""How a model is split, in the user's notation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from textwrap import fill, wrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fbhf_solvers.driver.solver import Solver

    from ..compiler.compiled import Compiled

_ROWS_SHOWN = 20  # of each part
_WIDTH, _TERM_WIDTH = 100, 50


@dataclass(frozen=True)
class ExplainedTerm:
    """A term in the user's notation, and why it is in its part."""

    label: str
    reason: str
    constant: float | None = None
    """beta for a cocoercive term. For a monotone one, its Lipschitz constant if that is known."""
    resolvent: str | None = None
    """For a set-valued term."""

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True, repr=False)
class Explanation:
    """A model's cocoercive, monotone and set-valued terms. Prints as a table."""

    cocoercive: list[ExplainedTerm]
    monotone: list[ExplainedTerm]
    set_valued: list[ExplainedTerm]
    monotonicity: str
    """The weakest verdict among the terms: "proved", "declared", "unverified" or "refuted"."""
    plan: str
    """What `algorithm="auto"` does with them."""

    rewriting: str = ""
    """What the compiler did to the rows to make the operator monotone, if anything."""

    def __repr__(self) -> str:
        lines = [("part", "term", "constant or resolvent, and reason")]
        for part, symbol, terms in (
            ("cocoercive", "beta", self.cocoercive),
            ("monotone", "Lipschitz", self.monotone),
            ("set-valued", "", self.set_valued),
        ):
            for term in terms[:_ROWS_SHOWN]:
                constant = "line search" if term.constant is None else f"{symbol} = {term.constant:.4g}"
                lines.append((part, term.label, f"{term.resolvent or constant}; {term.reason}"))
            if len(terms) > _ROWS_SHOWN:
                lines.append((part, f"... and {len(terms) - _ROWS_SHOWN} more", ""))
        notes = {"monotonicity": self.monotonicity, "rewriting": self.rewriting, "plan": self.plan}
        wrapped = (
            fill(f"{title}: {text}", _WIDTH, subsequent_indent="  ") for title, text in notes.items() if text
        )
        return "\n".join([*_table(lines), *wrapped])


def _table(lines: list[tuple[str, str, str]]) -> Iterator[str]:
    parts, terms = (min(max(len(line[k]) for line in lines), _TERM_WIDTH) for k in (0, 1))
    for part, term, note in lines:
        columns = [part], wrap(term, terms, subsequent_indent="  "), wrap(note, _WIDTH - parts - terms - 4)
        for first, second, third in zip_longest(*columns, fillvalue=""):
            yield f"{first:{parts}}  {second:{terms}}  {third}".rstrip()


def explanation_of(compiled: "Compiled", solver: "Solver") -> Explanation:
    from ..compiler.convex.description import set_valued_terms, smooth_terms
    from ..compiler.operator.verdicts import Role, Verdict

    operator, parts = compiled.operator, compiled.collected.parts
    terms: dict[Role, list[ExplainedTerm]] = {role: [] for role in Role}
    for entry in () if operator is None else operator.entries:
        terms[entry.part].append(ExplainedTerm(entry.label, entry.reason, entry.constant))
    terms[Role.COCOERCIVE] += [ExplainedTerm(*row) for row in smooth_terms(parts, compiled.layout.size)]
    set_valued = [
        ExplainedTerm(label, reason, resolvent=resolvent)
        for label, reason, resolvent in set_valued_terms(parts, compiled.placement, compiled.model.names)
    ]
    verdict = Verdict.PROVED if operator is None else operator.verdict
    if verdict is Verdict.PROVED and compiled.model.resolvents:
        verdict = Verdict.DECLARED
    rewriting = operator.transform.describe() if compiled.row_transform else ""
    plan = solver.plan(compiled.problem)
    return Explanation(
        terms[Role.COCOERCIVE], terms[Role.MONOTONE], set_valued, verdict.value, plan, rewriting
    )
