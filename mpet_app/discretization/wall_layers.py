"""Chooses the sides of cells that get slabs, and how many. `physics.wall_layers` has the method.

A boundary layer forms wherever fluid passes a boundary or a membrane, and where the material
changes. A side there gets slabs if some network's layer is thin beside the height of the cell,
at any time of the run.

A restart keeps the slabs that it has. One that has none chooses anew if its case has changed, as
when a steady state is disturbed.
"""

import math
import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, Step, Value
from mpet_app.case.schema.discretization import MAX_SLABS
from mpet_app.case.schema.keys import walk
from mpet_app.checkpoint import Checkpoint
from mpet_app.discretization.constraints.conditions import Conditions, Patch, joined
from mpet_app.discretization.data.fields import SLAB_COUNTS
from mpet_app.discretization.data.materials import Materials
from mpet_app.discretization.data.regions import Regions
from mpet_app.discretization.spaces.cells import Cells
from mpet_app.discretization.spaces.function_spaces import Spaces, normal_conductivity
from mpet_app.errors import InputError
from mpet_app.physics import wall_layers
from mpet_app.physics.scaling import Material, inverse

# Nothing that lasts fewer steps than this is resolved in time, so it need not be in space.
_STEPS_RESOLVED = 4
# At degree 1, a cell is within 3% without slabs where the layer is this many times its height.
# That depth falls with the degree to the power of about 1.5.
_RESOLVED = 2.0
# Neighbours whose conductivities differ by this factor are different materials, with or without a
# region. A lower one would fill a noisy image with slabs.
CONTRAST = 100.0
# A K or β that varies in time is looked at in up to this many steps, spread over the run.
_TIMES = 100
# A later step counts only where its layer is this many times thinner than the first step's. So the
# slabs do not depend on the run's end, which a restart may move, unless K or β changes tenfold.
_THINNER = 3.2

CHOSEN_FOR = "slabs_chosen_for"
"""The key under which a checkpoint holds the `fingerprint` of its case."""


def slab_counts(
    case: Case,
    spaces: Spaces,
    conditions: Conditions,
    regions: Regions,
    materials: Materials,
    first: Step,
    saved: Checkpoint | None = None,
) -> Indices:
    """Collective. (cells, d + 1) The number of slabs behind each side."""
    cells, given = spaces.cells, case.discretization.wall_layers
    counts = np.zeros((cells.count, cells.dim + 1), dtype=np.int64)
    if saved and SLAB_COUNTS in saved.cells:
        return saved.cells[SLAB_COUNTS].astype(np.int64)
    unchanged = saved and saved.stepping.get(CHOSEN_FOR) == fingerprint(case)
    if given == 0 or (unchanged and not materials.varies_in_time):
        return counts
    time = math.inf if saved is None and _stays_steady(case) else shortest_time(case)
    start = materials.at(first.time)
    for material in _materials_ahead(case, materials, first):
        walls = _walls(spaces, conditions, regions, material)
        cell, side = np.nonzero(walls.any(axis=0))
        if given != "auto":
            counts[cell, side] = given
            continue
        normal = cells.side_geometry(cell, side).normal
        depths = _layer_depths(spaces, material, cell, normal, time)
        at_start = _layer_depths(spaces, start, cell, normal, time)
        depths = np.where(_THINNER * depths < at_start, depths, at_start)
        depth = np.where(walls[:, cell, side], depths, np.inf).min(axis=0)
        needed = counts_for(cells, spaces.degree, cell, side, depth)
        counts[cell, side] = np.maximum(counts[cell, side], needed)
    return counts


def counts_for(cells: Cells, degree: int, cell: Indices, side: Indices, depth: Array) -> Indices:
    """(sides,) The slabs that these sides need for a boundary layer of this `depth` (sides,)."""
    per_area = cells.side_geometry(cell, side).height / cells.dim
    thin = depth < _RESOLVED / degree**1.5 * cells.dim * per_area
    last = wall_layers.extent(cells.dim, degree)[0] * per_area
    return thin * np.minimum(wall_layers.slabs_needed(depth, last), MAX_SLABS)


def neighbours(spaces: Spaces, values: Array) -> Array:
    """Collective. The value (cells, d + 1) of the cell beyond each side; its own on a boundary."""
    V = spaces.V
    facet = V.dofs[:, V.side_dofs[:, 0]]  # names the facet of each side, on all ranks alike
    own = np.broadcast_to(values[:, None], facet.shape)
    count, both = (
        V.ghosted(V.accumulate(V.scatter_add(facet, x)))[facet] for x in (0 * own + 1, own)
    )
    return np.where(count > 1, both - own, own)


def shortest_time(case: Case) -> float:
    """The run's shortest time scale. It does not depend on the end, which a restart may move."""
    time = case.time
    if time.is_steady:
        return math.inf
    steps = [time.dt] if time.times is None else np.diff([0, *time.times])
    return float(min([*(_STEPS_RESOLVED * np.array(steps)), *filter(None, case.output.times)]))


def fingerprint(case: Case) -> int:
    """A checksum of the time scale, and of all that acts on the flow."""
    unrelated = "name", "mesh", "time", "solver", "output", "fit"
    sections = {k: v for k, v in case.without_tracers().to_dict().items() if k not in unrelated}
    return zlib.crc32(repr((sections, shortest_time(case))).encode())


