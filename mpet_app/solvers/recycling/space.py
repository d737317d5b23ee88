"""The recycle space x = X a + Z y, and the least-squares problem for y.

As GCR does, it keeps the images M Z of the search directions orthonormal. The best y for a target
t = g - M X a is then (M Z)ᵀ t. The columns of X and Z are stored as coefficients on the snapshots.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.parallel import gram_schmidt
from mpet_app.solvers.base import Combination, Solution
from mpet_app.solvers.blocks.mechanics import Mechanics
from mpet_app.solvers.recycling.displacements import DisplacementSpace, MomentumResidual
from mpet_app.solvers.recycling.images import Images
from mpet_app.solvers.recycling.orthonormal import DEPENDENT, padded, with_column
from mpet_app.solvers.recycling.snapshots import Snapshots
from mpet_app.solvers.store import Store

# After a change of operator, the outputs of this many solutions are evaluated directly, in case
# another change follows. That costs about as much as evaluating those of every snapshot anew.
_DIRECT_READS = 3
# The difference of two particular solutions that are closer than this would magnify round-off.
_DISTINCT = 1e-3
# The Tikhonov parameters that `conserve_mass` tries, for singular values that are at most one.
_REGULARISATIONS = 1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0


class RecycleSpace:
    """Holds X and Z, and finds each step's combination of them.

    In the methods, `amplitudes` are a, `weights` are y, and `coefficients` are those of x on all
    snapshots. `read` evaluates the linear output functionals of a vector: its `readings`.

    Attributes:
        images: The snapshots' images M x.
        displacements: Their momentum residuals, if `mechanics` solves only on demand.
    """

    def __init__(
        self, problem: StepOperator, read: Reader, mechanics: Mechanics, store: Store, exact: bool
    ) -> None:
        self._problem, self._read = problem, read
        self.snapshots = Snapshots(problem.spaces, store.beside())
        self.images = Images(problem, self.snapshots, store, exact)
        self.displacements = None
        if mechanics.on_demand:
            self.displacements = DisplacementSpace(
                problem, mechanics, self.snapshots, store.beside(), exact
            )
        self._X = self._MX = self._Z = self._MZ = np.zeros((0, 0))
        self._sources = np.zeros((0, 0))  # the coordinates of g, for each load basis vector
        self._readings: Array | None = np.zeros((0, 0))  # a column for each snapshot
        self._direct_reads = 0
        self._totals_svd: tuple[Array, Array, Array] | None = None
        # Of earlier solutions: the coefficients of our own, and the stored fluid of any other.
        self._coefficients: WeakKeyDictionary[Solution, Array] = WeakKeyDictionary()
        self._stored: WeakKeyDictionary[Solution, Array] = WeakKeyDictionary()

    @property
    def direction_count(self) -> int:
        """The number of search directions."""
        return self._Z.shape[1]

    def update_operator(
        self, problem: StepOperator, read: Reader, theta: Array, often: bool
    ) -> None:
        """Go on with `problem`, whose flux factors are `theta`. The sources must be set anew.

        If the operator changes `often`, the next change is expected soon.
        """
        self._problem, self._read, self._readings, self._direct_reads = problem, read, None, 0
        self.snapshots.theta = self.snapshots.theta * theta
        self.images.update_operator(problem, theta, often)
        if self.displacements:
            self.displacements.problem = problem
        self._stored.clear()
        self._sources = np.zeros((0, self._sources.shape[1]))
        self._orthonormalise()

    def add(self, x: Array, defect: float = 0.0, f: Array | float = 0.0) -> Array:
        """Keep the snapshot `x`, whose loads on the solid are `f`. Returns its coefficients."""
        self.images.add(x)
        if self.displacements:
            self.displacements.add_residual(x, f)
        if self._readings is not None:
            self._readings = with_column(self._readings, self._read(x))
        return self.snapshots.add(x, defect)

    def add_displacement(self, x: Array) -> float:
        """Keep [w | 0 | 0] in the basis of `displacements`. Returns the length of its image."""
        assert self.displacements
        coefficients = self.add(x)
        self.displacements.extend_basis()
        self._orthonormalise()
        return float(np.linalg.norm(self.images.of(coefficients)))

    def add_direction(self, coefficients: Array, least: float = 0.0) -> bool:
        """Extend Z by a combination with no loads, if more than `least` of its image is new."""
        coefficients = self.with_displacements(coefficients)
        image = self.images.of(coefficients)
        MZ = padded(self._MZ, len(image), self.direction_count)
        Z = padded(self._Z, len(coefficients), self.direction_count)
        overlap, rest = gram_schmidt(image, MZ.T)
        length = np.linalg.norm(rest)
        if not length > max(DEPENDENT * np.linalg.norm(image), least):
            return False
        self._MZ = with_column(MZ, rest / length)
        self._Z = with_column(Z, (coefficients - Z @ overlap) / length)
        self._totals_svd = None
        return True

    def set_source(self, j: int, source: Array) -> None:
        """Set the g (networks, points) of load basis vector `j`, which may be a new one."""
        self._sources = with_column(self._sources, self.images.coordinates(source), j)

    def set_particular(self, j: int, coefficients: Array, same_load: bool = False) -> None:
        """Set column `j` of X. For the `same_load`, old minus new becomes a search direction."""
        coefficients = self.with_displacements(coefficients)
        image = self.images.of(coefficients)
        if same_load:
            difference = padded(self._X[:, j], len(coefficients)) - coefficients
            self.add_direction(difference, _DISTINCT * float(np.linalg.norm(image)))
        self._X, self._MX = with_column(self._X, coefficients, j), with_column(self._MX, image, j)

    def forget_loads(self) -> None:
        """Drop X, and keep the search directions."""
        self._X = self._MX = self._sources = np.zeros((0, 0))

    def with_displacements(self, coefficients: Array) -> Array:
        """`coefficients` (snapshots, ...), with the displacements that their pressures need."""
        if self.displacements:
            return self.displacements.with_displacements(coefficients)
        return padded(coefficients, len(self.snapshots), *coefficients.shape[1:])

    def right_hand_side(self, amplitudes: Array, previous: Combination) -> tuple[Array, Array]:
        """The coordinates of g, and of M X a."""
        histories = [(weight, self._stored_in(part)) for weight, part in previous]
        size = self.images.basis.size
        g = padded(self._sources @ amplitudes, size)
        for weight, history in histories:
            g[: len(history)] += weight * history
        return g, padded(self._MX @ amplitudes, size)

    def least_squares(self, target: Array) -> tuple[Array, Array]:
        """The y that minimises ‖target - M Z y‖, and the coordinates of that residual."""
        self._MZ = padded(self._MZ, len(target), self.direction_count)
        weights = target @ self._MZ
        return weights, target - self._MZ @ weights

    def conserve_mass(self, residual: Array, max_change: float) -> tuple[Array, float]:
        """Reduce each network's total mass residual by regularised least squares.

        A residual that is small in norm may yet be large compared with a step's net flows. With F
        the integral over each network, Δy minimises ‖F (residual - M Z Δy)‖² + ε ‖Δy‖², for the
        least of the Tikhonov parameters ε that keeps it short enough.

        Returns:
            The change Δy, with ‖Δy‖ ≤ `max_change`, and the norm of the totals that remain.
        """
        integrals = self.images.basis.functionals
        if self._totals_svd is None:
            of_directions = integrals[:, : len(self._MZ)] @ self._MZ
            self._totals_svd = np.linalg.svd(of_directions, full_matrices=False)
        left, sigma, right = self._totals_svd
        totals = integrals @ residual
        reachable = sigma * (totals @ left)
        for regularisation in _REGULARISATIONS:
            change = reachable / (sigma**2 + regularisation)
            if change @ change <= max_change**2:
                return change @ right, math.hypot(*(totals - left @ (sigma * change)))
        return np.zeros(self.direction_count), math.hypot(*totals)

    def newest_image(self) -> Array:
        """The coordinates of the last column of M Z."""
        return self._MZ[:, -1]

    def coefficients(self, amplitudes: Array, weights: Array) -> Array:
        """(snapshots,) The coefficients of X a + Z y."""
        count = len(self.snapshots)
        return padded(self._X @ amplitudes, count) + padded(self._Z @ weights, count)

    def weights(self, amplitudes: Array, coefficients: Array) -> Array:
        """The y of earlier solutions in the present Z. Each array has a row for each solution."""
        particular = padded(self._X @ amplitudes.T, len(self.snapshots), len(amplitudes))
        images = self.images.of(self.with_displacements(coefficients.T - particular))
        return images[: len(self._MZ)].T @ self._MZ

    def momentum_residual(self, coefficients: Array) -> MomentumResidual | None:
        """A combination's momentum residual. None if each snapshot had its elasticity solve."""
        return self.displacements.residual(coefficients) if self.displacements else None

    def solution(self, coefficients: Array, sweeps: int, residual: float, scale: float) -> Solution:
        """A step's result, whose readings are combined from those of the snapshots."""
        form = self.snapshots.combination(coefficients)
        if self._readings is None and self._direct_reads == _DIRECT_READS:
            each = np.array([*map(self._read, self.snapshots)], ndmin=2)
            self._readings = each.T[:, : len(self.snapshots)]
        if self._readings is None or not len(self.snapshots):
            self._direct_reads += 1
            readings = self._read(form())
        else:
            readings = self._readings @ coefficients
        solution = Solution(form, readings, sweeps, residual, scale)
        self._coefficients[solution] = coefficients
        return solution

    def _orthonormalise(self) -> None:
        """Make M Z orthonormal again, after the snapshots' images have changed."""
        self._X, Z = self.with_displacements(self._X), self.with_displacements(self._Z)
        self._MX, self._totals_svd = self.images.of(self._X), None
        while True:  # Drop any direction whose image now depends on those before it.
            self._MZ, triangle = np.linalg.qr(self.images.of(Z))
            pivots, lengths = np.abs(triangle.diagonal()), np.linalg.norm(triangle, axis=0)
            independent = np.flatnonzero(pivots > DEPENDENT * lengths[: len(pivots)])
            if len(independent) == Z.shape[1]:
                break
            Z = Z[:, independent]
        self._Z = np.linalg.solve(triangle.T, Z.T).T

    def _stored_in(self, part: Solution) -> Array:
        """The coordinates of the fluid that an earlier solution stores."""
        if part in self._coefficients:
            return self.images.stored(self._coefficients[part])
        if part not in self._stored:
            self._stored[part] = self.images.coordinates(self._problem.stored(part.vector()))
        return self._stored[part]
