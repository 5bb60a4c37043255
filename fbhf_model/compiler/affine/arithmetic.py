"""Common arithmetic on arrays that may follow the parameters, recorded with its meaning."""

import operator
from typing import Any

import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.values import dense
from .meanings import Arithmetic
from .parametric import Live, lift
from .rounding import add


def picked(vector: Live, key: Any) -> Live:
    """vector[key]"""
    return lift(operator.getitem, vector, key, meaning=Arithmetic.PICK)


def product(a: Live, b: Live) -> Live:
    """Multiplies entry by entry."""
    return lift(operator.mul, a, b, meaning=Arithmetic.MULTIPLY)


def total(*terms: Live) -> Live:
    """Adds arrays of one shape. Terms that cancel leave exactly 0."""
    return lift(add, *terms, meaning=Arithmetic.ADD)


def negated(array: Live) -> Live:
    return lift(operator.neg, array, meaning=Arithmetic.NEGATE)


def joined(parts: list[Live]) -> Live:
    """Puts vectors end to end."""
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(0)
    return lift(lambda *vectors: np.concatenate(vectors), *parts, meaning=Arithmetic.JOIN)


def flattened(array: Live) -> Live:
    """Lists the entries of a dense or sparse array in Fortran order."""
    return lift(_flat, array, meaning=Arithmetic.FLATTEN)


def _flat(array: Any) -> Vector:
    return dense(array).ravel(order="F")
