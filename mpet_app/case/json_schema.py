"""The JSON Schema of the case file, for editors. It is shipped as `conf/case.schema.json`.

It describes the shape of a case. Units, ranges and names are checked when the case is loaded.
"""

import json
from typing import Any

from mpet_app.case import presets
from mpet_app.case.schema.case import Case
from mpet_app.case.schema.keys import reference
from mpet_app.case.schema.solver import METHODS
from mpet_app.case.values.components import CONVENTIONS
from mpet_app.case.values.image import AXES

SHIPPED = presets.SCHEMA

_SCALAR = {"type": ["number", "string"]}
_PATH = {"type": "string", "x-path": True}
_UNIT = {"type": "string", "description": "The unit, such as mmHg or mm/s; by default SI."}


def _form(**keys: dict[str, Any]) -> dict[str, Any]:
    """A mapping that needs the first of these keys."""
    return {
        "type": "object",
        "properties": keys,
        "required": [next(iter(keys))],
        "additionalProperties": False,
    }


_WITH_UNIT = _form(value=_SCALAR | {"description": "A number or an expression."}, unit=_UNIT)
_TABLE = _form(
    table={
        "anyOf": [
            _PATH,
            {"type": "array", "items": {"type": "array", "minItems": 2, "maxItems": 2}},
        ],
        "description": "A CSV file, or a list of [time, value] rows.",
    },
    column={"type": ["string", "integer"], "description": "A heading, or a number from 1."},
    time_column={"type": ["string", "integer"], "description": "The column of the times."},
    unit=_UNIT,
    time_unit={"type": "string", "description": "The unit of the times; by default s."},
    time_origin={
        "anyOf": [{"type": "number"}, {"type": "string"}],
        "description": "The number, date or clock time that is t = 0.",
    },
    time_format={"type": "string", "description": "A strptime pattern, such as %d/%m/%Y %H:%M."},
    decimal={"type": "string", "enum": [".", ","], "description": "The decimal mark."},
    periodic={"type": "boolean", "description": "Whether the table repeats."},
    period=_SCALAR | {"description": "Its period in time_unit; by default its span."},
)
_ORDER = {
    "anyOf": [{"enum": list(CONVENTIONS)}, {"type": "array", "items": {"type": "string"}}],
    "description": "The order of a tensor's components.",
}
_FIELD = _form(
    field={"type": "string", "description": "A cell array of the mesh."}, unit=_UNIT, order=_ORDER
)
_IMAGE = _form(
    image=_PATH | {"description": "A NIfTI file."},
    unit=_UNIT,
    order=_ORDER,
    axes={"enum": list(AXES), "description": "The axes of a tensor's components."},
    fallback=_SCALAR | {"description": "For cells outside the image or on invalid voxels."},
)
_TAG = {"type": ["string", "integer"]}
_FORMS = {
    "Number": {"anyOf": [_SCALAR, _WITH_UNIT]},
    "Value": {"anyOf": [_SCALAR, _WITH_UNIT, _TABLE, _FIELD, _IMAGE]},
    "ListWithUnit": _form(value={"type": "array"}, unit=_UNIT),
    "CompartmentPressure": _form(compartment={"type": "string", "description": "Its name."}),
    "Tags": {"anyOf": [_TAG, {"type": "array", "items": _TAG, "minItems": 1}]},
}


def json_schema() -> dict[str, Any]:
    """Generated from the models, with the spellings that their validators also accept."""
    schema = Case.model_json_schema()
    sections = schema["$defs"]
    sections["Time"]["required"].remove("end")  # `times` implies it
    for name, words in {"solver": list(METHODS), "time": ["steady"], "solid": ["rigid"]}.items():
        key = schema["properties"][name]
        key["anyOf"] = [{"$ref": key.pop("$ref")}, {"enum": words}]
    for section in schema, *sections.values():
        for name, key in section["properties"].items():
            key.pop("title", None)
            if name not in section.get("required", ()):
                _allow_empty(key)
    for name in "boundaries", "regions", "compartments":
        _allow_empty(schema["properties"][name]["anyOf"][0]["additionalProperties"])
    sections.update(_FORMS)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_linked(schema)}


def _allow_empty(key: dict[str, Any]) -> None:
    """A key left empty takes its default."""
    null = {"type": "null"}
    if null not in key.get("anyOf", ()):
        notes = ("description", "default", "x-unit", "x-unit-2d")
        shape = {name: key.pop(name) for name in list(key) if name not in notes}
        key["anyOf"] = [*(shape["anyOf"] if list(shape) == ["anyOf"] else [shape]), null]


def _linked(item: Any) -> Any:
    """Put a `$ref` for each `reference`, which pydantic would have tried to resolve itself."""
    if isinstance(item, list):
        return [_linked(entry) for entry in item]
    if not isinstance(item, dict):
        return item
    (marker,) = reference("")
    link = {"$ref": f"#/$defs/{item[marker]}"} if marker in item else {}
    return link | {name: _linked(entry) for name, entry in item.items() if name != marker}


if __name__ == "__main__":
    SHIPPED.write_text(json.dumps(json_schema(), indent=2) + "\n", encoding="utf-8")
