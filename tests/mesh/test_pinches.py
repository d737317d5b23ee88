"""Layers that thin out to nothing at random pillars keep their volume, and stay joined."""

import meshio
import numpy as np
import pytest
from mesh.samples import CORNERS, area, opened, regions, volume
from pytest import approx


def layers(dim, seed, wedges=False):
    """A box 4 (x 4) x 3 of three layers, the middle one of random thickness, often 0."""
    rng, shape = np.random.default_rng(seed), (5,) * (dim - 1) + (4,)
    grid = np.indices(shape).reshape(dim, -1).T
    thickness = rng.uniform(0.2, 0.5, shape[:-1]) * (rng.random(shape[:-1]) < 0.5)
    thickness.flat[0] = 0.3
    base = 1 + rng.uniform(-0.1, 0.1, shape[:-1])
    heights = np.stack([0 * base, base, base + thickness, 0 * base + 3], axis=-1)
    points = np.column_stack([grid[:, :-1], heights.ravel(), np.zeros((len(grid), 3 - dim))])
    first = grid[(grid < np.array(shape) - 1).all(axis=1)]
    cells = np.ravel_multi_index((first[:, None] + CORNERS[: 2**dim, :dim]).T, shape).T
    kind, tags = "quad" if dim == 2 else "hexahedron", first[:, -1] + 1
    if wedges:
        cells = cells[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
        kind, tags = "wedge", tags.repeat(2)
    order = rng.permutation(len(points))
    source = meshio.Mesh(points[order], [(kind, order.argsort()[cells])], cell_data={"tag": [tags]})
    for _ in range(dim - 1):
        thickness = np.trapezoid(thickness)
    return source, thickness


@pytest.mark.parametrize(("dim", "wedges"), [(2, False), (3, False), (3, True)])
def test_a_layer_that_pinches_out_leaves_no_gap(tmp_path, caplog, dim, wedges):
    for seed in range(20):
        source, lens = layers(dim, seed, wedges)
        source.write(tmp_path / "m.vtu")
        mesh = opened(tmp_path / "m.vtu")
        assert volume(mesh) == approx(3 * 4 ** (dim - 1)), seed
        assert area(mesh, mesh.exterior) == approx(14 if dim == 2 else 80), seed
        # In 3D, the volume between warped faces depends on how they are cut.
        assert regions(mesh).get(2, 0) == approx(lens, abs=1e-12 if dim == 2 else 1), seed
    assert "WARNING" not in caplog.text
