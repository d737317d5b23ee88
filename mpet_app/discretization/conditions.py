"""Which boundary condition holds on each exterior facet, for the solid and for each network."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import Case, Value
from mpet_app.case.boundaries import FLUID_CONDITIONS, SOLID_CONDITIONS
from mpet_app.discretization.spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import collectively


@dataclass(frozen=True, eq=False)
class Patch:
    """A boundary entry's condition, on the facets where no later entry replaces it."""

    name: str
    kind: str
    datum: Any
    facets: Indices


type Leaks = tuple[tuple[Indices, Array], ...]
"""For each network, the facets with a Robin condition that lets fluid through, and k on them."""


def facets_of(patches: list[Patch], *kinds: str) -> Indices:
    """The facets with one of these kinds of condition."""
    chosen = [patch.facets for patch in patches if patch.kind in kinds]
    return np.concatenate([np.empty(0, dtype=int), *chosen])


class Conditions:
    """The boundary entries on a rank's facets. Every rank holds the same list of patches."""

    def __init__(self, case: Case, spaces: Spaces) -> None:
        self._spaces, entries = spaces, case.boundaries.items()
        self.selections = {
            name: np.flatnonzero(
                spaces.domain.select_facets(name, entry.tag, entry.where, entry.facing)
            )
            for name, entry in entries
        }
        self.solid = self._resolve(
            [(name, k, getattr(entry, k)) for name, entry in entries for k in SOLID_CONDITIONS]
        )
        self.fluid = [
            self._resolve(
                [(name, k, getattr(e, k).get(net)) for name, e in entries for k in FLUID_CONDITIONS]
            )
            for net in case.networks
        ]
        self._robin = [[patch for patch in net if patch.kind == "robin"] for net in self.fluid]
        self.leaky = any(self._robin)
        self.varies_in_time = any(
            patch.datum.conductance.varies_in_time for net in self._robin for patch in net
        )
        self._leaks: Leaks | None = None

    def sample(self, value: Value, facets: Indices, t: float) -> Array:
        """`value` at the facets' quadrature points. Not collective."""
        points = self._spaces.facets.points[facets]
        return value(points.reshape(-1, 3), t).reshape(points.shape[:2])

    def leaks(self, t: float) -> Leaks:
        """The Robin conductances at `t`: the same object for as long as they do not change."""
        if self._leaks is None or self.varies_in_time:
            with collectively(self._spaces.comm):
                now = tuple(self._conductance(patches, t) for patches in self._robin)
            same = self._leaks is not None and all(
                np.array_equal(new, old)
                for pair in zip(now, self._leaks, strict=True)
                for new, old in zip(*pair, strict=True)
            )
            if not self._spaces.comm.allreduce(same, op=MPI.LAND):
                self._leaks = now
        assert self._leaks is not None
        return self._leaks

    def _conductance(self, patches: list[Patch], t: float) -> tuple[Indices, Array]:
        parts = [self._spaces.facets.weights[:0]]
        for patch in patches:
            parts.append(self.sample(patch.datum.conductance, patch.facets, t))
            if (parts[-1] < 0).any():
                raise InputError(
                    f"{patch.datum.conductance.key}: must be zero or positive, but falls to "
                    f"{parts[-1].min():g} at t = {t:g}"
                )
        k = np.concatenate(parts)
        # The form holds 1/k, so a facet on which k vanishes in part takes its mean.
        k = np.where((k > 0).all(axis=1, keepdims=True), k, k.mean(axis=1, keepdims=True))
        return facets_of(patches, "robin")[k[:, 0] > 0], k[k[:, 0] > 0]

    def _resolve(self, candidates: list[tuple[str, str, Any]]) -> list[Patch]:
        given = [candidate for candidate in candidates if candidate[2] is not None]
        winner = np.full(self._spaces.facets.count, -1)
        for index, (name, _, _) in enumerate(given):
            winner[self.selections[name]] = index
        return [Patch(*entry, np.flatnonzero(winner == index)) for index, entry in enumerate(given)]
