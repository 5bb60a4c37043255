"""F's cocoercive and merely monotone parts, and their constants in a diagonal metric."""

import numpy as np

from ...linear import LinearMap
from ...linear.norms import largest_eigenvalue, norm
from ...problem.form import Problem, Term
from ...runtime.arrays import Vector

Part = LinearMap | Term


def cocoercive_parts(problem: Problem) -> list[Part]:
    terms = [term for term in problem.terms if term.field.curvature is not None]
    return [problem.psd, *terms] if problem.psd.chains else [*terms]


def monotone_parts(problem: Problem) -> list[Part]:
    terms = [term for term in problem.terms if term.field.curvature is None]
    return [problem.linear, *terms] if problem.linear.chains else [*terms]


def inverse_cocoercivity(problem: Problem, scale: Vector) -> float:
    """1/β of A1 in the metric diag(scale)⁻²: the largest eigenvalue of psd + Σ innerᵀ curvature inner."""
    parts = [
        part.curvature_bound if isinstance(part, Term) and part.inner.has_large_rows else part
        for part in cocoercive_parts(problem)
    ]

    def product(v: Vector) -> Vector:
        out, v = np.zeros(v.size), scale * v
        for part in parts:
            if isinstance(part, Term):
                part.left.add_to(part.field.curvature * part.inner.apply(v), out)  # type: ignore[operator]
            else:
                part.add_to(v, out)
        return scale * out

    return largest_eigenvalue(product, problem.size) if parts else 0.0


def monotone_norm(problem: Problem, primal: Vector) -> float:
    """The size of F's monotone parts, where it is known."""
    total = norm(problem.linear, primal, primal) if problem.linear.explicit else 0.0
    for term in problem.terms:
        if term.field.curvature is None and term.field.lipschitz is not None:
            total += term.field.lipschitz * norm(term.left, primal) * norm(term.inner, 1.0, primal)
    return total
