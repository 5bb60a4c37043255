"""Terms as the user wrote them, short enough for a message or a table."""

from typing import Any

import cvxpy as cp
import numpy as np

from .cvxpy_internals import atoms, children, index_key
from .exponents import exponent
from .packages import is_from_cvxpy
from .walking import rule_finder

_WIDTH, _LEVELS, _ARGUMENTS = 100, 7, 5
_SUM, _PRODUCT, _TIGHT = range(3)
_Text = tuple[str, int]
"""The text, and how tightly its outermost operator binds."""

_SPELLINGS = {
    "Sum": "sum",
    "Trace": "trace",
    "Hstack": "hstack",
    "Vstack": "vstack",
    "Concatenate": "concatenate",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "GeoMeanApprox": "geo_mean",
    "diag_vec": "diag",
    "diag_mat": "diag",
}


def name_of(term: Any) -> str:
    """For an expression or a constraint of any size. A big constant shows as its shape."""
    given = getattr(term, "label", None)
    text = given if isinstance(given, str) else _text(term, _LEVELS, _SUM)
    return shortened_text(text, _WIDTH)


def shortened_text(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def label(item: Any) -> str:
    """For anything that a user passes."""
    if isinstance(item, cp.Expression | cp.Constraint):
        return name_of(item)
    return shortened_text(" ".join(str(item).split()), _WIDTH)


def entry_name(variable: cp.Variable, position: int) -> str:
    """Of the entry at this position in Fortran order."""
    return variable.name() + _subscript(index_of(position, variable.shape))


def index_of(position: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(position, shape, order="F"))) if shape else ()


def condition_name(path: tuple[Any, ...]) -> str:
    """`profit[wheat, 2]`, from the keys and positions that lead to a condition."""
    return f"{path[0]}{_subscript(path[1:])}" if path else ""


def listing(names: list[str], count: int | None = None) -> str:
    """The first few of `count` names."""
    shown = names[:_ARGUMENTS]
    more = (count or len(names)) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def _subscript(keys: tuple[Any, ...]) -> str:
    return f"[{', '.join(map(str, keys))}]" if keys else ""


def _text(node: Any, levels: int, binding: int) -> str:
    if levels <= 0 and children(node):
        return "..."
    text, own = (_writer(type(node)) or _call)(node, levels - 1)
    return text if own >= binding else f"({text})"


def _applied(name: str, arguments: list[Any], levels: int, *extras: str) -> _Text:
    texts = [_text(argument, levels, _SUM) for argument in arguments[:_ARGUMENTS]]
    return f"{name}({', '.join([*texts, *['...'] * (len(arguments) > _ARGUMENTS), *extras])})", _TIGHT


def _axis(node: Any) -> list[str]:
    axis = getattr(node, "axis", None)
    return [] if axis is None or isinstance(node, cp.Constraint) else [f"axis={axis}"]


def _call(node: Any, levels: int) -> _Text:
    kind = type(node)
    if not is_from_cvxpy(getattr(kind, "name", cp.Expression.name)):
        return node.name(), _TIGHT
    extras = [f"{node.k:g}"] if kind in (cp.sum_largest, cp.lambda_sum_largest) else []
    return _applied(
        _SPELLINGS.get(kind.__name__, kind.__name__), children(node), levels, *extras, *_axis(node)
    )


def _constant(node: Any, levels: int) -> _Text:
    value = node.value
    if node.ndim > 1 and node.size > 1 or node.size > 4 or not isinstance(value, np.ndarray | np.generic):
        return f"<{'x'.join(map(str, node.shape))} {'vector' if node.ndim == 1 else 'matrix'}>", _TIGHT
    numbers = ", ".join(f"{number:.4g}" for number in np.ravel(value))
    return (numbers if node.size == 1 else f"[{numbers}]"), _TIGHT


def _sum(node: Any, levels: int) -> _Text:
    texts = [_text(argument, levels, _PRODUCT) for argument in node.args[:_ARGUMENTS]]
    text = texts[0] + "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in texts[1:])
    return text + (f" + ... ({len(node.args)} terms)" if len(node.args) > _ARGUMENTS else ""), _SUM


