"""Frictional contact: an elastic cylinder is pressed on a flat of the same material, then pushed sideways.

The middle of the contact sticks and its edges slip. Hertz, Cattaneo and Mindlin give the widths of both.
"""

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

import fbhf_model as fm
import picture

LOAD, PUSH, FRICTION, CELLS = 0.05, 0.015, 0.5, 200


def main() -> tuple[float, float]:
    width = 0.8 / CELLS
    place = width * (np.arange(CELLS) - (CELLS - 1) / 2)
    # The surface's displacement under a unit traction on each cell: the integral of -2 log|s| / pi.
    far, near = (place[:, None] - place + side * width / 2 for side in (1, -1))
    compliance = 2 / np.pi * (width - xlogy(far, abs(far)) + xlogy(near, abs(near)))

    # Pressure acts only where the gap is closed.
    pressure = cp.Variable(CELLS, nonneg=True)
    gap = compliance @ pressure + place**2 / 2
    fm.VariationalInequality(gap, pressure, [width * cp.sum(pressure) == LOAD]).solve()

    # Coulomb's law: the surfaces slip only where the shear is at its limit.
    limit, shear = FRICTION * pressure.value, cp.Variable(CELLS)
    constraints = [cp.abs(shear) <= limit, width * cp.sum(shear) == PUSH]
    sliding = fm.VariationalInequality(compliance @ shear, shear, constraints)
    sliding.solve()

    touching, sticking = limit > 1e-3 * limit.max(), limit - shear.value > 1e-3 * limit.max()
    contact, stick = width * touching.sum() / 2, width * sticking.sum() / 2
    hertz = np.sqrt(4 * LOAD / np.pi)
    print(f"status: {sliding.status}")
    print(f"half-width of contact: {contact:.3f} (theory {hertz:.3f})")
    print(f"half-width of stick:   {stick:.3f} (theory {hertz * np.sqrt(1 - PUSH / FRICTION / LOAD):.3f})")

    def draw(axes) -> None:
        axes.plot(place, limit, "--", color="0.3", label="friction limit")
        axes.plot(place, shear.value, color="tab:red", label="shear")
        axes.axvspan(-stick, stick, color="tab:blue", alpha=0.12, linewidth=0, label="stick")
        for side, label in ((1, "slip"), (-1, None)):
            axes.axvspan(side * stick, side * contact, color="orange", alpha=0.2, linewidth=0, label=label)
        axes.set(xlabel="position / radius", ylabel="traction / modulus", title="Partial slip of a cylinder")
        axes.legend(loc="upper right", frameon=False)
        axes.set_xlim(-0.4, 0.48)

    picture.save("contact.png", draw)
    return contact, stick


if __name__ == "__main__":
    main()
