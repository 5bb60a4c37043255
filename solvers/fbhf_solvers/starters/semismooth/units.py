"""Row and column scales at a point. No rescaling of a row of F or of K changes the scaled system."""

from dataclasses import dataclass

import numpy as np

from ...linear import LinearMap
from ...problem.scaling import typical
from ...resolvents.block_sum import BlockSum
from ...runtime.arrays import Vector

_FLAT = 1e-2  # a row whose derivative is below this share of its value is measured by the value
_WIDEST = 1e6  # the most that equilibration stretches a column


@dataclass(frozen=True)
class Units:
    """The sizes of the levels, slopes and unknowns of a `ResidualMap`."""

    level: Vector
    slope: Vector
    unknown: Vector

    def apart(self, other: "Units") -> float:
        """The largest factor between two corresponding sizes."""
        ratios = np.concatenate([self.level / other.level, self.slope / other.slope])
        return float(max(ratios.max(), 1 / ratios.min()))


def _filled(sizes: Vector, default: Vector | float | None = None) -> Vector:
    usable = (sizes > 0) & (sizes < np.inf)
    return (
        sizes
        if usable.all()
        else np.where(usable, sizes, (typical(sizes) or 1.0) if default is None else default)
    )


def units_at(
    lengths: Vector,
    slope: Vector,
    jacobian: LinearMap,
    K: LinearMap,
    moving: np.ndarray,
    groups: BlockSum,
) -> Units:
    """A row's size is the most that it changes when one unknown moves by its length.

    `lengths` are those of x. An entry that matters to no row at that length gets a longer one.
    """
    n, m = lengths.size, K.shape[0]

    def pooled(on_x: Vector, on_rows: Vector) -> Vector:
        return groups.pooled(np.concatenate([on_x, on_rows]))

    def measured(lengths: Vector) -> Units:
        lengths = pooled(lengths, np.zeros(m))[:n]
        own = jacobian.magnitudes(lengths * moving, True)
        if not jacobian.explicit:  # random probes give the overall size only
            own = np.full(n, typical(own))
        own = np.maximum(own, _FLAT * np.abs(slope[:n]))
        if not m:
            return Units(lengths, _filled(groups.pooled(own)), lengths)
        rows = K.magnitudes(lengths * moving, True)
        # A multiplier's length is what it takes to matter to the row of F in which it counts most.
        reach = K.magnitudes(moving / _filled(np.maximum(own, np.abs(slope[:n]))), True)
        multipliers = 1 / _filled(pooled(np.zeros(n), reach)[n:])
        slopes = _filled(pooled(np.maximum(own, K.T.magnitudes(multipliers, True)), multipliers))
        return Units(_filled(pooled(lengths, rows)), slopes, np.concatenate([lengths, multipliers]))

    units = measured(lengths)
    if not jacobian.explicit:
        return units
    columns = jacobian.T.magnitudes(moving / units.slope[:n], True)
    if m:
        columns = np.maximum(columns, K.T.magnitudes(1 / units.level[n:], True))
    columns = _filled(pooled(columns * units.level[:n], np.zeros(m))[:n], 1.0)
    return measured(units.level[:n] / np.maximum(columns, 1 / _WIDEST))
