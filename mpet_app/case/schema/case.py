"""The whole case, and the checks that span its sections."""

import logging
from collections.abc import Iterator
from typing import Any, Self

import yaml
from pydantic import ValidationInfo, model_validator

from mpet_app.case.document import escaped, scalar
from mpet_app.case.messages import Mistake, under, unknown
from mpet_app.case.schema.boundaries import FLUID_CONDITIONS, Boundary, CompartmentRef
from mpet_app.case.schema.field_units import check_heads, uses_heads
from mpet_app.case.schema.interior import Well
from mpet_app.case.schema.keys import Section, plain, walk
from mpet_app.case.schema.materials import MODULI, Network, RegionNetwork, Solid
from mpet_app.case.schema.rigid import mechanical_keys
from mpet_app.case.schema.sections import Sections
from mpet_app.case.schema.stages import StageNetwork
from mpet_app.case.schema.staging import stage_cases
from mpet_app.case.schema.tensors import AtRest
from mpet_app.case.schema.timegrid import MAX_STEPS
from mpet_app.case.schema.tracer_checks import check_tracers
from mpet_app.case.schema.tracers import RegionTracer
from mpet_app.case.values.expression import DILATION, pressure_name
from mpet_app.case.values.quantity import Measured
from mpet_app.case.values.trade_units import pressure_datum
from mpet_app.case.values.value import Value
from mpet_app.case.values.waveform import Table
from mpet_app.errors import InputError

log = logging.getLogger(__name__)

# The lists that have no entry for each axis.
_NO_VECTORS = ("tag", "facing", "networks", "path")


