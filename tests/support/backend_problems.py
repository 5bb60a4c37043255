"""Backend problems with planted solutions, built without the compiler."""

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.checks.stopping import StoppingTest
from fbhf_solvers.driver.attempt import Attempt, Task
from fbhf_solvers.driver.scheduler import schedule
from fbhf_solvers.driver.solve_log import SolveLog
from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Block, Problem
from fbhf_solvers.problem.options import parse_options
from fbhf_solvers.problem.result import Start
from fbhf_solvers.problem.workspace import Workspace
from fbhf_solvers.resolvents import Box


def box(size, lower=0.0, upper=np.inf):
    return Box(np.full(size, lower), np.full(size, upper))


def problem_of(q, psd=None, linear=None, direct=None, K=None, b=None, composed=(), terms=(), **flags):
    n = len(q)
    psd, linear = (LinearMap((n, n)) if M is None else LinearMap.of(M) for M in (psd, linear))
    K = LinearMap((0, n)) if K is None else LinearMap.of(K)
    b = np.zeros(K.shape[0]) if b is None else np.array(b, dtype=float)
    direct = () if direct is None else (Block(direct, np.arange(n)),)
    return Problem(
        np.array(q, dtype=float), psd, linear, tuple(terms), direct, K, b, tuple(composed), **flags
    )


def solve(problem, x=None, y=None, nearest=None, **options):
    start = Start(np.zeros(problem.size) if x is None else np.array(x, dtype=float), y)
    return Solver().solve(problem, parse_options(options), start, nearest)


def attempt_at(problem, x=None, y=None, **options):
    """An attempt that no method has worked on yet."""
    start = Start(np.zeros(problem.size) if x is None else x, y)
    return Attempt(schedule, Workspace(problem), SolveLog(parse_options(options)), start, Task())


def stopping_test(problem, **options):
    """A function from a candidate to its residuals."""
    test = StoppingTest(Workspace(problem), parse_options(options))
    return np.errstate(all="ignore")(lambda candidate: test(test.conditions(candidate)))


def planted(seed, n=12, m=5, skew=1.0, curved=1.0):
    """x >= 0 and Kx + b <= 0, with F = psd x + skew x + q. Returns the problem, x and y."""
    rng = np.random.default_rng(seed)
    A, S, K = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(m, n))
    psd, linear = curved * (A @ A.T / n + 0.1 * np.eye(n)), skew * (S - S.T) / np.sqrt(n)
    x = rng.uniform(0.5, 2, n) * (np.arange(n) % 3 > 0)
    y = rng.uniform(0.5, 2, m) * (np.arange(m) % 2 == 0)
    b = -K @ x - rng.uniform(0.5, 2, m) * (y == 0)
    q = -(psd + linear) @ x - K.T @ y + rng.uniform(0.5, 2, n) * (x == 0)
    rows = (box(m, -np.inf, 0.0),) if m else ()
    parts = {"psd": psd if curved else None, "linear": sp.csr_array(linear) if skew else None}
    return problem_of(q, **parts, direct=box(n), K=K, b=b, composed=rows, optimisation=not skew), x, y
