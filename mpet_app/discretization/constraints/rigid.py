"""The rigid motions that the boundary conditions leave free, for each piece of the mesh."""

import numpy as np
import ufl

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.constraints.conditions import Patch, facets_of
from mpet_app.discretization.constraints.faceting import Faceting, normal_uncertainty
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import total
from mpet_app.physics import momentum

# A motion is free if its normal part on flat walls is below this share of it. Meshes in single
# precision have normals that are off by nearly as much.
_SLIP = 1e-4

# On a curved wall a motion surely slides if its mean normal part on each plane is below the first
# share of the normal's uncertainty: on a circle's chords it is zero. Triangles that stand for a
# smooth surface leave up to the second share, but so does a rough wall.
_SLIDES, _MAY_SLIDE = 0.1, 0.75

# The share of a load that quadrature may leave out of balance.
_IMBALANCE = 1e-4


class RigidMotions:
    """`modes` holds the dofs of the free motions, and `moments` their L² products with the basis.

    A solution is made unique by being orthogonal to them. `faceting` is that of the rollers, and
    `internal` the part of every load that an initial stress exerts, which balances by itself.
    """

    def __init__(
        self, spaces: Spaces, patches: list[Patch], faceting: Faceting, internal: Array
    ) -> None:
        self._internal = internal
        self._spaces, comm, cells = spaces, spaces.comm, spaces.cells
        self._piece = spaces.domain.pieces[: cells.count]
        self._pieces = spaces.domain.piece_count
        # A body of revolution can only slide along its axis.
        self._kinds = slice(1, 2) if cells.axisymmetric else slice(None)
        self.modes: list[Array] = []
        self.moments: list[Array] = []
        clamped = self._piece[spaces.facets.cell[facets_of(patches, "all")]]
        loose = np.flatnonzero(total(comm, np.bincount(clamped, minlength=self._pieces)) == 0)
        if not len(loose):
            return
        volume = self._sum(cells.volume)
        x = cells.points(cells.centroid)[:, 0, : cells.dim]
        self._centre = np.array([self._sum(cells.volume * axis) / volume for axis in x.T]).T
        spread = ((x - self._centre[self._piece]) ** 2).sum(1) + cells.measure ** (2 / cells.dim)
        self._radius = np.sqrt(self._sum(cells.volume * spread) / volume)

        free = self._free(patches, faceting, loose)
        U, w = spaces.U, ufl.TestFunction(spaces.U.space)
        for amplitudes in free:
            basis = self._basis(cells.points(U.element.points))
            at_dofs = np.einsum("ck,ckqa->cqa", amplitudes[self._piece], basis)
            self.modes.append(mode := U.from_reference(U.interpolate(at_dofs)))
            moments = spaces.local_vector(momentum.body_force(U.function(mode, "mode"), w))
            self.moments.append(U.accumulate(moments) / spaces.volume)
        if self.modes:
            self._prepare_balance(free)

    def check_balance(self, force: Array, t: float) -> None:
        """Refuse a load `force` that would accelerate the body."""
        if not self.modes:
            return
        external = np.abs(force - self._internal) + 1e-6 * np.abs(self._internal)  # for round-off
        size = self._sum_dofs(self._reach * external)
        net = total(self._spaces.comm, [mode @ force for mode in self.modes])
        shares = np.abs(net) / np.maximum(self._amplitude @ size, 1e-300)
        if shares.max() > self._tolerance:
            raise InputError(
                f"boundaries: the load is out of balance at t = {t:g}. Nothing holds the body "
                f"against {self._names[shares.argmax()]}, and {100 * shares.max():.3g}% of the "
                "load acts that way. Balance the load, or add a displacement or "
                f"normal_displacement condition{self._hint}"
            )

    def _free(self, patches: list[Patch], faceting: Faceting, loose: Indices) -> Array:
        """The free motions, as amplitudes (motions, pieces, k) of each piece's `_basis`."""
        spaces, facets = self._spaces, self._spaces.facets
        piece = self._piece[facets.cell]
        rollers = facets_of(patches, "normal")
        uncertainty = faceting.uncertainty[:, None]
        motion = self._basis(facets.points, facets.cell)
        k = motion.shape[1]
        normal = np.einsum("fkqa,fa->fkq", motion, facets.normal)[..., None]

        def gram(values: Array, chosen: Indices, factor: Array | float = 1.0) -> Array:
            blocks = np.zeros((self._pieces, k, k))
            weights = factor * facets.weights[chosen]
            local = np.einsum("fiqa,fjqa,fq->fij", values[chosen], values[chosen], weights)
            np.add.at(blocks, piece[chosen], local)
            blocks = total(spaces.comm, blocks)[loose]
            return np.einsum("pij,pr->pirj", blocks, np.eye(len(loose))).reshape(-1, k * len(loose))

        flat = gram(normal, rollers, (uncertainty == 0).astype(float))
        flat += gram(normal, facets_of(patches, "pressing"))
        flat += gram(motion - normal * facets.normal[:, None, None], facets_of(patches, "sliding"))
        for plate in (patch.facets for patch in patches if patch.kind.holds == "plate"):
            # The plate may move as a whole, so only the variation of u·n over it is held.
            sums = np.zeros((self._pieces, k))
            np.add.at(
                sums, piece[plate], np.einsum("fkqa,fq->fk", normal[plate], facets.weights[plate])
            )
            mean = total(spaces.comm, sums)[loose].ravel()
            area = total(spaces.comm, [facets.area[plate].sum()])[0]
            flat += gram(normal, plate) - np.outer(mean, mean) / area
        size = gram(motion, np.arange(facets.count))
        free = _below(flat, _SLIP**2 * size, np.eye(len(size)))
        # On curved walls, the normal part must be small all over, and smaller still in the middle.
        bent = (uncertainty > 0).astype(float)
        across, in_middle = np.zeros_like(motion), np.zeros_like(normal)
        across[rollers], in_middle[rollers] = self._across_kinks(rollers, faceting)

        def sliding(part: Array, share: Array | float, within: Array) -> Array:
            allowed = uncertainty * np.where(faceting.stated, 1.0, share)[:, None]
            bound = gram(across, rollers, allowed**2) + _SLIP**2 * size
            return _below(gram(part, rollers, bent), bound, within)

        small = sliding(normal, 1.0, free)
        surely, free, possibly = (
            sliding(in_middle, share, small)
            for share in (_SLIDES, np.where(faceting.rough, _MAY_SLIDE, _SLIDES), _MAY_SLIDE)
        )
        self._check_decided(faceting, surely.shape[1], free.shape[1], possibly.shape[1])
        amplitudes = np.zeros((free.shape[1], self._pieces, k))
        amplitudes[:, loose] = _aligned(free).reshape(len(amplitudes), len(loose), k)
        return spaces.comm.bcast(amplitudes)

    def _across_kinks(self, rollers: Indices, faceting: Faceting) -> tuple[Array, Array]:
        """The motions less their part along a strip, and their normal part in the plane's middle.

        The middle of a strip is a line. The shapes are (rollers, k, q, d) and (rollers, k, q, 1).
        """
        facets, centre = self._spaces.facets, faceting.centre[:, None]
        x, cells = facets.points[rollers, :, : centre.shape[-1]], facets.cell[rollers]
        along = faceting.axis[:, :, None] * faceting.axis[:, None]
        motion, in_middle = (self._basis(y, cells) for y in (x, centre + (x - centre) @ along))
        return motion - motion @ along[:, None], in_middle @ facets.normal[rollers, None, :, None]

    def _check_decided(self, faceting: Faceting, surely: int, taken: int, possibly: int) -> None:
        """Refuse rollers that leave open how many motions are free."""
        unstated = (faceting.uncertainty > 0) & ~faceting.stated
        counts = [unstated.sum(), (unstated & faceting.divided).sum()]
        guessed, divided = total(self._spaces.comm, counts)
        self._hint = ". If a roller only looks curved, give it curved: false" if guessed else ""
        if surely < possibly or taken and divided:
            self._spaces.domain.refuse(
                "boundaries: the mesh does not show whether the rollers are a smooth curved wall, "
                "along which the body slides, or planes that hold it. Say which, with curved: true "
                "or curved: false beside their normal_displacement."
            )

    def _prepare_balance(self, free: Array) -> None:
        spaces, U = self._spaces, self._spaces.U
        at_dofs = U.interpolate(self._basis(spaces.cells.points(U.element.points)))
        every = [U.from_reference(motion) for motion in at_dofs.swapaxes(0, 1)]
        self._reach = np.linalg.norm(every[: spaces.cells.dim], axis=0)
        self._reach += np.linalg.norm(every[spaces.cells.dim :], axis=0)
        labels = np.broadcast_to(self._piece[:, None].astype(float), U.dofs.shape)
        counts = U.accumulate(U.scatter_add(U.dofs, np.ones(U.dofs.shape)))
        self._dof_piece = np.rint(U.accumulate(U.scatter_add(U.dofs, labels)) / counts).astype(int)
        self._amplitude = np.linalg.norm(free, axis=2)
        # A load that balances on a curved surface does so on its facets to second order.
        facets = spaces.facets
        squares = facets.area @ normal_uncertainty(spaces) ** 2
        squares, area = total(spaces.comm, np.array([squares, facets.area.sum()]))
        self._tolerance = max(_IMBALANCE, squares / area / 10)
        axes = "xyz"[: spaces.cells.dim]
        turns = ["rotation"] if len(axes) == 2 else [f"rotation about {axis}" for axis in axes]
        names = ([f"sliding along {axis}" for axis in axes] + turns)[self._kinds]
        self._names = [names[np.abs(motion).max(axis=0).argmax()] for motion in free]

    def _basis(self, x: Array, cells: Indices | slice = slice(None)) -> Array:
        """Translations, and rotations about the piece's centre, at points: (cells, k, q, d)."""
        d, piece = self._spaces.cells.dim, self._piece[cells]
        arm = (x[..., :d] - self._centre[piece, None]) / self._radius[piece, None, None]
        return rigid_body_modes(arm)[self._kinds].swapaxes(0, 1)

    def _sum(self, over_cells: Array) -> Array:
        return total(self._spaces.comm, np.bincount(self._piece, over_cells, self._pieces))

    def _sum_dofs(self, over_dofs: Array) -> Array:
        return total(self._spaces.comm, np.bincount(self._dof_piece, over_dofs, self._pieces))


