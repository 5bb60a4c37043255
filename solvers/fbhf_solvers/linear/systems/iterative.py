"""The Krylov methods, each on a matrix that is given by its products. They return their last iterate."""

from collections.abc import Callable

from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gcrotmk, lsqr

from ...runtime.arrays import Vector

Product = Callable[[Vector], Vector]

KEPT_VECTORS = 20  # by `minimal_residual`, in each cycle and from one to the next


def conjugate_gradients(product: Product, right: Vector, accuracy: float, steps: int) -> Vector:
    """Solves a positive definite system, to a relative residual of `accuracy`."""
    matrix = LinearOperator((right.size, right.size), product, dtype=float)
    return cg(matrix, right, rtol=accuracy, maxiter=steps)[0]


def minimal_residual(product: Product, right: Vector, accuracy: float, steps: int) -> Vector:
    """Solves any regular square system with no transpose, by GCROT: GMRES that recycles vectors at restarts."""
    matrix = LinearOperator((right.size, right.size), product, dtype=float)
    cycles = steps // KEPT_VECTORS  # of which the first ones are up to twice as long
    return gcrotmk(matrix, right, rtol=accuracy, m=KEPT_VECTORS, maxiter=cycles)[0]


def biconjugate_gradients(product: Product, right: Vector, accuracy: float, steps: int) -> Vector:
    """Solves a nearly symmetric system by BiCGSTAB. Its steps cost half of GCROT's, but its residual may grow."""
    matrix = LinearOperator((right.size, right.size), product, dtype=float)
    return bicgstab(matrix, right, rtol=accuracy, maxiter=steps // 2)[0]


def least_norm(
    product: Product, transposed: Product, right: Vector, accuracy: float, steps: int, damping: float = 0.0
) -> tuple[Vector, bool]:
    """The shortest x that minimises ‖Ax − right‖² + damping² ‖x‖², by LSQR; and whether it converged.

    A may have any shape and rank. The price is that its condition number is squared.
    """
    matrix = LinearOperator((right.size, transposed(right).size), product, transposed, dtype=float)
    solution, _, taken = lsqr(matrix, right, damping, accuracy, accuracy, conlim=0, iter_lim=steps)[:3]
    return solution, taken < steps
