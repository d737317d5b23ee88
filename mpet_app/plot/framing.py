"""Chooses the side from which to look at a body, where to open it, and how to stretch it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.plot.body import Body
from mpet_app.plot.section import Plane, Section, cut_away, read_planes, slices, unit_normals
from mpet_app.plot.turned import TurnedSection
from mpet_app.plot.view import View

OPTIONS = (
    "cut",
    "slice",
    "turned",
    "camera",
    "over",
    "arrows",
    "streamlines",
    "true_scale",
    "change",
)
"""Those of a view that its framing depends on."""

_CAMERAS = [(azimuth, 25.0) for azimuth in (-55.0, -125.0, 125.0, 55.0)]
_SLENDER = 6.0
"""A body that is longer than this, relative to a side, has that side stretched."""
_ROUNDED = 0.2
"""A body with less than this share of its surface facing along the axes is cut open."""
_ENOUGH_SHOWN = 0.75
"""So is one whose surface shows less than this share of a field's range."""


@dataclass(frozen=True)
class Framing:
    section: Section
    planes: Sequence[Plane]
    flat: tuple[int, int] | None
    """The axes along the page's width and height, if the picture is of a plane."""
    basis: Array
    """The page's right, its up and the way to the eye, as rows."""
    centre: Array
    extent: Array
    """The sides of the box around the body."""
    stretch: Array
    size: float

    @property
    def sliced(self) -> bool:
        """Whether only the `planes` are drawn."""
        return bool(self.planes) and bool(self.section.on_planes.all())

    def place(self, points: Array) -> Array:
        """Points in the coordinates of drawing, of order one because GL has single precision."""
        return self.place_vectors(points - self.centre)

    def place_vectors(self, vectors: Array) -> Array:
        scaled = vectors * self.stretch / self.size
        if self.flat is None:
            return scaled
        return np.column_stack([scaled[:, self.flat], np.zeros(len(scaled))])


def frame(body: Body, view: View, fields: Sequence[Array]) -> Framing:
    """The framing that `view` asks for. What it leaves open shows the most of `fields` (cells,)."""
    cut, sliced, camera = view.get("cut"), view.get("slice"), view.get("camera")
    if view.get("turned"):
        return _turned(body, view)
    if body.dimension == 2:
        if sliced or camera is not None or cut not in (None, "none"):
            hint = " Its turned body takes a camera: give turned too." * body.axisymmetric
            raise InputError(f"cut, slice and camera are for 3D runs, and this one is 2D.{hint}")
        return _framing(body, view, cut_away(body, []), [], (0, 1), np.eye(3))

    if view.get("over") and not (cut or sliced):
        sliced = "z"
    cavity = _cavity(body)
    centre = body.centroid if cavity is None else cavity
    best, shown = _best_camera(body, fields)
    if cut is None and not sliced and not (view.get("arrows") or view.get("streamlines")):
        if cavity is not None or _flat_share(body) < _ROUNDED:
            # A wedge, which shows a horizontal section and a cross-section, both at full width.
            lengthwise = body.extent[1] >= body.extent[0]
            cut, facing = ("y,z", (60.0, 32.0)) if lengthwise else ("x,z", (-30.0, 32.0))
            camera = facing if camera is None else camera
        elif shown < _ENOUGH_SHOWN:
            cut = "x,y"
    cut = "x,y,z" if cut == "corner" else None if cut == "none" else cut
    if camera is None:
        camera = _CAMERAS[0] if cut or sliced else best
    basis = _basis(*camera)

    if not sliced:
        planes = read_planes("cut", cut, body, centre, basis[2]) if cut else []
        return _framing(body, view, cut_away(body, planes), planes, None, basis)
    planes = read_planes("slice", sliced, body, centre, basis[2])
    if len(planes) > 1 or view.get("camera") is not None:
        return _framing(body, view, slices(body, planes), planes, None, basis)
    across, up = (axis for axis in range(3) if axis != planes[0].axis)
    return _framing(body, view, slices(body, planes), planes, (across, up), np.eye(3))


