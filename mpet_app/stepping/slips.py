"""Warns of cases that can be solved, but that are seldom what was meant."""

import logging

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, Value
from mpet_app.case.schema.field_units import uses_heads
from mpet_app.case.schema.keys import walk
from mpet_app.case.schema.tensors import AtRest
from mpet_app.case.values.quantity import Measured
from mpet_app.discretization.data.regions import of_network, of_solid
from mpet_app.discretization.data.terms import Sums
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import total

logger = logging.getLogger(__name__)

# The fraction of the initial forces that may be out of balance. A given stress may be meant to
# relax around an opening, but `k0` promises rest.
_UNBALANCED, _UNBALANCED_AT_REST = 0.25, 0.01
# Soft clay and brain are modelled up to about 20%, and the wrong unit gives a thousand times more.
_LARGE_STRAIN = 0.3


def warn_of_weightless_fluid(model: DiscreteModel) -> None:
    """A solid that has weight, in a fluid that has none, lacks its buoyancy."""
    layers = model.regions.layers
    if not any(model.case.gravity or ()) or not layers(of_solid("density")):
        return
    for name, network in model.case.networks.items():
        if network.alpha.constant != 0 and not layers(of_network(name, "density")):
            logger.warning(
                "networks.%s.density: is not given, so gravity acts on the solid but not on this "
                "fluid, which then has no hydrostatic pressure. Give its density, or 0 if that is "
                "meant.",
                name,
            )


def warn_of_unbalanced_stress(model: DiscreteModel, t: float, compartments: Array) -> None:
    """Collective. The loads at `t` should take up what the initial stress and the weight leave.

    Loads beyond that, such as a surcharge, do not count against it.
    """
    solid, spaces, material = model.solid, model.spaces, model.materials.latest
    if solid.initial_stress is None:
        return
    sums = Sums(spaces)
    for term, values in model.loads.static_on_solid():
        if isinstance(term.value, Value) and term.value.key.endswith(".density"):
            term.add(sums, {term.axis: values})
    pore_stress = (material.alpha * spaces.split(model.initial_values()).p).sum(axis=0)
    parts = sums["f", 0], solid.prestress, spaces.slabs.cell_means(pore_stress) @ spaces.Bu
    weight, effective, pore = map(spaces.U.accumulate, parts)
    data = model.loads.data(t) + model.loads.compartment_data(compartments, t)
    b = model.loads.assemble(data, 1.0, model.conditions.latest.fixed)
    loads = 2 * material.mu0 * spaces.split(b).u - weight - effective
    left = weight + effective + pore
    left = np.abs(left) - np.clip(-np.sign(left) * loads, 0, np.abs(left))
    size = np.abs(weight) + np.abs(effective + pore) + 1e-6 * np.abs(effective)  # for round-off
    free = ~(solid.fixed | solid.tied)
    left_over, whole = total(spaces.comm, [left[free].sum(), size[free].sum()])
    given = model.regions.layers(of_solid("initial_stress"))
    at_rest = any(isinstance(stress, AtRest) for stress, _ in given)
    if left_over > (_UNBALANCED_AT_REST if at_rest else _UNBALANCED) * whole:
        logger.warning(
            "solid.initial_stress: leaves %.0f%% of the initial forces out of balance, so the body "
            "moves at once. %s",
            100 * left_over / whole,
            "k0 gives the stress of level ground in level layers, so slopes, openings and "
            "unsupported sides act as excavations. Water that stands on the ground needs its "
            "normal_load."
            if at_rest
            else "Check that compression is negative, that the stress is the effective one, and "
            "that the boundaries carry it.",
        )


class StrainWatch:
    """Warns once of a strain far beyond small. A case with no units may be scaled at will."""

    def __init__(self, case: Case, model: DiscreteModel) -> None:
        units = (item.unit.text for _, item in walk(case) if isinstance(item, Value | Measured))
        self._model, self._watching = model, any(units) or uses_heads(case)

    def check(self, readings: Array, t: float, known: bool = False) -> None:
        """Estimate the strain from the change of volume and the probes' displacements.

        A large strain that is `known` from before a restart draws no second warning.
        """
        if not self._watching:
            return
        at, spaces = self._model.readings.places, self._model.spaces
        swelling = abs(readings[at["volume_change"]][0]) / spaces.volume
        moved = np.abs(readings[at["displacement"]]).max(initial=0) / spaces.domain.diameter
        if (strain := max(swelling, moved)) > _LARGE_STRAIN:
            self._watching = False
        if strain > _LARGE_STRAIN and not known:
            logger.warning(
                "solid: at t = %g the strain is about %.0f%%, far beyond the small strains that "
                "the model holds for. Check the moduli and the loads: a bare number is in Pa.",
                *(t, 100 * strain),
            )
