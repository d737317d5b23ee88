"""Deflates the slow modes of confined soft inclusions.

The stabilisation L approximates the Schur complement B A⁻¹ Bᵀ: the dilation that a pressure causes.
It is far too large for a uniform pressure in a soft body that stiff material encloses. A sweep then
makes only a small part of the change that this pressure needs. So the residual r is changed before
it is swept.

Let χ_k be the indicator function of inclusion k. A unit pressure there gives the source
s_k = α L χ_k in the stabilisation term. The sweep z_k = S s_k is then close to that slow mode, and
its image M z_k is much smaller than s_k.

*Deflation* first removes these modes from r by a Galerkin solve: y makes r - Σ y_k M z_k orthogonal
to the pressures of all z_k. The wanted correction is then Σ y_k z_k + S (r - Σ y_k M z_k). Since S
is linear, that is one sweep on

    r + Σ_k y_k (s_k - M z_k).

*Amplification* needs no z_k for each inclusion. It takes them as independent, so that
M z_k ≈ (<M S s>_k / <s>_k) s_k, where <.>_k is a weighted mean over inclusion k, and s = Σ s_k.
Then y_k = <r>_k / <M S s>_k, and the formula above becomes

    r + Σ_k (1 / <M S s>_k - 1 / <s>_k) <r>_k s_k.
"""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.parallel import total
from mpet_app.solvers.sweep import Sweep

# `Deflation` spends a sweep on each inclusion. Past this many, `Amplification` needs fewer.
_FEW_INCLUSIONS = 4
# A larger factor would magnify the round-off of a sweep beyond the usual tolerances.
_MAX_GAIN = 1e6


class Deflation:
    """Removes each inclusion's slow mode from the residual, by a Galerkin solve.

    `body` labels each point with its connected region, and `inclusions` lists the soft ones.
    """

    def __init__(self, sweep: Sweep, body: Indices, inclusions: Indices) -> None:
        self._problem = problem = sweep.problem
        self.set_up_sweeps, found = len(inclusions), []
        for inclusion in inclusions:
            s = problem.weigh(problem.swelling(sweep.L * (body == inclusion)))
            x = sweep(problem.unweigh(s))
            test = problem.dual(problem.spaces.split(x).p)
            found.append((s, problem.weigh(problem.image(x)), test))
        if found:
            sources, images, tests = map(np.array, zip(*found, strict=True))
            self._shortfalls = sources - images  # s_k - M z_k
            self._tests = np.linalg.pinv(total(problem.comm, tests @ images.T)) @ tests

    def __call__(self, r: Array) -> Array:
        """What to sweep in the place of the residual `r` (networks, points)."""
        if not self.set_up_sweeps:
            return r
        y = total(self._problem.comm, self._tests @ self._problem.weigh(r))
        return r + self._problem.unweigh(y @ self._shortfalls)


class Amplification:
    """Multiplies the residual's mean in each inclusion by the factor that a sweep falls short."""

    set_up_sweeps = 2

    def __init__(self, sweep: Sweep, body: Indices, inclusions: Indices) -> None:
        self._sweep, problem, self._count = sweep, sweep.problem, len(inclusions)
        self._inside = np.isin(body, inclusions)
        self._inclusion = np.searchsorted(inclusions, body[self._inside])
        # Inclusions that exchange fluid give way more when their pressures differ. So they are
        # tested with equal and with random signs of the s_k, and the greater response counts.
        same = np.ones(self._count)
        mixed = np.random.default_rng(0).permutation(np.resize([1.0, -1.0], self._count))
        trials = [sweep(problem.unweigh(self._sources(signs))) for signs in (same, mixed)]
        self._test = problem.dual(problem.spaces.split(trials[0]).p)
        target = self._means(self._sources(same))
        achieved = np.abs([self._means(problem.weigh(problem.image(x))) for x in trials]).max(
            axis=0
        )
        achieved = np.maximum(achieved, target / _MAX_GAIN)
        short = achieved < target
        self._gain = np.zeros(self._count)
        self._gain[short] = 1 / achieved[short] - 1 / target[short]

    def __call__(self, r: Array) -> Array:
        """What to sweep in the place of the residual `r` (networks, points)."""
        problem = self._sweep.problem
        return r + problem.unweigh(self._sources(self._gain * self._means(problem.weigh(r))))

    def _sources(self, factors: Array) -> Array:
        """Λ^(-1/2) Σ_k factors_k s_k"""
        problem, spread = self._sweep.problem, np.zeros(len(self._inside))
        spread[self._inside] = factors[self._inclusion]
        return problem.weigh(problem.swelling(self._sweep.L * spread))

    def _means(self, weighed: Array) -> Array:
        """Collective. <r>_k from Λ^(-1/2) r. The weight is the first trial's pressure."""
        problem = self._sweep.problem
        products = (self._test * weighed).reshape(problem.spaces.networks, len(self._inside))
        sums = np.bincount(self._inclusion, products.sum(axis=0)[self._inside], self._count)
        return total(problem.comm, sums)


def inclusion_correction(
    sweep: Sweep, body: Indices, inclusions: Indices
) -> Deflation | Amplification:
    """Collective. The one that suits the number of inclusions. `body` is given by cell."""
    kind = Deflation if len(inclusions) <= _FEW_INCLUSIONS else Amplification
    return kind(sweep, sweep.problem.spaces.at_points(body), inclusions)
