"""Decides whether a matrix is monotone, by the cheapest test that can tell. Sparse data stays sparse."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fbhf_solvers.linear import Kronecker, LinearMap
from fbhf_solvers.linear.maps import Chain
from fbhf_solvers.linear.systems import is_positive_definite
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.deadline import check_deadline
from .probes import common_weight, is_skew, probes, row_weights

NOISE = 1e-6
"""An eigenvalue above -NOISE times the norm is rounding, once the matrix is equilibrated."""
_ROUNDING = 1e-14  # of its row: a diagonal entry that says nothing of its variable's units
_EVEN, _PASSES = 30.0, 8  # rows within this factor of each other need no equilibration

_SMALL = 200  # rows up to which any matrix is treated as dense
_MOST_CHAINS = 12
_PRODUCTS = 400  # the budget, in products with the matrix
_SECONDS_PER_WORK = 2e-9


@dataclass(frozen=True)
class Decision:
    """Neither `proved` nor a `direction` means that the budget ran out."""

    proved: bool
    direction: Vector | None = None
    """d with d·Md < 0."""


def norm_from_below(matrix: LinearMap, steps: int = 4) -> float:
    [vector], size = probes(matrix.shape[1], 1), 0.0
    for _ in range(steps):
        check_deadline()
        image = matrix.apply(vector / np.linalg.norm(vector))
        if not (size := float(np.linalg.norm(image))):
            break
        vector = matrix.T.apply(image / size)
    return size


def decide(matrix: LinearMap, whole: LinearMap | None = None) -> Decision:
    """Whether M + Mᵀ is positive semidefinite, up to rounding.

    If M was computed from a larger matrix, `whole`, then that sets the size of the rounding.
    """
    check_deadline()
    if not matrix.chains or is_skew(matrix):
        return Decision(True)
    if matrix.structured_chains and len(matrix.chains) <= _MOST_CHAINS:
        rest = LinearMap(matrix.shape, [chain for chain in matrix.chains if not _is_monotone_product(chain)])
        if len(rest.chains) < len(matrix.chains) and decide(rest, whole).proved:
            return Decision(True)
    if (units := _equilibrating(whole or matrix)) is None:
        return _decide_balanced(matrix, whole)
    found = _decide_balanced(units @ matrix @ units, whole and units @ whole @ units)
    return found if found.direction is None else Decision(False, units @ found.direction)


def _equilibrating(matrix: LinearMap) -> LinearMap | None:
    """A diagonal D under which D M D has rows of one size, or None if M has."""

    def largest(scale: Vector) -> Vector:
        return np.maximum(matrix.magnitudes(scale, True), matrix.T.magnitudes(scale, True))

    scale = np.ones(matrix.shape[0])
    if matrix.is_sparse:  # from a start that no change of units can move
        diagonal = np.abs(matrix.tosparse().diagonal())
        curved = diagonal > _ROUNDING * largest(scale)
        scale[curved] = diagonal[curved] ** -0.5
        coupling = largest(scale * curved) * ~curved
        scale[coupling > 0] = 1 / coupling[coupling > 0]
        scale = scale if scale.max() ** 2 > _EVEN * scale.min() ** 2 else np.ones(scale.size)
    for _ in range(_PASSES if matrix.explicit else 0):
        check_deadline()
        sizes = scale * largest(scale)
        used = sizes > 0
        if sizes.max() <= _EVEN * sizes[used].min(initial=np.inf):
            break
        scale[used] /= np.sqrt(sizes[used])
    return None if (scale == 1).all() else LinearMap.diagonal(scale)


def _decide_balanced(matrix: LinearMap, whole: LinearMap | None) -> Decision:
    if whole is not None:
        return _decide_shifted(matrix, NOISE * norm_from_below(whole, 40))
    decision = _decide_shifted(matrix, NOISE * norm_from_below(matrix))
    if decision.direction is None:
        return decision
    direction, ones = decision.direction, np.ones(matrix.shape[0])
    fall = -(direction @ matrix.apply(direction)) / (direction @ direction)
    if matrix.explicit and fall > NOISE * max(side.magnitudes(ones).max() for side in (matrix, matrix.T)):
        return decision
    shift = NOISE * norm_from_below(matrix, 40)
    return decision if fall > shift else _decide_shifted(matrix, shift)


def gram_form(chain: Chain) -> tuple[LinearMap, Vector] | None:
    """(R, w) with chain = Rᵀ diag(w) R and w >= 0, if it was written so."""
    for cut in range(1, len(chain)):
        right = _product(chain[cut:])
        weights = row_weights(_product(chain[:cut]), right)
        if weights is not None and (weights >= 0).all():
            return right, weights
    return None


def _product(chain: Chain, size: int = 0) -> LinearMap:
    return LinearMap((chain[0].shape[0], chain[-1].shape[1]), [chain]) if chain else LinearMap.identity(size)


def _is_monotone_product(chain: Chain) -> bool:
    """Whether the chain is Rᵀ W R, or Rᵀ C R for a monotone C that is cheaper to judge than the whole."""
    if gram_form(chain):
        return True
    for cut, core in enumerate(chain):
        size = core.shape[0]
        if size != core.shape[1] or not (isinstance(core, Kronecker) or size < chain[0].shape[0]):
            continue
        right = _product(chain[cut + 1 :], size)
        if weight := common_weight(row_weights(_product(chain[:cut], size), right), right):
            return decide(LinearMap.of(core.matrix if isinstance(core, Kronecker) else core) * weight).proved
    return False


def _decide_shifted(matrix: LinearMap, shift: float) -> Decision:
    size = matrix.shape[0]
    if size <= _SMALL or (matrix.explicit and matrix.work >= size * size / 20):
        return _decide_dense(matrix.toarray(), shift)
    if matrix.is_sparse:
        part = (matrix.tosparse() + matrix.T.tosparse()) / 2
        diagonal = part.diagonal()
        if (2 * diagonal + shift >= abs(part).sum(axis=1)).all():
            return Decision(True)
        if diagonal.min() < -shift:
            return Decision(False, np.eye(1, size, diagonal.argmin()).ravel())
        symmetric = LinearMap.of(part)
    else:
        symmetric = (matrix + matrix.T) * 0.5
    # A well-conditioned matrix is settled by a few products, however much its factors would fill.
    early = _conjugate_gradients(symmetric, shift, _PRODUCTS // 8)
    if early.proved or early.direction is not None:
        return early
    budget = max(0.5, 5 * _PRODUCTS * _SECONDS_PER_WORK * symmetric.work)
    definite = is_positive_definite(symmetric, shift, budget) if symmetric.explicit else None
    if definite:
        return Decision(True)
    return _conjugate_gradients(symmetric, shift, _PRODUCTS * (1 if definite is None else 10))


def _decide_dense(matrix: Vector, shift: float) -> Decision:
    def doubled() -> Vector:
        part = matrix + matrix.T
        part.flat[:: len(part) + 1] += 2 * shift
        return part.T  # in Fortran order, which LAPACK takes without a copy

    if not scipy.linalg.lapack.dpotrf(doubled(), lower=True, overwrite_a=True, clean=False)[1]:
        return Decision(True)
    least, vectors = scipy.linalg.eigh(doubled(), subset_by_index=(0, 0), overwrite_a=True)
    return Decision(True) if least[0] >= 0 else Decision(False, np.ascontiguousarray(vectors[:, 0]))


def _conjugate_gradients(symmetric: LinearMap, shift: float, steps: int) -> Decision:
    """Lanczos's process, with the direction of negative curvature at hand when one appears.

    Until it does, the residual's part along a negative eigenvector cannot shrink. So if a random right-hand
    side is solved to rounding, there is no such eigenvector.
    """
    [residual] = probes(symmetric.shape[0], 1)
    direction, squared = residual.copy(), residual @ residual
    for _ in range(steps):
        check_deadline()
        image = symmetric.apply(direction) + shift * direction
        if (bend := direction @ image) <= 0:
            return Decision(False, direction)
        residual -= squared / bend * image
        before, squared = squared, residual @ residual
        if squared < 1e-18:
            return Decision(True)
        direction = residual + squared / before * direction
    return Decision(False)
