"""Finds the state y that one period of the loads brings back: Φ(y) = y.

A run gets there only as fast as its slowest mode decays. A mode that decays by exp(-z) in a period
and has the error e gives the residual r = Φ(y) - y = -(1 - exp(-z)) e. So the correction

    f = r + r / z

is between 1 and 1.3 times the right one, for every z. A `Resolvent` of N periods gives the 1 / z,
since it multiplies the mode by B = 1 / (1 + N z):

    f = (1 - B²) r + N (B - B²) r.

This form leaves alone the modes with z = 0, such as the fluid in a sealed body, which keep their
initial values as they would in a run. B² r is their drift. If there is one, N is raised, and if
that does not end it, there is no periodic state.

Anderson's acceleration of y ← y + f then gains about a digit in each period. It asks nothing of Φ
but its values, so the compliances and conductivities may depend on the solution.
"""

import logging
import math
from functools import partial

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import norm, total
from mpet_app.stepping.anderson import Anderson
from mpet_app.stepping.estimate import pressure_keys
from mpet_app.stepping.integrator import Integrator
from mpet_app.stepping.scheme import TimeScheme
from mpet_app.stepping.starts.period import PeriodMap, PeriodResult
from mpet_app.stepping.starts.resolvent import MeanCoefficients, Resolvent
from mpet_app.stepping.starts.start import Unknowns

logger = logging.getLogger(__name__)

# The values of N. The least that will do is used, since N magnifies the solver's error.
_RESOLVENT_PERIODS = 1e4, 1e6, 1e8
# A mode with 1 / (N z) above this hardly decays under B, so a greater N is tried.
_TOO_SLOW = 0.3
# A mode with 1 / (N z) above this, at the greatest N, is taken not to decay at all.
_NOT_DECAYING = 3
# B² leaves up to this fraction of the modes that do decay, which is no drift.
_LEAKED = 1e-3
# The search usually needs 10 to 15 periods, and fails after this many.
_MAX_PERIODS = 60
# The number of secant pairs that Anderson's method keeps.
_MEMORY = 9
# The search has stalled when this many periods have not halved its error.
_STALL = 4
# Errors are relative to each pressure's size, which counts as at least this fraction of the
# greatest pressure. A network that stays near zero would otherwise never converge.
_OF_GREATEST = 0.01
# The size is also at least this fraction of the first period's, in case all pressures decay to 0.
_OF_FIRST = 1e-4
# The relative error that the search aims at.
_TARGET = 1e-8
# The solver's error in a period, over the least z, may keep the search from its target. A search
# that stalls below this error has succeeded.
_GOOD = 1e-6
# One that stalls below this error, with its residual at the target, is accepted with a warning.
_POOR = 1e-3
# The target is multiplied by the ratio of the amplitude to the size, so that a small tide on a
# large pressure is found as well. Below this ratio the target would lie in round-off.
_MIN_AMPLITUDE = 1e-4
# A relative drift per period below this is round-off.
_MIN_DRIFT = 1e-9
# A lasting drift above this means that there is no periodic state.
_MAX_DRIFT = 1e-7


def periodic_state(
    integrator: Integrator, scheme: TimeScheme, problem: StepOperator, guess: list[Unknowns]
) -> list[Unknowns]:
    """Collective. The latest solutions at t = 0, which a run from `guess` would tend to.

    All unknowns are in the units of `problem`.

    Raises:
        InputError: The body has no periodic state.
        SolverError: A step or the search has not converged.
    """
    period, tolerance = PeriodMap(integrator, scheme, problem), integrator.model.case.time.tolerance
    search = _Search(integrator, period, problem)
    try:
        if tolerance is not None:
            # The steps that suit the periodic state are known only near it.
            guess, _ = search.run(period(guess, adapt=True), tolerance)
        past, error = search.run(period(guess, adapt=tolerance is not None), _TARGET)
    except SolverError as failure:
        raise SolverError(f"time.start: in the search for the periodic state, {failure}") from None
    logger.log(
        logging.INFO if error <= _GOOD else logging.WARNING,
        "Found the periodic state to about %.0e of its pressures, in %d periods of %d steps, with "
        "%d iterations.",
        error,
        period.periods,
        len(period.steps),
        period.iterations + search.iterations,
    )
    return past


