"""The snapshots' images M x in the mass equations, under an operator that may change.

M is a sum of terms, and `terms` gathers those that change together into groups. With M_q the sum of
group q and c_q its factor since the images were made,

    M x_k = Σ_q c_q M_q x_k.

The coordinates of each M_q x_k are kept. So a new step size or a new uniform coefficient changes
only the c_q. Any other change makes the images anew, from the snapshots.
"""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import norm
from mpet_app.solvers.recycling.orthonormal import padded, with_column
from mpet_app.solvers.recycling.sketched import new_basis
from mpet_app.solvers.recycling.snapshots import Snapshots
from mpet_app.solvers.recycling.terms import MassTerms, Term
from mpet_app.solvers.store import Store

# The basis is rebuilt when the bounds on the present norm lie this factor apart. A residual is
# judged by the upper bound, so looser bounds would cost sweeps.
_MAX_BOUND_RATIO = 5.0
_UNIT_ROUND_OFF = 1e-16


class Images:
    """Coordinates in a basis that is orthonormal in the Λ⁻¹ norm of a recent operator.

    Unless it is `exact`, the basis may be orthonormal only in a sketch of that norm.
    """

    _parts: list[Array]  # for each group of terms, a column for each snapshot
    _theta: Array  # (networks,) the present fluxes over those of the basis's operator
    _cached: tuple[Array, Array, Array] | None  # what `_summed` last returned, if still valid

    def __init__(
        self, problem: StepOperator, snapshots: Snapshots, store: Store, exact: bool
    ) -> None:
        self._snapshots, self._store, self.exact = snapshots, store, exact
        self._last_split: list[list[Term]] = []
        self._begin(problem, None)

    @property
    def groups(self) -> int:
        """How many vectors each snapshot adds to the basis."""
        return len(self._parts)

    @property
    def norm_bounds(self) -> tuple[float, float]:
        """(lower, upper), with lower ‖r‖_basis ≤ ‖r‖_present ≤ upper ‖r‖_basis."""
        lower, upper = self.basis.bounds(len(self._snapshots))
        return lower * self._norm_ratios[0], upper * self._norm_ratios[1]

    def add(self, x: Array) -> None:
        """Find the image of the next snapshot, `x`."""
        if (self._theta != 1).any():
            x = x.copy()
            self._terms.problem.spaces.split(x).v[:] /= self._theta[:, None]
        found = self.basis.add(*self._terms.images(x))
        self._parts = [with_column(*pair) for pair in zip(self._parts, found, strict=True)]
        self._cached = None

    def of(self, coefficients: Array) -> Array:
        """The image of a combination (snapshots, ...)."""
        return padded(self._summed()[0] @ coefficients, self.basis.size, *coefficients.shape[1:])

    def stored(self, coefficients: Array) -> Array:
        """The storage terms' image. Older `coefficients` may be fewer than the snapshots."""
        return self._summed()[1][:, : len(coefficients)] @ coefficients

    def round_off(self, coefficients: Array) -> float:
        """The estimated round-off in the image of this combination."""
        return _UNIT_ROUND_OFF * float(np.linalg.norm(self._summed()[2] * coefficients))

    def coordinates(self, r: Array) -> Array:
        """The coordinates of any `r` (networks, points)."""
        return self.basis.add(self._terms.problem.weigh(r))[0]

    def values(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        return self._terms.problem.unweigh(self.basis.vectors(coordinates[None])[0])

    def can_rescale_to(self, problem: StepOperator, theta: Array) -> bool:
        """Whether each term of `problem` is a scalar multiple of what it was."""
        return self._terms.factors(problem, self._theta * theta) is not None

    def update_operator(self, problem: StepOperator, theta: Array, often: bool) -> None:
        """Go on with `problem`, whose fluxes are `theta` times those of the last operator.

        Each group makes every later sweep dearer. So the groups are split only if the operator
        changes `often`, or if the same terms have changed twice running, as in a multirun.
        """
        terms, self._theta = self._terms, self._theta * theta
        factors = terms.factors(problem, self._theta)
        groups = terms.regrouped(factors) if factors else terms.groups
        lower, upper = 1 / terms.problem.norm_ratio(problem), problem.norm_ratio(terms.problem)
        same_basis = len(groups) == self.groups and self.exact == self._was_exact
        if factors and same_basis and upper < _MAX_BOUND_RATIO * lower:
            self._factors = np.array([_factor(group, factors) for group in groups])
            self._norm_ratios, self._cached = (lower, upper), None
        else:
            repeated, self._last_split = groups in (terms.groups, self._last_split), groups
            self._begin(problem, groups if often or repeated else None)
            self._add_all(problem)

    def _add_all(self, problem: StepOperator) -> None:
        """Find the images of all snapshots: in one QR factorisation, if the memory allows."""
        groups = self._terms.groups
        count = len(self._snapshots) * len(groups)
        if not problem.comm.allreduce(self._store.fits(count * problem.size), op=MPI.LAND):
            for x in self._snapshots:
                self.add(x)
            return
        vectors = np.empty((count, problem.size))
        places: list[tuple[int, int]] = []
        for k, x in enumerate(self._snapshots):
            for group, image in enumerate(self._terms.images(x)):
                if norm(problem.comm, image):
                    vectors[len(places)] = image
                    places.append((group, k))
        coordinates = self.basis.fill(vectors[: len(places)])
        parts = np.zeros((len(groups), len(self._snapshots), self.basis.size))
        parts[*np.array(places, dtype=int).reshape(-1, 2).T] = coordinates.T
        self._parts = [part.T for part in parts]

    def _begin(self, problem: StepOperator, groups: list[list[Term]] | None) -> None:
        """Start an empty basis, which also tracks each network's integral of an image."""
        n, points = problem.spaces.networks, len(problem.spaces.weights)
        integrals = [problem.dual(np.outer(unit, np.ones(points))) for unit in np.eye(n)]
        functionals = np.array([each / norm(problem.comm, each) for each in integrals])
        self.basis = new_basis(problem.comm, functionals, self._store.beside(), self.exact)
        self._terms, self._was_exact = MassTerms(problem, groups), self.exact
        self._parts = [np.zeros((0, 0)) for _ in self._terms.groups]
        self._factors, self._theta = np.ones(len(self._parts)), np.ones(n)
        self._cached = None
        self._norm_ratios = 1.0, 1.0

    def _summed(self) -> tuple[Array, Array, Array]:
        """The whole images, their stored parts, and their lengths."""
        if self._cached is None:
            whole, stored = np.zeros((2, self.basis.size, self._parts[0].shape[1]))
            for part, factor, kept in zip(
                self._parts, self._factors, self._terms.stored, strict=True
            ):
                (stored if kept else whole)[: len(part)] += factor * part
            whole += stored
            self._cached = whole, stored, np.linalg.norm(whole, axis=0)
        return self._cached


def _factor(group: list[Term], factors: dict[Term, float]) -> float:
    """The common factor of the group's terms which are not zero."""
    return next((factors[term] for term in group if factors[term] > 0), 1.0)
