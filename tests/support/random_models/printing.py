"""Expressions and constraints in full, with nothing left out and the large constants named."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.promote import Promote

INFIX = {"AddExpression": "+", "MulExpression": "@", "multiply": "*", "DivExpression": "/"}
INFIX |= {"Inequality": "<=", "Equality": "=="}
LARGEST_IN_LINE = 4


def numbers(value):
    value = np.asarray(value.toarray() if sp.issparse(value) else value)
    return f"[{', '.join(map(numbers, value))}]" if value.ndim else f"{value.item():.12g}"


class Printer:
    def __init__(self):
        self.constants = {}

    def text(self, node):
        """Strings stand for themselves, and the parts of a tuple are joined."""
        if isinstance(node, str):
            return node
        if isinstance(node, tuple):
            return " ".join(map(self.text, node))
        if isinstance(node, cp.Constant):
            text = numbers(node.value)
            return text if node.size <= LARGEST_IN_LINE else self.constants.setdefault(text, f"C{len(self.constants)}")
        if isinstance(node, cp.Variable | cp.Parameter):
            return node.name()
        kind, parts = type(node).__name__, [self.text(argument) for argument in node.args]
        if kind in INFIX:
            return "(" + f" {INFIX[kind]} ".join(parts) + ")"
        if isinstance(node, Promote | cp.broadcast_to):
            return parts[0]
        if kind == "NegExpression":
            return f"-{parts[0]}"
        if kind == "index":
            return f"{parts[0]}[{', '.join(_slice(key) for key in node.key)}]"
        if kind == "special_index":
            return f"{parts[0]}[{node.key}]"
        settings = [] if isinstance(node, cp.Constraint) else node.get_data() or []
        settings = [getattr(node, "alpha", None), *settings]
        parts += [str(setting) for setting in settings if setting is not None and setting is not False]
        return f"{kind}({', '.join(parts)})"

    def legend(self):
        return [f"{name} = {text}" for text, name in self.constants.items()]


def _slice(key):
    return f"{key.start}:{'' if key.stop is None else key.stop}" + (f":{key.step}" if key.step != 1 else "")


def description(model):
    """The lines that describe an unsolved model."""
    printer = Printer()
    lines = [printer.text(fact) for fact in model.facts()]
    for leaf in model.problem.variables() + model.problem.parameters():
        attributes = [name for name, value in leaf.attributes.items() if value]
        if leaf.attributes["bounds"]:
            attributes += [printer.text(cp.Expression.cast_to_const(limit)) for limit in leaf.bounds]
        value = "" if leaf.value is None else f" = {numbers(leaf.value)}"
        lines.append(f"{type(leaf).__name__} {leaf.name()} {leaf.shape} {' '.join(attributes)}{value}")
    return lines + printer.legend()
