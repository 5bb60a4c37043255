"""A system of equilibrium conditions, written in disguise for each problem class."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm

from .disguises import times


class Statement:
    """The variables, data and constraints of one system. `parts` are the variables in plain units."""

    def __init__(self, system, disguise, name, parameters=()):
        self.system, self.disguise, self.draw, self.name = system, disguise, disguise.draw, name
        self.parameters = {}
        for datum in parameters:
            value = _finite(getattr(system, datum))
            if value.size:
                self.parameters[datum] = cp.Parameter(value.shape, f"{name}_{datum}", nonneg=datum == "weight")
                self.parameters[datum].value = value
        self.units = [disguise.variable_unit(group.shape) for group in system.groups]
        self.variables, self.rows, self.written = [], [], []

    def noted(self, title, item):
        """The expression or constraint, which is also kept for printing."""
        self.written.append((title, item))
        return item

    def datum(self, name):
        return self.parameters.get(name, getattr(self.system, name))

    def move_to(self, system):
        self.system = system
        for name, parameter in self.parameters.items():
            parameter.value = _finite(getattr(system, name))

    def limits(self, k):
        """The lower and upper limit of variable k in its own units, or None. Fixed entries take no part."""
        group, system, limits = self.system.groups[k], self.system, []
        loose = system.lower[group] < system.upper[group]
        for name, far in (("lower", -5.0), ("upper", 5.0)):
            values = getattr(system, name)[group]
            if not np.isfinite(values[loose]).any():
                limits.append(None)
            elif loose.all():
                limits.append(times(self.units[k], self.datum(name)[group]))
            else:
                kept = np.eye(len(system.lower))[group] * loose[:, None]
                datum = self.parameters.get(name, _finite(getattr(system, name)))
                rest = 0.0 if name == "lower" and not values[loose].any() else far
                limits.append(times(self.units[k], kept @ datum + rest * ~loose))
        return limits

    def declare(self, as_attributes):
        """Makes the variables. Gives, for each, the constraints for limits that are not its attributes."""
        constraints = []
        for k, (group, attribute) in enumerate(zip(self.system.groups, as_attributes)):
            lower, upper = self.limits(k)
            attributes = {"bounds": [lower, upper]} if attribute and (lower is not None or upper is not None) else {}
            if attributes and upper is None and isinstance(lower, np.ndarray) and not lower.any():
                attributes = {"nonneg": True}
            variable = cp.Variable(len(group), name=f"{self.name}{k}", **attributes)
            if not any(isinstance(limit, cp.Expression) for limit in attributes.get("bounds", [])):
                self.disguise.start(variable, self.units[k])
            self.variables.append(variable)
            constraints.append([variable >= lower] if lower is not None and not attribute else [])
            constraints[-1] += [variable <= upper] if upper is not None and not attribute else []
        self.parts = [times(1 / unit, variable) for unit, variable in zip(self.units, self.variables)]
        self.x = cp.hstack(self.parts) if len(self.parts) > 1 else self.parts[0]
        return constraints

    def declare_somehow(self):
        constraints = self.declare([self.draw.chance(0.7) for _ in self.system.groups])
        return [[self.noted("limit", limit) for limit in own] for own in constraints]

    def _weighted(self, expressions):
        weight = self.parameters.get("weight")
        return [each if weight is None else weight * each for each in expressions if each is not None]

    def sides(self, k):
        """Two expressions whose difference is the operator of variable k, in plain units."""
        group = self.system.groups[k]
        curved = self._weighted(term.operator(group, self.parts[k], self.x) for term in self.system.terms)
        linear = self.disguise.padded(self.datum("M")[group] @ self.x, self.x)
        return sum(curved, linear), -self.datum("q")[group]

    def cost(self, k, coupled=True):
        """A function, convex in variable k, whose gradient there is that variable's operator."""
        system, group, own = self.system, self.system.groups[k], self.parts[k]
        cost = sum(self._weighted(term.cost(group, own, self.x) for term in system.terms), self.datum("q")[group] @ own)
        square = system.M[np.ix_(group, group)] / 2
        if square.any():
            cost += cp.quad_form(own, square) if self.draw.chance(0.6) else own @ (square @ own)
        for other, part in zip(system.groups, self.parts):
            if coupled and other is not group and system.M[np.ix_(group, other)].any():
                cost += own @ self.disguise.padded(system.M[np.ix_(group, other)] @ part, part)
        return cost

    def constraints(self, separate=False):
        """The rows of A, and perhaps some that they imply. If `separate`, each holds one variable."""
        system, b = self.system, self.datum("b")
        rows = np.arange(len(system.A))
        for equal, chosen in ((True, rows[: system.equations]), (False, rows[system.equations :])):
            pieces = [(chosen, slice(None), self.x)]
            if separate:
                pieces = [
                    (chosen[system.A[np.ix_(chosen, group)].any(axis=1)], group, part)
                    for group, part in zip(system.groups, self.parts)
                ]
            for some, columns, x in pieces:
                if not some.size:
                    continue
                A = system.A[some][:, columns]
                self._add_rows(self.disguise.padded(A @ x, x), b[some], equal, some, np.eye(some.size))
                if (weights := self.disguise.combinations(some.size, equal)) is not None:
                    implied, limit = self.disguise.implied_rows(weights, A, b[some])
                    self._add_rows(implied @ x, limit, equal, some, weights)
        return [constraint for constraint, *_ in self.rows]

    def _add_rows(self, left, right, equal, sources, weights):
        unit = self.disguise.row_unit(left.shape)
        left, right = times(unit, left), times(unit, right)
        constraint = left == right if equal else self.draw.choice(left <= right, -left >= -right)
        to_sources = weights.T * unit / self.disguise.objective_unit
        self.rows.append((self.noted("constraint", constraint), sources, to_sources))

    def solution(self):
        """The product's point and multipliers, in plain units. An implied row's goes to its sources."""
        y = np.zeros(len(self.system.A))
        for constraint, sources, weights in self.rows:
            y[sources] += weights @ constraint.dual_value
        return np.concatenate([variable.value / unit for variable, unit in zip(self.variables, self.units)]), y


