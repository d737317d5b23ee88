"""Holds the manual's tables of keys to the schema."""

import re

import pytest
from support import ROOT

from mpet_app.case import Time, document, load_case, text
from mpet_app.case.json_schema import json_schema
from mpet_app.case.schema import timegrid
from mpet_app.case.values import expression, units
from mpet_app.cli.expansion import MAX_JOBS
from mpet_app.errors import InputError
from mpet_app.mesh.limits import BYTES_PER_CELL

VALUES = (ROOT / "docs" / "values.md").read_text(encoding="utf-8")
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
KEY_TABLES = re.findall(
    r"^\| Key \| Unit \| Default \| Varies .*\n((?:\|.*\n)+)", MANUAL, re.MULTILINE
)
LINES = [[c.strip() for c in line.split("|")[1:-1]] for line in "".join(KEY_TABLES).splitlines()]
ROWS = {cells[0].strip("`"): cells[1:] for cells in LINES if len(cells) == 5 and "`" in cells[0]}
SCHEMA = json_schema()
VALUE_OR_SECTION = (".compliance", ".from", ".to", ".initial_stress")
VALUE_FORMS = ("Number", "Value", "ListWithUnit", "CompartmentPressure", "Tags")


def shapes(node):
    """The node, and all that it may stand for."""
    yield node
    name = node.get("$ref", "").rpartition("/")[2]
    inner = [SCHEMA["$defs"][name]] if name and name not in VALUE_FORMS else []
    for other in *inner, *node.get("anyOf", ()):
        yield from shapes(other)


def leaves(node, key="", required=False):
    section = next((shape for shape in shapes(node) if shape.get("type") == "object"), None)
    if section is None or key.endswith(VALUE_OR_SECTION):
        yield key[1:], (node, required)
    if section is None:
        return
    if "properties" not in section:
        yield from leaves(section["additionalProperties"], f"{key}.<name>")
    else:
        for name, child in section["properties"].items():
            yield from leaves(child, f"{key}.{name}", name in section.get("required", ()))


ALL_KEYS = dict(leaves(SCHEMA))
KEYS = {
    key: entry
    for key, entry in ALL_KEYS.items()
    if not re.match(r"(regions|stages)\..*\..*\.", key)
}


def test_the_page_lists_every_key_and_no_other():
    assert set(ROWS) == set(KEYS)
    regional = {
        key.removeprefix("regions.<name>.")
        for key in ALL_KEYS.keys() - KEYS.keys()
        if key.startswith("regions")
    }
    sections = "solid", "networks", "transfer", "cross_storage", "tracers"
    assert regional == {key for key in KEYS if key.startswith(sections) and "decay" not in key}


def test_the_page_gives_each_keys_unit_default_and_choices():
    for key, (node, required) in KEYS.items():
        unit, default, _, meaning = ROWS[key]
        notes = {name: entry for shape in shapes(node) for name, entry in shape.items()}
        planar = f" (2D: {notes['x-unit-2d']})" if "x-unit-2d" in notes else ""
        assert unit.replace("\\", "") == notes.get("x-unit", "") + planar, key
        assert (default == "required") == required, key
        if key != "name":
            stated = re.fullmatch("`(.*)`", default)
            expected = None if node.get("default") == [] else node.get("default")
            assert (stated and document.scalar(stated[1])) == expected, key
        assert all(f"`{choice}`" in meaning for choice in notes.get("enum", ())), key


@pytest.mark.parametrize(
    ("word", "value"),
    [("x", "0.1 + x"), ("t", "0.1 + t"), ("cell", "{field: a}"), ("solution", "0.1 + dilation")],
)
def test_the_page_says_what_each_key_may_vary_with(base, word, value):
    base["networks"]["a"] = {"conductivity": 1}
    porous = [f"networks.{network}.porosity=0.1" for network in base["networks"]]
    for key, (node, _) in KEYS.items():
        if not any("x-unit" in shape for shape in shapes(node)):
            assert not ROWS[key][2], key
            continue
        name = key.replace("<name>", "a", 1).replace("<name>", "csf")
        is_list = any(shape.get("type") == "array" for shape in shapes(node))
        given = f"[{value}, {value}]" if is_list else value
        extra = [name.replace("pressure", "conductance") + "=1"] * ("robin" in key)
        if key.startswith("wells"):
            extra = ["wells.a.at=[0, 0]", "wells.a.rate.csf=1"]
            driven = key.endswith((".pressure", ".head"))
            bore = [extra[0], "wells.a.radius=1", *["wells.a.flow=0"] * (not driven)]
            extra = extra if ".rate" in key else bore
        extra += ["gravity=[0, -1]", "solid.density=1", "networks.a.density=1"] * ("k0" in key)
        if key.startswith("links"):
            ends = "{from: c, to: {pressure: 0}" if ".from" not in key else "{to: c"
            extra = ["compartments.c.inflow=0", f"links.a={ends}, resistance: 1}}"]
        if "tracers" in key or "concentration" in key:
            name = name.replace("csf.csf", "a.csf")
            extra = [*porous, "+tracers.a.decay=0"]
        try:
            load_case(base, [*extra, f"{name}={given}"])
            accepted = True
        except InputError as error:
            assert "cannot" in str(error)
            accepted = False
        assert accepted == (word in ROWS[key][2].split()), key


def test_the_page_lists_every_function():
    section = VALUES.partition("## Expressions")[2].partition("##")[0]
    assert set(expression.FUNCTIONS) <= set(re.findall(r"\w+", section))


def test_the_page_states_the_limits():
    limits = [
        f"| Steps | {timegrid.MAX_STEPS:,} |",
        f"every {BYTES_PER_CELL:,} bytes",
        f"expression | {expression.MAX_EXPRESSION_LENGTH:,},",
        f"unit | {units.MAX_UNIT_LENGTH} |",
        f"nesting | {document.MAX_NESTING} |",
        f"expanded | {document.MAX_ITEMS:,} |",
        f"table | {text.MAX_FILE_BYTES >> 20} MiB",
        f"multirun | {MAX_JOBS:,} |",
    ]
    assert [limit for limit in limits if limit not in VALUES] == []


@pytest.mark.parametrize("growth", [1.2, 1.5, 2])
def test_the_page_shows_the_steps_that_growth_gives(growth):
    sizes = [f"{step.dt:.3g}" for step in Time(dt=1, end=1000, growth=growth).steps()]
    assert f"| {growth} | {', '.join(sizes[:8])}, … |" in MANUAL
