"""Variables with attributes, each with a plain twin that has constraints in their place."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .disguises import times

ENTRYWISE = ("free", "free", "nonneg", "nonneg", "nonpos", "pos", "box", "lower", "upper")
STRUCTURED = ("symmetric", "symmetric", "PSD", "PSD", "NSD", "diag", "sparsity")


@dataclass
class Unknown:
    """A variable of a convex model. `expression` is the variable in plain units."""

    kind: str
    point: np.ndarray
    variable: cp.Variable
    unit: float | np.ndarray
    constraints: list

    def __post_init__(self):
        self.expression = times(1 / self.unit, self.variable)
        if self.variable.is_complex():
            self.expression = cp.hstack([cp.real(self.expression), cp.imag(self.expression)])

    def plain_value(self):
        value = self.variable.value_sparse if self.variable.sparse_idx is not None else self.variable.value
        if self.variable.is_complex():
            value = np.concatenate([value.real, value.imag])
        return (value.toarray() if sp.issparse(value) else value) / self.unit


def unknown(draw, disguise, name, plain, real):
    """A random variable, and a point strictly inside its set."""
    if not real and draw.chance(0.03):
        return _complex(draw, disguise, name, plain)
    if draw.chance(0.25):
        return _structured(draw, disguise, name, plain)
    kind, shape = draw.choice(*ENTRYWISE), draw.choice((), (2,), (3,), (3,), (4,), (2, 2), (2, 3), (2, 1, 2))
    sign = {"nonneg": 1, "pos": 1, "nonpos": -1}.get(kind)
    point = sign * draw.between(0.3, 1.5, shape) if sign else draw.signed(shape)
    lower, upper = point - draw.between(0.1, 1, shape), point + draw.between(0.1, 1, shape)
    lower, upper = np.round(lower, 2), np.round(upper, 2)
    limits = {"box": (lower, upper), "lower": (lower, None), "upper": (None, upper), "free": (None, None)}
    lower, upper = limits.get(kind) or ((0.0, None) if sign > 0 else (None, 0.0))

    unit = disguise.variable_unit(shape)
    lower, upper = (None if limit is None else unit * limit for limit in (lower, upper))
    if plain or kind == "free" or disguise.draw.chance(0.25):
        variable = cp.Variable(shape, name=name)
        constraints = [variable >= lower] if lower is not None else []
        constraints += [variable <= upper] if upper is not None else []
        return Unknown(kind, point, variable, unit, constraints)
    attributes = {kind: True} if sign else {"bounds": [lower, upper]}
    return Unknown(kind, point, cp.Variable(shape, name=name, **attributes), unit, [])


def _complex(draw, disguise, name, plain):
    """Its real and imaginary parts, end to end, are the plain twin's real variable."""
    variable = cp.Variable(4, name=name) if plain else cp.Variable(2, name=name, complex=True)
    return Unknown("complex", draw.signed(4), variable, disguise.variable_unit(), [])


def _structured(draw, disguise, name, plain):
    kind, size = draw.choice(*STRUCTURED), draw.count(2, 3)
    shape, unit = (size, size), disguise.variable_unit()
    if kind in ("diag", "sparsity"):
        pattern = np.eye(size, dtype=bool) if kind == "diag" else draw.sparse(size, size) > 0
        pattern[0, 0], pattern[0, 1] = True, False
        point = np.where(pattern, draw.signed(shape), 0.0)
        if plain:
            variable = cp.Variable(shape, name=name)
            return Unknown(kind, point, variable, unit, [variable[~pattern] == 0])
        attributes = {"diag": True} if kind == "diag" else {"sparsity": np.nonzero(pattern)}
        return Unknown(kind, point, cp.Variable(shape, name=name, **attributes), unit, [])
    point = draw.definite(size) * (-1 if kind == "NSD" else 1)
    if plain or disguise.draw.chance(0.3):
        variable = cp.Variable(shape, name=name, symmetric=True)
        constraints = {"PSD": [variable >> 0], "NSD": [variable << 0]}.get(kind, [])
        return Unknown(kind, point, variable, unit, constraints)
    return Unknown(kind, point, cp.Variable(shape, name=name, **{kind: True}), unit, [])
