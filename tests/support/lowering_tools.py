"""Lowers a problem's operator alone, and evaluates it independently through CVXPY."""

import cvxpy as cp
import numpy as np

from fbhf_model.compiler.affine.extraction import affine
from fbhf_model.compiler.affine.layout import Layout
from fbhf_model.compiler.operator import lower_operators


def lower(problem):
    model = problem._model()
    layout = Layout(model.variables)
    rows = [cp.vec(c.expr, order="F") for c in model.constraints if isinstance(c, cp.constraints.Equality)]
    return lower_operators(model, layout, lambda: affine(cp.hstack(rows), layout) if rows else None)


def evaluate(lowered, x):
    out = lowered.offset.copy()
    for part in (lowered.psd, lowered.linear, *lowered.terms):
        part.add_to(x, out)
    return out


def jacobian(lowered, x):
    total = lowered.psd + lowered.linear
    for term in lowered.terms:
        total += term.left @ (term.field.jacobian(term.argument(x)) @ term.inner)
    return total


def differences(function, x, step=1e-6):
    columns = [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(x.size)]
    return np.array(columns).T


def value_at(expression, variable, x):
    variable.save_value(x.reshape(variable.shape, order="F"))
    return np.ravel(expression.value, order="F")
