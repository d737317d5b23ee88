"""Checks that the loads are periodic, and advances a state by one period: the map Φ."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Step, Value
from mpet_app.case.values.expression import Expression
from mpet_app.case.values.waveform import Table
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import physical_units
from mpet_app.errors import InputError
from mpet_app.parallel import collectively, on_root, total
from mpet_app.physics.compliance import ExponentialVolume
from mpet_app.physics.scaling import Material, Scaling
from mpet_app.solvers.base import combine
from mpet_app.stepping.compartments import volume_of
from mpet_app.stepping.control.adaptive import StepControl
from mpet_app.stepping.control.given import GivenSteps
from mpet_app.stepping.control.signals import signal_of, varying_values, watched_points
from mpet_app.stepping.integrator import Integrator, SolvedStep
from mpet_app.stepping.nonlinear.coefficients import physical_pressures
from mpet_app.stepping.scheme import Past, StepSolution, TimeScheme
from mpet_app.stepping.starts.resolvent import MeanCoefficients
from mpet_app.stepping.starts.start import Unknowns

# The fraction of its range by which a load may differ from itself a period later.
_MISMATCH = 1e-5
# How often in a period the fields are formed, which is costly, to learn their size.
_SAMPLES_PER_PERIOD = 5


def check_period(model: DiscreteModel) -> None:
    """Collective. Refuse a load or coefficient that does not repeat, in the run or two periods."""
    time, domain = model.case.time, model.spaces.domain
    assert time.period is not None
    period, end, points = time.period, max(time.end, 2 * time.period), watched_points(domain)
    # Tracers do not affect the flow, so their inputs need not be periodic.
    values = varying_values(model.case.without_tracers())

    def at_all_times(value: Value) -> None:
        signal, last = signal_of(model.case, value, points, end), end
        if isinstance(value.source, Table) and not value.source.periodic:
            last = min(end, value.source.span[1])
        t = signal.until(signal.samples, last)
        t = np.concatenate([t[t > period], t[t < last - period] + period])
        t = np.concatenate([t, (t[1:] + t[:-1]) / 2])
        rows = slice(len(points) if value.varies_in_space else 1)  # the value, without its factors
        # Both sides of each time are tried, so that round-off cannot decide the side of a jump.
        earlier = np.array(
            [signal.evaluate(t % period + s * end)[rows] for s in (-1e-12, 0, 1e-12)]
        )
        _compare(value, period, t, signal.evaluate(t)[rows], earlier)

    def at_all_vertices(value: Value, expression: Expression) -> None:
        x, t = domain.mesh.geometry.x, period + (end - period) * (np.sqrt([2, 3, 5, 7, 11]) % 1)
        with np.errstate(all="ignore"):
            later, earlier = (
                np.nan_to_num([expression(x, s) for s in times], posinf=0, neginf=0).T
                for times in (t, t % period)
            )
        _compare(value, period, t, later, earlier[None])

    with collectively(domain.mesh.comm):
        for value in values:
            if domain.mesh.comm.rank == 0:
                at_all_times(value)
            if isinstance(value.source, Expression) and value.uses_x and not value.unknowns:
                at_all_vertices(value, value.source)


def _compare(value: Value, period: float, t: Array, later: Array, earlier: Array) -> None:
    """`later` (points, times) must lie within the `earlier` ones (any, points, times)."""
    if not later.size:
        return
    gap = np.maximum(later - earlier.max(axis=0), earlier.min(axis=0) - later).max(axis=0)
    both = np.concatenate([later[None], earlier])
    spread = np.ptp(both, axis=(0, 2)).max()
    if gap.max() > _MISMATCH * spread + 1e-12 * np.abs(both).max():
        worst = t[gap.argmax()]
        raise InputError(
            f"{value.key}: does not have time.period = {period:g}. At t = {worst:.6g} it differs "
            f"from its value at t = {worst % period:.6g} by {100 * gap.max() / spread:.2g}% of its "
            "range. Give the period that all loads share. To change a load later, run the "
            "periodic start first, and then restart it with the change"
        )


class PeriodResult(NamedTuple):
    """What stepping through one period gives.

    Attributes:
        past: The latest solutions, as a run starts from them.
        sizes: (networks + compartments,) The greatest root mean square of each pressure on the way.
        amplitude: The greatest root mean square of any pressure's change within the period.
        mean: The coefficients on the way.
    """

    past: list[Unknowns]
    sizes: Array
    amplitude: float
    mean: MeanCoefficients


class PeriodMap:
    """Steps through one period, by the same steps each time. All methods are collective.

    Args:
        integrator: Solves the steps.
        scheme: Gives each its history.
        problem: Has the units of the unknowns that go in and come out.
    """

    def __init__(self, integrator: Integrator, scheme: TimeScheme, problem: StepOperator) -> None:
        self._integrator, self._scheme, self._problem = integrator, scheme, problem
        self._material: Material | None = None  # at the end of the last period
        self._model = integrator.model
        time = self._model.case.time
        assert time.period is not None
        self.period: float = time.period
        flow, points = self._model.case.without_tracers(), watched_points(self._model.spaces.domain)
        given = partial(GivenSteps, flow, points, (0, 0.0), one_period=True)
        self._given = on_root(self._model.spaces.comm, given)
        #: Each step of the last period, with the time of its data, and the length of its history.
        self.steps: list[tuple[Step, int]] = []
        #: What has been spent so far.
        self.periods = self.iterations = 0

    def __call__(self, start: list[Unknowns], adapt: bool = False) -> PeriodResult:
        """One period on from `start`. To `adapt` is to choose the steps, for later calls too."""
        integrator = self._integrator
        first = [y.solution(integrator, self._problem, self.period, self._material) for y in start]
        sampled_at, mean, steps, amplitude = -math.inf, None, [], 0.0
        origin = self._pressures(first[0])
        sizes = np.zeros(self._model.spaces.networks + len(start[0].pressures))
        for solved, past in self._march(first, adapt):  # noqa: B007
            _, t, dt = solved.step
            steps.append((solved.step._replace(time=solved.read_at), len(solved.history.weights)))
            now = MeanCoefficients.of(integrator, solved)
            mean = now if mean is None else mean.towards(now, dt / t)
            self.iterations += solved.solution.iterations
            if t - sampled_at > self.period / _SAMPLES_PER_PERIOD:
                sampled_at, (p, P) = t, self._pressures(solved.solution)
                sizes = np.maximum(sizes, self._sizes(p, P))
                amplitude = max(amplitude, self._sizes(p - origin[0], P - origin[1]).max())
        assert mean is not None
        self.periods, self.steps = self.periods + 1, steps
        self._material = past[0].material
        ends = [self._unknowns(y, solved.scaling) for y in past]
        return PeriodResult(ends, sizes, amplitude, mean)

    def vector(self, past: list[Unknowns]) -> Array:
        """(solutions, unknowns + compartments) The state as the search combines it.

        An exponential compartment is given by its volume, and any other by its pressure. The fluid
        content is then linear in the vector, so combinations of vectors conserve it.
        """
        rows = np.array([np.concatenate([y.x, y.pressures]) for y in past])
        for k, V, origin in self.curves():
            rows[:, k] = [V.gained(P, origin) for P in rows[:, k]]
        return rows

    def past(self, vector: Array) -> list[Unknowns]:
        """The inverse of `vector`."""
        rows, size = vector.copy(), self._model.spaces.size
        for k, V, origin in self.curves():
            rows[:, k] = [_pressure(V, origin, gain) for gain in rows[:, k]]
        return [Unknowns(row[:size], row[size:], self.steps[-1][0].dt) for row in rows]

    def curves(self) -> list[tuple[int, ExponentialVolume, float]]:
        """Each nonlinear compliance, with its place in a `vector` and where its volume is zero."""
        entries = enumerate(self._model.case.compartments.values(), self._model.spaces.size)
        volumes = ((k, volume_of(entry), entry.initial) for k, entry in entries)
        return [(k, V, origin) for k, V, origin in volumes if isinstance(V, ExponentialVolume)]

    def _march(self, past: Past, adapt: bool) -> Iterator[tuple[SolvedStep, Past]]:
        integrator, scheme, sketch = self._integrator, self._scheme, self._integrator.sketch
        if sketch is None:
            yield from self._given.march(integrator.solve, past)
        elif adapt:
            control = StepControl(
                integrator, integrator.solve, scheme, sketch, past, None, self.period
            )
            yield from control.march(past)
        else:
            for step, depth in self.steps:
                solved = integrator.solve(step, scheme.history(step.dt, past[:depth]))
                yield solved, (past := scheme.after(solved.solution, past))

    def _unknowns(self, solution: StepSolution, scaling: Scaling) -> Unknowns:
        spaces = self._model.spaces
        x = combine(solution.parts, spaces.size) * physical_units(spaces, scaling)
        return Unknowns(
            x / physical_units(spaces, self._problem.scaling), solution.pressures, solution.dt
        )

    def _pressures(self, solution: StepSolution) -> tuple[Array, Array]:
        """The physical pressures of the networks (networks, points) and of the compartments."""
        x = combine(solution.parts, self._model.spaces.size)
        return physical_pressures(self._problem, x), solution.pressures

    def _sizes(self, p: Array, P: Array) -> Array:
        spaces = self._model.spaces
        means = np.sqrt(total(spaces.comm, (p * spaces.mass(p)).sum(axis=1)) / spaces.volume)
        return np.append(means, np.abs(P))


def _pressure(V: ExponentialVolume, origin: float, gain: float) -> float:
    """The P at which `V.gained(P, origin)` is `gain`."""
    knee = max(origin, V.threshold)
    above = gain - V.gained(knee, origin)
    if V.threshold > V.P0 and above < (below := V.gained(V.threshold, knee)):
        return V.threshold + (above - below) / V.compliance(V.threshold)
    return knee + V.excess(knee) * math.expm1(V.E * above)