def with_slabs(
    spaces: Spaces, names: list[str], cells: dict[str, Array], conductivities: tuple[Array, ...]
) -> dict[str, Array]:
    """Collective. A checkpoint's arrays, with any new slabs filled in by Darcy's law."""
    slabs, V, cells = spaces.slabs, spaces.V, dict(cells)
    width = spaces.comm.allreduce(slabs.widest, op=MPI.MAX)
    if not width or SLAB_COUNTS in cells:
        return cells
    offsets = spaces.pressure_offsets(conductivities) if spaces.degree == 1 else None
    centroids = np.repeat(spaces.cells.centroid, slabs.count, axis=0)
    for i, name in enumerate(names):
        p = slabs.of_cells(cells[f"pressure_{name}"].ravel())
        flux = V.ghosted(V.from_reference(cells[f"flux_{name}"]))[V.dofs[slabs.cell]]
        if slabs.count:
            K = spaces.in_cells(conductivities[i], slabs.cell)
            v = np.einsum("sja,sj->sa", V.flux_basis(slabs.cell, centroids), flux)
            if offsets is None:  # The slabs have the pressure at the facet so far.
                K_n, across = normal_conductivity(K, slabs.normal)
                way = -(slabs.node / across)[:, None] * K_n
            else:
                way = offsets[i, slabs.points[:, 0]] - offsets[i, slabs.cell]
            p[slabs.points] -= (normal_conductivity(inverse(K), v)[0] * way).sum(axis=1)[:, None]
        cells[f"pressure_{name}"], cells[f"slabs_{name}"] = (
            p[: spaces.cell_points],
            slabs.padded(p, width),
        )
    return cells


def _materials_ahead(case: Case, materials: Materials, first: Step) -> Iterator[Material]:
    """Collective. The coefficients of the step `first`, and others that later steps have."""
    yield (last := materials.at(first.time))
    if materials.varies_in_time:
        with suppress(InputError):  # The run reports an invalid value when it comes to it.
            for t in case.time.sample(_TIMES, first.index, first.time):
                if (material := materials.at(t)) is not last:
                    yield (last := material)
        materials.at(first.time)


def _stays_steady(case: Case) -> bool:
    """Whether the flow starts in its steady state, and nothing disturbs it."""
    values = (item for _, item in walk(case.without_tracers()) if isinstance(item, Value))
    return case.time.start == "steady" and not any(value.varies_in_time for value in values)


def _layer_depths(
    spaces: Spaces, material: Material, cell: Indices, normal: Array, time: float
) -> Array:
    """(n, sides) δ of each network, across sides of these cells."""
    storage = material.storage + material.alpha**2 / (material.lam + 2 * material.mu)
    depths = []
    for i, K in enumerate(material.conductivity):
        transfer = sum((b for pair, b in material.beta.items() if i in pair), 0 * storage[i])
        K, S, beta = (spaces.in_cells(values, cell) for values in (K, storage[i], transfer))
        depths.append(wall_layers.layer_depth(normal_conductivity(K, normal)[1], S, beta, time))
    return np.array(depths)


def _walls(spaces: Spaces, conditions: Conditions, regions: Regions, material: Material) -> Mask:
    """(n, cells, d + 1) The sides at which each network may have a boundary layer."""
    cells, V = spaces.cells, spaces.V
    facet = V.dofs[:, V.side_dofs[:, 0]]
    borders = np.zeros(facet.shape, dtype=bool)
    coupled = spaces.comm.allreduce(bool(material.alpha.any()), op=MPI.LOR)
    for region, inside in zip(regions.owners[1:], regions.masks.values(), strict=True):
        given = walk(region.model_copy(update={"tracers": {}}))
        keys = [key for key, item in given if isinstance(item, Value)]
        # The flow feels the solid only through α.
        if any(coupled or not (key.startswith("solid") or key.endswith(".alpha")) for key in keys):
            borders |= neighbours(spaces, inside.astype(float)) != inside[:, None]

    walls = np.array([borders] * spaces.networks)
    for i, (K, patches) in enumerate(zip(material.conductivity, conditions.fluid, strict=True)):
        exterior = joined([patch for patch in patches if not _is_sealed(patch)])
        walls[i, spaces.facets.cell[exterior], spaces.facets.side[exterior]] = True
        if not material.uniform:
            size = K if K.ndim == 1 else np.einsum("paa->p", K)
            level = np.log(size.reshape(cells.count, spaces.basis.size).mean(axis=1))
            walls[i] |= (
                np.abs(neighbours(spaces, level) - level[:, None]) > math.log(CONTRAST) + 1e-6
            )
        if interfaces := conditions.interfaces:
            leaky = [facets for k, facets in interfaces.layers[i] if k.constant != 0]
            dofs = V.facet_dofs(np.concatenate([np.empty(0, int), *leaky]), interfaces.facets)
            walls[i] |= V.ghosted(V.mask(dofs).astype(float))[facet] > 0
    return walls


def _is_sealed(patch: Patch) -> bool:
    zero = patch.datum if patch.kind.has("essential") else patch.coefficient
    return isinstance(zero, Value) and zero.constant == 0
