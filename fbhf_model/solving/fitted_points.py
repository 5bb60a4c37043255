"""Least-squares fits of a small model's conditions."""

import numpy as np

from fbhf_solvers.problem.form import Problem
from fbhf_solvers.problem.result import UNBOUNDED, Outcome, Start
from fbhf_solvers.resolvents.block_sum import BlockSum
from fbhf_solvers.runtime.arrays import Indices, Vector

from ..compiler.compiled import Compiled
from ..expressions.cvxpy_internals import dense_value

_MOST_UNKNOWNS = 300  # the fit takes differences and dense steps
_STEPS = 30
_SOLVED = 1e-5  # of the largest entry: a worse fit is no better a start than the last multipliers
_BLAMED = 1e-6  # of a certificate's largest entry: a smaller one is rounding
_BLAMED_WEIGHT = 1e-4  # so light that the other conditions are met first
_STEP_SIZE = 1e-2  # short enough that a bound seldom hides a marginal cost, long enough to be differenced


def with_fitted_multipliers(compiled: Compiled, start: Start) -> Start:
    """`start`, with the hidden variables and the rows' multipliers that best meet the conditions there."""
    model = compiled.model
    if start.y is not None or model.hidden <= model.set_by_conditions:
        return start
    hidden = compiled.layout.indices(variable for variable in model.variables if variable in model.hidden)
    return _fitted(compiled.problem, start, hidden, _STEP_SIZE)


@np.errstate(all="ignore")
def closest_point(compiled: Compiled, outcome: Outcome) -> Start:
    """For a model with no solution: a point that meets the conditions which its certificate does not blame."""
    if outcome.status != UNBOUNDED:
        return Start(outcome.x)
    weights = np.where(blamed(outcome), _BLAMED_WEIGHT, 1.0)
    return _fitted(compiled.problem, Start(outcome.x), np.arange(weights.size), 1.0, weights)


def blamed(outcome: Outcome) -> np.ndarray:
    """Marks the entries whose conditions the certificate of `unbounded` involves."""
    ray = np.abs(outcome.stats["ray"])
    return ray > _BLAMED * ray.max()


def completed_start(compiled: Compiled, start: Start) -> Start:
    """If the user's values solve a model with hidden multipliers, a start that holds those too."""
    model, problem = compiled.model, compiled.problem
    if not model.coupled or any(dense_value(v) is None for v in model.variables if v not in model.hidden):
        return start
    fitted = with_fitted_multipliers(compiled, start)
    if fitted is start or fitted.y is None:
        return start
    direct = BlockSum(problem.size, [(block.resolvent, block.indices) for block in problem.direct])
    moves = natural_move(direct, fitted.x, problem.operator(fitted.x) + problem.K.T @ fitted.y, 1.0)
    return fitted if np.abs(moves).max() <= _SOLVED * np.abs(fitted.x).max() else start


def _fitted(
    problem: Problem, start: Start, entries: Indices, step: float, weights: Vector | float = 1.0
) -> Start:
    """The least natural residual over these entries of x and the rows' multipliers."""
    lower, upper = problem.bounds()
    entries = entries[(lower < upper)[entries]]
    if not 0 < entries.size + problem.rows <= _MOST_UNKNOWNS:
        return start
    direct = BlockSum(problem.size, [(block.resolvent, block.indices) for block in problem.direct])
    composed = BlockSum(problem.rows, problem.row_blocks)

    def placed(unknowns: Vector) -> tuple[Vector, Vector]:
        x = start.x.copy()
        x[entries] = unknowns[: entries.size]
        return x, unknowns[entries.size :]

    def residual(unknowns: Vector) -> Vector:
        x, y = placed(unknowns)
        marginal, rows = problem.operator(x) + problem.K.T @ y, problem.K @ x + problem.b
        moves = weights * np.where(problem.bare, marginal, natural_move(direct, x, marginal, step) / step)
        return np.where(defined, np.append(moves, natural_move(composed, rows, -y, 1 / step)), 0.0)

    from scipy.optimize import least_squares

    free = np.full(problem.rows, np.inf)
    box = np.append(lower[entries], -free), np.append(upper[entries], free)
    first = np.clip(np.append(start.x[entries], np.zeros(problem.rows)), *box)
    defined = np.ones(problem.size + problem.rows, dtype=bool)
    defined &= np.isfinite(residual(first))
    try:
        fit = least_squares(residual, first, bounds=box, method="dogbox", gtol=1e-14, max_nfev=_STEPS)
    except (ValueError, np.linalg.LinAlgError):  # a difference left a function's domain
        return start
    return Start(*placed(fit.x))


def natural_move(blocks: BlockSum, point: Vector, slope: Vector, step: Vector | float) -> Vector:
    """How far a forward-backward step moves each entry back. It is NaN where the slope is not finite."""
    reached, forward = np.empty(point.size), np.nan_to_num(point - step * slope)
    blocks.prox(forward, step * np.ones(point.size), reached)
    # Beside a huge entry the difference would round to 0.
    move = np.where(reached == forward, step * slope, point - reached)
    return np.where(np.isfinite(slope), move, np.nan)
