"""The built-in brain is what its script and the docs say it is."""

import numpy as np
from mesh.samples import opened, volume
from support import ROOT

from mpet_app.mesh.geometry import angles
from mpet_app.mesh.selection import select_facets


def test_the_brain_is_one_well_shaped_piece_of_human_size_around_its_ventricles():
    mesh = opened(ROOT / "meshes" / "brain.msh", unit="mm")
    assert 1.1e-3 < volume(mesh) < 1.5e-3
    assert len(mesh.cells) < 14_000
    assert mesh.pieces.max() == 0
    assert angles(mesh.points[mesh.cells]).min() > 15
    assert [str(group) for group in mesh.cell_groups] == ["grey (1)", "white (2)"]
    for name, built_in in [("skull", "outer"), ("ventricles", "inner")]:
        named, found = (select_facets(mesh, label, None, None) for label in (name, built_in))
        assert np.array_equal(named, found)