class Case(Sections):
    """One simulation, validated and in SI units."""

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        for key, item in walk(self):
            if isinstance(item, Value):
                # A validator does not know its own key, so values are named once all are read.
                object.__setattr__(item, "key", key)
        self._check_names()
        if self.time.is_steady:
            self._check_steady()
        self._check_unknowns()
        if not self.solid.is_rigid:
            self._check_moduli()
            self._check_at_rest()
        elif ignored := list(mechanical_keys(self)):
            log.warning(
                "solid: rigid does not deform, so these have no effect: %s.", ", ".join(ignored)
            )
        check_tracers(self)
        self._check_pressure_datum()
        after_time = (info.context or {}).get("after_time", 0.0)
        self._check_stages(after_time)
        check_heads(self)
        self._check_bores()
        weighs = (isinstance(item, Value) and key.endswith(".density") for key, item in walk(self))
        if any(self.gravity or ()) and not (any(weighs) or uses_heads(self)):
            raise Mistake("gravity", "acts on nothing; give solid.density or a network's density")
        if self.time.period is not None and self.time.start != "periodic":
            log.warning("time.period has no effect, since time.start is not periodic")
        if not self.stages:
            self._check_tables(after_time)
        if self.mesh.box is not None:
            self.check_dimension(len(self.mesh.box.size))
        return self

    def _check_stages(self, after_time: float) -> None:
        if not self.stages:
            return
        if self.time.is_steady:
            raise Mistake("stages", "time: steady takes no steps; give time.dt and time.end")
        for name, stage in self.stages.items():
            if stage.time and stage.time.dt and self.time.times:
                raise Mistake(f"stages.{name}.time.dt", "time.times lists every step already")
            if self.time.start == "periodic" and stage.from_ < (self.time.period or 0):
                raise Mistake(f"stages.{name}.from", "must not lie within the first time.period")
        for name, case in stage_cases(self):
            with under(name and f"stages.{name}"):
                case._check_names()
                case._check_bores()
                check_tracers(case)
                if case.time.tolerance is None and case.time.count() > MAX_STEPS:
                    raise Mistake("time.dt", f"needs more than {MAX_STEPS:,} steps")
            case._check_tables(max(after_time, case.time.origin))

    def _check_names(self) -> None:
        if not self.networks:
            raise Mistake("networks", "needs at least one network")
        for key, by_network in self._keyed_by_network():
            for name in by_network:
                if name not in self.networks:
                    raise Mistake(f"{key}.{name}", unknown("network", name, self.networks))
        for key, item in walk(self.boundaries, "boundaries"):
            if isinstance(item, CompartmentRef) and item.compartment not in self.compartments:
                raise Mistake(key, unknown("compartment", item.compartment, self.compartments))
        for name, link in self.links.items():
            for key, end in ("from", link.from_), ("to", link.to):
                if isinstance(end, str) and end not in self.compartments:
                    cause = unknown("compartment", end, self.compartments)
                    raise Mistake(f"links.{name}.{key}", f"{cause}; or give {{pressure: ...}}")

    def _check_unknowns(self) -> None:
        known = [DILATION, *map(pressure_name, self.networks)]
        for key, item in walk(self):
            for name in item.unknowns if isinstance(item, Value) else ():
                if name not in known:
                    raise Mistake(key, unknown("name", name, known))

    def _keyed_by_network(self) -> Iterator[tuple[str, dict[str, Any]]]:
        transfers = {"transfer": self.transfer, "cross_storage": self.cross_storage}
        for name, region in self.regions.items():
            transfers[f"regions.{name}.transfer"] = region.transfer
            transfers[f"regions.{name}.cross_storage"] = region.cross_storage
            yield f"regions.{name}.networks", region.networks
        for key, transfer in transfers.items():
            yield key, transfer
            yield from ((f"{key}.{name}", partners) for name, partners in transfer.items())
        for name, boundary in self.boundaries.items():
            for kind in FLUID_CONDITIONS:
                yield f"boundaries.{name}.{kind}", getattr(boundary, kind)
        yield from (
            (f"interfaces.{k}.conductance", e.conductance) for k, e in self.interfaces.items()
        )
        for name, well in self.wells.items():
            yield f"wells.{name}.rate", well.rate or {}
            yield f"wells.{name}.networks", dict.fromkeys(well.networks or ())

    def _check_bores(self) -> None:
        for key in (f"wells.{name}.radius" for name, well in self.wells.items() if well.radius):
            if self.tracers:
                raise Mistake(key, "tracers cannot pass through a bore; give a rate and no radius")

    def _check_moduli(self) -> None:
        base = self.solid.moduli
        if base not in MODULI:
            raise Mistake("solid", f"give E and nu, or lam and mu; got {''.join(base) or 'none'}")
        solids = {f"regions.{name}.solid": region.solid for name, region in self.regions.items()}
        for key, solid in {"solid": self.solid, **solids}.items():
            if len(solid.moduli) == 1 and solid.moduli[0] not in base:
                pair = next(pair for pair in MODULI if pair != base)
                raise Mistake(
                    key,
                    f"solid is given by {' and '.join(base)}, so give either of those here, or "
                    f"both {' and '.join(pair)}; got only {solid.moduli[0]}",
                )
            lam, mu = solid.lam or self.solid.lam, solid.mu or self.solid.mu
            if solid.moduli[:1] not in (("lam",), ("mu",)) or lam is None or mu is None:
                continue
            if None not in (lam.constant, mu.constant) and 3 * lam(None, 0) + 2 * mu(None, 0) <= 0:
                raise Mistake(
                    f"{key}.lam",
                    f"{lam.constant:g} makes the bulk modulus lam + 2 mu / 3 negative or zero",
                )

    def _check_at_rest(self) -> None:
        solids = [self.solid, *(region.solid for region in self.regions.values())]
        for stress in (s.initial_stress for s in solids if isinstance(s.initial_stress, AtRest)):
            if not any(self.gravity or ()) or all(solid.density is None for solid in solids):
                cause = "scales the ground's own weight, so it needs gravity and solid.density"
                raise Mistake(stress.k0.key, cause)

    def _check_steady(self) -> None:
        if self.tracers:
            raise Mistake(
                "tracers",
                "time: steady takes no step to carry them in. For tracers in a steady flow, give "
                "time: {start: steady, dt: ..., end: ...}",
            )
        varying = [k for k, item in walk(self) if isinstance(item, Value) and item.varies_in_time]
        if varying:
            log.warning("time: steady reads %s at t = 0.", ", ".join(varying))

    def _check_pressure_datum(self) -> None:
        """Pressures count from any one datum, so psia and psig are alike, but cannot be mixed."""
        keys = {
            pressure_datum(item.unit.text): key
            for key, item in walk(self)
            if isinstance(item, Value | Measured)
        }
        if "absolute" in keys and "gauge" in keys:
            raise Mistake(
                keys["gauge"],
                f"is a gauge pressure, but {keys['absolute']} is an absolute one, so the datum is "
                "ambiguous; give all pressures as one kind",
            )

    def _check_tables(self, after_time: float) -> None:
        """Data are read at the end of each step, however short, and a computed start at t = 0."""
        step = next(self.time.steps(0, after_time, self.output.times), None)
        if step is None and not self.time.is_steady:
            return
        first = step.time if step and (after_time > 0 or self.time.start == "given") else 0.0
        first = first if self.time.tolerance is None else after_time
        searches = self.time.start == "periodic" and after_time == 0
        last = max(self.time.end, (self.time.period or 0) * searches)
        for key, item in walk(self):
            if not isinstance(item, Value) or not isinstance(table := item.source, Table):
                continue
            needed = (0.0, 0.0) if "initial" in key.split(".")[-2:] else (first, last)
            start, end = table.span
            slack = 1e-12 * max(abs(start), abs(end))
            outside = [t for t in needed if not start - slack <= t <= end + slack]
            if outside and not table.periodic:
                raise Mistake(
                    item.key,
                    f"the run needs t = {outside[-1]:.12g} s, which is outside the table"
                    f"{f' {table.path}' if table.path else ''}, from {start:.12g} to {end:.12g} s. "
                    "Extend the table, change time.end, or set time_origin or periodic: true",
                )

    def check_dimension(self, dimension: int) -> None:
        """Raise `InputError` for a vector, tensor or unit that does not fit the mesh."""
        if self.mesh.thickness is not None and dimension == 3:
            raise InputError("mesh.thickness: the mesh is 3D, and only a 2D one takes a thickness")
        if self.mesh.axisymmetric and dimension == 3:
            raise InputError("mesh.axisymmetric: the mesh is 3D, and only a 2D one can be turned")
        body = 3 if self.mesh.is_whole_body else dimension
        vectors: dict[str, Any] = {"gravity": self.gravity}
        vectors |= {f"output.probes.{name}": point for name, point in self.output.probes.items()}
        vectors |= {f"compartments.{n}.level": c.level for n, c in self.compartments.items()}
        vectors |= {f"wells.{n}.path.0": w.path[0] for n, w in self.wells.items() if w.path}
        for key, item in walk(self):
            if isinstance(item, Solid | Network | RegionNetwork | StageNetwork | Boundary | Well):
                vectors |= {
                    f"{key}.{name}": entry for name, entry in item if name not in _NO_VECTORS
                }
            elif isinstance(item, RegionTracer):
                vectors |= {f"{key}.diffusion.{name}": D for name, D in item.diffusion.items()}
            elif isinstance(item, Value | Measured) and item.unit.only_in not in (None, body):
                operation = "multiply" if key.endswith(("resistance", "elastance")) else "divide"
                advice = (
                    f"in 2D it is per unit depth, so {operation} by the depth, or give "
                    "mesh.thickness"
                    if body == 2
                    else "that unit is per unit depth, which is for a plane body with no "
                    "mesh.thickness"
                )
                raise InputError(
                    f"{key}: the unit {item.unit.text!r} has the wrong dimension for "
                    f"{'an axisymmetric' if self.mesh.axisymmetric else f'a {dimension}D'} mesh; "
                    f"{advice}"
                )
        for key, vector in vectors.items():
            is_diagonal = isinstance(vector, tuple) and isinstance(vector[0], Value)
            if is_diagonal and key.endswith(".initial_stress") and len(vector) == 3:
                continue  # In 2D the third is σ_zz.
            if isinstance(vector, tuple) and len(vector) != dimension:
                raise InputError(
                    f"{key}: wrong length {len(vector)}; the mesh is {dimension}D, so give "
                    f"{dimension} {'rows' if isinstance(vector[0], tuple) else 'entries'}"
                )
        if self.mesh.axisymmetric:
            self._check_axisymmetric()
        elif dimension == 2 and (paths := [name for name, w in self.wells.items() if w.path]):
            raise InputError(f"wells.{paths[0]}.path: a bore crosses a plane body, so give at")

    def _check_axisymmetric(self) -> None:
        if self.gravity and self.gravity[0]:
            raise InputError(
                "gravity: an axisymmetric body turns about the y axis, so gravity must act along "
                "it, as in [0, -9.81]"
            )
        for name, well in self.wells.items():
            if well.radius and (not well.path or any(x for x, _ in well.path)):
                raise InputError(
                    f"wells.{name}.{'path' if well.path else 'at'}: in an axisymmetric body, a "
                    "bore runs along the axis. Give its ends, as in path: [[0, -5], [0, -20]]"
                )

    def remarks(self) -> Iterator[str]:
        """How the tables' files were read, for a run's log."""
        for key, item in walk(self):
            if isinstance(item, Value) and isinstance(item.source, Table) and item.source.remarks:
                yield f"{key}: in {item.source.path}, {'; '.join(item.source.remarks)}."

    def without_tracers(self) -> Self:
        """The flow alone, which tracers never act on."""

        def cleared[T: Section](entries: dict[str, T], key: str) -> dict[str, T]:
            return {name: entry.model_copy(update={key: {}}) for name, entry in entries.items()}

        regions = cleared(self.regions, "tracers")
        boundaries = cleared(self.boundaries, "concentration")
        return self.model_copy(update={"tracers": {}, "regions": regions, "boundaries": boundaries})

    def to_dict(self) -> dict[str, Any]:
        """The case in plain types, with its defaults filled in and its paths absolute."""
        return dict(plain(self))

    def to_document(self) -> dict[str, Any]:
        """The resolved case less `output.dir`, as the keys of a file that loads from any folder."""
        document: dict[str, Any] = escaped(self.to_dict())
        document["output"].pop("dir", None)
        return document

    def to_yaml(self) -> str:
        return as_yaml(self.to_document())


def as_yaml(document: Any) -> str:
    """YAML that the reader of case files reads back as `document`."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, and quotes text that YAML 1.2 would read as a number."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None if isinstance(scalar(data), str) and "(" not in data else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=style)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)
