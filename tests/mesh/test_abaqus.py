"""Abaqus's keywords that place and generate nodes and elements, as its manual defines them."""

import numpy as np
import pytest
from mesh.samples import boundaries, opened, regions, surface, volume
from pytest import approx

from mpet_app.errors import InputError

NODES = "*NODE\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n"
QUAD = "*ELEMENT, TYPE=CPE4, ELSET=body\n1, 1, 2, 3, 4\n"
TETRA = "*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4\n"
AXES = "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 2, 0\n4, 0, 0, 3\n"


def deck(folder, text, **keys):
    (folder / "m.inp").write_text(text)
    return opened(folder / "m.inp", **keys)


@pytest.mark.parametrize(
    ("text", "points"),
    [
        (f"*SYSTEM\n5, 6, 7\n{AXES}", [[5, 6, 7], [6, 6, 7], [5, 8, 7], [5, 6, 10]]),
        (f"*SYSTEM\n1, 0, 0, 1, 4, 9\n{AXES}", [[1, 0, 0], [1, 1, 0], [-1, 0, 0], [1, 0, 3]]),
        (
            f"*SYSTEM\n0, 0, 0, 0, 5, 0\n0, 1, 1\n{AXES}",
            [[0, 0, 0], [0, 1, 0], [0, 0, 2], [3, 0, 0]],
        ),
        (f"*SYSTEM\n5, 6, 7\n*SYSTEM\n{AXES}", [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]),
        (
            "*NODE, SYSTEM=C\n1, 0, 0, 0\n2, 1, 90, 0\n3, 2, 180, 0\n4, 0, 0, 3\n",
            [[0, 0, 0], [0, 1, 0], [-2, 0, 0], [0, 0, 3]],
        ),
        (
            "*SYSTEM\n1, 1, 1\n*Node, system=S\n1, 0\n2, 1, 0, 0\n3, 2, 90, 0\n4, 3, 0, 90\n",
            [[1, 1, 1], [2, 1, 1], [1, 3, 1], [1, 1, 4]],
        ),
        (
            "*NODE\n1,\n\n2, 1.D0,,,\n,,\n3,, 2\n4,,, 3., 0, 0, 1\n",
            [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]],
        ),
    ],
    ids=["shift", "turn about z", "three points", "reset", "cylinder", "sphere", "blank fields"],
)
def test_nodes_are_placed_in_their_coordinate_system(tmp_path, text, points):
    assert deck(tmp_path, text + TETRA).points == approx(np.array(points), abs=1e-14)


def test_a_graded_block_is_generated_from_four_nodes_and_one_element(tmp_path):
    mesh = deck(
        tmp_path,
        "*NODE\n1, 0, 0\n5, 4, 0\n31, 0, 7\n35, 4, 7\n*NGEN, NSET=base\n1, 5\n"
        "*NGEN, NSET=lid\n31, 35, 1\n*NFILL, BIAS=0.5\nbase, lid, 3, 10\n"
        "*ELEMENT, TYPE=CPE4P\n1, 1, 2, 12, 11\n*ELGEN, ELSET=all\n1, 4, 1, 1, 3, 10, 100\n"
        "*ELSET, ELSET=upper, GENERATE\n201, 204\n*SURFACE, NAME=right\n4, S2\n104, S2\n",
    )
    assert np.unique(mesh.points[:, 1].round(12)).tolist() == [0, 1, 3, 7]
    assert regions(mesh) == approx({"all": 28, "upper": 16})
    assert boundaries(mesh) == approx({"base": 4, "lid": 4, "right": 3})


def test_data_may_lie_in_other_files_and_keywords_be_shortened(tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.removeprefix("*NODE\n"))
    (tmp_path / "cells.txt").write_text("1, 1, 2,\n3, 4\n")
    text = "* Node, inp=nodes.txt\n*Elem, type = CPE4,\n input=cells.txt\n*Incl, input=sets.inp\n"
    (tmp_path / "sets.inp").write_text("*El set, elset=one\n1\n*NSET, NSET=rim, ELSET=one\n")
    mesh = deck(tmp_path, text)
    assert (regions(mesh), boundaries(mesh)) == (approx({"one": 2}), approx({"rim": 6}))


def test_a_whole_analysis_is_passed_over(tmp_path, caplog):
    caplog.set_level("INFO")
    rest = (
        "*Solid Section, elset=body, material=clay\n*Material, name=clay\n*Porous Elastic\n1,2\n"
        "*Permeability, specific=1e4\n1e-8, 1\n*Initial Conditions, type=RATIO\nbody, 1\n"
        "*Novel\n*Coupling\n*Step\n*Soils, consolidation\n1, 2\n*Dsload\ntop, P, 1\n*End Step\n"
    )
    assert volume(deck(tmp_path, NODES + QUAD + rest)) == approx(2)
    assert "*NOVEL" in caplog.text


