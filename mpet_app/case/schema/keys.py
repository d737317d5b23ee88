"""The base of the schema's sections, and the kinds of key that they are made of."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)
from pydantic_core import core_schema

from mpet_app.case.messages import Mistake, shown, under, unknown
from mpet_app.case.text import plain_typography, read_path
from mpet_app.case.values.expression import parse_expression
from mpet_app.case.values.quantity import Measured, Quantity
from mpet_app.case.values.value import Condition, Value

# Words from the literature and from other simulators, and the keys that they mean.
_SYNONYMS = {
    "lambda": "lam",
    "young": "E",
    "youngs_modulus": "E",
    "poisson": "nu",
    "poissons_ratio": "nu",
    "g": "mu",
    "shear_modulus": "mu",
    "k": "conductivity",
    "permeability": "conductivity",
    "c": "storage",
    "beta": "transfer",
    "rho": "density",
    "tau": "dt",
    "t": "end",
    "t_end": "end",
    "order": "degree",
    "tolerance": "rtol",
    "path": "file",
}
_REMARKS = {
    "permeability": "A network's conductivity is its permeability over the fluid's viscosity",
    "viscosity": "A network's conductivity is its permeability over the fluid's viscosity",
    "defaults": "A defaults list belongs at the top level of a file",
    "hydra": "Hydra's settings belong at the top level of a file",
    "check": "Give check=true on the command line",
    "restart": "Give restart=FOLDER on the command line",
    "case": "Keys take no prefix case., and case=NAME belongs on the command line",
}


def _note_displacement(schema: dict[str, Any], section: Any) -> None:
    for key, others in section.displaces.items():
        schema["properties"][key]["x-displaces"] = list(others)


class Section(BaseModel):
    """A frozen part of the case. A key left empty takes its default; an unknown one is refused."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        validate_default=True,
        use_attribute_docstrings=False,
        defer_build=True,
        json_schema_extra=_note_displacement,
    )
    #: For a section that a case gives as one word, such as `time: steady`.
    word: ClassVar[str] = ""
    #: The keys that an override of each key removes. `flux.*` is the entry of the same name there.
    displaces: ClassVar[dict[str, tuple[str, ...]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in keys_of(cls):
                raise Mistake(key, _unknown_key(key, cls))
        return {key: entry for key, entry in given.items() if entry is not None}


@functools.cache
def keys_of(section: type[Section]) -> dict[str, str]:
    """The attribute that holds each key. They differ where the key is a keyword, as `from` is."""
    return {field.alias or name: name for name, field in section.model_fields.items()}


def _unknown_key(key: str, section: type[Section]) -> str:
    meant = _SYNONYMS.get(key.lower(), key)
    cause = unknown("key", key, keys_of(section), meant if meant in keys_of(section) else "")
    if ":" in key or "=" in key:
        return f"{cause}. Write key: value, with a space after the colon"
    if key[:1].isdigit():
        return f"{cause}. Write decimals with a point"
    if key in _REMARKS:
        return f"{cause}. {_REMARKS[key]}"
    homes = [
        f"{name}.<name>" if get_origin(field.annotation) is dict else name
        for name, field in section.model_fields.items()
        for inner in (field.annotation, *get_args(field.annotation))
        if key in getattr(inner, "model_fields", ())
    ]
    return f"{cause}. Perhaps it belongs under {' or '.join(homes)}" if homes else cause


def folder_of(info: ValidationInfo) -> Path:
    """The folder that the case's relative paths start from."""
    return Path((info.context or {}).get("folder") or Path.cwd())


def reference(name: str) -> dict[str, Any]:
    """Stands for one of the definitions that `json_schema` adds."""
    return {"x-form": name}


@dataclass(frozen=True)
class Reads:
    """Annotates a key that holds a `Value`, or a float if the quantity cannot vary."""

    quantity: Quantity

    def read(self, given: Any, folder: Path) -> Any:
        value = self.quantity.read(given, folder)
        if self.quantity.space or self.quantity.time:
            return value
        if not value.unit.text:
            return value.constant
        number = Measured(value(None, 0.0))
        number.unit = value.unit
        return number

    def form(self) -> dict[str, Any]:
        return reference("Value" if self.quantity.space or self.quantity.time else "Number")

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda given, info: self.read(given, folder_of(info))
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        dimension = self.quantity.dimension
        planar = {"x-unit-2d": dimension.planar} if dimension.planar else {}
        return self.form() | {"x-unit": dimension.unit} | planar


class ReadsList(Reads):
    """Annotates a key that holds a list of values, each with its unit or all with one."""

    def read(self, given: Any, folder: Path) -> Any:
        entries = spread_unit(given)
        if not isinstance(entries, list) or not entries:
            raise ValueError(f"expected a list in square brackets, got {shown(given)}")
        return read_each(entries, lambda entry: Reads.read(self, entry, folder))

    def form(self) -> dict[str, Any]:
        return {"anyOf": [{"type": "array", "items": super().form()}, reference("ListWithUnit")]}


class ReadsVector(ReadsList):
    """Annotates a list with one entry for each axis."""

    def read(self, given: Any, folder: Path) -> Any:
        vector = super().read(given, folder)
        if len(vector) not in (2, 3):
            raise ValueError(f"wrong length {len(vector)}; give 2 entries in 2D, or 3 in 3D")
        return vector


def spread_unit(given: Any) -> Any:
    """`{value: [a, b], unit: U}` as `[{value: a, unit: U}, {value: b, unit: U}]`."""
    if isinstance(given, dict) and isinstance(given.get("value"), list):
        return [given | {"value": entry} for entry in given["value"]]
    return given


def read_each[T](entries: list[Any], read: Callable[[Any], T]) -> tuple[T, ...]:
    """Read a list's entries, and name the position of one that is wrong."""
    results = []
    for index, entry in enumerate(entries):
        with under(index):
            results.append(read(entry))
    return tuple(results)


def one_of(*choices: str) -> BeforeValidator:
    """Accept these words in any letter case."""

    def choose(given: Any) -> str:
        for choice in choices:
            if str(given).strip().lower() == choice.lower():
                return choice
        raise ValueError(unknown("choice", given, choices))

    return BeforeValidator(choose)


def either(suits_first: Callable[[Any], bool], first: Any, second: Any) -> PlainValidator:
    """Read one of two types, chosen by the entry's shape, so that an error speaks of that one."""
    adapter = functools.cache(lambda is_first: TypeAdapter(first if is_first else second))

    def read(given: Any, info: ValidationInfo) -> Any:
        return adapter(suits_first(given)).validate_python(given, context=info.context)

    return PlainValidator(read, json_schema_input_type=first | second)


def or_word(section: Section) -> WrapValidator:
    """Accept the `word` of this section in place of keys."""

    def read(given: Any, read_keys: Callable[[Any], Any]) -> Any:
        if not isinstance(given, str):
            return read_keys(given)
        if given.strip().lower() != section.word:
            raise ValueError(unknown("word", given, [section.word]) + ", or keys with values")
        return section

    return WrapValidator(read)


def _whole(given: Any) -> int:
    if isinstance(given, str) and given.strip().isdecimal() and len(given) < 19:
        return int(given)
    if isinstance(given, bool) or not isinstance(given, int | float) or given % 1 != 0:
        raise ValueError(f"expected a whole number, got {shown(given)}")
    return int(given)


def _identifier(name: str) -> str:
    if not name.isidentifier():
        raise ValueError(
            f"{shown(name)} is not an identifier: use letters, digits and _, and no digit first"
        )
    return name


def _label(name: str) -> str:
    if not name or not name.isprintable():
        raise ValueError(f"{shown(name)} is not a name")
    return name


def _tags(given: Any) -> tuple[str | int, ...]:
    tags = given if isinstance(given, list) else [given]
    if not tags or not all(isinstance(tag, str | int | float) and tag != "" for tag in tags):
        raise ValueError(f"expected a group's name or number, or a list of them: {shown(given)}")
    return tuple(str(tag) if isinstance(tag, str) else _whole(tag) for tag in tags)


def _condition(given: Any) -> Condition:
    if not isinstance(given, str | bool):
        raise ValueError(f"expected a condition such as 'near(x, 0)', got {shown(given)}")
    expression = parse_expression(plain_typography(str(given)))
    if others := expression.variables.difference("xyz"):
        raise ValueError(f"a selection cannot depend on {min(others)}")
    if not expression.is_condition:
        raise ValueError(f"{shown(given)} is not a condition such as 'x < 0.5' or 'near(x, 0)'")
    return Condition(expression)


Whole = BeforeValidator(_whole)
Identifier = Annotated[str, AfterValidator(_identifier)]
Label = Annotated[str, AfterValidator(_label)]
FilePath = Annotated[
    Path,
    PlainValidator(lambda given, info: read_path(given, folder_of(info))),
    WithJsonSchema({"type": "string", "x-path": True}),
]
Tags = Annotated[tuple[str | int, ...], PlainValidator(_tags), WithJsonSchema(reference("Tags"))]
Where = Annotated[
    Condition, PlainValidator(_condition), WithJsonSchema({"type": "string", "x-expression": True})
]
#: Annotates a mapping of mappings in which `a: {b: ...}` and `b: {a: ...}` are the same entry.
SYMMETRIC = Field(json_schema_extra={"x-symmetric": True})


def walk(item: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in a section, at any depth, with its dotted key."""
    yield key, item
    children: Any = ()
    if isinstance(item, Section):
        children = ((key, getattr(item, name)) for key, name in keys_of(type(item)).items())
    elif isinstance(item, dict | tuple):
        children = item.items() if isinstance(item, dict) else enumerate(item)
    for name, child in children:
        yield from walk(child, f"{key}.{name}" if key else name)


def plain(item: Any) -> Any:
    """A section in the types of a YAML file, less its empty keys."""
    if isinstance(item, Section):
        if item.word:
            return item.word
        entries = {key: plain(getattr(item, name)) for key, name in keys_of(type(item)).items()}
        return {name: entry for name, entry in entries.items() if entry not in (None, {}, [])}
    if isinstance(item, dict):
        return {name: plain(entry) for name, entry in item.items()}
    if isinstance(item, tuple):
        return [plain(entry) for entry in item]
    if isinstance(item, Value | Condition):
        return item.plain()
    if isinstance(item, Path | str):
        return str(item)
    return float(item) if isinstance(item, float) else item


class _OneOrMore(BeforeValidator):
    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        listed = handler(schema)
        return {"anyOf": [listed["items"], listed]}


#: Annotates a list that may be given as its one entry.
OneOrMore = _OneOrMore(lambda given: given if isinstance(given, list | tuple) else [given])
