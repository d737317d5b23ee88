"""The checks that a case's tracers have somewhere to be, wherever the fluid takes them."""

from collections.abc import Iterator
from itertools import product

from mpet_app.case.messages import Mistake, unknown
from mpet_app.case.schema.boundaries import FLUID_CONDITIONS, CompartmentRef
from mpet_app.case.schema.keys import walk
from mpet_app.case.schema.materials import of_pair
from mpet_app.case.schema.regions import Region
from mpet_app.case.schema.sections import Sections
from mpet_app.case.schema.tracers import RegionTracer


def check_tracers(case: Sections) -> None:
    """Raise `Mistake` for the first thing that is wrong."""
    _check_porosities(case)
    _check_boundaries(case)
    for prefix, owner in _owners(case):
        for name, entry in owner.tracers.items():
            if name not in case.tracers:
                raise Mistake(f"{prefix}tracers.{name}", unknown("tracer", name, case.tracers))
            _check_entry(case, f"{prefix}tracers.{name}", entry, in_region=owner is not case)
    if case.tracers:
        _check_holders(case)
        _check_transfers(case)
        _check_circuit(case)


def _owners(case: Sections) -> Iterator[tuple[str, Sections | Region]]:
    yield "", case
    yield from ((f"regions.{name}.", region) for name, region in case.regions.items())


def _check_porosities(case: Sections) -> None:
    for prefix, owner in _owners(case):
        for name, network in owner.networks.items():
            key, porosity = f"{prefix}networks.{name}.porosity", network.porosity
            if porosity and (porosity.constant or 0) > 1:
                raise Mistake(
                    key, f"is a share of the volume, so at most 1; got {porosity.constant:g}"
                )
            if porosity and not case.networks[name].porosity:
                raise Mistake(key, f"give networks.{name}.porosity too, for all other cells")


def _check_network(case: Sections, key: str, name: str) -> None:
    if name not in case.networks:
        raise Mistake(key, unknown("network", name, case.networks))
    if not case.networks[name].porosity:
        raise Mistake(
            key, f"a tracer lives only where there is a porosity; give networks.{name}.porosity"
        )


def _check_compartment(case: Sections, key: str, name: str) -> None:
    if not case.compartments[name].volume:
        raise Mistake(key, f"a tracer needs a volume to mix in; give compartments.{name}.volume")


def _check_boundaries(case: Sections) -> None:
    for name, boundary in case.boundaries.items():
        for tracer, by_network in boundary.concentration.items():
            key = f"boundaries.{name}.concentration.{tracer}"
            if tracer not in case.tracers:
                raise Mistake(key, unknown("tracer", tracer, case.tracers))
            for network, datum in by_network.items():
                _check_network(case, f"{key}.{network}", network)
                if isinstance(datum, CompartmentRef):
                    _check_compartment(case, f"{key}.{network}", datum.compartment)


def _check_entry(case: Sections, key: str, entry: RegionTracer, in_region: bool) -> None:
    for section in "diffusion", "source", "exchange":
        for name in getattr(entry, section):
            _check_network(case, f"{key}.{section}.{name}", name)
    for a, partners in entry.exchange.items():
        for b in partners:
            _check_network(case, f"{key}.exchange.{a}.{b}", b)
    for a, partners in entry.reflection.items():
        for b, sigma in partners.items():
            own = f"{key}.reflection.{a}.{b}"
            for name in {a, b} - {*case.networks}:
                raise Mistake(own, unknown("network", name, case.networks))
            if (sigma.constant or 0) > 1:
                raise Mistake(own, f"is a share, so at most 1; got {sigma.constant:g}")
    for name, value in entry.initial.items():
        own = f"{key}.initial.{name}"
        if name in case.compartments and not in_region and not _is_porous(case, name):
            _check_compartment(case, own, name)
            if value.varies_in_space:
                raise Mistake(own, "a compartment is well mixed, so it takes one number")
        elif name in case.networks or in_region:
            _check_network(case, own, name)
        else:
            choices = [*case.networks, *case.compartments]
            raise Mistake(own, unknown("network or compartment", name, choices))


def _is_porous(case: Sections, name: str) -> bool:
    return name in case.networks and case.networks[name].porosity is not None


def _check_holders(case: Sections) -> None:
    """Something must hold the tracers, under names that keep their outputs apart."""
    porous = [name for name in case.networks if _is_porous(case, name)]
    mixed = [name for name, entry in case.compartments.items() if entry.volume]
    if not porous and not mixed:
        raise Mistake(
            f"tracers.{next(iter(case.tracers))}",
            "a tracer lives only where there is a porosity; give "
            + " or ".join(f"networks.{name}.porosity" for name in case.networks),
        )
    for name in {*porous} & {*mixed}:
        raise Mistake(
            f"compartments.{name}",
            "a network has this name too, so a tracer's amounts in them could not be told apart",
        )
    arrays: dict[str, str] = {}
    for tracer, network in product(case.tracers, porous):
        if (other := arrays.setdefault(f"{tracer}_{network}", tracer)) != tracer:
            raise Mistake(
                f"tracers.{tracer}",
                f"it and {other} would share the cell array concentration_{tracer}_{network}; "
                "rename one",
            )


def _check_transfers(case: Sections) -> None:
    for a, b, tracer in product(case.networks, case.networks, case.tracers):
        if not _is_porous(case, a) or _is_porous(case, b):
            continue
        found = [
            (prefix, of_pair(owner.transfer, a, b), entry and of_pair(entry.reflection, a, b))
            for prefix, owner in _owners(case)
            for entry in [owner.tracers.get(tracer)]
        ]
        if not any(beta and beta.constant != 0 for _, beta, _ in found):
            continue
        for prefix, beta, own in found:
            sigma = own or found[0][2]
            passes = own or (beta and beta.constant != 0)
            if passes and not (sigma and sigma.constant == 1):
                raise Mistake(
                    f"{prefix}tracers.{tracer}",
                    f"the transfer would carry it from {a} into {b}, which has no porosity. Give "
                    f"networks.{b}.porosity, or hold it back with reflection: {{{a}: {{{b}: 1}}}}",
                )


def _check_circuit(case: Sections) -> None:
    """A network or compartment that exchanges fluid with one that has tracers needs them too."""
    for name, boundary in case.boundaries.items():
        for kind, network in product(FLUID_CONDITIONS, case.networks):
            own = f"boundaries.{name}.{kind}.{network}"
            for key, item in walk(getattr(boundary, kind).get(network), own):
                if isinstance(item, CompartmentRef):
                    if _is_porous(case, network):
                        _check_compartment(case, key, item.compartment)
                    elif case.compartments[item.compartment].volume:
                        _check_network(case, key, network)
    for name, link in case.links.items():
        ends = [end for end in (link.from_, link.to) if isinstance(end, str)]
        if any(case.compartments[end].volume for end in ends):
            for end in ends:
                _check_compartment(case, f"links.{name}", end)
