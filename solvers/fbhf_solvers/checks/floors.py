"""Sizes for the conditions whose terms all vanish at a solution.

An unknown is negligible if zeroing it would hardly disturb a condition whose terms do not vanish. A condition that
has no constant and holds only negligible unknowns is judged as if they had their natural sizes.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from ..linear import LinearMap
from ..linear.sparse import as_graph
from ..runtime.arrays import Mask, Vector
from .conditions import Conditions
from .curved_terms import VANISHED, CurvedTerms
from .model_terms import largest_terms

_NEGLIGIBLE = 1e-2  # of an unknown's natural size
FLOOR = 0.1  # of a condition's natural size
_ROUNDING = 1e-15  # of a condition's natural size: a term that is smaller has vanished, whatever it holds
_LOST = 1e3  # times the ceiling: the largest size that rounding can account for


class Floors:
    """`size` has the floors in it. Each call of `refine` can only lower them."""

    def __init__(self, conditions: Conditions, tol: float) -> None:
        self._conditions, self._rounding = conditions, min(_ROUNDING / tol, FLOOR)
        work, terms, blocks, n = conditions.work, conditions.terms, conditions.blocks, conditions.work.n
        self._jacobian: LinearMap | None = None
        self._unanchored = ~conditions.anchored
        length = conditions.length[blocks.labels]
        forces = terms.weights.copy()
        implied = np.maximum(forces, terms.norms * length)[:n]
        forces[:n] = np.where(terms.constants[:n] > 0, terms.constants[:n], implied)
        if conditions.curved is not None:
            forces[:n] = np.maximum(forces[:n], conditions.curved.spread)
        prices = blocks.each(blocks.typical(forces, 1.0)) / terms.norms
        # One large datum says little about the other variables, so none is taken to be larger than 1.
        # A cone's multipliers have one unit, so they share their least size.
        natural = np.concatenate([np.minimum(length[:n], 1.0), 1 / work.h.pooled(1 / prices[n:])])
        self._length = np.maximum(length, 1.0)
        self._own_size = conditions.size.copy()
        if (curved := conditions.curved) is not None:
            # Scaling x leaves a ratio or a difference of equal entries as it is, so they also move unevenly.
            inside = curved.inside(
                np.minimum(conditions.unknowns, length)[:n] * curved.uneven, self._unanchored[:n]
            )
            np.maximum(self._own_size[:n], inside * self._unanchored[:n], out=self._own_size[:n])
        own = np.concatenate([work.g.lengths, work.h.slopes])
        self.natural = np.minimum(np.where(natural < np.inf, natural, 1.0), np.where(own > 0, own, np.inf))
        """The size at which each entry of (x, y) would matter."""
        self._measure()

    def refine(self) -> bool:
        """Lowers each natural size to what the lasting conditions allow. False if that changes nothing."""
        conditions, work = self._conditions, self._conditions.work
        if self._jacobian is None:
            self._jacobian = work.jacobian(conditions.candidate.x) or work.matrix
        strictness = np.where(self._lasting & (self.size > 0), 1 / self.size, 0.0)
        transposed = self._jacobian
        if not work.symmetric:
            transposed = transposed.T if transposed.explicit else LinearMap(transposed.shape)
        reach = 1 / largest_terms(transposed, work.problem.K, strictness)
        reach = conditions.shared(np.where(reach > 0, reach, np.inf))
        small = (conditions.unknowns > 0) & ~self._firm
        if self._jumps.any() and not (small & (reach < self.natural / 2)).any():
            # A term that is flat here and steep nearer zero shows only when its arguments are zeroed.
            reach = np.where(small & self._jumps, conditions.unknowns, reach)
        lowered = (small & (reach < self.natural / 2)).any()
        self.natural = np.minimum(self.natural, reach)
        if lowered:
            self._measure()
        return bool(lowered)

    def _measure(self) -> None:
        conditions, work, n = self._conditions, self._conditions.work, self._conditions.work.n
        curved, K, z = conditions.curved, work.problem.K, conditions.unknowns
        self._firm = z > _NEGLIGIBLE * self.natural
        # The multiplier of a smooth function is its slope, which counts among the curved terms.
        linear = np.concatenate([np.ones(n), ~work.h.curves])
        lasting = largest_terms(work.matrix, K, z * self._firm * linear)
        natural = largest_terms(work.matrix, K, np.maximum(z, self.natural) * linear)
        self._fading, self._jumps, moved = np.zeros(z.size, bool), np.zeros(z.size, bool), np.zeros(n)
        if curved is not None:
            x = conditions.candidate.x
            left, lost = curved.at(np.clip(x * self._firm[:n], *work.g.bounds))
            moved = np.abs(left - curved.value)
            left = self._without_rounding(curved, left)
            self._fading[:n] = (lost | (left != 0)) & curved.held
            lasting[:n] = np.maximum(lasting[:n], np.fmin(np.abs(left), curved.spread))
            natural[:n] = np.maximum(natural[:n], self._curved_sizes(curved))
        lasting = conditions.shared(lasting)
        self._lasting = ~self._unanchored | (lasting > 0)
        # The cap of 1 on natural sizes does not hold for their rounding.
        at_length = np.minimum(natural, conditions.terms.norms) * self._length
        noise = self._rounding * np.maximum(natural, at_length)
        floors = np.minimum(np.where(lasting > 0, lasting, np.inf), FLOOR * natural)
        # Terms count only up to the ceiling, but for their rounding.
        floors = np.maximum(
            np.minimum(floors, np.where(lasting > 0, conditions.ceiling, np.inf)),
            np.minimum(noise, _LOST * conditions.ceiling),
        )
        self._vanished = ~self._lasting | (self._unanchored & (self._own_size < np.maximum(noise, VANISHED)))
        self.size = np.maximum(self._own_size, conditions.shared(floors * self._unanchored))
        if curved is not None and (jumped := (moved > self.size[:n]) & self._lasting[:n]).any():
            blocks = conditions.blocks
            self._jumps[:n] = curved.arguments & (blocks.each(blocks.largest(jumped.astype(float)))[:n] > 0)

    def _without_rounding(self, curved: CurvedTerms, values: Vector) -> Vector:
        """Zeroes the values that are constants hidden in a term, as in |x + 1e-16|, and only rounding."""
        work = self._conditions.work
        sizes = np.concatenate([np.abs(values), np.zeros(work.m)])
        tiny = (self._conditions.terms.without_rounding(sizes) < sizes)[: work.n]
        if not tiny.any():
            return values
        return np.where(tiny & (values == curved.at(np.clip(0.0, *work.g.bounds))[0]), 0.0, values)

    def _curved_sizes(self, curved: CurvedTerms) -> Vector:
        """The curved terms' sizes if the negligible unknowns had their natural ones, and the others at most 1."""
        x, n = self._conditions.candidate.x, self._conditions.work.n
        step = _NEGLIGIBLE * self.natural[:n] * ~self._firm[:n] * curved.arguments * curved.uneven
        if not step.any():
            return step
        shifts = step, np.where(curved.uneven > 0.75, step, -step)
        here = np.maximum(*(curved.change(x, shift, _NEGLIGIBLE, self._unanchored[:n]) for shift in shifts))
        at_unit = curved.change(np.clip(x, -1, 1), step, _NEGLIGIBLE, self._unanchored[:n])
        return np.where((at_unit > 0) & (at_unit < _NEGLIGIBLE * here), at_unit, here)

    def faded(self) -> Mask:
        """The conditions that have only faded: no negligible unknown is free to cancel what is left of a term.

        In y = exp(−x) the unknown y is free, unless another condition, such as y = 0, needs it too.
        """
        conditions, work = self._conditions, self._conditions.work
        point, (lower, upper), n, K = conditions.candidate, work.g.bounds, work.n, work.problem.K
        step = _NEGLIGIBLE * self.natural[:n]
        resting = (point.normal != 0) & ~work.g.curves & ~work.problem.bare
        resting &= (np.minimum(point.x - lower, upper - point.x) <= step) | (point.slack is None)
        quiet = self._vanished & np.concatenate([~resting, np.ones(work.m, bool)])
        if not (fading := quiet & self._fading).any():
            return fading
        # Beside the point, a condition such as y² = 0 shows which unknowns it needs.
        beside = np.where(point.x + step < upper, point.x + step, np.maximum(point.x - step, lower))
        jacobian = work.jacobian(np.where(self._firm[:n], point.x, beside)) or work.matrix
        if not (jacobian.explicit and K.explicit):
            return fading
        system = sp.block_array([[jacobian.tosparse(), K.T.tosparse()], [K.tosparse(), None]], format="csr")
        free = np.flatnonzero(~self._firm & np.concatenate([~resting, np.equal(*work.h.bounds)]))
        pattern = system[:, free] != 0
        every, others = (
            structural_rank(as_graph(pattern[np.flatnonzero(rows)])) for rows in (quiet, quiet & ~fading)
        )
        return fading & (every < others + np.count_nonzero(fading))
