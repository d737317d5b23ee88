"""Makes new snapshots with the sweep of a recent operator, and refactorises to save time."""

import math
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import gram_schmidt
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.recycling.displacements import MomentumResidual
from mpet_app.solvers.recycling.inclusions import Amplification, Deflation, inclusion_correction
from mpet_app.solvers.recycling.orthonormal import DEPENDENT, padded, with_column
from mpet_app.solvers.recycling.sketched import Basis
from mpet_app.solvers.recycling.space import RecycleSpace
from mpet_app.solvers.sweep import Sweep

# A sweep stays a good preconditioner until the flow's operator has moved by about this factor.
_MAX_MISMATCH = 3.0
# A factorisation costs about this many sweeps.
_FACTORING = 15
# The flow and elasticity solves go to this fraction of `solver.rtol`, since a snapshot may return
# in a later step with a far greater coefficient. `tighten` applies the same factor once more.
_BLOCK_RTOL_FACTOR = 1e-3
# GCR has stalled if less than this fraction of the residual differs from what was swept before.
_STALLED = 1e-4
# A sweep of the flow alone also gets an elasticity solve if its momentum residual could change
# its image by this fraction.
_UNCERTAIN_IMAGE = 1 / 3
# The relative tolerance of that solve. The step's own iteration finds the remaining digits.
_ROUGH_SOLVE = 0.03


