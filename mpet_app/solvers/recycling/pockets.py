"""Gives the mean pressure of each soft pocket an equation of its own.

A sweep expects a uniform pressure to swell soft material. In a pocket it cannot, so a sweep alone
makes only a small part of the change that the pocket's pressure needs.
"""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.parallel import total
from mpet_app.solvers.sweep import Sweep

# `Deflated` spends a sweep on each pocket. Past this many, `Amplified` takes fewer in all.
_FEW_POCKETS = 4
# A larger factor would magnify the round-off of a sweep beyond the usual tolerances.
_MOST_GAIN = 1e6


class Deflated:
    """A Galerkin solve on one state for each pocket, then a sweep on what that leaves."""

    def __init__(self, sweep: Sweep, body: Indices, pockets: Indices) -> None:
        self._sweep, problem = sweep, sweep.problem
        swelling = problem.scaling.a * sweep.L
        self._states = [
            sweep(problem.unweigh(problem.weigh(swelling * (body == pocket)))) for pocket in pockets
        ]
        self.set_up_sweeps = len(pockets)
        if self._states:
            self._images = np.array([problem.weigh(problem.image(x)) for x in self._states])
            tests = np.array([problem.dual(problem.spaces.split(x).p) for x in self._states])
            self._tests = np.linalg.pinv(total(problem.comm, tests @ self._images.T)) @ tests

    def __call__(self, weighed: Array) -> Array:
        """A state with no loads, whose image is near the residual `weighed`."""
        problem = self._sweep.problem
        if not self._states:
            return self._sweep(problem.unweigh(weighed))
        weights = total(problem.comm, self._tests @ weighed)
        x = self._sweep(problem.unweigh(weighed - weights @ self._images))
        for weight, state in zip(weights, self._states, strict=True):
            x += weight * state
        return x


class Amplified:
    """A sweep on a residual whose mean in each pocket is raised by what a sweep falls short."""

    set_up_sweeps = 2

    def __init__(self, sweep: Sweep, body: Indices, pockets: Indices) -> None:
        self._sweep, problem = sweep, sweep.problem
        self._inside = np.isin(body, pockets)
        self._pocket = np.searchsorted(pockets, body[self._inside])
        self._count = len(pockets)
        # Pockets that exchange fluid give way more when their pressures differ. So they are probed
        # with equal and with mixed signs, and the greater response counts.
        same = np.ones(len(pockets))
        mixed = np.random.default_rng(0).permutation(np.resize([1.0, -1.0], len(pockets)))
        probes = [sweep(problem.unweigh(self._swelling(signs))) for signs in (same, mixed)]
        self._test = problem.dual(problem.spaces.split(probes[0]).p)
        asked = self._means(self._swelling(same))
        made = np.abs([self._means(problem.weigh(problem.image(x))) for x in probes]).max(axis=0)
        made = np.maximum(made, asked / _MOST_GAIN)
        short = made < asked
        self._gain = np.zeros(len(pockets))
        self._gain[short] = 1 / made[short] - 1 / asked[short]

    def __call__(self, weighed: Array) -> Array:
        """A state with no loads, whose image is near the residual `weighed`."""
        more = self._swelling(self._gain * self._means(weighed))
        return self._sweep(self._sweep.problem.unweigh(weighed + more))

    def _swelling(self, pressures: Array) -> Array:
        """The weighed room that a sweep expects these pressures to make in the pockets."""
        problem, spread = self._sweep.problem, np.zeros(len(self._inside))
        spread[self._inside] = pressures[self._pocket]
        return problem.weigh(problem.scaling.a * self._sweep.L * spread)

    def _means(self, weighed: Array) -> Array:
        """Collective. The residual over each pocket, tested with the first probe's pressures."""
        problem = self._sweep.problem
        products = (self._test * weighed).reshape(problem.spaces.networks, len(self._inside))
        sums = np.bincount(self._pocket, products.sum(axis=0)[self._inside], self._count)
        return total(problem.comm, sums)


def with_pockets(sweep: Sweep, body: Indices, pockets: Indices) -> Deflated | Amplified:
    """Collective. The sweep, corrected in the way that suits the number of pockets."""
    return (Deflated if len(pockets) <= _FEW_POCKETS else Amplified)(sweep, body, pockets)