class NoMotions(RigidMotions):
    """Those of a solid that cannot move at all."""

    def __init__(self) -> None:
        self.modes, self.moments = [], []


def rigid_body_modes(x: Array) -> Array:
    """The translations and rotations at points (..., d): an array (k, ..., d)."""
    d = x.shape[-1]
    shifts = [np.broadcast_to(axis, x.shape) for axis in np.eye(d)]
    turns = [x[..., ::-1] * [-1, 1]] if d == 2 else [np.cross(axis, x) for axis in np.eye(3)]
    return np.array(shifts + turns)


def _below(form: Array, bound: Array, within: Array) -> Array:
    """The subspace of the columns of `within` on which one quadratic form is below another."""
    root = np.linalg.inv(np.linalg.cholesky(within.T @ bound @ within))
    values, vectors = np.linalg.eigh(root @ within.T @ form @ within @ root.T)
    return within @ root.T @ vectors[:, values < 1]


def _aligned(columns: Array) -> Array:
    """Orthonormal rows with the same span, each as near to one plain motion as can be."""
    basis = np.linalg.qr(columns)[0]
    projector, rows = basis @ basis.T, []
    for _ in range(basis.shape[1]):
        best = projector.diagonal().round(6).argmax()
        rows.append(projector[best] / np.linalg.norm(projector[best]))
        projector = projector - np.outer(rows[-1], rows[-1])
    return np.array(rows)
