"""Every use of CVXPY's non-public parts, so that a new CVXPY can break only this package."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise as Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.psd import SvecPSD
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from .cone_solver import ConeSolution as ConeSolution
from .cone_solver import ConeSolver as ConeSolver

atoms = SimpleNamespace(
    **{
        kind.__name__: kind
        for kind in (
            *(AddExpression, AffAtom, Concatenate, DivExpression, Hstack, Leaf, MulExpression, NegExpression),
            *(PartialProblem, Pnorm, Power, Promote, QuadForm, SuppFuncAtom, Vstack, Wrap),
            *(diag_mat, diag_vec, index, indicator, special_index, SvecPSD),
        )
    }
)
"""Node classes, by their own names."""

_COMPARISONS = (cp.constraints.Inequality, cp.constraints.Equality)


def children(node: Any) -> list[Any]:
    """The expressions and constraints directly under an expression or a constraint."""
    kind = type(node)
    if kind is PartialProblem:
        return [node.args[0].objective.expr, *node.args[0].constraints]
    return [node.expr] if kind in _COMPARISONS else node.args


def is_plain_atom(node: Any) -> bool:
    """Whether its value follows from those of its `args` alone."""
    return isinstance(node, Atom) and type(node) not in (cp.perspective, SuppFuncAtom)


KEEPS_HIDDEN_ARGUMENTS = frozenset(
    (
        cp.Variable,
        cp.perspective,
        SuppFuncAtom,
        cp.Power,
        cp.PowerApprox,
        cp.huber,
        cp.PowCone3D,
        cp.PowConeND,
    )
)


def hidden_arguments(node: Any) -> list[cp.Expression]:
    """Expressions without variables that a node keeps outside its `args`."""
    if isinstance(node, cp.Variable):
        return [bound for bound in node.bounds or () if isinstance(bound, cp.Expression)]
    if isinstance(node, cp.perspective):
        return node.f.parameters()
    if isinstance(node, SuppFuncAtom):
        return [parameter for c in node._parent.constraints for parameter in c.parameters()]
    found = (vars(node).get(name) for name in ("p", "M", "alpha"))
    return [item for item in found if isinstance(item, cp.Expression)]


def atom_domain(node: Any) -> list[cp.Constraint]:
    """The domain of one atom, without those of its arguments."""
    return node._domain() if isinstance(node, Atom) else []


def index_key(node: Any) -> Any:
    """What the user wrote between the brackets."""
    return getattr(node, "_orig_key", node.key)


def is_slice_of_variable(expression: cp.Expression) -> bool:
    while isinstance(expression, index | special_index | cp.reshape | cp.transpose):
        expression = expression.args[0]
    return isinstance(expression, cp.Variable)


def sparsity_pattern(leaf: Any) -> Any:
    """The coordinates of a leaf's free entries if it was made with `sparsity=`, or None."""
    return leaf.sparse_idx


def stored_value(leaf: Any) -> Any:
    """A leaf's value, dense or sparse, without the warning that `.value` gives on a sparse one."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def dense_value(expression: cp.Expression) -> Any:
    """The value as a dense array, or None. It may be the expression's own array."""
    value = stored_value(expression) if isinstance(expression, Leaf) else expression.value
    if value is None or type(value) is np.ndarray:
        return value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def save_value(variable: cp.Variable, value: Any) -> None:
    """Store a dense array, or None, unchecked and in the format that CVXPY's solvers leave."""
    if value is not None and variable.attributes["diag"] and value.ndim == 2:
        value = sp.diags_array(np.diag(value).copy(), format="csc")
    variable.save_value(value)


def value_restorer(leaf: Any) -> Any:
    """A function of a leaf that gives it the value that this one has now. It can be pickled."""
    return partial(_put_value, leaf._value)


def _put_value(value: Any, leaf: Any) -> None:
    leaf._value = value


def assign_value(parameter: cp.Parameter, value: Any) -> None:
    """Checked, as by the setter. A parameter with `sparsity=` takes any matrix that is zero off its pattern."""
    pattern = parameter.sparse_idx
    if pattern is None or value is None:
        parameter.value = value
        return
    if value.shape != parameter.shape:
        raise ValueError(f"its shape is {value.shape}, not {parameter.shape}.")
    if sp.issparse(value):
        value = sp.csr_array(value) if value.ndim == 2 else value.toarray()
    entries = np.ravel(value[pattern])
    if (value != 0).sum() != np.count_nonzero(entries):
        raise ValueError("it must be zero outside the sparsity pattern.")
    parameter.value_sparse = sp.coo_array((entries, pattern), shape=parameter.shape)


def save_dual(constraint: cp.Constraint, value: Any) -> None:
    """Store a multiplier in the layout that the constraint's class expects, or clear it with None."""
    if value is not None:
        constraint.save_dual_value(value)
        return
    for variable in constraint.dual_variables:
        variable.save_value(None)


@contextmanager
def values_kept(leaves: Iterable[Any], constraints: Iterable[cp.Constraint] = ()) -> Iterator[None]:
    """Puts back the leaves' values and the constraints' multipliers on the way out."""
    duals = [variable for constraint in constraints for variable in constraint.dual_variables]
    kept = [(leaf, leaf._value) for leaf in (*leaves, *duals)]
    try:
        yield
    finally:
        for leaf, value in kept:
            leaf._value = value


def record_solve(
    problem: cp.Problem,
    variables: Iterable[cp.Variable],
    status: str,
    value: float | None,
    stats: SolverStats,
) -> None:
    """What `Problem.unpack_results` records, once the variables and multipliers are written."""
    attributes = {
        "solve_time": stats.solve_time,
        "setup_time": stats.setup_time,
        "num_iters": stats.num_iters,
    }
    primal = {v.id: v._value for v in variables if v._value is not None}
    dual = {c.id: c.dual_value for c in problem._constraints}
    problem._solution = Solution(status, value, primal, dual, attributes)
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._compilation_time, problem._solve_time = stats.setup_time, stats.solve_time


def cone_form(node: Any, arguments: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """CVXPY's epigraph or hypograph of an atom on affine arguments, or None if it has none."""
    method = CANON_METHODS.get(type(node))
    # A perspective is written in some solver's cones, and SCS orders a matrix's entries as we do.
    context = SimpleNamespace(solver_name=cp.SCS) if isinstance(node, cp.perspective) else None
    return None if method is None else method(node, arguments, solver_context=context)


def approximated_cone(constraint: cp.Constraint) -> list[cp.Constraint] | None:
    """The cones that define one of CVXPY's quadrature constraints, or None for any other."""
    method = ApproxCone2Cone.CANON_METHODS.get(type(constraint))
    if method is None:
        return None
    first, others = method(constraint, constraint.args)
    return [first, *others]


def skip_ids_to(number: int) -> None:
    ID_COUNTER.count = max(ID_COUNTER.count, number)
