"""Makes aquifer.vtu: a disc of radius 3 km, whose cells grow with the distance from its centre.

python meshes/make_aquifer.py
"""

from pathlib import Path

import meshio
import numpy as np


def graded_disc(sectors, inner=0.5, outer=3000.0):
    """Rings of nearly equilateral triangles, around a fan of radius `inner`."""
    rings = round(np.log(outer / inner) / (np.sqrt(3) * np.pi / sectors)) + 1
    ring, sector = np.indices((rings, sectors))
    radius = np.geomspace(inner, outer, rings)[ring]
    points = np.append(radius * np.exp(2j * np.pi * (sector + ring / 2) / sectors), 0)
    here = sectors * ring + sector
    ahead = np.roll(here, -1, axis=1)
    corners = [
        (np.full(sectors, here.size), here[0], ahead[0]),
        (here[:-1], here[1:], ahead[:-1]),
        (ahead[:-1], here[1:], ahead[1:]),
    ]
    cells = np.concatenate([np.stack(three, axis=-1).reshape(-1, 3) for three in corners])
    xyz = np.column_stack([points.real, points.imag, 0 * points.real])
    return meshio.Mesh(xyz, [("triangle", cells)])


if __name__ == "__main__":
    graded_disc(32).write(Path(__file__).with_name("aquifer.vtu"))
