"""The result of a comparison."""

import html
import math
from dataclasses import dataclass, field, replace
from typing import Any

_HEADER = ("solver", "status", "time (s)", "iterations", "value", "residual", "note")
_NUMERIC = range(2, 6)
_FLOOR = 1e-16  # residuals are drawn on a log scale


@dataclass(frozen=True)
class Row:
    """One solver's result. What it did not produce is None, and `note` says why."""

    solver: str
    status: str
    """CVXPY's status, `solver_error` or `not_applicable`."""
    time: float | None = None
    """Seconds, compilation included."""
    iterations: int | None = None
    value: float | None = None
    residual: float | None = None
    """From `verify`, so it means the same in every row."""
    note: str = ""
    history: tuple[tuple[int, float, float], ...] = field(default=(), repr=False)
    """(iteration, seconds, the solver's own residual), for our algorithms."""

    def noted(self, remark: str) -> "Row":
        """A copy with `remark` added to its note."""
        return replace(self, note="; ".join(filter(None, [self.note, remark])))

    def _cells(self) -> list[str]:
        numbers = ((self.time, ".3g"), (self.iterations, "d"), (self.value, ".7g"), (self.residual, ".1e"))
        return [
            self.solver,
            self.status,
            *("-" if n is None else format(n, f) for n, f in numbers),
            self.note,
        ]


@dataclass(frozen=True, repr=False)
class Comparison:
    """One row per solver, in `rows`. Prints as a table."""

    rows: list[Row]

    def __repr__(self) -> str:
        lines = [list(_HEADER), *(row._cells() for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        return "\n".join(
            "  ".join(
                cell.rjust(width) if column in _NUMERIC else cell.ljust(width)
                for column, (cell, width) in enumerate(zip(line, widths))
            ).rstrip()
            for line in lines
        )

    def _repr_html_(self) -> str:
        def line(cells: Any, tag: str) -> str:
            sides = ("right" if column in _NUMERIC else "left" for column in range(len(cells)))
            parts = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in zip(cells, sides))
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line(row._cells(), "td") for row in self.rows)
        return f"<table><thead>{line(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>"

    def plot(self) -> Any:
        """A matplotlib figure of each solver's time, and of the residual against time."""
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install 'fbhf-model[plot]'") from error
        figure, (times, convergence) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
        timed = [row for row in self.rows if row.time is not None]
        colours = plt.get_cmap("tab10" if len(timed) <= 10 else "tab20")
        for place, row in enumerate(timed):
            _draw(row, place, colours(place), times, convergence)
        times.set_yticks(range(len(timed)), [row.solver for row in timed])
        times.invert_yaxis()
        times.set(xscale="log", xlabel="seconds, compilation included", title="Time")
        if seconds := [row.time for row in timed if row.time]:
            times.set_xlim(min(seconds) / 3, max(seconds) * 40)
        convergence.set(xscale="log", yscale="log", xlabel="seconds", ylabel="residual")
        convergence.set_title("Convergence (lines: own residual; dots: verified)")
        convergence.grid(alpha=0.3)
        if convergence.get_legend_handles_labels()[0]:
            convergence.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return figure


def _draw(row: Row, place: int, colour: Any, times: Any, convergence: Any) -> None:
    finished = row.status in ("optimal", "infeasible", "unbounded")
    bar = times.barh(place, row.time, color=colour, alpha=1 if finished else 0.4)
    times.bar_label(
        bar, [f"{row.time:.2g} s" + ("" if row.status == "optimal" else f", {row.status}")], padding=3
    )
    points = [(seconds, max(r, _FLOOR)) for _, seconds, r in row.history if math.isfinite(r) and seconds > 0]
    if points:
        convergence.plot(*zip(*points), color=colour, linewidth=1.2)
    if row.residual is not None and math.isfinite(row.residual):
        convergence.plot(row.time, max(row.residual, _FLOOR), "o", color=colour, label=row.solver)
