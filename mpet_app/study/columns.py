"""What the columns of a series measure, and what a change in one is a share of."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.case.schema.field_units import unit_weight
from mpet_app.case.values import units
from mpet_app.case.values.units import Dimension
from mpet_app.parallel import total
from mpet_app.results.columns import parse
from mpet_app.stepping import Simulation, State

_NOT_PHYSICAL = {"step", "time", "dt", "iterations", "residual", "mass_error", "tracer_error"}
_DIMENSIONS = {
    "pressure": units.PRESSURE,
    "length": units.LENGTH,
    "volume": units.VOLUME,
    "flow": units.FLOW,
    "velocity": units.VELOCITY,
    "force": units.FORCE,
    "concentration": units.CONCENTRATION,
    "amount": Dimension("an amount of tracer, as a bare number", ""),
    "amount per time": Dimension("an amount of tracer per time, as a bare number", ""),
}
# Values that differ by less than this share are equal but for the solver's error.
_NOISE = 1e-7


class Series(NamedTuple):
    """A run's physical `columns`, each with one value for each of its `times`."""

    times: Array
    columns: dict[str, Array]


def run_in_memory(simulation: Simulation) -> tuple[Series, State]:
    """Collective. Take all steps. Returns the series, alike on all ranks, and the last state."""
    rows = []
    for state in simulation.steps():
        rows.append(state.row)
    series = dict(zip(simulation.columns, simulation.comm.bcast(np.array(rows).T), strict=True))
    return Series(series["time"], {name: series[name] for name in physical(series)}), state


def physical(columns: Iterable[str]) -> list[str]:
    """The columns that describe the body, and not the method."""
    return [name for name in columns if name not in _NOT_PHYSICAL]


def dimension(column: str) -> Dimension:
    """What a physical column measures."""
    return _DIMENSIONS.get(parse(column).dimension, units.PURE)


def value_range(values: Array) -> float:
    """The range of a column, which is NaN where it is not defined."""
    defined = values[np.isfinite(values)]
    return float(np.ptp(defined)) if len(defined) else 0.0


def value_size(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def field_sizes(simulation: Simulation, state: State) -> dict[Dimension, float]:
    """Collective. How large each kind of quantity is in this state, which sets its round-off."""
    arrays = state.cell_data() | {"displacement": state.vertex_displacement()[1]}
    kinds = "pressure", "stress", "flux", "displacement"
    local = [
        max((np.abs(a).max(initial=0) for k, a in arrays.items() if k.startswith(kind)), default=0)
        for kind in kinds
    ]
    pressure, stress, flux, length = total(simulation.comm, local, MPI.MAX).tolist()
    area = simulation.facts["volume"] / simulation.domain.diameter
    return {
        units.PRESSURE: pressure,
        units.LENGTH: length,
        units.VOLUME: max(length * area, flux * area * (state.dt if state.step else 0.0)),
        units.FLOW: flux * area,
        units.VELOCITY: flux,
        units.FORCE: max(pressure, stress) * area,
    }


def scales(
    case: Case,
    own: Mapping[str, Array],
    finest: Mapping[str, Array],
    fields: Mapping[Dimension, float],
) -> tuple[dict[str, float], set[str]]:
    """What a change in each column is a share of, and the columns for which that is not the range.

    A column that never changes has its size instead. One that is zero but for its error, as by a
    symmetry or on a drained wall, has the size of the greatest quantity of its dimension. A head,
    whose zero is arbitrary, is judged as its pressure is.

    Args:
        case: The case that was run.
        own: The columns of the case's own run.
        finest: The best values that finer runs give, or `own` again.
        fields: As `field_sizes` gives them.
    """
    heads = {
        f"probe.{probe}.head.{network}": (f"probe.{probe}.pressure.{network}", network)
        for probe in (case.output.probes if "head" in case.output.probe_fields else ())
        for network in case.networks
    }
    finest = {name: values for name, values in finest.items() if name not in heads}
    greatest = {kind: 1e-3 * size for kind, size in fields.items()}
    for name, values in finest.items():
        greatest[dimension(name)] = max(greatest.get(dimension(name), 0.0), value_size(values))
    found, others = {}, set()
    for name, values in finest.items():
        size, spread, largest = value_size(values), value_range(values), greatest[dimension(name)]
        error = value_size(own[name] - values)
        tends_to_zero = size <= error
        # On a drained wall, a probe reads only what the elements cannot resolve of the layer there.
        drained = name.startswith("probe") and dimension(name) == units.PRESSURE
        drained &= size <= min(2 * error, 0.3 * largest)
        noise = _NOISE * max(largest, fields.get(dimension(name), 0.0))
        if drained or (tends_to_zero and size < 0.01 * largest) or size <= noise:
            found[name] = largest or 1.0
            others.add(name)
        elif spread <= _NOISE * size:
            found[name] = size
            others.add(name)
        elif tends_to_zero:
            found[name] = max(spread, value_range(own[name]))
        else:
            # A poor run must not hide its error behind a range that is itself far off.
            found[name] = float(np.clip(value_range(own[name]), spread / 1.3, spread * 1.3))
    for name, (pressure, network) in heads.items():
        found[name] = found[pressure] / unit_weight(case, network)
        others |= {name} if pressure in others else set()
    return {name: found[name] for name in own}, others
