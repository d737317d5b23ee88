"""The nonlinear iteration of one step. The package docstring has the equations."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings, Step
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.errors import MpetError, SolverError
from mpet_app.parallel import norm, total
from mpet_app.physics.scaling import Material, Scaling, rescale
from mpet_app.solvers.base import Combination, check_finite, combine, known
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.stepping.anderson import Anderson
from mpet_app.stepping.nonlinear.coefficients import Coefficients, arguments_of
from mpet_app.stepping.nonlinear.extrapolation import Extrapolation
from mpet_app.stepping.nonlinear.frozen import FrozenOperator, Iterate
from mpet_app.stepping.nonlinear.norm import ResidualNorm, floating_networks
from mpet_app.stepping.nonlinear.progress import Progress
from mpet_app.stepping.nonlinear.walls import check_walls
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.solvability import NetSourceError, NullMode
from mpet_app.stepping.stepper import FixedOperatorStepper, load_space
from mpet_app.stepping.valves import opening_shift

# The flow is refactorised once a coefficient differs from its frozen value by this factor.
_STALE_FACTOR = 3.0
# A smaller factor is enough, once the old factorisation has served `_FACTORING_SWEEPS`.
_AGED_FACTOR = 1.3
# After this many sweeps, an outdated factorisation has wasted about what a new one costs.
_FACTORING_SWEEPS = 100
# The number of secant pairs that Anderson's method keeps. They carry over from step to step.
_MEMORY = 20
# The relative error that a secant pair gains when the coefficients change by a factor of e.
_SECANT_ERROR = 0.3
# Above this residual the iterate still changes much, so the norm takes its scales from it again.
_RESCALE_ABOVE = 1e-5
# A step fails if its valves have had to be opened this many times.
_MAX_OPENINGS = 20


class NonlinearStepper:
    """Takes the place of a `FixedOperatorStepper`, with its arguments. All methods are collective.

    Args:
        reader: Gives the `Reader` for a scaling and a material.
    """

    def __init__(
        self,
        model: DiscreteModel,
        problem: StepOperator,
        cache: SolverCache,
        settings: SolverSettings,
        reader: Callable[[Scaling, Material], Reader],
        first: History,
        t: float,
        steady: bool = False,
    ) -> None:
        self.model, self.problem, self._spaces = model, problem, model.spaces
        self._cache, self._settings, self._reader, self._steady = cache, settings, reader, steady
        self._first, material = first, first.solutions[0].material
        scaling = problem.scaling.with_flow_of(rescale(material, first.tau, model.length))
        self._frozen = self._freeze(t, material, scaling, first)
        self._anderson = Anderson(model.spaces.comm, _MEMORY)
        self._floating = floating_networks(model)
        self._norm: ResidualNorm | None = None
        self._latest: Combination | None = None

    @property
    def scaling(self) -> Scaling:
        """The coefficients of the latest iterate."""
        return self._coefficients.scaling

    def solve(self, step: Step, data: Array, history: History) -> StepSolution:
        """The solution that follows `history`, under the loads `data` of `Loads.data`."""
        t = step.time
        if history.solutions[0].parts is not self._latest:
            self._begin(history)
        self._spent = -self._frozen.spent  # Adding `_frozen.spent` gives this step's sweeps.
        self._coefficients.new_step()
        self._update_coefficients(t, z := self._extrapolation.next())
        if self._is_stale(
            _AGED_FACTOR if self._frozen.spent > _FACTORING_SWEEPS else _STALE_FACTOR
        ):
            z = self._refreeze(t, history, z)
        for _ in range(_MAX_OPENINGS):
            try:
                return self._solve_from(z, step, data, history)
            except NetSourceError as error:
                if (opened := self._opened(t, history, z, error.drift)) is None:
                    raise
                z = opened
        raise SolverError(
            f"a valve has shut again each of the {_MAX_OPENINGS} times that it was opened. Give "
            "the network behind it some storage, or smooth the jump in the transfer"
        )

    def null_modes(self, t: float) -> list[NullMode]:
        """The pressure null modes of the step that was solved last."""
        shut = (self.scaling.Lambda1 == 0) != (self._frozen.problem.scaling.Lambda1 == 0)
        if total(self._spaces.comm, shut.sum()):
            self._refreeze(t, self._first, self._extrapolation.next())
        return self._frozen.linear.null_modes(t)

    def _solve_from(self, z: Array, step: Step, data: Array, history: History) -> StepSolution:
        """The solution, from the guess `z`."""
        model, spaces, t = self.model, self._spaces, step.time
        loads = data + model.loads.compartment_data(self._frozen.split(z).P, t)
        b = load_space(model, self._frozen.problem, history.tau).assemble(loads)
        g = spaces.split(b).p
        g += self._frozen.problem.stored(combine(history.parts, spaces.size))
        z, residual = self._iterate(t, history, g, self._frozen.first(z, b, self.scaling))

        (x, _, P), material = self._frozen.split(z), self._coefficients.material
        part, scale = (
            known(x, self._reader(self.scaling, material)),
            self._norm.scale if self._norm else 0.0,
        )
        statistics = step.dt, self._spent + self._frozen.spent, residual, scale
        solution = StepSolution([(1.0, part)], part.readings, P, material, *statistics)
        solution = self._frozen.linear.checked(solution, t, data, history)
        check_walls(model, t, self._coefficients.arguments, P)
        self._latest = solution.parts
        return solution

    def _opened(self, t: float, history: History, z: Array, drift: NullMode) -> Array | None:
        """The guess `z`, moved along the null mode `drift` until a valve opens; else None."""
        arguments, direction = self._coefficients.arguments, self._arguments(drift.x)
        unit = float(total(self._spaces.comm, np.abs(direction[1:]).max(initial=0), MPI.MAX))
        shift = opening_shift(self.model, t, arguments, direction / unit) if unit else None
        if shift is None:
            return None
        self._coefficients.jump(t, arguments := arguments + shift / unit * direction)
        x, _, _ = self._frozen.split(z := z.copy())
        self._spaces.split(x).p[:] = arguments[1:] / self.scaling.pressure_unit[:, None]
        self._anderson.forget()
        return self._refreeze(t, history, z)

    def _iterate(self, t: float, history: History, g: Array, z: Array) -> tuple[Array, float]:
        """The solution and its relative residual, from the first iterate `z`."""
        rtol, anderson, progress = self._settings.rtol, self._anderson, Progress()
        size = math.inf
        for remaining in reversed(range(self._settings.max_iterations)):
            # 1. Bring the compartments and the coefficients up to date with the iterate.
            self._frozen.balance_compartments(z, t, history)
            picard, updates, fraction = progress.uses_picard, progress.may_update(size), 0.0
            if updates:
                z, fraction = self._damped(t, z, picard)
                if self._is_stale(_STALE_FACTOR):
                    z, size = self._refreeze(t, history, z), math.inf
            consistent = fraction == 1  # The coefficients are those of z.

            # 2. Measure the residual, and stop if it is small.
            if size > _RESCALE_ABOVE:
                measure = self._update_norm(z, g)
            r = measure.scaled(*self._residual(z, g))
            size, imbalance = measure.lengths(r)
            check_finite(size)
            if size <= rtol and consistent:
                size = max(
                    size, measure.mean_pressure_error(r, self.scaling, self._frozen.split(z).x, g)
                )
            if size <= rtol and consistent:
                stagnates = progress.balance_stagnates(imbalance)
                if imbalance <= rtol or stagnates or not remaining:
                    # Extrapolation amplifies errors, and one more Anderson update needs no solve.
                    self._extrapolation.add(anderson.improved(z, r)[0])
                    anderson.last = None
                    return z, size
            if updates:
                progress.record(size, consistent)

            # 3. Accelerate. An iterate with other coefficients than its own starts no secant pair.
            if consistent or picard or anderson.last is not None:
                z, r = anderson.improved(z, r)

            # 4. Sweep on the residual that is left.
            if not consistent or max(measure.lengths(r)) > rtol / 2:
                z = z + self._frozen.correction(*measure.unscaled(r))
        raise self._failure(size)

    def _damped(self, t: float, z: Array, picard: bool) -> tuple[Array, float]:
        """Update the coefficients. If they go a fraction of the way, shorten the move to `z` too.

        Returns the iterate and that fraction.
        """
        if picard:
            self._anderson.forget()
        fraction, last = self._update_coefficients(t, z), self._anderson.last
        if fraction < 1 and last is not None:
            z = last[0] + fraction * (z - last[0])
        return z, fraction

    def _residual(self, z: Array, g: Array) -> tuple[Array, Array]:
        """The residuals of the true mass equations and of the true Darcy law."""
        defect, (x, d, _) = self._frozen.defect, self._frozen.split(z)
        _, v, p = self._spaces.split(x)
        mass = g + defect.mass(self.scaling, p) - self._frozen.problem.image(x)
        return mass, defect.darcy(self.scaling, v) - d

    def _update_norm(self, z: Array, g: Array) -> ResidualNorm:
        """Take the norm's scales from `z`, and put the earlier residuals into that norm."""
        old, x = self._norm, self._frozen.split(z).x
        defect, rtol = self._frozen.defect, self._settings.rtol
        new = ResidualNorm(
            defect, self.scaling, self._floating, x, g, self._start, rtol, self._steady
        )
        if old is not None and old.problem is new.problem:
            self._anderson.convert_residuals(partial(np.multiply, new.weights / old.weights))
        elif old is not None:
            self._anderson.convert_residuals(lambda r: new.scaled(*old.unscaled(r)))
        self._norm = new
        return new

    def _begin(self, history: History) -> None:
        """Forget the solutions so far, which do not lead up to `history`."""
        spaces, before = self._spaces, history.solutions[0]
        x, d = combine(before.parts, spaces.size), np.zeros_like(self._frozen.defect.unit)
        self._start = x
        self._extrapolation = Extrapolation(
            Iterate(x, d, before.pressures).joined(),
            lambda z: norm(spaces.comm, spaces.split(z[: spaces.size]).p.ravel()),
        )
        material, scaling = self._frozen.linear.material, self._frozen.problem.scaling
        self._anderson.last = None
        self._coefficients = Coefficients(
            self.model, material, scaling, history.tau, self._arguments(x)
        )

    def _freeze(
        self, t: float, material: Material, scaling: Scaling, history: History
    ) -> FrozenOperator:
        model, read = self.model, self._reader(scaling, material)
        problem = StepOperator(model.solid, model.conditions, scaling, model.conditions.leaks(t))
        linear = FixedOperatorStepper(
            model, problem, material, self._cache, self._settings, read, history, self._steady
        )
        return FrozenOperator(linear, read)

    def _refreeze(self, t: float, history: History, z: Array) -> Array:
        """Freeze the latest coefficients. Returns `z` as an iterate of the new operator."""
        older = self._frozen.problem.scaling
        self._spent += self._frozen.spent
        del self._frozen  # Free the old factorisation before the new one is made.
        # The default solver would keep it if only a weak transfer has changed.
        self._cache.recycled.pop(self.problem.stores, None)
        PETSc.garbage_cleanup(self._spaces.comm)
        material = self._coefficients.material
        self._frozen = frozen = self._freeze(t, material, self.scaling, history)
        self._anderson.convert_unknowns(lambda z: frozen.adopted(z, older))
        return frozen.adopted(z, older)

    def _is_stale(self, limit: float) -> bool:
        """Whether a coefficient is off by more than the factor `limit`, or a valve has opened."""
        defect = self._frozen.defect
        factor = defect.factor(self.scaling, defect.frozen.scaling)
        return factor > limit or defect.removes_a_null_mode(self.scaling)

    def _update_coefficients(self, t: float, z: Array) -> float:
        """Move K and β towards those of `z`. Returns the fraction of the way that they went."""
        arguments = self._arguments(self._frozen.split(z).x)
        fraction, factor = self._coefficients.move_towards(t, arguments, self._frozen.defect)
        self._anderson.age(_SECANT_ERROR * math.log(factor))
        return fraction

    def _arguments(self, x: Array) -> Array:
        """(1 + n, points) div u and the physical pressures."""
        problem = self.problem
        if self._steady and self.model.materials.arguments[0]:
            # A steady operator leaves out what the pressures do to the solid.
            problem, x = self.model.problem(Step(0, 0.0, self._first.tau)), x.copy()
            u, _, p = self._spaces.split(x)
            u += self._cache.mechanics()(0.0, problem.solid_pressure(p))
        return arguments_of(problem, x)

    def _failure(self, residual: float) -> MpetError:
        cure = "Take shorter steps or set time.tolerance"
        cure = "Give initial values that are nearer the solution" if self._steady else cure
        above = f"the residual is {residual:.2e}, above solver.rtol,"
        state = "the coefficients still change" if residual <= self._settings.rtol else above
        return self._coefficients.invalid or SolverError(
            f"the nonlinear iteration has not converged: {state} after "
            f"{self._settings.max_iterations} iterations. {cure}, raise solver.max_iterations, "
            "or smooth any jump in the conductivity or transfer"
        )