def test_a_reference_point_far_from_the_body_is_no_sign_of_a_cut(tmp_path):
    assert volume(deck(tmp_path, NODES + "9, 50, 50\n" + QUAD)) == approx(2)


def two_instances(shift, joint):
    sides = "*Surface, name=East\nbody, S2\n*Surface, name=West\nbody, S4\n"
    return (
        f"*Part, name=P\n{NODES}{QUAD}{sides}*End Part\n*Assembly\n*Instance, name=A, part=P\n"
        f"*End Instance\n*Instance, name=B, part=P\n{shift}\n*End Instance\n{joint}*End Assembly"
    )


TIE = "*Tie, name=glue, adjust=yes\nb.WEST, A.East\n"


def test_a_tie_of_matching_surfaces_joins_them(tmp_path):
    assert surface(deck(tmp_path, two_instances("2, 0", TIE))) == approx(10)


@pytest.mark.parametrize(
    ("shift", "joint", "name"),
    [
        ("2.05, 0", TIE, "TIE glue"),
        ("2, 0.5", TIE, "TIE glue"),
        ("3, 0", "*Equation\n2\nA.2, 1, 1, B.1, 1, -1\n", "EQUATION"),
        ("3, 0", "*Contact Pair\nB.West, A.East\n", "CONTACTPAIR"),
    ],
)
def test_a_joint_that_cannot_be_applied_is_refused_unless_it_may_open(tmp_path, shift, joint, name):
    for seams in None, "join":
        with pytest.raises(InputError, match=f"{name} cannot be applied.*mesh.seams=open"):
            deck(tmp_path, two_instances(shift, joint), seams=seams)
    assert surface(deck(tmp_path, two_instances(shift, joint), seams="open")) == approx(12)


def test_instances_of_one_part_keep_their_sets_apart(tmp_path):
    text = (
        f"*Part, name=P\n{NODES}{QUAD}*End Part\n*Assembly\n*Instance, name=A, part=P\n"
        "*End Instance\n*Instance, name=B, part=P\n0, 5\n*End Instance\n*End Assembly\n"
    )
    assert regions(deck(tmp_path, text)) == approx({"body": 4, "A.body": 2, "B.body": 2})
    assert deck(tmp_path, text, keep="B.body").points[:, 1].min() == 5


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("*NCOPY, OLD SET=a, CHANGE NUMBER=10, SHIFT\n0, 1\n", "*NCOPY"),
        ("*ELCOPY, OLD SET=body, ELEMENT SHIFT=1, SHIFT NODES=10\n", "*ELCOPY"),
        ("*Nmap, nset=a, type=SCALE\n0, 0, 0\n2, 2, 2\n", "*NMAP"),
        ("*Parameter Shape Variation, parameter=a\n1, 1\n", "*PARAMETER SHAPE VARIATION"),
        ("*IMPERF\n1, 0.1\n", "*IMPERF"),
        ("*IMPERFECTION\n1, 0.1\n", "*IMPERFECTION"),
        ("*STEP\n*MODEL CHANGE, REMOVE\nbody\n*END STEP\n", "*MODEL CHANGE"),
        ("*NGEN, LINE=C\n1, 3, 1, 4\n", "LINE=C"),
        ("*SURFACE, NAME=s, COMBINE=UNION\na, b\n", "COMBINE"),
        ("*PARAMETER\nh = 2\n*NODE\n5, <h>, 0\n", "<h>"),
        ("*ELEMENT, TYPE=CAXA41\n2, 1, 2, 3, 4\n", "CAXA41"),
        ("*ELEMENT, TYPE=CINPE4\n2, 1, 2, 3, 4\n", "CINPE4"),
        ("*ELEMENT, TYPE=COH2D4\n2, 1, 2, 3, 4\n", "COH2D4"),
    ],
)
def test_what_is_not_applied_is_refused_by_name(tmp_path, text, name):
    with pytest.raises(InputError, match="is not read") as raised:
        deck(tmp_path, NODES + QUAD + text)
    assert name in str(raised.value)


@pytest.mark.parametrize("kind", ["CAX4P", "CGAX4", "DCAX4"])
def test_axisymmetric_elements_need_an_axisymmetric_case(tmp_path, kind):
    text = NODES + QUAD.replace("CPE4", kind)
    assert len(deck(tmp_path, text, axisymmetric=True).cells) == 2
    with pytest.raises(InputError, match=f"type {kind}, .* Set mesh.axisymmetric: true"):
        deck(tmp_path, text)