def round_down(value: float) -> float:
    """The greatest of 1, 2, 5, 10, 20, ... (or of their tenths) that is at most `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    return max((lead for lead in (2, 5) if lead * power <= value), default=1) * power


def _turned(body: Body, view: View) -> Framing:
    """The axis stands upright, so the camera's angles are about y and from the xz plane."""
    if not body.axisymmetric:
        raise InputError("turned: this run is not axisymmetric.")
    if view.get("slice") or view.get("over") or view.get("cut") not in (None, "none"):
        raise InputError("turned: it takes no slice and no over, and no cut but none.")
    camera = view.get("camera")
    x, y, z = _basis(*(_CAMERAS[0] if camera is None else camera)).T
    section = TurnedSection(body, opened=view.get("cut") != "none")
    return _framing(body, view, section, [], None, np.column_stack([x, z, -y]))


def _framing(
    body: Body,
    view: View,
    section: Section,
    planes: Sequence[Plane],
    flat: tuple[int, int] | None,
    basis: Array,
) -> Framing:
    axes, centre, extent = flat or (0, 1, 2), body.centre, body.extent
    if view.get("turned"):
        diameter = 2 * body.high[0]
        centre, extent = centre * [0, 1, 0], np.array([diameter, extent[1], diameter])
    size = max(extent[axis] for axis in axes)
    stretch = np.ones(3)
    for axis in axes:
        slenderness = size / extent[axis]
        if slenderness > _SLENDER and not view.get("true_scale"):
            stretch[axis] = round_down(slenderness / 2.4)
    return Framing(section, planes, flat, basis, centre, extent, stretch, float(size))


def _basis(azimuth: float, elevation: float) -> Array:
    a, e = np.radians([azimuth, elevation])
    eye = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0.0])
    return np.array([right, np.cross(eye, right), eye])


def _cavity(body: Body) -> Array | None:
    """The centre of the body's closed cavities, if it has any that are worth a look."""
    boundary = body.boundary.connectivity()
    a, b, c = np.moveaxis(boundary.points[boundary.regular_faces] - body.centre, 1, 0)
    # Cones from the centre: their volumes add up to less than zero over the wall of a cavity.
    cones = np.einsum("ti,ti->t", a, np.cross(b, c))
    shells = np.asarray(boundary.cell_data["RegionId"])
    # A mesh made from images has many voids of a cell or two.
    inner = (np.bincount(shells, cones) / cones.sum() < -1e-3)[shells]
    if not inner.any():
        return None
    return body.centre + cones[inner] @ (a + b + c)[inner] / (4 * cones[inner].sum())


def _flat_share(body: Body) -> float:
    """The share of the surface that faces along an axis, as a box or a symmetry plane does."""
    a, b, c = np.moveaxis(body.boundary.points[body.boundary.regular_faces], 1, 0)
    normals = np.cross(b - a, c - a)
    areas = np.linalg.norm(normals, axis=1)
    return float(areas[np.abs(normals).max(axis=1) > (1 - 1e-6) * areas].sum() / areas.sum())


def _best_camera(body: Body, fields: Sequence[Array]) -> tuple[tuple[float, float], float]:
    """The camera that sees the most of the uncut body, and the least share of a range it sees."""
    varied = [f for f in fields if np.ptp(f) > 1e-6 * np.abs(f).max()]
    if not varied:
        return _CAMERAS[0], 1.0
    normals = unit_normals(body.boundary.points, body.boundary.regular_faces)
    cells = np.asarray(body.boundary.cell_data["cell"])
    shares = []
    for camera in _CAMERAS:
        seen = cells[normals @ _basis(*camera)[2] > 0]
        shares.append(min(np.ptp(f[seen]) / np.ptp(f) for f in varied))
    best = next(i for i, share in enumerate(shares) if share >= 0.9 * max(shares))
    return _CAMERAS[best], float(shares[best])
