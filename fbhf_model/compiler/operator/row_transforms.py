"""The ways to match, sign and scale an operator's rows that leave the model's solutions as they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.deadline import check_deadline
from ...expressions.walking import variables_of
from ..affine.layout import Layout
from ..model import Model
from ..monotonicity.matching import row_orders
from ..monotonicity.row_scales import has_monotone_pairs, promising_scales
from ..monotonicity.signs import signs_by_entries, signs_by_multipliers, signs_by_products

_MOST_ENTRIES, _MOST_FILL = 2e6, 5  # of a Jacobian that is written out, and per unit of a product's work
_MOST_BLOCKS = 200  # whose signs are found by products


@dataclass(frozen=True, eq=False)
class RowTransform:
    """Row i of the new operator is factors[i] times row order[i] of the written one."""

    order: Indices
    factors: Vector

    @cached_property
    def map(self) -> LinearMap:
        return LinearMap.selection(self.order, self.order.size, self.factors)

    @property
    def moved(self) -> Indices:
        return np.flatnonzero(self.order != np.arange(self.order.size))

    def keeps(self, rows: Indices) -> bool:
        """Whether it only multiplies these rows by one positive number."""
        factors = self.factors[rows]
        return not rows.size or bool((self.order[rows] == rows).all() and factors.max() == factors.min() > 0)

    def describe(self) -> str:
        sizes, turned = np.abs(self.factors), np.count_nonzero(self.factors < 0)
        done = [f"matched {self.moved.size} equations with other entries"] * bool(self.moved.size)
        done += [f"changed the sign of {turned} of the equations"] * bool(turned)
        done += [f"scaled rows by factors from {sizes.min():.4g} to {sizes.max():.4g}"] * bool(np.ptp(sizes))
        return f"The compiler {', and '.join(done)}."


Signed = tuple[RowTransform, sp.csr_array | None]
"""An order of the rows with its best signs, and the Jacobian that they give if it can be had."""


class RowTransforms:
    """`jacobian` is taken at one typical point. `equations` are blocks of rows that must vanish."""

    def __init__(self, jacobian: LinearMap, equations: list[Indices], fixed: np.ndarray) -> None:
        self._jacobian, self._blocks, self._fixed = jacobian, equations, fixed
        self._equations = np.concatenate([np.zeros(0, np.intp), *equations])
        self._found: list[Signed] = []
        self._search = self._signed_orders()

    def _signed(self) -> Iterator[Signed]:
        """Each is worked out when it is first wanted, since the written order usually does."""
        yield from self._found
        for signed in self._search:
            self._found.append(signed)
            yield signed

    def _signed_orders(self) -> Iterator[Signed]:
        jacobian, size = self._jacobian, self._fixed.size
        affordable = _MOST_ENTRIES + _MOST_FILL * jacobian.work * jacobian.is_sparse
        if not jacobian.explicit or jacobian.entries > affordable:
            blocks = self._blocks if len(self._blocks) <= _MOST_BLOCKS else [self._equations]
            signs = signs_by_products(jacobian, blocks) if blocks else np.ones(size)
            yield RowTransform(np.arange(size), signs), None
            return
        free = sp.diags_array(1.0 * ~self._fixed)
        matrix = sp.csr_array(free @ jacobian.tosparse() @ free)
        for order in row_orders(matrix, self._equations):
            check_deadline()
            signs = signs_by_entries(ordered := matrix[order], self._equations)
            yield RowTransform(order, signs), sp.csr_array(sp.diags_array(signs) @ ordered)

    def promising(self, groups: Indices) -> Iterator[RowTransform]:
        """Those that may make the operator monotone, the simplest first."""
        for transform, matrix in self._signed():
            if _changes(transform) and (matrix is None or has_monotone_pairs(matrix)):
                yield transform
        for transform, matrix in self._signed() if np.ptp(groups) else ():
            for scales in () if matrix is None else promising_scales(matrix, groups):
                yield RowTransform(transform.order, transform.factors * scales)

    def best_effort(self) -> RowTransform | None:
        """If none does: signs, in the first order that shows optimality conditions, or else in the first that gives
        the most equations their own entry.
        """
        if not self._blocks:
            return None
        best, fewest = None, np.inf
        for transform, matrix in self._signed():
            empty = 0 if matrix is None else int((matrix.diagonal()[self._equations] == 0).sum())
            if empty < fewest:
                best, fewest = transform, empty
            if matrix is None or fewest <= np.count_nonzero(self._fixed[self._equations]):
                break
            if (signs := signs_by_multipliers(matrix, self._equations)) is not None:
                best = RowTransform(transform.order, transform.factors * signs)
                break
        return best if best is not None and _changes(best) else None


def _changes(transform: RowTransform) -> bool:
    return bool(transform.moved.size or (transform.factors != 1).any())


def scale_groups(model: Model, layout: Layout) -> Indices:
    """Rows that must share a scale get one number. Group 0 holds those that are added to a penalty's slope."""
    labels = np.zeros(layout.size, dtype=np.intp)
    for variable in model.variables:
        place = layout.place(variable)
        apart = variable in model.entrywise and not (variable.attributes["PSD"] or variable.attributes["NSD"])
        labels[place] = 1 + (np.arange(place.start, place.stop) if apart else place.start)
    tied = [variables_of(constraint) for constraint in model.constraints]
    tied = [variables for variables in tied if len(variables) > 1] + [list(own) for _, own in model.players]
    sets = [np.unique(labels[layout.indices(variables)]) for variables in tied]
    penalised = [*variables_of(*model.penalties), *(variable for _, variable in model.resolvents)]
    sets.append(np.append(0, labels[layout.indices(v for v in penalised if v in layout)]))
    firsts, others = np.concatenate([np.repeat(own[:1], own.size) for own in sets]), np.concatenate(sets)
    graph = sp.csr_array((np.ones(others.size), (firsts, others)), shape=(layout.size + 1,) * 2)
    components = connected_components(graph, directed=False)[1]
    return np.unique(np.append(components[0], components[labels]), return_inverse=True)[1][1:]
