"""Equilibria, games and convex programs, written in CVXPY's own expressions.

Write the model with CVXPY's variables, parameters and atoms, and call `solve()`. You derive no prox and pick
no step size. In this market, supply meets demand or else the good is free:

    import cvxpy as cp
    import fbhf_model as fm

    price = cp.Variable(name="price")
    market = fm.ComplementarityProblem({"clears": fm.perp(2 * price >= 10 * cp.exp(-price), price >= 0)})
    market.solve()
    print(market.status, price.value)

Choose a problem class by what you have:

    ComplementarityProblem   conditions that must hold, each a `perp` or an equation
    NashGame, Player         several agents who each optimise
    VariationalInequality    an operator and a convex set
    SaddlePointProblem       a function that one side minimises and the other maximises
    Inclusion                an operator, with `subdifferential`, `normal_cone` and `resolvent` terms
    cp.Problem               a convex program: `solve(method="fbhf")`, or `solve(solver="FBHF")`

These expressions add to CVXPY's:

    grad, power              a gradient, and a power with any exponent
    given, multiplier        a value that an agent takes as given, and a constraint's price
    operator, linear         your own NumPy function, and a matrix that is only applied

Results are where CVXPY puts them: `variable.value`, `constraint.dual_value`, `problem.status` and
`problem.solver_stats`. The status `optimal` means that the model as you wrote it was checked at the returned
point. `help(fm.Inclusion.solve)` lists the options, which are the same for every class.

These take any problem, a `cp.Problem` included:

    explain                  how the model is split, and whether convergence is guaranteed
    report                   which conditions hold at the current point, worst first
    verify                   an independent check of the current point
    sensitivity              how the solution moves with the parameters
    sweep                    one solve for each scenario
    compare                  a race against other solvers

`fbhf_model.jax.Layer` and `fbhf_model.torch.Layer` make a problem a differentiable function. A model that
cannot be used raises `ModelError`, which names the term.
"""

from .expressions.errors import ModelError, NotMonotoneError
from .language.complementarity import ComplementarityProblem
from .language.given import given, multiplier
from .language.inclusion import Inclusion
from .language.nash_game import NashGame, Player
from .language.operators import grad, linear, operator, power
from .language.perp import perp
from .language.saddle_point import SaddlePointProblem
from .language.set_valued import normal_cone, resolvent, subdifferential
from .language.variational_inequality import VariationalInequality
from .solving import method_route as _method  # noqa: F401  (registers method="fbhf")
from .solving.conic import FBHF
from .tools.compare import compare
from .tools.explain import explain
from .tools.report import report
from .tools.sensitivity import sensitivity
from .tools.sweep import sweep
from .tools.verify import verify

__all__ = [
    "FBHF",
    "ComplementarityProblem",
    "Inclusion",
    "NashGame",
    "Player",
    "SaddlePointProblem",
    "VariationalInequality",
    "compare",
    "explain",
    "given",
    "grad",
    "linear",
    "multiplier",
    "normal_cone",
    "operator",
    "perp",
    "power",
    "report",
    "resolvent",
    "sensitivity",
    "subdifferential",
    "sweep",
    "verify",
    "ModelError",
    "NotMonotoneError",
]