def _finite(values):
    return np.where(np.isfinite(values), values, 0.0)


def inequality(statements, draw):
    operators, variables, constraints = [], [], []
    for each in statements:
        constraints += sum(each.declare_somehow(), []) + each.constraints()
        variables += each.variables
        for k, unit in enumerate(each.units):
            left, right = each.sides(k)
            operators.append(each.noted("operator", times(each.disguise.objective_unit / unit, left - right)))
    if constraints and draw.chance(0.2):
        return fm.Inclusion(operators, variables, [fm.normal_cone(constraints)])
    return fm.VariationalInequality(operators, variables, constraints)


def saddle(statements, draw):
    functions, constraints = [], []
    for each in statements:
        constraints += sum(each.declare_somehow(), []) + each.constraints(separate=True)
        function = times(each.disguise.objective_unit, each.cost(0) - each.cost(1, coupled=False))
        functions.append(each.noted("function", function))
    minimize, maximize = zip(*(each.variables for each in statements))
    return fm.SaddlePointProblem(sum(functions), list(minimize), list(maximize), constraints)


def game(statements, draw):
    players, shared = [], []
    for each in statements:
        for k, own in enumerate(each.declare_somehow()):
            # A shared constraint has one price, so only without any may the players' units differ.
            unit = each.disguise.objective_unit if len(each.system.A) else each.disguise.row_unit()
            cost = each.noted("cost", times(unit, each.cost(k)))
            players.append(fm.Player(draw.choice(cp.Minimize(cost), cp.Maximize(-cost)), each.variables[k], own))
        shared += each.constraints()
    return fm.NashGame(players, shared=shared)
