"""Puts one panel of a scene into a PyVista renderer."""

from typing import Any

import numpy as np
import pyvista as pv

from mpet_app.arrays import Array
from mpet_app.plot import vectors
from mpet_app.plot.colours import Scale
from mpet_app.plot.scene import Frame, Scene

_INK = "#202020"
_LIT: dict[str, Any] = {"ambient": 0.6, "diffuse": 0.44, "specular": 0.0}
"""Enough shade to show the shape, and little enough to match the colours with the bar."""


def point_camera(plotter: pv.Plotter, scene: Scene) -> None:
    """Point the camera so that the scene's bounds fill the renderer's height, and light it."""
    right, up, eye = scene.framing.basis
    across, along = scene.bounds.mean(axis=1)
    focus = across * right + along * up
    plotter.set_background("white")
    plotter.renderer.enable_parallel_projection()
    plotter.camera_position = [focus + 10 * eye, focus, up]
    plotter.camera.parallel_scale = np.ptp(scene.bounds[1]) / 2
    plotter.renderer.add_light(pv.Light(position=(-0.12, 0.5, 1.0), light_type="camera light"))


def draw_panel(
    plotter: pv.Plotter, scene: Scene, frame: Frame, scale: Scale, outline: float
) -> pv.Actor:
    """Replace what the renderer shows, and return the actor that carries the colours.

    `outline` is the width of an outline in pixels.
    """
    section, view, flat = scene.framing.section, scene.view, scene.framing.flat is not None
    values = scale.shown(scene.corners(frame.grid, scale.field.array, scale.field))
    surface = _separate_triangles(frame.points, section.triangles, lit=not flat)
    surface["value"] = section.sample(values)
    paint = {
        "scalars": "value",
        "cmap": scale.colours,
        "n_colors": scale.colours.N,
        "clim": (scale.low, scale.high),
        "log_scale": scale.log,
        "nan_color": "#c8c8c8",
        **({"lighting": False} if flat else _LIT),
    }

    def add(name: str, mesh: pv.PolyData, lift: int = 0, **style: Any) -> Any:
        if not mesh.n_cells:
            return plotter.renderer.remove_actor(name, render=False)
        actor = plotter.add_mesh(
            mesh, name=name, show_scalar_bar=False, reset_camera=False, render=False, **style
        )
        if flat:
            actor.position = (0, 0, 1e-3 * lift)
        actor.prop.interpolation = "gouraud"
        actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
        return actor

    def add_lines(
        name: str, lines: pv.PolyData, lift: int, width: float, colour: str = _INK
    ) -> None:
        add(name, lines, lift, color=colour, line_width=max(width * outline, 1.0), lighting=False)

    arrows, streamlines = (scene.vector(scale.field, kind) for kind in ("arrows", "streamlines"))
    translucent = bool(arrows or streamlines) and not flat and not section.on_planes.any()
    actor = add("surface", surface, **paint, opacity=0.12 if translucent else 1.0)
    add_lines("outline", vectors.segments(frame.points, section.outline), 2, 1.0)
    if view.get("edges"):
        add_lines("edges", vectors.segments(frame.points, section.edges), 1, 0.35)
    if flat and scene.magnification:
        add_lines("rest", vectors.segments(scene.rest, section.outline), -1, 0.8, "#909090")

    if arrows and flat:
        surface["vector"] = _on_section(scene, frame, arrows)
        filled, borders = vectors.flat_arrows(surface, scene.typical[arrows] / scene.framing.size)
        add("arrows", filled, 4, color="white", lighting=False)
        add_lines("borders", borders, 5, 0.5)
    elif arrows and translucent:
        source = _volume(scene, frame, arrows, values)
        typical = scene.typical[arrows] / scene.framing.size
        add("arrows", vectors.solid_arrows(source, typical, 1 / vectors.ARROWS_THROUGH), **paint)
    elif arrows:
        surface["vector"] = _on_section(scene, frame, arrows)
        faces = surface.extract_points(np.repeat(section.on_planes, 3), adjacent_cells=False)
        typical = scene.typical[arrows] / scene.framing.size
        glyphs = vectors.solid_arrows(faces, typical, 0.5 / vectors.ARROWS_THROUGH)
        add("arrows", glyphs, color="white", ambient=0.3, diffuse=0.7)
    if streamlines and flat:
        surface["vector"] = _on_section(scene, frame, streamlines)
        add_lines("streamlines", vectors.flat_streamlines(surface), 3, 0.9, "white")
    elif streamlines:
        tubes = vectors.solid_streamlines(_volume(scene, frame, streamlines, values))
        # In a turned body they lie on the section, which has their own colours.
        on_section = view.get("turned") and not translucent
        add("streamlines", tubes, **({"color": "white", **_LIT} if on_section else paint))
    plotter.renderer.reset_camera_clipping_range()
    return actor


def _separate_triangles(points: Array, triangles: Any, lit: bool) -> pv.PolyData:
    """Triangles that share no points, so that colours can jump from one to the next."""
    corners = points[triangles].reshape(-1, 3)
    separate = pv.PolyData.from_regular_faces(corners, np.arange(len(corners)).reshape(-1, 3))
    if lit:
        joined = pv.PolyData.from_regular_faces(points, triangles).compute_normals(
            cell_normals=False, split_vertices=True, consistent_normals=False, feature_angle=40
        )
        separate.point_data.active_normals = joined.point_data["Normals"][
            joined.regular_faces.ravel()
        ]
    return separate


def _on_section(scene: Scene, frame: Frame, array: str) -> Array:
    return scene.framing.place_vectors(
        scene.framing.section.vectors(scene.corners(frame.grid, array))
    )


def _volume(scene: Scene, frame: Frame, array: str, values: Array) -> pv.UnstructuredGrid:
    """The whole body as it is drawn, with the point data `vector` and `value`."""
    body, framing = scene.body, scene.framing
    moved = body.points + scene.magnification * frame.grid["displacement"]
    grid = body.grid(framing.place(moved))
    grid.cell_data["vector"] = framing.place_vectors(body.corners(frame.grid, array).mean(axis=1))
    grid.cell_data["value"] = values.mean(axis=1)
    return grid.cell_data_to_point_data()
