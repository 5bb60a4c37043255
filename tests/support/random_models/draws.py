"""Random choices, and numbers that are short enough to read."""

import numpy as np


class Draw:
    """A stream of random choices. Two streams with one key make the same choices."""

    def __init__(self, *key):
        self.key = key
        self.rng = np.random.default_rng([len(key), *key])

    def branch(self, number):
        """A stream that does not depend on how much of this one has been used."""
        return Draw(*self.key, number)

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def count(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def between(self, low, high, shape=()):
        return np.round(self.rng.uniform(low, high, shape), 2)

    def signed(self, shape=()):
        """Numbers of either sign, none of them small."""
        return self.between(0.2, 1.5, shape) * self.rng.choice([-1.0, 1.0], shape)

    def sparse(self, rows, columns):
        """A matrix that may have many zeros, but has no row of them."""
        kept = self.rng.random((rows, columns)) < self.choice(0.2, 0.5, 1.0)
        kept[np.arange(rows), self.rng.integers(columns, size=rows)] = True
        return np.where(kept, self.signed((rows, columns)), 0.0)

    def definite(self, size):
        factor = np.round(self.signed((size, size)) / np.sqrt(size), 1)
        return np.round(factor @ factor.T + 0.5 * np.eye(size), 2)

    def magnitude(self, least, most, shape=()):
        """Numbers of two digits between 10**least and 10**most, with every decade as likely."""
        return np.round(self.rng.uniform(1, 10, shape), 1) * 10.0 ** self.rng.integers(least, most, shape)
