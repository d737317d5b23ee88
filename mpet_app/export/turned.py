"""Which cell of an axisymmetric body's section each voxel of an image shows."""

import numpy as np
import pyvista as pv
from scipy.spatial import KDTree

from mpet_app.arrays import Array, Indices
from mpet_app.images.volume import transform
from mpet_app.plot.body import Body
from mpet_app.plot.scan import Scan
from mpet_app.plot.turned import turn_back
from mpet_app.results import SavedRun


class TurnedRaster:
    """Like `images.raster.Raster`, for the whole body. Its axis is the mesh's y axis."""

    def __init__(self, result: SavedRun, scan: Scan) -> None:
        self._body = body = Body(result.grid(), axisymmetric=True)
        self._affine = scan.volume.affine_in_metres(scan.unit)
        self._origin = transform(self._affine, scan.coordinates(np.zeros((1, 2))))
        grid, (*sides, layers) = body.grid(body.points), scan.volume.shape
        tolerance = 1e-9 * body.extent.max()  # VTK's own lets a neighbouring cell take a voxel.
        layer: Indices = np.indices([*sides, 1]).reshape(3, -1).T
        voxels, cells = [np.empty((0, 3), dtype=int)], [np.empty(0, dtype=int)]
        for k in range(layers):
            layer[:, 2] = k
            places = self._places(layer)
            near = ((body.low <= places) & (places <= body.high)).all(axis=1)
            if near.any():
                found = pv.PolyData(places[near]).sample(
                    grid, tolerance=tolerance, locator="static_cell"
                )
                inside = found["vtkValidPointMask"] > 0
                voxels.append(layer[near][inside])
                cells.append(found["cell"][inside])
        self.voxels: Indices = np.concatenate(voxels)
        self.cells: Indices = np.concatenate(cells)

    def extend(self, voxels: Indices, affine: Array) -> None:
        """Give further `voxels` to the cells with the nearest centroids."""
        centroids = self._body.points[self._body.cells].mean(axis=1)
        self.cells = np.concatenate([self.cells, KDTree(centroids).query(self._places(voxels))[1]])
        self.voxels = np.concatenate([self.voxels, voxels])

    def interpolate(self, corners: Array) -> Array:
        """A linear function's values (n, k), from those at the corners (cells, 3, k)."""
        places = self._places(self.voxels)[:, None]
        weights = self._body.barycentric(places, self.cells)[:, 0].clip(min=0)  # No extrapolation.
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("nc,nck->nk", weights, corners[self.cells])

    def _places(self, voxels: Indices) -> Array:
        return turn_back(transform(self._affine, voxels) - self._origin)
