"""Ways to write a well-scaled model awkwardly that leave its solutions as they are."""

import cvxpy as cp
import numpy as np

TRICKS = {"variable units": 0.3, "row units": 0.3, "objective units": 0.3, "cancelling": 0.3}
TRICKS |= {"redundant": 0.25, "rounded": 0.15, "far start": 0.25, "fading": 0.1, "second block": 0.12}


def some_tricks(draw):
    return {trick for trick, share in TRICKS.items() if draw.chance(share)}


class Disguise:
    """The tricks that are played on one block of a model, all of whose numbers are multiplied by `size`."""

    def __init__(self, draw, tricks=(), size=1.0):
        self.draw, self.tricks, self.size = draw, set(tricks), float(size)
        self.decades = draw.choice(2, 4, 6)
        self.objective_unit = self._unit("objective units", ())

    def _unit(self, trick, shape):
        if trick not in self.tricks:
            return self.size
        if shape and self.draw.chance(0.5):
            return self.size * self.draw.magnitude(-self.decades, self.decades, shape)
        return self.size * float(self.draw.magnitude(-self.decades, self.decades))

    def variable_unit(self, shape=()):
        """What a variable is multiplied by: one number, or one for each entry."""
        return self._unit("variable units", shape)

    def row_unit(self, shape=()):
        return self._unit("row units", shape)

    def plays(self, trick, share=0.5):
        """Whether to play the trick at this place."""
        return trick in self.tricks and self.draw.chance(share)

    def nothing(self, vector, rows):
        """An expression of `vector` with `rows` entries, whose coefficients cancel but for rounding."""
        draw = self.draw
        A = draw.sparse(rows, vector.size)
        a, b = draw.between(0.1, 2, 2)
        kind = draw.choice("multiples", "matrices", "product", "quotient")
        if kind == "multiples":
            part = A @ vector
            return a * part + b * part - round(a + b, 2) * part
        if kind == "matrices":
            B = draw.sparse(rows, vector.size)
            return A @ vector + B @ vector - np.round(A + B, 2) @ vector
        if kind == "product":
            # Positive factors, since a product that itself cancelled would be the user's own rounding.
            B = draw.between(0.2, 1.5, (rows, rows))
            return B @ (np.abs(A) @ vector) - np.round(B @ np.abs(A), 4) @ vector
        return a * ((A @ vector) / a) - A @ vector

    def padded(self, expression, vector):
        """The scalar or vector expression, perhaps with terms in `vector` that cancel."""
        if not self.plays("cancelling", 0.3):
            return expression
        nothing = self.nothing(vector, expression.size)
        return expression + (nothing if expression.ndim else nothing[0])

    def typed(self, values):
        """The values, perhaps as they are after typing nine digits or storing them in single precision."""
        if "rounded" not in self.tricks:
            return values
        if self.draw.chance(0.3):
            return values.astype(np.float32).astype(float)
        return np.array([float(f"{value:.8e}") for value in values])

    def combinations(self, rows, equal):
        """Weights that combine that many equations or inequalities into one or two more, or None."""
        if not self.tricks & {"redundant", "rounded"}:
            return None
        # Thirds and sevenths, so that there is something to round.
        weights = self.draw.rng.integers(1, 6, (self.draw.count(1, 2), rows)) / self.draw.choice(1, 3, 7)
        return weights * self.draw.rng.choice([-1, 1], weights.shape) if equal else weights

    def implied_rows(self, weights, A, b):
        """The combined rows and right sides. Only the latter are rounded, or the rows would be independent."""
        limit = weights @ b if isinstance(b, cp.Expression) else self.typed(without_rounding(weights, b))
        return without_rounding(weights, A), limit

    def start(self, variable, unit):
        """Perhaps gives the variable a value far from any solution."""
        if self.plays("far start", 0.8):
            far = unit * self.draw.magnitude(1, self.draw.choice(3, 3, 9)) * self.draw.signed(variable.shape)
            if variable.is_nonneg():
                far = np.abs(far)
            variable.project_and_assign(far)


def without_rounding(A, B):
    """A @ B, with exact zeros where it cancels. What rounding left there would be the user's own data."""
    product = A @ B
    return np.where(np.abs(product) < 1e-12 * (np.abs(A) @ np.abs(B)), 0.0, product)


def times(unit, expression):
    """The product, entry by entry. A unit of 1 leaves the expression as it was written."""
    if np.all(unit == 1):
        return expression
    return cp.multiply(unit, expression) if isinstance(expression, cp.Expression) else unit * expression


def block_sizes(draw, tricks):
    """The size of each unrelated block."""
    second = float(draw.magnitude(*draw.choice((-9, -3), (3, 9))))
    return [1.0, second] if "second block" in tricks else [1.0]
