"""The vector work on either side of a step's linear solve. As NumPy calls it would cost more than the solve.

The first `ratio.size` slacks are those of limits, and the first `stiffness.size` entries lie in intervals.
"""

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel

Limits = tuple[Indices, Vector, Indices, Vector, Vector]
"""Each slack's entry and sign; the entries that are equations; each limit's λ/s; and each interval's sum of them."""


@kernel
def set_right_side(
    limits: Limits, dual: Vector, equal: Vector, slack: Vector, target: Vector, share: float, out: Vector
) -> None:
    """The rows of `out` get the limits' push on each entry, and the right side. It cancels `share` of the residuals."""
    entry, sign, equations, ratio, stiffness = limits
    push, right = out[0], out[1]
    for k in range(entry.size):
        wanted = target[k] + share * slack[k]
        if k < ratio.size:
            push[entry[k]] += sign[k] * ratio[k] * wanted
        else:
            right[entry[k]] = -wanted
    for i in range(stiffness.size):
        right[i] = -share * dual[i] - push[i] if i < dual.size else -push[i] / stiffness[i]
    for k in range(equations.size):
        right[equations[k]] = -share * equal[k]


@kernel
def set_pairs(
    limits: Limits,
    dx: Vector,
    dy: Vector,
    push: Vector,
    slack: Vector,
    target: Vector,
    share: float,
    out: Vector,
) -> None:
    """The rows of `out` get the limits' ds, and dλ for all entries in the system.

    Where a row is nearly active, its multiplier gives the movement more accurately than K dx does.
    """
    entry, sign, _, ratio, stiffness = limits
    for k in range(entry.size):
        i, row = entry[k], entry[k] - dx.size
        if k < ratio.size:
            moved = dx[i] if row < 0 else (dy[row] - push[i]) / stiffness[i]
            out[0, k] = sign[k] * moved + share * slack[k]
            out[1, k] = -ratio[k] * (target[k] + out[0, k])
        elif row < dy.size:
            out[1, k] = -dy[row]
