"""Affine arguments for atoms, which lie well inside the atoms' domains at a planted point."""

import cvxpy as cp
import numpy as np

from .variables import unknown


class Arguments:
    """The variables of one block of a convex model, and expressions of them.

    A block is built twice from equal draws: plainly, and then in disguise with the plain one as its `twin`.
    So no choice from `draw` may depend on the disguise, which has a stream of its own.
    """

    def __init__(self, draw, disguise, name, twin=None, *, real=False):
        self.draw, self.disguise, self.twin = draw, disguise, twin
        self.plain = twin is None
        self.measured = []
        count = draw.choice(1, 1, 1, 1, 2, 2, 2, 3)
        self.unknowns = [unknown(draw, disguise, f"{name}{k}", self.plain, real) for k in range(count)]
        if self.plain:
            for each in self.unknowns:
                each.variable.value = each.point

    def at_point(self, expression):
        """The value at the planted point. The twins share these numbers to the last digit."""
        value = np.asarray(expression.value) if self.plain else self.twin.measured[len(self.measured)]
        self.measured.append(value)
        return value

    def entries(self):
        """The entries of one variable or of all, as a vector, and their planted values."""
        chosen = self.unknowns if self.draw.chance(0.4) else [self.draw.choice(*self.unknowns)]
        parts = [u.expression if u.point.ndim == 1 else cp.vec(u.expression, order="F") for u in chosen]
        point = np.concatenate([u.point.ravel(order="F") for u in chosen])
        return (parts[0] if len(parts) == 1 else cp.hstack(parts)), point

    def _linear(self, size):
        """A linear vector of about unit scale, and its planted value."""
        draw, (x, point) = self.draw, self.entries()
        size = size or (x.size if x.size <= 4 and draw.chance(0.6) else draw.count(1, 3))
        kind = draw.choice("entries", "entries", "scaled", "sums", "matrix", "matrix", "matrix")
        if kind == "matrix" or size > x.size:
            A = np.round(draw.sparse(size, x.size) / np.sqrt(x.size), 2)
            x, point = A @ x, A @ point
        else:
            if size < x.size:
                first = draw.count(0, x.size - size)
                x, point = x[first : first + size], point[first : first + size]
            if kind == "scaled":
                weights = draw.signed(size)
                x, point = cp.multiply(weights, x), weights * point
            elif kind == "sums":
                # CVXPY cannot compile a `cumsum` inside some atoms.
                sums = np.tri(size) @ x[::-1] if self.plain else cp.cumsum(x[::-1])
                x, point = sums / 2, np.cumsum(point[::-1]) / 2
        return self.disguise.padded(x, self.entries()[0]), point

    def vector(self, size=None):
        x, point = self._linear(size)
        return x if self.draw.chance(0.4) else x + np.round(self.draw.signed(x.size) - point, 2)

    def scalar(self):
        return self.vector(1)[0]

    def positive(self, size=None):
        x, point = self._linear(size)
        if self.draw.chance(0.7) and point.min() >= 0.3:
            return x
        return x + np.round(self.draw.between(0.5, 2, x.size) - point, 2)

    def matrix(self):
        matrices = [u.expression for u in self.unknowns if u.point.ndim == 2]
        if not matrices or self.draw.chance(0.2):
            shape = self.draw.choice((2, 2), (2, 3), (3, 2))
            return cp.reshape(self.vector(shape[0] * shape[1]), shape, order=self.draw.choice("C", "F"))
        X = self.draw.choice(*matrices)
        shift, factor = self.draw.signed(X.shape), self.draw.signed((2, X.shape[0]))
        return self.draw.choice(X, X - shift, (X - shift).T, factor @ X)

    def symmetric(self, size=None):
        draw, kinds = self.draw, ("symmetric", "PSD", "NSD")
        fitting = [u.expression for u in self.unknowns if u.kind in kinds and size in (None, len(u.point))]
        if not fitting:
            size = size or draw.count(2, 3)
            x = self.vector(2)
            slopes = [np.round(draw.definite(size) - np.eye(size), 2) for _ in range(2)]
            return cp.symmetric_wrap(sum(x[k] * slope for k, slope in enumerate(slopes)))
        S = draw.choice(*fitting)
        A = np.round(draw.signed(S.shape) / 2, 2)
        form = draw.choice(S, A.T @ S + S @ A, A @ S @ A.T, A @ S @ A.T - S)
        # Unwrapped, an atom asks for the two triangles to be equal, which they are but for rounding.
        return form if form is S or "cancelling" in self.disguise.tricks else cp.symmetric_wrap(form)

    def definite(self, size=None):
        S = self.symmetric(size)
        least = np.linalg.eigvalsh(self.at_point(S))[0]
        return S if least >= 0.3 else S + np.round(0.7 - least, 2) * np.eye(S.shape[0])
