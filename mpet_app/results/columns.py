"""What a column of `series.csv` measures, as its name tells."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_QUANTITIES = {
    "time": ("time", "dt"),
    "pressure": ("mean_pressure", "pressure", "compartment", "stress"),
    "length": ("displacement", "head"),
    "volume": ("volume_change", "fluid_content"),
    "flow": ("source", "outflow", "transfer", "link", "crossflow", "flow"),
    "velocity": ("flux",),
    "force": ("force",),
    "concentration": ("concentration",),
    "amount": ("amount",),
    "amount per time": ("tracer_outflow",),
}
_DIMENSIONS = {quantity: kind for kind, listed in _QUANTITIES.items() for quantity in listed}

# What follows the name of a probe, a region or a bore, which may hold dots. Each * is a word with
# none: a network, a tracer or a component.
_ENDINGS = {
    "probe": "pressure.*|head.*|displacement.*|stress.*|flux.*.*|concentration.*.*",
    "region": "volume_change|mean_pressure.*|transfer.*.*|amount.*.*",
    "well": "pressure|flow.*",
}


class Column(NamedTuple):
    """`probe.top.head.water` is the `quantity` head, of the `owner` top."""

    quantity: str
    owner: str = ""

    @property
    def dimension(self) -> str:
        """Such as length; empty for a pure number."""
        return _DIMENSIONS.get(self.quantity, "")


def parse(name: str) -> Column:
    first, _, rest = name.partition(".")
    if first in _ENDINGS:
        endings = _ENDINGS[first].replace(".*", r"\.[^.]+")
        if found := re.fullmatch(rf"(.+?)\.({endings})", rest):
            return Column(found[2].partition(".")[0], found[1])
    return Column(first)


def bores(names: Iterable[str]) -> list[str]:
    """Those that have columns among `names`."""
    return list(dict.fromkeys(parse(name).owner for name in names if name.startswith("well.")))
