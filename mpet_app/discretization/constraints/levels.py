"""The weight of each compartment's fluid. Under gravity its pressure is P + ρ g·(x - level)."""

from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.case import Case, Value
from mpet_app.case.values.expression import parse_expression
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.mesh.topology import components
from mpet_app.parallel import total


class FluidColumn(NamedTuple):
    """The fluid at rest in one compartment."""

    level: Array  # (d,) the point at which its pressure is P
    gradient: Array  # (d,) ρ g

    def weight(self, key: str) -> Value | None:
        """ρ g·(x - level), unless the fluid has no weight."""
        parts = zip(self.gradient.tolist(), "xyz", self.level.tolist(), strict=False)
        text = " + ".join(f"{slope!r} * ({x} - {x0!r})" for slope, x, x0 in parts if slope)
        return Value(parse_expression(text), key=key) if text else None


def fluid_columns(
    case: Case, spaces: Spaces, walls: dict[str, list[tuple[int | None, Indices]]], density: Array
) -> dict[str, FluidColumn]:
    """Collective. A compartment's fluid has the mean density of the networks that it wets.

    One that only presses on the solid takes the mean of all networks that have a density there.
    One with no wall at all takes the mean level and density of those that links join it to.

    Args:
        case: Has the compartments, their links and gravity.
        spaces: Has the exterior facets.
        walls: For each compartment, the facets on which it acts, with the network or None.
        density: (n, cells) Of each network; 0 where it has none.
    """
    facets, d, names = spaces.facets, spaces.cells.dim, list(case.compartments)
    moments = np.einsum("fq,fqa->fa", facets.weights, facets.points[..., :d])
    beside = density[:, facets.cell]
    any_network = beside.sum(axis=0) / np.maximum((beside > 0).sum(axis=0), 1)
    levels, densities = np.full((len(names), d), np.nan), np.full((len(names), 1), np.nan)
    for k, name in enumerate(names):
        wet = [(beside[i], own) for i, own in walls[name] if i is not None]
        wet = wet or [(any_network, own) for _, own in walls[name]]
        sums = sum(
            (facets.area[own] @ np.c_[rho[own], 0 * own + 1] for rho, own in wet), np.zeros(2)
        )
        touched = np.unique(np.concatenate([np.empty(0, int), *(own for _, own in walls[name])]))
        whole = [*sums, facets.area[touched].sum(), *moments[touched].sum(axis=0)]
        mass, wet_area, area, *moment = total(spaces.comm, whole)
        if area:
            levels[k], densities[k] = np.array(moment) / area, mass / (wet_area or 1.0)
            levels[k, 0] *= not spaces.cells.axisymmetric
        if (level := case.compartments[name].level) is not None:
            levels[k] = level

    ends = [(link.from_, link.to) for link in case.links.values()]
    links = [[names.index(end) for end in two] for two in ends if all(e in names for e in two)]  # type: ignore[arg-type]
    circuit = components(len(names), *np.array(links, dtype=np.int64).reshape(-1, 2).T)
    for values in levels, densities:
        known = ~np.isnan(values[:, 0])
        for lacking in np.flatnonzero(~known):
            joined = values[known & (circuit == circuit[lacking])]
            values[lacking] = joined.sum(axis=0) / max(len(joined), 1)
    gradients = densities * np.array(case.gravity or [0.0] * d)
    return dict(zip(names, map(FluidColumn, levels, gradients), strict=True))
