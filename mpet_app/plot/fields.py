"""The scalar fields that can be drawn, by name."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.results import SavedRun
from mpet_app.results.result import says

_COLUMNS = {"x": 0, "y": 1, "z": 2, "xx": 0, "yy": 1, "zz": 2, "xy": 3, "yz": 4, "xz": 5}
_CYLINDRICAL = {"x": "Radial", "y": "Axial", "xx": "Radial", "yy": "Axial", "zz": "Hoop"}


@dataclass(frozen=True)
class Field:
    """A scalar: the `part` of the step files' `array`."""

    name: str
    array: str
    part: str
    quantity: str
    si: str
    colours: str
    network: str = ""
    tracer: str = ""

    @property
    def title(self) -> str:
        what = self.tracer or self.quantity
        return f"{what}, {self.network}" if self.network else what

    @property
    def is_pressure(self) -> bool:
        return self.array.startswith("pressure_")

    @property
    def signed(self) -> bool:
        """Whether zero is a natural middle for its colours."""
        return self.part in _COLUMNS or self.part == "mean"

    @property
    def vector(self) -> str:
        """The array whose arrows go with this field."""
        return f"flux_{self.network}" if self.network else "displacement"

    def of(self, values: Array) -> Array:
        """This scalar, from rows of its array."""
        if self.part in _COLUMNS:
            return values[..., _COLUMNS[self.part]]
        if self.part == "magnitude":
            return np.linalg.norm(values, axis=-1)
        if self.part == "mean":
            return values[..., :3].mean(axis=-1)
        if self.part == "von_mises":
            normal, shear = values[..., :3], values[..., 3:]
            deviator = normal - normal.mean(axis=-1, keepdims=True)
            return np.sqrt(1.5 * (deviator**2).sum(axis=-1) + 3 * (shear**2).sum(axis=-1))
        return values.astype(np.float64)


def catalogue(result: SavedRun) -> dict[str, list[Field]]:
    """Every name that `field` takes, with the fields that it stands for."""
    axes = "xyz"[: result.dim]
    nets = result.networks

    def component(array: str, part: str, quantity: str, *others: str) -> Field:
        title = f"{quantity} {part}"
        if result.axisymmetric and part in _CYLINDRICAL:
            title = f"{_CYLINDRICAL[part]} {quantity.lower()}"
        return Field(f"{array}_{part}", array, part, title, *others)

    pressures = [
        Field(f"pressure_{n}", f"pressure_{n}", "", "Pressure", "Pa", "viridis", n) for n in nets
    ]
    fluxes = [
        Field(f"flux_{n}", f"flux_{n}", "magnitude", "Flux", "m/s", "cividis", n) for n in nets
    ]
    by_tracer = {
        f"concentration_{t}": [
            Field(array, array, "", "Concentration", "", "plasma", n, t)
            for n in holders
            for array in [f"concentration_{t}_{n}"]
        ]
        for t, holders in result.tracers.items()
    }
    concentrations = [field for fields in by_tracer.values() for field in fields]
    amounts = [
        Field(f"amount_{t}", f"amount_{t}", "", "Amount per volume", "", "plasma", tracer=t)
        for t in result.tracers
    ]
    singles = [
        *(component(f"flux_{n}", a, "Flux", "m/s", "cividis", n) for n in nets for a in axes),
        # After the components, so that a network called `a_x` wins over the x of network `a`.
        *pressures,
        *fluxes,
        *concentrations,
        *amounts,
        Field("displacement", "displacement", "magnitude", "Displacement", "m", "plasma"),
        *(component("displacement", a, "Displacement", "m", "plasma") for a in axes),
        Field("stress", "stress", "von_mises", "Von Mises stress", "Pa", "inferno"),
        Field("stress_mean", "stress", "mean", "Mean effective stress", "Pa", "inferno"),
        *(
            component("stress", part, "Effective stress", "Pa", "inferno")
            for part in ["xx", "yy", "zz", "xy", "yz", "xz"][: 2 * result.dim]
        ),
        Field("region", "region", "", "Region", "", "tab10"),
    ]
    if says(result.folder, "solid", "rigid"):
        singles = [field for field in singles if field.array != "stress"]
    names = {"pressure": pressures, "flux": fluxes}
    names |= {"concentration": concentrations, **by_tracer} if concentrations else {}
    names |= {field.name: [field] for field in singles}
    return dict(sorted(names.items()))


def named(result: SavedRun, names: str | Sequence[str]) -> list[Field]:
    """The fields that `names` stand for, each once."""
    known = catalogue(result)
    fields: list[Field] = []
    for name in [names] if isinstance(names, str) else names:
        if name not in known:
            raise unknown("field", name, list(known))
        fields += known[name]
    if not fields:
        raise InputError(f"field: name at least one of {', '.join(known)}.")
    return list(dict.fromkeys(fields))


def unknown(key: str, given: object, choices: Sequence[str]) -> InputError:
    nearest = difflib.get_close_matches(str(given), choices, n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return InputError(f"{key}: there is no '{given}'.{hint} The choices are {', '.join(choices)}.")


def stem(names: str | Sequence[str]) -> str:
    """The part of a file's name that says which fields it shows."""
    return names if isinstance(names, str) else "+".join(names)[:100]
