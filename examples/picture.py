"""Saves the examples' pictures in the working folder, if matplotlib is installed."""

from collections.abc import Callable
from typing import Any


def save(name: str, draw: Callable[..., Any], panels: int = 1, size: tuple[float, float] = (6.4, 4)) -> None:
    """Calls `draw` with the axes of each panel."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print(f"{name} is not drawn: it needs matplotlib")
        return
    figure = Figure(figsize=size, layout="constrained")
    draw(*figure.subplots(1, panels, squeeze=False)[0])
    figure.savefig(name, dpi=110)
    print(f"saved {name}")
