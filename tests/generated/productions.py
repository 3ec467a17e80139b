"""The sizes that all programs share, and the table that holds one kind of production."""

import numpy as np

# One small size for every program, so that JAX compiles each operation only once.
STEPS, WIDTH = 4, 3
VALUES = np.random.default_rng(0).normal(size=(STEPS, WIDTH))


class Productions(dict):
    """The alternatives for one part of a program, by name. The first is the plainest."""

    def add(self, production):
        """Use as a decorator, to add a function under its own name."""
        self[production.__name__] = production
        return production

    @property
    def plainest(self):
        return next(iter(self))
