"""The solution at the end of one step."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mpet_app.arrays import Array
from mpet_app.case import Step, Value
from mpet_app.checkpoint import PREVIOUS, Checkpoint
from mpet_app.discretization.data import fields
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.readings.outputs import physical_units
from mpet_app.discretization.wall_layers import CHOSEN_FOR, fingerprint
from mpet_app.physics.scaling import Scaling
from mpet_app.solvers.base import combine
from mpet_app.stepping.control.adaptive import ControlState
from mpet_app.stepping.scheme import Past
from mpet_app.stepping.tracers import TracerStepping


class State:
    """Fields are DOLFINx functions in physical units, formed on first use. That is collective.

    Attributes:
        step: The step's number; 0 for the start.
        time: The time at its end.
        dt: Its length; NaN for the start.
        row: Its values of `Simulation.columns`; NaN where one is not defined.
        compartments: The pressure in each compartment.
    """

    def __init__(
        self,
        model: DiscreteModel,
        scaling: Scaling,
        step: Step,
        past: Past,
        row: Array,
        control: ControlState | None = None,
        tracers: TracerStepping | None = None,
    ) -> None:
        solution, *self._earlier = past
        self.step, self.time, self.dt = step
        self.row = row
        pressures = solution.pressures.tolist()
        self._lump_P = dict(zip(model.case.compartments, pressures, strict=True))
        bores = [bore.key for bore in model.bores.values()]
        self.compartments = {name: P for name, P in self._lump_P.items() if name not in bores}
        self._model, self._spaces, self._names = model, model.spaces, list(model.case.networks)
        self._scaling, self._parts = scaling, solution.parts
        self._control, self._last_dt = control, solution.dt
        self._tracers, self._tracer_states = tracers, [y.tracers for y in past if y.tracers]

    @cached_property
    def displacement(self) -> fem.Function:
        """The displacement u."""
        return self._spaces.U.function(self._spaces.split(self._x).u, "displacement")

    @cached_property
    def pressure(self) -> dict[str, fem.Function]:
        """The pressure p of each network. In a cell with a wall layer, it is the cell's mean."""
        means = self._spaces.slabs.cell_means(self._spaces.split(self._x).p)
        pairs = zip(self._names, means, strict=True)
        return {name: self._spaces.pressure_function(p, f"pressure_{name}") for name, p in pairs}

    @cached_property
    def flux(self) -> dict[str, fem.Function]:
        """The Darcy flux v of each network."""
        pairs = zip(self._names, self._spaces.split(self._x).v, strict=True)
        return {name: self._spaces.V.function(v, f"flux_{name}") for name, v in pairs}

    @cached_property
    def concentration(self) -> dict[str, dict[str, fem.Function]]:
        """The concentration of each tracer, in each network that has a porosity."""
        spaces = self._spaces
        functions: dict[str, dict[str, fem.Function]] = {t: {} for t in self._model.case.tracers}
        for (tracer, network), values in self._concentrations().items():
            points, name = spaces.at_points(values), f"concentration_{tracer}_{network}"
            functions[tracer][network] = spaces.pressure_function(points, name)
        return functions

    def cell_data(self) -> dict[str, NDArray[Any]]:
        """The cell arrays of one time step's output file, on this rank's own cells."""
        spaces, means = self._spaces, self._model.cell_fields.means(self._x, self._scaling.R)
        if self._tracers is not None:
            means |= self._tracers.outputs.cell_arrays(self._tracer_states[0])
        return {**means, "region": spaces.domain.cell_tags[: spaces.cells.count]}

    def vertex_displacement(self) -> tuple[NDArray[np.int64], Array]:
        """The mesh's numbers of this rank's own vertices, and the displacement at each."""
        numbers, values = self._model.cell_fields.vertex_displacement(self._x)
        return numbers.astype(np.int64), values

    def checkpoint(self) -> Checkpoint:
        """What `Simulation(restart=...)` goes on from."""
        cells = fields.by_cell(self._spaces, self._names, self._x) | self._model.origins
        stepping: dict[str, Any] = {} if math.isnan(self._last_dt) else {"dt": self._last_dt}
        stepping[CHOSEN_FOR] = fingerprint(self._model.case)
        for earlier in self._earlier:
            x = combine(earlier.parts, self._spaces.size)
            x *= physical_units(self._spaces, self._scaling)
            arrays = fields.by_cell(self._spaces, self._names, x).items()
            # No history holds a flux, and these are in the units of another τ.
            left_out = "flux_", fields.SLAB_COUNTS, fields.SLAB_THINNING
            cells |= {PREVIOUS + name: a for name, a in arrays if not name.startswith(left_out)}
            pressures = zip(self._lump_P, earlier.pressures.tolist(), strict=True)
            stepping["previous_scalars"] = dict(pressures)
        if self._control is not None:
            stepping["control"] = self._control.plain()
        if self._tracers is not None:
            carried, stepping["tracers"] = self._tracers.saved(self._tracer_states)
            cells |= carried
        # A later stage or a restart may give these bores a flow.
        given = {
            bore.key: bore.datum(None, self.time) + bore.offset
            for bore in self._model.bores.values()
            if self.step and isinstance(bore.datum, Value)
        }
        return Checkpoint(self.step, self.time, cells, self._lump_P | given, stepping)

    def _concentrations(self) -> dict[tuple[str, str], Array]:
        return self._tracers.outputs.concentrations(self._tracer_states[0]) if self._tracers else {}

    @cached_property
    def _x(self) -> NDArray[np.float64]:
        x = combine(self._parts, self._spaces.size) * physical_units(self._spaces, self._scaling)
        self._parts = ()  # Release the solver's basis. Under BDF2, `_earlier` still holds it.
        return x