class _Search:
    """The iteration, on the vectors of `PeriodMap.vector`."""

    def __init__(self, integrator: Integrator, period: PeriodMap, problem: StepOperator) -> None:
        self._integrator, self._period, self._scaling = integrator, period, problem.scaling
        self._spaces, self._case = integrator.model.spaces, integrator.model.case
        self._lengths = list(_RESOLVENT_PERIODS)
        self._resolvent: Resolvent | None = None
        self._watching_drift = True
        self._anderson, self._weights = Anderson(problem.comm, _MEMORY), np.empty(0)
        self._sizes = np.empty(0)
        self.iterations = 0

    def run(self, result: PeriodResult, target: float) -> tuple[list[Unknowns], float]:
        """The periodic state and its error, from the end of a first period."""
        period, errors = self._period, [math.inf]
        y, least = period.vector(result.past), _OF_FIRST * result.sizes.max() + 1e-300
        self._anderson.forget()
        for _ in range(_MAX_PERIODS):
            result = period(period.past(y))
            self._sizes = np.maximum(result.sizes, max(_OF_GREATEST * result.sizes.max(), least))
            r = period.vector(result.past) - y
            f = self._correction(r, result.mean)
            change = self._accelerated(y, f) - y
            errors.append(max(self._norm(f[0]), self._norm(change[0])))
            stalled = min(errors[-_STALL:]) > min(errors[:-_STALL], default=math.inf) / 2
            at_noise = errors[-1] <= _GOOD or (errors[-1] <= _POOR and self._norm(r[0]) <= _TARGET)
            relative = np.clip(result.amplitude / self._sizes.max(), _MIN_AMPLITUDE, 1)
            if errors[-1] <= relative * target or (stalled and at_noise):
                return result.past, errors[-1]
            # A linearised compliance holds only while P - P0 changes by a modest factor.
            y = y + change / max([1.0, *(V.E * abs(change[0, k]) for k, V, _ in period.curves())])
        raise SolverError(
            f"its error is still {errors[-1]:.1e} after {_MAX_PERIODS} periods. Give initial "
            "values that are nearer to it, or run many periods from time.start=equilibrium"
        )

    def _correction(self, r: Array, mean: MeanCoefficients) -> Array:
        """The f of the module docstring. N is raised while there is a drift."""
        if self._resolvent is None or mean.differ_from(self._resolvent.mean, self._spaces.comm):
            self._set_up(mean)
        # BDF2 conserves this combination of its two solutions.
        _, depth = self._period.steps[0]
        conserved = r[0] + (r[0] - r[depth - 1]) / 2
        while True:
            once = self._apply_resolvent(conserved)
            drift = self._apply_resolvent(once)
            slow = self._lengths[0] * (once - drift)
            size = self._norm(drift) - _LEAKED * self._norm(conserved)
            # This estimates 1 / (N z).
            slowness = self._lengths[0] * self._norm(drift) / (self._norm(slow) or 1e-300)
            longest = len(self._lengths) == 1
            if (
                not self._watching_drift
                or size < _MIN_DRIFT
                or slowness < (_NOT_DECAYING if longest else _TOO_SLOW)
            ):
                return r - drift + slow
            self._lengths.pop(0)
            if longest:
                self._check_drift(drift, size)
                self._lengths, self._watching_drift = [_RESOLVENT_PERIODS[0]], False
            self._set_up(mean)

    def _check_drift(self, drift: Array, size: float) -> None:
        """Refuse a drift that nothing ends, unless it is within the steps' own error."""
        if size <= max(_MAX_DRIFT, 10 * (self._case.time.tolerance or 0)):
            return
        n, scaled = self._spaces.networks, self._scaled(drift)
        networks = scaled[: len(scaled) - len(self._case.compartments)].reshape(n, -1)
        squares = np.append((networks**2).sum(axis=1), scaled[networks.size :] ** 2)
        changes = np.sqrt(total(self._spaces.comm, squares)) * self._sizes
        key = pressure_keys(self._case)[changes.argmax()]
        raise InputError(
            "time.start: there is no periodic state, since inflow and outflow do not balance over "
            f"a period. The pressure of {key} changes by about "
            f"{changes.max():.2g} Pa in each, without end. Balance the sources over the period's "
            "steps, or give the fluid a way out: a pressure or robin boundary, or a resistance"
        )

    def _set_up(self, mean: MeanCoefficients) -> None:
        self._resolvent = None  # Free the old factorisation before the new one is made.
        steps = [(step.time, step.dt) for step, _ in self._period.steps]
        self._resolvent = Resolvent(
            self._integrator, mean, steps, self._lengths[0] * self._period.period
        )
        self.iterations += self._resolvent.iterations
        self._anderson.forget()

    def _apply_resolvent(self, y: Array) -> Array:
        assert self._resolvent is not None
        before, units = self._resolvent.iterations, self._units()
        result = self._resolvent(y / units) * units
        self.iterations += self._resolvent.iterations - before
        self._spaces.split(result[: self._spaces.size]).v[:] = 0
        return result

    def _accelerated(self, y: Array, f: Array) -> Array:
        """The combination of the latest y + f whose f is least."""
        weights = np.tile(self._scaled(np.ones(f.shape[1])), len(f))
        if self._anderson.last is not None:
            self._anderson.convert_residuals(partial(np.multiply, weights / self._weights))
        self._weights, residual = weights, np.concatenate([*map(self._scaled, f)])
        return self._anderson.improved((y + f).ravel(), residual)[0].reshape(y.shape)

    def _units(self) -> Array:
        """The derivative of `PeriodMap.vector`: dV/dP for an exponential compartment, else 1."""
        assert self._resolvent is not None
        size, compliance = self._spaces.size, self._resolvent.compliance
        units = np.ones(size + len(compliance))
        for k, _, _ in self._period.curves():
            units[k] = compliance[k - size]
        return units

    def _scaled(self, row: Array) -> Array:
        """The pressures over their sizes, weighted so that a norm counts each compartment once."""
        spaces, n = self._spaces, self._spaces.networks
        row = row / self._units()
        p = spaces.split(row[: spaces.size]).p
        p = p * np.sqrt(spaces.mass(np.ones_like(p)) / spaces.volume)
        p *= (self._scaling.pressure_unit / self._sizes[:n])[:, None]
        return np.append(p, row[spaces.size :] / self._sizes[n:] / math.sqrt(spaces.comm.size))

    def _norm(self, row: Array) -> float:
        return norm(self._spaces.comm, self._scaled(row))
