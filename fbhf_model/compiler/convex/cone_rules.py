"""One rule for each class of cone constraint. CVXPY's multipliers are the negatives of ours here."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.cvxpy_internals import atoms
from ...expressions.selections import positions
from ...expressions.walking import rule_finder
from ..affine.extraction import Form
from ..affine.layout import svec_entries
from ..affine.parametric import lift
from . import kinds
from .arrangement import interleaved, svec
from .canonicalisation import Reader
from .convex_terms import Parts, Use

Lowered = tuple[list[Use], Callable[[Vector], Any]]
"""The uses, and CVXPY's multiplier as a function of theirs, end to end."""


def _by_columns(form: Form, matrix: cp.Expression, axis: int) -> Form:
    return form.take(positions(matrix.shape).ravel()) if axis == 1 else form


def second_order(radii: Form, vectors: Form, origin: Any, parts: Parts) -> Use:
    sizes = np.full(radii.size, 1 + vectors.size // radii.size)
    return parts.add_use(kinds.SECOND_ORDER, interleaved([radii, vectors], radii.size), origin, sizes)


def semidefinite(form: Form, shape: tuple[int, ...], origin: Any, parts: Parts) -> Lowered:
    packed, kind, length = svec(form, shape), kinds.semidefinite(shape[-1]), shape[-1] * (shape[-1] + 1) // 2
    matrices = (
        [packed] if packed.size == length else map(packed.take, np.arange(packed.size).reshape(-1, length))
    )
    embedding = svec_entries(shape)
    uses = [parts.add_use(kind, matrix, origin) for matrix in matrices]
    return uses, lambda y: (-embedding.values * y[embedding.columns]).reshape(shape, order="F")


def _second_order(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    radii, vectors = map(reader.form, constraint.args)
    vectors = _by_columns(vectors, constraint.args[1], constraint.axis)
    return [second_order(radii, vectors, reader.origin, parts)], np.negative


def _semidefinite(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    return semidefinite(reader.form(constraint.args[0]), constraint.args[0].shape, reader.origin, parts)


def _packed_semidefinite(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    form, orders = reader.form(constraint.args[0]), constraint.cone_sizes()
    matrices = map(form.take, np.arange(form.size).reshape(len(orders), -1))
    return [
        parts.add_use(kinds.semidefinite(orders[0]), matrix, reader.origin) for matrix in matrices
    ], np.negative


def _triples(forms: Any) -> Form:
    forms = list(forms)
    return interleaved(forms, forms[0].size)


def _exponential(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    form = _triples(map(reader.form, constraint.args))
    return [
        parts.add_use(kinds.EXPONENTIAL_CONES, form, reader.origin, np.array([form.size // 3]))
    ], np.negative


def _power(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    form = _triples(map(reader.form, constraint.args))
    use = parts.add_use(kinds.POWER_CONES, form, reader.origin, reader.flat(constraint.alpha))
    return [use], lambda y: -y.reshape(-1, 3).T


def _power_of_many(constraint: Any, reader: Reader, parts: Parts) -> Lowered:
    """A chain of three-entry cones: each link bounds the mean of the last link and one more factor."""
    factors, mean = map(reader.form, constraint.args)
    count, length = mean.size, factors.size // mean.size
    order = positions(constraint.args[0].shape).ravel(order="F" if constraint.axis == 1 else "C")
    factors, exponents = factors.take(order), reader.extractor.constants.flat(constraint.alpha)
    links = [reader.form(cp.Variable(count * (length - 2)))] if length > 2 else []
    before = Form.stack([factors.take(np.arange(count)), *links])
    form = _triples([before, factors.take(np.arange(count, factors.size)), Form.stack([*links, mean])])

    def shares(alpha: Vector) -> Vector:
        totals = alpha[order].reshape(length, count).cumsum(axis=0)
        return (totals[:-1] / totals[1:]).ravel()

    def read(y: Vector) -> Vector:
        chain = -y.reshape(length - 1, count, 3)
        return np.vstack([chain[0, :, 0], chain[:, :, 1], chain[-1, :, 2]])

    return [parts.add_use(kinds.POWER_CONES, form, reader.origin, lift(shares, exponents))], read


cone_rule = rule_finder(
    {
        cp.SOC: _second_order,
        cp.PSD: _semidefinite,
        atoms.SvecPSD: _packed_semidefinite,
        cp.ExpCone: _exponential,
        cp.PowCone3D: _power,
        cp.PowConeND: _power_of_many,
    }
)
