"""An axisymmetric run's section is turned about the y axis, for pictures and for images."""

import nibabel
import numpy as np
import pytest

from mpet_app import InputError
from mpet_app.plot.pictures import standard_set
from mpet_app.plot.scene import Scene

TURNED = "mesh: {axisymmetric: true}"


def swelling(x, t):
    return 1e-3 * t * x * [1, -2, 0]


def corners_of(scene, points):
    return points[scene.framing.section.triangles]


@pytest.mark.parametrize(("cut", "share", "faces"), [(None, 0.75, 2), ("none", 1, 0)])
def test_the_surface_is_that_of_the_ring_less_its_wedge(made, cut, share, faces):
    ring = made(cells=(4, 2), keep=lambda x: x[:, 0] > 0.5, case=TURNED)
    scene = Scene(ring, {"turned": True, "cut": cut}, [-1])
    a, b, c = np.moveaxis(corners_of(scene, scene.framing.section.points), 1, 0)
    walls = 2 * np.pi * (2 + 0.5) + 2 * np.pi * (2**2 - 0.5**2)
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert area == pytest.approx(share * walls + faces * 1.5, rel=1e-3)


def test_fields_and_the_deformation_turn_with_the_body(made):
    run = made(cells=(4, 2), displacement=swelling, case=TURNED)
    scene = Scene(run, {"turned": True, "field": "displacement_x", "deform": 50}, [-1])
    frame, section, (scale,) = scene.frame(-1), scene.framing.section, scene.scales
    # The body widens by a tenth in x and z alike, and shortens by a fifth.
    assert frame.points == pytest.approx(scene.framing.place(section.points * [1.1, 0.8, 1.1]))
    x, _, z = corners_of(scene, section.points).reshape(-1, 3).T
    radial = section.sample(scene.corners(frame.grid, "displacement", scale.field))
    assert radial == pytest.approx(2e-3 * np.hypot(x, z))
    assert scale.field.title == "Radial displacement"


def test_the_camera_looks_into_the_wedge_with_the_axis_upright(made):
    framing = Scene(made(cells=(2, 1), case=TURNED), {"turned": True}, [-1]).framing
    right, up, eye = framing.basis
    x, _, z = framing.section.points.T
    assert not ((x > 1e-9) & (z > 1e-9)).any() and (eye > 0).all()
    assert right[1] == 0 and np.cross(right, up) == pytest.approx(eye)


def test_the_default_figures_show_the_section_and_the_body(made, here, figures):
    assert not standard_set(made(cells=(4, 2), case=TURNED))[1]
    assert figures["pressure.png"].texts[0].get_text().endswith("axis at x = 0")
    assert "4 × 1 × 4 m" in figures["turned.png"].texts[0].get_text()
    assert figures["means.png"].axes[1].get_ylabel() == "Volume (mL)"


@pytest.mark.parametrize(
    ("case", "view", "message"),
    [
        ("", {"turned": True}, "not axisymmetric"),
        (TURNED, {"turned": True, "slice": "z"}, "takes no slice"),
        (TURNED, {"camera": (0, 30)}, "give turned too"),
    ],
)
def test_a_view_that_does_not_suit_the_body_is_refused(made, case, view, message):
    with pytest.raises(InputError, match=message):
        Scene(made(cells=(2, 1), case=case), view, [-1])


def test_an_image_holds_the_whole_body(made, tmp_path):
    ring = made(cells=(4, 2), keep=lambda x: x[:, 0] > 0.5, displacement=swelling, case=TURNED)
    affine = nibabel.affines.from_matvec(0.23 * np.eye(3)[[1, 2, 0]], [-2.2, -0.3, -2.4])
    like = nibabel.Nifti1Image(np.ones((22, 21, 8), dtype=np.uint8), affine)
    like.header.set_xyzt_units("meter")
    like.to_filename(scan := tmp_path / "like.nii")
    x, y, z = nibabel.affines.apply_affine(affine, np.indices(like.shape).T).T
    r = np.hypot(x, z)
    inside = (r > 0.5) & (r < 2) & (y > 0) & (y < 1)

    def written(**options):
        path = ring.to_image("displacement_x", scan, tmp_path / "u.nii", **options)
        return nibabel.load(path).get_fdata()

    assert written() == pytest.approx(np.where(inside, 2e-3 * r, np.nan), rel=1e-5, nan_ok=True)
    assert written(mask=scan)[r > 2.5] == pytest.approx(4e-3, rel=0.13)
