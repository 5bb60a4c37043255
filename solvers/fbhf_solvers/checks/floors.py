"""Sizes for the conditions whose terms all vanish at a solution.

An unknown is negligible if zeroing it would hardly disturb a condition whose terms do not vanish. A condition that
has no constant and holds only negligible unknowns is judged as if they had their natural sizes.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import structural_rank

from ..linear import LinearMap
from ..linear.sparse import as_graph
from .conditions import Conditions
from .model_terms import largest_terms

_NEGLIGIBLE = 1e-2  # of an unknown's natural size
FLOOR = 0.1  # of a condition's natural size
_ROUNDING = 1e-15  # of a condition's natural size: a term that is smaller has vanished, whatever it holds


class Floors:
    """`size` has the floors in it. Each call of `refine` can only lower them."""

    def __init__(self, conditions: Conditions, tol: float) -> None:
        self._conditions, self._rounding = conditions, min(_ROUNDING / tol, FLOOR)
        work, terms, blocks, n = conditions.work, conditions.terms, conditions.blocks, conditions.work.n
        self._jacobian: LinearMap | None = None
        self._unanchored = ~conditions.anchored
        length = np.broadcast_to(blocks.each(conditions.length), n + work.m)
        forces = terms.weights.copy()
        forces[:n] = np.where(terms.constants > 0, terms.constants, np.maximum(forces, terms.norms * length))[
            :n
        ]
        if conditions.curved is not None:
            forces[:n] = np.maximum(forces[:n], conditions.curved.spread)
        natural = np.concatenate([length[:n], (blocks.each(blocks.typical(forces, 1.0)) / terms.norms)[n:]])
        own = np.concatenate([work.g.lengths, work.h.slopes])
        self.natural = np.minimum(np.where(natural < np.inf, natural, 1.0), np.where(own > 0, own, np.inf))
        """The size at which each entry of (x, y) would matter."""
        self._measure()

    def refine(self) -> bool:
        """Lowers each natural size to what the lasting conditions allow. False if that changes nothing."""
        conditions, work = self._conditions, self._conditions.work
        if self._jacobian is None:
            self._jacobian = work.jacobian(conditions.candidate.x) or work.matrix
        known = self._jacobian.T if self._jacobian.explicit else LinearMap(self._jacobian.shape)
        strictness = np.where(self._lasting & (self.size > 0), 1 / self.size, 0.0)
        transposed = self._jacobian if work.symmetric else known
        reach = 1 / largest_terms(transposed, work.problem.K, strictness)
        reach = conditions.shared(np.where(reach > 0, reach, np.inf))
        matters = (conditions.unknowns > 0) & ~self._firm
        lowered = (matters & (reach < self.natural / 2)).any()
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
        self._fading = np.zeros(z.size, bool)
        if curved is not None:
            x = conditions.candidate.x
            left, lost = curved.at(np.clip(x * self._firm[:n], *work.g.bounds))
            self._fading[:n] = (lost | (left != 0)) & curved.held
            lasting[:n] = np.maximum(lasting[:n], np.fmin(np.abs(left), curved.spread))
            shift = _NEGLIGIBLE * np.maximum(z, self.natural)[:n] * ~self._firm[:n]
            natural[:n] = np.maximum(natural[:n], curved.change(shift, _NEGLIGIBLE, self._unanchored[:n]))
        lasting = conditions.shared(lasting)
        self._lasting = ~self._unanchored | (lasting > 0)
        kept = np.minimum(np.maximum(lasting, self._rounding * natural), conditions.ceiling)
        floors = np.minimum(np.where(lasting > 0, kept, np.inf), FLOOR * natural) * self._unanchored
        self.size = np.maximum(conditions.size, conditions.shared(floors))

    def faded(self) -> NDArray[np.bool_]:
        """The conditions that have only faded: no negligible unknown is free to cancel what is left of a term.

        In y = exp(−x) the unknown y is free, unless another condition, such as y = 0, needs it too.
        """
        conditions, work = self._conditions, self._conditions.work
        quiet = (conditions.size < self.size) | (conditions.size == 0)
        x, (lower, upper) = conditions.candidate.x, work.g.bounds
        near = np.minimum(x - lower, upper - x) <= _NEGLIGIBLE * self.natural[: work.n]
        resting = (conditions.candidate.normal != 0) & ~work.g.curves & ~work.problem.bare
        resting &= near | (conditions.candidate.slack is None)
        quiet[: work.n] &= ~resting
        fading, jacobian, K = quiet & self._fading, self._jacobian or work.matrix, work.problem.K
        if not (fading.any() and jacobian.explicit and K.explicit):
            return fading
        system = sp.block_array([[jacobian.tosparse(), K.T.tosparse()], [K.tosparse(), None]], format="csr")
        free = np.flatnonzero(~self._firm & np.concatenate([~resting, np.equal(*work.h.bounds)]))
        pattern = system[:, free] != 0
        every, others = (
            structural_rank(as_graph(pattern[np.flatnonzero(rows)])) for rows in (quiet, quiet & ~fading)
        )
        return fading & (every < others + np.count_nonzero(fading))
