"""Proximal steps, each solved by a few semismooth Newton steps.

They solve F + w(x − xₖ) again and again, which climbs out of the false minima of the residual. The edges of
second-order cones are rounded, and sharpen only as fast as the steps keep up: with many contacts between
sticking and sliding, plain steps must stay very short.
"""

from collections.abc import Generator, Iterator

from ...runtime.arrays import peak
from ...starters.semismooth.descent import Descent
from ...starters.semismooth.residual_map import Point, Pull
from .semismooth import STAGE, Semismooth

_STAGE = STAGE._replace(label="proximal newton")
_INNER_STEPS, _FALL = (
    8,
    0.5,
)  # Newton steps in a proximal one, and the fall in its residual that they must bring
_SHARPER = 0.6  # the rounding falls by this factor whenever the residual is below it
_WITHIN_ROUNDING = 0.7  # of the rounding
_LEAST_WEIGHT, _FIRST_WEIGHT, _MOST_WEIGHT = 1e-9, 0.1, 1e7  # beyond, a proximal term does or allows nothing
_RUNAWAY = 1e12  # times the size of the start


class ProximalNewton(Semismooth):
    title = "proximal Newton steps"

    def steps(self) -> Iterator[None]:
        """The weight halves after a success, and quadruples after a failure."""
        if (descent := self.descent(self.origin)) is None:
            return
        z, weight, rounding = descent.point.z, _FIRST_WEIGHT, float(self.system.has_cones)
        farthest, signs = _RUNAWAY * max(1.0, peak(z)), self.system.orientation(descent.point)
        while weight < _MOST_WEIGHT and peak(z) < farthest:
            point = yield from self._proximal_step(descent, Pull(z, weight * signs, rounding))
            if point is None:
                weight *= 4
                continue
            z, weight = point.z, max(weight / 2, _LEAST_WEIGHT)
            if not rounding:
                descent.rescale()
            elif descent.merit_at(point, Pull(z, signs, rounding)) < rounding:
                rounding *= _SHARPER

    def _proximal_step(self, descent: Descent, pull: Pull) -> Generator[None, None, Point | None]:
        """Takes one proximal step, and gives its point if it succeeded."""
        descent.restart(self.system.at(pull.anchor), pull)
        goal = _FALL * descent.merit
        for _ in range(_INNER_STEPS):
            moved = self.step(descent, _STAGE)[0]
            self.report(descent, descent.merit_at(descent.point, None))
            if self.monitor.passed:
                yield from self.finish(descent.point.z)
            yield
            if not moved or descent.merit <= goal:
                break
        # What is left below the rounding is no failure: the rounded problem is no nearer the true one.
        return descent.best if descent.least <= max(goal, _WITHIN_ROUNDING * pull.rounding) else None
