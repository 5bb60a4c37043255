"""One block of a convex model: an objective and constraints that a planted point meets strictly."""

import cvxpy as cp
import numpy as np

from . import atoms
from .arguments import Arguments
from .disguises import times, without_rounding


class Block(Arguments):
    """`terms` sum to the objective in plain units. `statuses` has the planted status of each solve.

    If `unique`, the first terms pull each variable towards a target, and `pulls` has their gradients.
    """

    def __init__(self, draw, disguise, name, twin=None, *, fate="optimal", solves=1, unique=False):
        super().__init__(draw, disguise, name, twin, real=unique)
        self.name, self.solves = name, solves
        self.groups = [draw.choice(*atoms.GROUPS) for _ in range(draw.count(1, 2))]
        self.parameters = {}
        self.statuses = [fate] * solves
        self.constraints = [constraint for each in self.unknowns for constraint in each.constraints]
        self.terms, self.pulls = [], []
        for each in self.unknowns:
            self._confine(each, unique)
        for _ in range(draw.choice(0, 1, 1, 1, 2)):
            self.terms.append(self._cost())
        for _ in range(draw.choice(0, 1, 1, 1, 2)):
            draw.choice(self._sublevel, self._sublevel, self._sublevel, self._rows, self._cone)()
        if draw.chance(0.7 if fate == "infeasible" else 0.4):
            self._equations()
        if disguise.plays("cancelling"):
            nothing = disguise.nothing(cp.vec(self.unknowns[0].expression, order="F"), 2)
            self.constraints.append(disguise.draw.choice(nothing == 0, nothing <= 0))
        if fate == "infeasible":
            self._contradiction()
        elif fate == "unbounded":
            self._ray()

    def datum(self, value, other, share=0.5, **attributes):
        """The value, or a parameter that has it at first, and then moves to or towards the other."""
        if self.solves == 1 or not self.draw.chance(share):
            return value
        step = self.draw.choice(1, 1, 1e-2) if share < 1 else 1
        if self.plain:
            parameter = cp.Parameter(np.shape(value), f"{self.name}_p{len(self.parameters)}", **attributes)
            parameter.value = value
        else:
            parameter = list(self.twin.parameters)[len(self.parameters)]
        self.parameters[parameter] = [value, value + step * (other - value)]
        return parameter

    def _at_most(self, left, right):
        unit = self.disguise.row_unit(left.shape)
        left, right = times(unit, left), times(unit, right)
        spelling = 0 if self.plain else self.disguise.draw.count(0, 4)
        if spelling < 3:
            self.constraints.append(left <= right if spelling < 2 else -left >= -right)
        else:
            self.constraints.append(left - right <= 0 if spelling == 3 else cp.NonNeg(right - left))

    def _equal(self, left, right):
        unit = self.disguise.row_unit(left.shape)
        left, right = times(unit, left), times(unit, right)
        self.constraints.append(left == right if self.plain or self.disguise.draw.chance(0.7) else right - left == 0)

    def _confine(self, each, unique):
        """Keeps the variable near its planted point, by a cost that outgrows the others or by a set."""
        draw, x = self.draw, each.expression
        kind = "pull" if unique else draw.choice("pull", "pull", "box", "ball")
        first = not self.terms
        data = draw.signed(x.shape), draw.signed(x.shape)
        if kind == "pull":
            target = self.datum(*(np.round(each.point + 1.5 * move, 2) for move in data), 1 if first else 0.5)
            weight = draw.between(0.5, 2)
            self.terms.append(weight * cp.sum_squares(x - target))
            self.pulls.append(2 * weight * (x - target))
            return
        self.terms.append(cp.sum(cp.multiply(self.datum(*data, 1 if first else 0.5), x)))
        if kind == "ball":
            self._at_most(cp.norm(cp.vec(x - each.point, order="F"), draw.choice(1, 2, "inf")), draw.between(0.5, 2))
        elif each.kind != "box":
            self._at_most(x, 4.0)
            self._at_most(-x, 4.0)

    def _convex(self):
        """A convex expression of modest size at the planted point, which may be an atom of an atom."""
        draw = self.draw
        atom = draw.choice(*draw.choice(*self.groups))(self)
        # The plain twin decides, since a disguise can hide a sign.
        expression = atom if self.at_point(cp.Constant(atom.is_convex())) else -atom
        size = np.abs(self.at_point(expression)).max()
        if size > 5:
            expression = expression / np.round(size)
        if draw.chance(0.25):
            inner = cp.vec(expression, order="F")
            expression = draw.choice(*atoms.OUTER)(inner + np.round(draw.signed() / 2 - self.at_point(inner), 2))
        return expression

    def _cost(self):
        draw, expression = self.draw, self._convex()
        if expression.ndim and draw.chance(0.3):
            return cp.sum(cp.multiply(draw.between(0.2, 2, expression.shape), expression))
        weight = self.datum(draw.between(0.2, 2), draw.between(0.2, 2), nonneg=True)
        return weight * (cp.sum(expression) if expression.ndim else expression)

    def _level(self, value):
        """A right side a little above the value."""
        return self.datum(*(np.round(value + self.draw.between(0.1, 0.8, value.shape), 2) for _ in range(2)))

    def _sublevel(self):
        draw, left = self.draw, self._convex()
        if left.ndim and draw.chance(0.4):
            left = cp.sum(left)
        if draw.chance(0.2):
            left = left + cp.sum(self._convex())
        moving = self.scalar() if draw.chance(0.3) else None
        if moving is None:
            right = self._level(self.at_point(left))
        else:
            right = moving + self._level(self.at_point(left - moving))
        self._at_most(left, right)
        if self.disguise.plays("redundant"):
            self._at_most(left, right)

    def _rows(self):
        x, point = self.entries()
        A = self.draw.sparse(self.draw.count(1, 4), x.size)
        b = np.round(A @ point + self.draw.between(0.1, 0.8, len(A)), 2)
        self._at_most(self.disguise.padded(A @ x, x), b)
        if (weights := self.disguise.combinations(len(A), equal=False)) is not None:
            implied, limit = self.disguise.implied_rows(weights, A, b)
            self._at_most(implied @ x, limit)

    def _equations(self):
        x, point = self.entries()
        A = self.draw.sparse(self.draw.count(1, max(1, min(3, x.size - 1))), x.size)
        if self.draw.chance(0.3):
            A[0] = 1
        b = without_rounding(A, point)
        self._equal(self.disguise.padded(A @ x, x), b)
        if (weights := self.disguise.combinations(len(A), equal=True)) is not None:
            implied, limit = self.disguise.implied_rows(weights, A, b)
            self._equal(implied @ x, limit)

    def _cone(self):
        """A cone that is named outright. The plain twin has atoms instead, whose violation is cheap to find."""
        draw, unit = self.draw, self.disguise.row_unit()
        kind = draw.choice("second-order", "exponential", "power", "semidefinite")
        if kind == "semidefinite":
            self.constraints.append(times(unit, self.definite()) >> 0)
            return
        u, v, w = self.vector(2), self.positive(2), self.vector(2)
        share = draw.choice(0.25, 0.5, 0.8)
        least = {
            "second-order": cp.norm(u),
            "exponential": cp.multiply(v, cp.exp(u / v)),
            "power": cp.power(cp.abs(u) / cp.power(v, share), 1 / (1 - share)),
        }[kind]
        gap = self.at_point(least - w)
        if self.at_point(least).max() > 10:
            return
        w = w + np.round(gap + draw.between(0.2, 0.8, 2), 2)
        if not self.plain:
            u, v, w = (times(unit, part) for part in (u, v, w))
        if kind == "second-order":
            self.constraints.append(cp.norm(u) <= w[0] if self.plain else cp.SOC(w[0], u))
        elif kind == "exponential":
            self.constraints.append(u + cp.rel_entr(v, w) <= 0 if self.plain else cp.ExpCone(u, v, w))
        elif self.plain:
            weights = [round(20 * share), round(20 * (1 - share))]
            self.constraints += [cp.abs(u[k]) <= cp.geo_mean(cp.hstack([v[k], w[k]]), weights) for k in range(2)]
        else:
            self.constraints.append(cp.PowCone3D(v, w, u, share))

    def _contradiction(self):
        """Constraints that miss each other by a gap, which a parameter may close for one of the solves."""
        draw, (x, point) = self.draw, self.entries()
        kind = draw.choice("rows", "equations", "ball", "exponential")
        # The smaller gap is still a thousand times `tol` of the rows' terms.
        gap = draw.choice(1.0, 0.02)
        if kind != "equations" and self.solves == 2:
            closed = draw.count(0, 1)
            self.statuses[closed] = "optimal"
            gap = self.datum(*((-3.0, gap) if closed == 0 else (gap, -3.0)), 1)
        A = draw.sparse(2, x.size)
        b, total = without_rounding(A, point), without_rounding(np.ones(2), A)
        if kind == "rows":
            self._at_most(A @ x, b + 0.5)
            self._at_most(-total @ x, -b.sum() - 1 - gap)
        elif kind == "equations":
            self._equal(A @ x, b)
            self._equal(total @ x, b.sum() + gap)
        elif kind == "ball":
            self._at_most(cp.norm(x - point), 1.0)
            self._at_most(-(A[0] / np.linalg.norm(A[0])) @ (x - point), -1 - gap)
        else:
            self._at_most(cp.exp(A[0] @ x - b[0]), np.e)
            self._at_most(-A[0] @ x, -b[0] - 1 - gap)

    def _ray(self):
        """Two more variables, along which the objective falls at a steady rate."""
        draw, unit = self.draw, self.disguise.variable_unit((2,))
        r = times(1 / unit, cp.Variable(2, name=f"{self.name}_ray", nonneg=draw.chance(0.5)))
        self._at_most(cp.sum(self._convex()), r[0])
        self._at_most(draw.choice(r[1], cp.abs(r[1]), cp.norm(cp.hstack([r[1], 1])), cp.logistic(r[1])), r[0])
        self.terms.append(r[0] - draw.choice(2, 1.02) * r[1])