def _infix(symbol: str, left: int = _PRODUCT, right: int = _TIGHT) -> Any:
    return lambda node, levels: (
        f"{_text(node.args[0], levels, left)} {symbol} {_text(node.args[1], levels, right)}",
        left,
    )


def _unseen(node: Any, levels: int) -> _Text:
    return (_writer(type(node.args[0])) or _call)(node.args[0], levels)


def _index(node: Any, levels: int) -> _Text:
    def written(part: Any) -> str:
        if isinstance(part, slice):
            ends = ["" if end is None else str(end) for end in (part.start, part.stop, part.step)]
            return ":".join(ends).removesuffix(":")
        return str(part) if part is not Ellipsis and np.size(part) <= 4 else "..."

    key = index_key(node)
    inside = ", ".join(map(written, key if isinstance(key, tuple) else (key,)))
    return f"{_text(node.args[0], levels, _TIGHT)}[{inside}]", _TIGHT


def _is_number(node: Any, number: float) -> bool:
    return isinstance(node, cp.Constant) and node.shape == () and bool(node.value == number)


def _power(node: Any, levels: int) -> _Text:
    name = {2: "square", 0.5: "sqrt", -1: "inv_pos"}.get(exponent(node) or 0)
    return _applied(name, node.args, levels) if name else _applied("power", [*node.args, node.p], levels)


def _quad_over_lin(node: Any, levels: int) -> _Text:
    if _is_number(node.args[1], 1):
        return _applied("sum_squares", node.args[:1], levels, *_axis(node))
    return _call(node, levels)


def _maximum(node: Any, levels: int) -> _Text:
    if len(node.args) == 2 and _is_number(node.args[1], 0):
        return _applied("pos", node.args[:1], levels)
    return _call(node, levels)


def _total(node: Any, levels: int) -> _Text:
    """`cp.tv` of a matrix leaves no atom of its own, only this nest."""
    inner = node
    for kind in (atoms.Pnorm, atoms.Vstack, cp.reshape, atoms.AddExpression, atoms.index):
        inner = inner.args[0]
        if not isinstance(inner, kind):
            return _call(node, levels)
    image = inner.args[0]
    differences = image.ndim == 2 and index_key(inner) == np.s_[0 : image.shape[0] - 1, 1 : image.shape[1]]
    return _applied("tv", [image], levels) if differences else _call(node, levels)


def _inequality(node: Any, levels: int) -> _Text:
    left, right = (_text(side, levels + 1, _SUM) for side in node.args)
    return (f"{right} >= {left}" if isinstance(node.args[0], cp.Constant) else f"{left} <= {right}"), _SUM


_writer = rule_finder(
    {
        cp.Constant: _constant,
        atoms.Leaf: lambda node, levels: (node.name(), _TIGHT),
        atoms.AddExpression: _sum,
        atoms.NegExpression: lambda node, levels: ("-" + _text(node.args[0], levels + 1, _PRODUCT), _PRODUCT),
        atoms.MulExpression: _infix("@"),
        cp.multiply: _infix("*"),
        atoms.DivExpression: _infix("/"),
        atoms.Promote: _unseen,
        cp.broadcast_to: _unseen,
        atoms.index: _index,
        atoms.special_index: _index,
        cp.transpose: lambda node, levels: (_text(node.args[0], levels, _TIGHT) + ".T", _TIGHT),
        atoms.Power: _power,
        atoms.Pnorm: lambda node, levels: _applied(
            "norm", node.args, levels, f"{float(node.p):g}", *_axis(node)
        ),
        cp.quad_over_lin: _quad_over_lin,
        cp.maximum: _maximum,
        cp.Sum: _total,
        cp.constraints.Inequality: _inequality,
        cp.constraints.Equality: _infix("==", _SUM, _SUM),
        cp.PSD: lambda node, levels: (_text(node.args[0], levels, _SUM) + " >> 0", _SUM),
    }
)
