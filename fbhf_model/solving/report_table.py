"""The table that `fm.report` returns."""

import html
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbhf_solvers.runtime.arrays import Indices, Vector

from ..expressions.printing import condition_name, index_of, shortened_text

_HEADER = ("name", "variable", "level", "lower", "upper", "value", "residual")
_ROWS_SHOWN = 25
_NAME_WIDTHS = (30, 16)  # so that a line fits in 100 columns


@dataclass(frozen=True)
class Row:
    """One entry of one condition."""

    name: str
    variable: str | None
    """The entry that the condition is paired with. It is None, as the next three are, if there is none."""
    level: float | None
    lower: float | None
    upper: float | None
    value: float
    """The condition's: a slack, an equation's error, or a marginal cost."""
    residual: float
    """How far the condition is from holding, in its own units. It is 0 at a solution."""


@dataclass(frozen=True)
class Block:
    """The rows of one condition."""

    path: tuple[Any, ...]
    shape: tuple[int, ...]
    value: Vector
    residual: Vector
    variable: tuple[str, tuple[int, ...], Indices] | None = None
    """Its name, its shape, and the paired entries."""
    levels: tuple[Vector, Vector, Vector] | None = None
    """With their lower and upper bounds."""
    is_constraint: bool = False

    def row(self, k: int) -> Row:
        paired = None
        if self.variable is not None:
            name, shape, entries = self.variable
            paired = condition_name((name, *index_of(int(entries[k]), shape)))
        level, lower, upper = (None,) * 3 if self.levels is None else (float(part[k]) for part in self.levels)
        name = condition_name((*self.path, *index_of(k, self.shape)))
        return Row(name, paired, level, lower, upper, float(self.value[k]), float(self.residual[k]))


def _fitted(name: str, width: int) -> str:
    """A long name loses its middle, because its end holds the index."""
    end = width // 3
    return name if len(name) <= width else shortened_text(name, width - end) + name[-end:]


class Report:
    """A point, condition by condition and worst first, in `rows`. Prints as a table."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self._starts = np.cumsum([0, *(block.value.size for block in blocks)])
        residuals = np.concatenate([np.zeros(0), *(block.residual for block in blocks)])
        self._order = np.argsort(-residuals, kind="stable")

    def _worst(self, count: int) -> list[Row]:
        places = self._order[:count]
        owners = self._starts.searchsorted(places, side="right") - 1
        return [self._blocks[b].row(int(place - self._starts[b])) for b, place in zip(owners, places)]

    def _of_constraints(self) -> "Report":
        return Report([block for block in self._blocks if block.is_constraint])

    @cached_property
    def rows(self) -> list[Row]:
        return self._worst(self._order.size)

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        return pandas.DataFrame(map(asdict, self.rows), columns=_HEADER)

    def _lines(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [_HEADER]
        for row in self._worst(_ROWS_SHOWN):
            names = map(_fitted, (row.name, row.variable or "-"), _NAME_WIDTHS)
            numbers = (
                "-" if n is None else f"{n + 0.0:.5g}" for n in (row.level, row.lower, row.upper, row.value)
            )
            lines.append((*names, *numbers, f"{row.residual:.2g}"))
        return lines

    def _remark(self) -> list[str]:
        more = self._order.size - _ROWS_SHOWN
        return [f"... and {more} more in .rows"] if more > 0 else []

    def __repr__(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines)]
        aligned = [str.ljust] * 2 + [str.rjust] * 5
        table = [
            "  ".join(align(text, width) for align, text, width in zip(aligned, line, widths))
            for line in lines
        ]
        return "\n".join(table + self._remark())

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in line)
            for number, line in enumerate(self._lines())
            for tag in ["td" if number else "th"]
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{''.join(self._remark())}"
