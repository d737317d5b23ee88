"""The columns of `series.csv`, and each step's row."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import Value
from mpet_app.case.schema.field_units import acceleration, unit_weight
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.readings.probe_fields import STRESSES, initial_stress_at
from mpet_app.stepping.integrator import SolvedStep
from mpet_app.stepping.probe_pressures import ProbePressures
from mpet_app.stepping.scheme import StepSolution

# An imbalance below this fraction of the fluid content is round-off.
_ROUND_OFF = 1e-14
# A step counts as moving at least this fraction of that content, so a body at rest has a scale.
_LEAST_MOVED = 1e-10
# The groups of columns that grow with the body's thickness, except a region's mean pressures.
_EXTENSIVE = (
    *("volume_change", "fluid_content", "source", "outflow", "transfer"),
    *("crossflow", "link", "region", "force", "bore_flow"),
)


class Series:
    """Turns readings into rows. All methods are collective.

    `_at` gives the place of each kind of reading, and `_in` that of each group of columns in a row.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._at = model, model.readings.places
        case, names = model.case, list(model.case.networks)
        pairs, d = model.materials.pairs, model.spaces.cells.dim
        per_probe = [*(f"pressure.{n}" for n in names), *(f"displacement.{a}" for a in "xyz"[:d])]
        transfers = [f"transfer.{names[i]}.{names[j]}" for i, j in pairs]
        per_region = [*(f"mean_pressure.{name}" for name in names), "volume_change", *transfers]
        loaded = list(case.boundaries) if model.forces else []
        bores = [bore.key for bore in model.bores.values()]
        groups = {
            "step": ["step", "time", "dt", "iterations", "residual", "mass_error"],
            "volume_change": ["volume_change"],
            **{
                kind: [f"{kind}.{name}" for name in names]
                for kind in ("mean_pressure", "fluid_content", "source")
            },
            "outflow": [f"outflow.{entry}.{name}" for entry in case.boundaries for name in names],
            "transfer": transfers,
            "probe": [
                f"probe.{probe}.{what}" for probe in case.output.probes for what in per_probe
            ],
            "compartment": [
                f"compartment.{name}" for name in case.compartments if name not in bores
            ],
            "crossflow": [
                f"crossflow.{entry}.{name}"
                for entry, interface in case.interfaces.items()
                if interface.between
                for name in names
            ],
            "link": [f"link.{name}" for name in case.links],
            "region": [f"region.{name}.{what}" for name in case.regions for what in per_region],
            "force": [f"force.{entry}.{axis}" for entry in loaded for axis in "xyz"[:d]],
        }
        groups["bore_pressure"] = [f"well.{well}.pressure" for well in model.bores]
        groups["bore_flow"] = [f"well.{well}.flow.{name}" for well in model.bores for name in names]
        per_field = {
            "head": names,
            "stress": STRESSES[d] if model.spaces.deforms else (),
            "flux": [f"{name}.{axis}" for name in names for axis in "xyz"[:d]],
        }
        for field, parts in per_field.items():
            probes = case.output.probes if field in case.output.probe_fields else {}
            groups[field] = [f"probe.{probe}.{field}.{part}" for probe in probes for part in parts]
        self.columns = [column for columns in groups.values() for column in columns]
        ends = np.cumsum([len(columns) for columns in groups.values()])
        self._in = {k: slice(e - len(c), e) for (k, c), e in zip(groups.items(), ends, strict=True)}
        self._shape = len(case.output.probes), len(names)
        self._incidence = np.zeros((len(names), len(pairs)))
        for k, (i, j) in enumerate(pairs):
            self._incidence[[i, j], k] = 1, -1
        self._pressures = ProbePressures(model)
        kinds = [self._at[f"region_{k}"] for k in ("mean_pressure", "volume_change", "transfer")]
        places = [np.split(np.r_[kind], len(case.regions) or 1) for kind in kinds]
        self._of_regions = np.hstack(places).astype(int)  # (regions, per_region) among the readings
        #: Takes a row per unit depth to that of the whole body.
        self._depth = np.ones(len(self.columns))
        for kind in _EXTENSIVE:
            self._depth[self._in[kind]] = model.thickness
        self._depth[self._in["region"]].reshape(self._of_regions.shape)[:, : len(names)] = 1
        stressed = model.readings.probes if groups["stress"] else []
        at_rest = [initial_stress_at(model.spaces, p, model.solid.initial_stress) for p in stressed]
        self._initial_stress = np.ravel(at_rest)

    def first_row(self, solution: StepSolution, flowing: bool) -> Array:
        """(columns,) The row of step 0. Only steady and periodic starts are `flowing` then."""
        t = 0.0 if flowing else None
        row = self._row(solution.readings, solution.pressures, t)
        row[self._in["step"]] = 0, 0, np.nan, 0, np.nan, np.nan
        row[self._in["link"]] = self._model.circuit.link_flows(t, solution.pressures)
        if not flowing:
            row[self._in["outflow"]] = row[self._in["crossflow"]] = row[self._in["flux"]] = np.nan
            if self._model.materials.transfer_varies:
                row[self._in["transfer"]] = np.nan
                by_region = row[self._in["region"]].reshape(self._of_regions.shape)
                by_region[:, self._shape[1] + 1 :] = np.nan
        if self._model.case.time.start != "given":
            row[self._in["force"]] = self._forces(solution, data := self._model.loads.data(0.0), 0)
        if self._model.case.time.is_steady:  # Its start is "steady", so `data` is set.
            row[self._in["source"]] = sources = self._sources(row, data)
            none, tau = np.zeros(len(solution.readings)), self._drainage_time()
            error = self._mass_error(solution, none, tau, data, sources)
            row[self._in["step"]] = 0, 0, np.nan, solution.iterations, solution.residual, error
        return row * self._depth

    def row(self, solved: SolvedStep) -> Array:
        """(columns,) The row of a step. Its mass balance is that of the scheme, over τ."""
        step, history, data, _, solution, read_at = solved
        model, readings = self._model, solution.readings
        row = self._row(readings, solution.pressures, read_at)
        row[self._in["source"]] = sources = self._sources(row, data)
        row[self._in["link"]] = model.circuit.link_flows(read_at, solution.pressures)
        row[self._in["force"]] = self._forces(solution, data, read_at)
        error = self._mass_error(solution, readings - history.readings, history.tau, data, sources)
        row[self._in["step"]] = *step, solution.iterations, solution.residual, error
        return row * self._depth

    def _mass_error(
        self, solution: StepSolution, change: Array, tau: float, data: Array, sources: Array
    ) -> float:
        """The relative imbalance over a time `tau`, in which the readings change by `change`.

        The reading `stored` integrates the storage terms, and `squeezed` α div u. `lost` integrates
        the terms in p that are neither storage nor transfer.
        """
        model, at, readings = self._model, self._at, solution.readings
        volume = model.spaces.volume * model.loads.strain(data, solution.pressures)
        stored, squeezed = change[at["stored"]], change[at["squeezed"]]
        outflow, transfer = readings[at["net_outflow"]], readings[at["transfer"]]
        lost = readings[at["lost"]] - self._by_network(readings[at["bore"]])  # That is a source.
        imbalance = (
            stored + squeezed + tau * (outflow + self._incidence @ transfer + lost - sources)
        )
        rates = np.concatenate([outflow, readings[at["outflow"]], transfer, lost, sources])
        contents = np.concatenate([readings[at["stored"]], readings[at["squeezed"]], [volume]])
        terms = np.concatenate([stored, squeezed, tau * rates, _LEAST_MOVED * contents])
        largest = np.abs(terms).max()
        excess = max(np.abs(imbalance).max() - _ROUND_OFF * np.abs(contents).max(), 0.0)
        return excess / largest if largest else 0.0

    def _drainage_time(self) -> float:
        """An estimate of the shortest drainage time, over which a steady balance is taken."""
        model, material = self._model, self._model.materials.latest
        rates = [*(K / model.length**2 for K in material.conductivity), *material.beta.values()]
        fastest = model.spaces.comm.allreduce(max(r.max(initial=0) for r in rates), op=MPI.MAX)
        return 1 / (2 * material.mu0 * fastest)

    def _row(self, readings: Array, pressures: Array, t: float | None) -> Array:
        """With no time `t`, the probes read the initial values that the case gives."""
        at, row = self._at, np.full(len(self.columns), np.nan)
        for kind in "volume_change", "mean_pressure", "outflow", "transfer", "crossflow", "flux":
            row[self._in[kind]] = readings[at[kind]]
        row[self._in["fluid_content"]] = readings[at["stored"]] + readings[at["squeezed"]]
        compartments = row[self._in["compartment"]]
        compartments[:] = pressures[: len(compartments)]  # Those of the bores come after them.
        bores = self._bores(readings, pressures, t)
        row[self._in["bore_pressure"]], row[self._in["bore_flow"]] = bores
        row[self._in["region"]] = readings[self._of_regions.ravel()]
        count, n = self._shape
        if count:
            probes = self._probes(row)
            probed = self._pressures
            probes[:, :n] = probed.initial() if t is None else probed.at(t, readings, pressures)
            probes[:, n:] = readings[at["displacement"]].reshape(count, -1)
            if "head" in self._model.case.output.probe_fields:
                row[self._in["head"]] = self._heads(probes[:, :n]).ravel()
        row[self._in["stress"]] = readings[at["stress"]] + self._initial_stress
        return row

    def _bores(self, readings: Array, pressures: Array, t: float | None) -> tuple[list, Array]:
        """Their pressures (bores,) and flows (bores × networks,). With no `t` they are at rest."""
        lumps, found, flows = list(self._model.case.compartments), [], []
        by_bore = readings[self._at["bore"]].reshape(-1, self._shape[1])
        for bore, read in zip(self._model.bores.values(), by_bore, strict=True):
            if isinstance(bore.datum, Value):
                datum = bore.at_rest(read) if t is None else bore.datum(None, t)
            else:
                datum = pressures[lumps.index(bore.key)]
            found.append(datum + bore.offset)
            flows.append(bore.flows(np.nan if t is None else datum, read))
        return found, np.ravel(flows)

    def _sources(self, row: Array, data: Array) -> Array:
        """(networks,) With the flows of the bores, which `row` has."""
        return self._model.loads.sources(data) + self._by_network(row[self._in["bore_flow"]])

    def _by_network(self, of_bores: Array) -> Array:
        return of_bores.reshape(-1, self._shape[1]).sum(axis=0)

    def _heads(self, pressures: Array) -> Array:
        """(probes, networks) p / (ρ g), plus the height against gravity."""
        case = self._model.case
        points = np.array(list(case.output.probes.values()))
        heights = -points @ (case.gravity or np.zeros(points.shape[1])) / acceleration(case)
        return pressures / [unit_weight(case, name) for name in case.networks] + heights[:, None]

    def _forces(self, solution: StepSolution, data: Array, t: float) -> Array:
        if self._model.forces is None:
            return np.zeros(0)
        if len(solution.pressures):
            data = data + self._model.loads.compartment_data(solution.pressures, t)
        return solution.readings[self._at["force"]] + self._model.forces.of_loads(data)

    def _probes(self, row: Array) -> Array:
        count, n = self._shape
        return row[self._in["probe"]].reshape(count, n + self._model.spaces.cells.dim)
