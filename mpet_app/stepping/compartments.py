"""A case's compartments and bores, as lumped volumes of the bordered system."""

import math
from dataclasses import replace

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Compartment, ExponentialCompliance
from mpet_app.discretization.constraints.conditions import facing
from mpet_app.discretization.constraints.sealed import free_groups
from mpet_app.discretization.data.bores import lumped_terms
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.physics.compliance import ExponentialVolume, LinearVolume
from mpet_app.physics.scaling import Reaction
from mpet_app.stepping.bordered import Lump, Volume


def lumps_of(model: DiscreteModel, t: float) -> list[Lump]:
    """Collective. One `Lump` for each compartment, with its unit-pressure load at time `t`."""
    entries, at = model.case.compartments, model.readings.places
    bores = {bore.key: float(bore.conductance.sum()) for bore in model.bores.values()}
    return [
        Lump(
            name if name in bores else f"compartments.{name}",
            volume_of(entry),
            model.loads.compartment_data(np.eye(len(entries))[k], t),
            at["drained"].start + k,
            at["displaced"].start + k,
            bores.get(name, 0.0),
        )
        for k, (name, entry) in enumerate(entries.items())
    ]


def tissue_links(model: DiscreteModel, problem: StepOperator) -> Array:
    """Collective. The paths through the tissue, as rows of `Branches.incidence`.

    Two compartments are linked if they exchange fluid with the same connected part of the tissue,
    however little that conducts. A part that stores fluid, or has a given pressure, counts as an
    outlet.
    """
    spaces, leaks, names = model.spaces, problem.leaks, list(model.case.compartments)
    wetted = np.zeros((len(names), spaces.networks, spaces.cells.count), dtype=bool)
    drained = list(leaks.open)
    for k, name in enumerate(names):
        for i, patches in enumerate(model.conditions.fluid):
            for patch in facing(name, patches):
                passes = leaks.parts[patch].k.any(axis=1) if patch in leaks.parts else slice(None)
                facets = np.intersect1d(patch.facets[passes], leaks.open[i])
                wetted[k, i, spaces.facets.cell[facets]] = True
                drained[i] = np.setdiff1d(drained[i], facets)
    for bore in model.bores.values():
        if bore.key in names:
            wetted[names.index(bore.key)][:, bore.cells] = bore.index > 0
    # Only a bore with a given pressure is an outlet.
    given = {name: bore for name, bore in model.bores.items() if bore.key not in names}
    outlets = lumped_terms(spaces, given)
    reactions = {key: term for key, term in problem.scaling.reactions.items() if key[0] != "bore"}
    reactions |= {key: Reaction.of(key, index) for key, index in outlets.items()}

    scaling = replace(problem.scaling, reactions=reactions)
    part = free_groups(spaces, scaling, leaks._replace(open=drained))
    part = np.full((spaces.networks, len(spaces.weights)), -1) if part is None else part
    links, unit = [], np.eye(len(names))
    first: dict[int, int] = {}  # for each sealed part, the first compartment that touches it
    for k, cells in enumerate(wetted):
        own = np.unique(part[spaces.at_points(cells)])
        for number in np.unique(np.concatenate(spaces.comm.allgather(own))):
            links.append(unit[k] if number < 0 else unit[k] - unit[first.setdefault(number, k)])
    return np.reshape(links, (-1, len(names)))


def volume_of(entry: Compartment) -> Volume:
    """A compartment's pressure-volume curve."""
    if not isinstance(curve := entry.compliance, ExponentialCompliance):
        return LinearVolume(curve)
    threshold = -math.inf if curve.threshold is None else curve.threshold
    return ExponentialVolume(curve.elastance, curve.reference, threshold)
