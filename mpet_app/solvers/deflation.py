"""Gives the mean pressure of each soft pocket an equation of its own.

A sweep expects a uniform pressure to swell soft material. In a pocket it cannot, so a sweep alone
makes only a small part of the change that the pocket's pressure needs.
"""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.parallel import total
from mpet_app.solvers.sweep import Sweep

# Each pocket costs a sweep. Past this many, that is more than all of them together save.
_MOST_POCKETS = 32


class Deflated:
    """A Galerkin solve on one state for each pocket, then a sweep on what that leaves."""

    def __init__(self, sweep: Sweep, body: Indices, pockets: Indices) -> None:
        self._sweep, problem = sweep, sweep.problem
        swelling = problem.scaling.a * sweep.L
        self.states = [
            sweep(problem.unweigh(problem.weigh(swelling * (body == pocket))))
            for pocket in (pockets if len(pockets) <= _MOST_POCKETS else ())
        ]
        if self.states:
            self._images = np.array([problem.weigh(problem.image(x)) for x in self.states])
            tests = np.array([problem.dual(problem.spaces.split(x).p) for x in self.states])
            self._tests = np.linalg.pinv(total(problem.comm, tests @ self._images.T)) @ tests

    def __call__(self, weighed: Array) -> Array:
        """A state with no loads, whose image is near the residual `weighed`."""
        problem = self._sweep.problem
        if not self.states:
            return self._sweep(problem.unweigh(weighed))
        weights = total(problem.comm, self._tests @ weighed)
        x = self._sweep(problem.unweigh(weighed - weights @ self._images))
        for weight, state in zip(weights, self.states, strict=True):
            x += weight * state
        return x
