"""Makes brain.msh: an idealised brain with ventricles, in mm.

    pip install gmsh scikit-image
    python meshes/make_brain.py

x points right, y forward and z up. Each surface is the zero level of a function that is negative
inside. It is triangulated finely by marching cubes; gmsh remeshes it and fills the volumes.
"""

from itertools import pairwise
from pathlib import Path

import gmsh
import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from skimage.measure import marching_cubes

SPACING = 1.25  # of the grid on which the surfaces are sampled
CORTEX = 10.0  # thickness of the grey matter
SIZE_AT_VENTRICLES, SIZE = 6.2, 12.0  # edge lengths

ORIGIN = np.array([-80.0, -100.0, -75.0])
GRID = np.stack(np.mgrid[-80:80:SPACING, -100:100:SPACING, -75:80:SPACING], axis=-1)
MIRRORED = np.concatenate([np.abs(GRID[..., :1]), GRID[..., 1:]], axis=-1)


def ellipsoid(centre, radii):
    """Roughly the distance to an ellipsoid and its mirror image."""
    return (np.linalg.norm((MIRRORED - centre) / radii, axis=-1) - 1) * min(radii)


def tube(*stations):
    """The distance to a tube through the stations (x, y, z, radius) and its mirror image."""
    distances = []
    for start, end in pairwise(np.array(stations, dtype=float)):
        step = end - start
        along = np.clip((MIRRORED - start[:3]) @ step[:3] / (step[:3] @ step[:3]), 0, 1)
        nearest = start + along[..., None] * step
        distances.append(np.linalg.norm(MIRRORED - nearest[..., :3], axis=-1) - nearest[..., 3])
    return np.min(distances, axis=0)


def blend(width, *shapes):
    """The union of shapes, with its creases rounded over `width` mm."""
    return gaussian_filter(np.min(shapes, axis=0), width / SPACING)


def levels():
    """The skull, the boundary between grey and white matter, and the ventricles."""
    hemisphere = ellipsoid((26, 0, 13), (39, 82, 48))
    temporal_lobe = ellipsoid((42, 0, -19), (24, 46, 24))
    cerebellum = ellipsoid((18, -46, -33), (29, 27, 20))
    midbrain = ellipsoid((0, -8, -12), (30, 36, 28))
    skull = blend(2.0, hemisphere, temporal_lobe, cerebellum, midbrain)
    white = blend(4.0, CORTEX - distance_transform_edt(skull < 0, sampling=SPACING))

    frontal_horn_and_body = tube(
        (17, 34, 11, 5), (11, 21, 18, 7), (11, 0, 22, 6.5), (16, -21, 19, 6.5), (24, -32, 9, 7)
    )
    occipital_horn = tube((24, -32, 9, 6.5), (23, -48, 8, 4.5))
    temporal_horn = tube((24, -32, 9, 6.5), (32, -23, -5, 4.7), (36, -6, -13, 4.5))
    foramen = tube((10, 17, 19, 5), (0, 9, 6, 5))
    third_ventricle = ellipsoid((0, 0, 0), (5.5, 14, 10))
    ventricles = blend(
        1.2, frontal_horn_and_body, occipital_horn, temporal_horn, foramen, third_ventricle
    )
    return skull, white, ventricles


def add_surface(level):
    """Add the zero level to the model as a discrete surface, and return its node tags."""
    points, triangles, _, _ = marching_cubes(level, 0, spacing=3 * [SPACING])
    points = points + ORIGIN
    # Averaging each vertex with its neighbours removes the slivers that marching cubes leaves.
    for _ in range(2):
        sums = np.zeros_like(points)
        np.add.at(sums, triangles, points[triangles].mean(axis=1, keepdims=True))
        points = sums / np.bincount(triangles.ravel())[:, None]
    mesh = gmsh.model.mesh
    surface = gmsh.model.addDiscreteEntity(2)
    nodes = mesh.getMaxNodeTag() + 1 + np.arange(len(points))
    mesh.addNodes(2, surface, nodes, points.ravel())
    mesh.addElementsByType(surface, 2, [], nodes[triangles].ravel())
    return nodes


def main():
    gmsh.initialize()
    model, mesh = gmsh.model, gmsh.model.mesh
    nodes = [add_surface(level) for level in levels()]
    mesh.classifySurfaces(np.pi, True, True, np.pi)
    mesh.createGeometry()
    skull, interface, ventricles = (
        [tag for _, tag in model.getEntities(2) if mesh.getElements(2, tag)[2][0][0] in own]
        for own in nodes
    )
    loops = [model.geo.addSurfaceLoop(patches) for patches in (skull, interface, ventricles)]
    grey, white = model.geo.addVolume(loops[:2]), model.geo.addVolume(loops[1:])
    model.geo.synchronize()
    model.addPhysicalGroup(2, skull, 1, "skull")
    model.addPhysicalGroup(2, ventricles, 2, "ventricles")
    model.addPhysicalGroup(3, [grey], 1, "grey")
    model.addPhysicalGroup(3, [white], 2, "white")

    fine = mesh.field.add("Constant")
    mesh.field.setNumbers(fine, "SurfacesList", ventricles)
    mesh.field.setNumber(fine, "VIn", SIZE_AT_VENTRICLES)
    mesh.field.setAsBackgroundMesh(fine)
    gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
    gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.5)
    mesh.generate(3)
    mesh.optimize("Netgen")
    mesh.optimize("")

    mesh.renumberNodes()
    mesh.renumberElements()
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)  # 4.1 would store the fine surfaces too
    gmsh.write(str(Path(__file__).with_name("brain.msh")))
    gmsh.finalize()


if __name__ == "__main__":
    main()