class SweepPreconditioner:
    """Adds snapshots to a `RecycleSpace`. All methods are collective.

    Attributes:
        count: The sweeps so far.
        mass_per_momentum: The latest estimate of the mass residual per unit momentum residual.
    """

    sweep: Sweep
    _theta: Array  # (networks,) the present fluxes over those of the sweep's operator
    _inclusions: Deflation | Amplification | None
    _swept: WeakKeyDictionary[Basis, Array]  # the residuals, as orthonormal columns

    def __init__(self, problem: StepOperator, cache: SolverCache, settings: SolverSettings) -> None:
        self._problem, self._cache, self._settings = problem, cache, settings
        self.count, self._count_at_change, self.mass_per_momentum = 0, 0, 1.0
        self._rtol = _BLOCK_RTOL_FACTOR * settings.rtol
        self._factor()

    def update_operator(self, problem: StepOperator, theta: Array) -> bool:
        """Go on with `problem`, whose flux factors are `theta`. Returns True if it refactorised."""
        self._problem, self._theta, self._lost_sweeps = problem, self._theta * theta, 0.0
        ours, theirs = (_eigenvalues(each, self.sweep.L) for each in (self.sweep.problem, problem))
        worst = np.abs(np.log(theirs / ours)).max(initial=0)
        mismatch = math.exp(problem.comm.allreduce(worst, op=MPI.MAX))
        self._loss_per_sweep = 1 - 1 / mismatch  # about the fraction of each sweep that is lost
        # This operator may well need as many sweeps as the last, as the next run of a study does.
        expected, self._count_at_change = self.count - self._count_at_change, self.count
        if refactor := mismatch > _MAX_MISMATCH or expected * self._loss_per_sweep > _FACTORING:
            self._factor()
        return refactor

    def tighten(self) -> None:
        """Solve the blocks more accurately from now on."""
        self.sweep.rtol = self._rtol = _BLOCK_RTOL_FACTOR * self._rtol

    def __call__(self, r: Array, loads: Array | None, mechanics: bool = True) -> Array:
        """S(loads, r), whose result satisfies Darcy's law for the present operator."""
        split, theta = self._problem.spaces.split, self._theta[:, None]
        if loads is not None:
            given = split(loads := loads.copy()).v
            np.divide(given, theta, out=given, where=self._problem.fixed_v)
        x = self.sweep(r, loads) if mechanics else self.sweep.flow_step(r, loads)
        split(x).v[:] *= theta
        self.count += 1
        return x

    def deflated(self, r: Array) -> Array:
        """What to sweep in the place of the residual `r`, so that soft inclusions converge too."""
        if self._inclusions is None:
            self._inclusions = inclusion_correction(self.sweep, *self._cache.inclusions)
            self.count += self._inclusions.set_up_sweeps
        return self._inclusions(r)

    def add_particular(self, space: RecycleSpace, b: Array) -> Array:
        """Add the snapshot S(b, 0). Returns its coefficients."""
        f, _, g = self._problem.spaces.split(b)
        x = self(np.zeros_like(g), b, mechanics=not space.displacements)
        if space.displacements:
            x[: len(f)] = self.sweep.mechanics.lift(f)
        return space.add(x, self.sweep.defect, f)

    def add_direction(self, space: RecycleSpace, r: Array) -> bool:
        """Add the search direction S(0, r). Returns whether its image is new."""
        x = self(r, None, mechanics=not space.displacements)
        coefficients = space.with_displacements(space.add(x, self.sweep.defect))
        residual = space.momentum_residual(coefficients)
        if residual and residual.size > residual.round_off:
            image = float(np.linalg.norm(space.images.of(coefficients)))
            if self.mass_per_momentum * residual.size > _UNCERTAIN_IMAGE * image:
                self.add_displacement(space, residual, _ROUGH_SOLVE)
        return space.add_direction(coefficients)

    def reduce(self, space: RecycleSpace, residual: Array) -> bool:
        """Add a search direction for the residual with these coordinates, if there is a new one.

        A sweep is linear, so only the part of the residual that differs from those swept before
        yields anything new. Sweeping that part alone keeps the snapshots far from dependent.
        """
        self._lost_sweeps += self._loss_per_sweep
        if self._lost_sweeps > _FACTORING:  # The operator has settled, so new factors will last.
            self._factor()
        basis = space.images.basis
        swept = self._swept.get(basis, np.zeros((0, 0)))
        swept = padded(swept, basis.size, swept.shape[1])

        def new_part(coordinates: Array) -> Array:
            unit = padded(coordinates, basis.size) / np.linalg.norm(coordinates)
            return gram_schmidt(unit, swept.T)[1]

        new = new_part(residual)
        if np.linalg.norm(new) < _STALLED and space.direction_count:  # Go on as GMRES would.
            new = max(new, new_part(space.newest_image()), key=np.linalg.norm)
        if not np.linalg.norm(new) > DEPENDENT:
            return False
        new /= np.linalg.norm(new)
        self._swept[basis] = with_column(swept, new)
        return self.add_direction(space, self.deflated(space.images.values(new)))

    def add_displacement(
        self, space: RecycleSpace, residual: MomentumResidual, rtol: float
    ) -> None:
        """Add a displacement that leaves `rtol` of the momentum `residual`."""
        assert space.displacements
        correction = space.displacements.correction(residual, rtol)
        self.mass_per_momentum = space.add_displacement(correction)

    def _factor(self) -> None:
        self.__dict__.pop("sweep", None)  # The old factors go before the new ones come.
        self._inclusions, self._swept = None, WeakKeyDictionary()
        PETSc.garbage_cleanup(self._problem.comm)
        self.sweep = Sweep(self._problem, self._cache, self._settings)
        self.sweep.rtol, self._theta = self._rtol, np.ones(self._problem.spaces.networks)
        self._loss_per_sweep = self._lost_sweeps = 0.0


def _eigenvalues(problem: StepOperator, L: Array) -> Array:
    """(2, n, points) Local estimates of the least and the greatest eigenvalue of the flow step.

    A pressure that varies over the length l has about the eigenvalue Λ1 + Λ2 + Λ_L + R (π / l)².
    """
    s, spaces = problem.scaling, problem.spaces
    reaction = np.einsum("iip->ip", problem.stabilised(L))
    R = np.array([R if R.ndim == 1 else np.einsum("paa->p", R) / R.shape[1] for R in s.R])
    spacing = spaces.at_points(spaces.cells.measure / spaces.basis.size) ** (1 / spaces.cells.dim)
    ends = [reaction + R * (math.pi / length) ** 2 for length in (s.length, spacing)]
    return np.array(np.broadcast_arrays(*ends))
