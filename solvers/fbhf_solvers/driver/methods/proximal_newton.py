"""Proximal steps, each solved by a few semismooth Newton steps.

They solve F + w(x − xₖ) again and again, which climbs out of the false minima of the residual.
"""

from collections.abc import Generator, Iterator

from ...resolvents import SecondOrderCones
from ...runtime.arrays import peak
from ...starters.semismooth.descent import Descent
from ...starters.semismooth.residual_map import Point, Pull
from ..attempt import Attempt
from . import semismooth
from .semismooth import EXACT, Semismooth

_STAGE = semismooth.STAGE._replace(label="proximal newton")
_INNER, _ROUNDED_INNER = (
    (6, 0.1),
    (8, 0.5),
)  # Newton steps in a proximal one, and the fall that they must bring
_SHARPER = 0.6  # the rounding falls by this factor whenever the residual is below it
_WITHIN_ROUNDING = 0.7  # of the rounding
_WEIGHTS = 1e-9, 1e7  # outside this range, a proximal term does nothing, or allows nothing
_RECORD = 0.03  # a fall in the residual after which plain steps get another try
_RUNAWAY = 1e12  # times the size of the start


class ProximalNewton(Semismooth):
    title = "proximal Newton steps"

    def _proximal_step(
        self, descent: Descent, pull: Pull, steps: int, fall: float
    ) -> Generator[None, None, Point | None]:
        """Takes one proximal step. Gives its point, if so many Newton steps bring that fall in its residual."""
        descent.restart(self.system.at(pull.anchor), pull)
        goal = fall * descent.merit
        for _ in range(steps):
            moved = self.step(descent, _STAGE)[0]
            self.report(descent, descent.merit_at(descent.point, None))
            if self.monitor.passed:
                yield from self.newton(descent.point.z, 2)
            yield
            if not moved or descent.merit <= goal:
                break
        # What is left below the rounding is no failure: the rounded problem is no nearer the true one.
        return descent.best if descent.least <= max(goal, _WITHIN_ROUNDING * pull.rounding) else None

    def steps(self) -> Iterator[None]:
        """The weight halves after a success, and quadruples after a failure."""
        if (descent := self.descent(self.origin)) is None:
            return
        z, weight, record = descent.point.z, 1.0, descent.merit
        farthest, signs = _RUNAWAY * max(1.0, peak(z)), self.system.orientation(descent.point)
        while _WEIGHTS[0] < weight < _WEIGHTS[1] and peak(z) < farthest:
            point = yield from self._proximal_step(descent, Pull(z, weight * signs), *_INNER)
            if point is None:
                weight *= 4
                continue
            z, weight = point.z, weight / 2
            if (merit := descent.merit_at(point, None)) < _RECORD * record:
                record = merit
                yield from self.newton(z, 3)
            descent.rescale()
        yield from self.newton(z)


class RoundedCones(ProximalNewton):
    """Proximal steps on rounded cones, which sharpen only as fast as the steps keep up.

    With many contacts on the edge between sticking and sliding, plain steps must stay very short.
    """

    title = "proximal Newton steps on rounded cones"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        blocks = attempt.work.g.blocks + attempt.work.h.blocks
        return any(isinstance(block, SecondOrderCones) for block, _ in blocks) and Semismooth.applies(attempt)

    def steps(self) -> Iterator[None]:
        descent = self.descent(self.origin)
        if descent is None:
            return
        z, weight, rounding, signs = descent.point.z, 0.1, 1.0, self.system.orientation(descent.point)
        while weight < _WEIGHTS[1] and rounding > EXACT and peak(z) < _RUNAWAY:
            point = yield from self._proximal_step(
                descent, Pull(z, weight * signs, rounding), *_ROUNDED_INNER
            )
            if point is None:
                weight *= 4
                continue
            z, weight = point.z, max(weight / 2, _WEIGHTS[0])
            if descent.merit_at(point, Pull(z, signs, rounding)) < rounding:
                rounding *= _SHARPER
