"""Runs a case for many values of its parameters, and takes derivatives by finite differences.

The runs share a `Cache`. For a small change of a parameter, the stored solutions leave a small
residual, and the old factors remove it in a few sweeps. That is the tangent problem, solved to a
relative accuracy of rtol over the change.

A difference magnifies whatever is not smooth in the parameters. So the steps and the wall layers
are chosen once and then held, and the solver's tolerance is kept far below the change.
"""

import contextlib
import gc
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import Case, Mesh, Value
from mpet_app.case.schema.keys import walk
from mpet_app.case.values.units import Dimension
from mpet_app.errors import InputError, SolverError
from mpet_app.mesh import Domain
from mpet_app.stepping import Cache, Simulation
from mpet_app.stepping.stage import solver_settings
from mpet_app.study import columns
from mpet_app.study.accuracy.refinements import changed, with_same_steps
from mpet_app.study.columns import Series
from mpet_app.study.fitting.parameters import Parameter, overrides
from mpet_app.study.fitting.template import CaseTemplate

FAILURES = InputError, SolverError
"""What a run raises for values at which the case is invalid or cannot be solved."""

# The relative change of a parameter in a difference. The derivative's error is about as large.
_STEP = 5e-4
# The solver's error in a column is about ten times rtol, and a difference divides it by the step.
_LOOSEST_RTOL = 1e-8
# λ has a pole at ν = 1/2. A difference covers at most this share of the distance to it.
_SHARE_OF_POLE = 5e-3
# Above so many unknowns, a run's solves cost more than its set-up.
_LARGE = 5000


class Settings(NamedTuple):
    """How a run is solved: with the steps and the solver of `case`, and with these wall layers.

    With no `slabs`, each run chooses its own.
    """

    case: Case
    slabs: Indices | None = None

    def differs_from(self, other: "Settings", comm: MPI.Comm) -> bool:
        """Collective. Whether the two differ on any rank."""
        same = self.case == other.case and np.array_equal(self.slabs, other.slabs)  # type: ignore[arg-type]
        return not comm.allreduce(same, op=MPI.LAND)


class Runs:
    """Makes the runs of one study. They write nothing. All methods are collective.

    Attributes:
        columns: The names of the physical columns.
        dim: That of the body whose volumes, flows and forces they hold.
        large: Whether a run takes more than a moment.
        count, failed: How many runs have been begun, and how many of them have failed.
        field_sizes: Those at the end of the last run that `hold` has made.
    """

    def __init__(
        self, template: CaseTemplate, parameters: Sequence[Parameter], cache: Cache, comm: MPI.Comm
    ) -> None:
        self.template, self.parameters, self.comm = template, parameters, comm
        self._cache = cache
        self._mesh: Mesh | None = template.case.mesh
        first = Simulation(template.case, comm=comm, cache=cache)
        self.domain: Domain = first.domain
        self.columns = columns.physical(first.columns)
        self.dim = 3 if template.case.mesh.is_whole_body else first.domain.dim
        self.large = first.facts["unknowns"] > _LARGE
        self.count = self.failed = 0
        self.field_sizes: dict[Dimension, float] = {}

    def case(self, values: Array) -> Case:
        """The user's case with these values of the parameters. Raises `InputError`."""
        with _silenced():
            return self.template.with_overrides(overrides(self.parameters, values))

    def run(self, values: Array, settings: Settings) -> Series:
        """Run the case with these values of the parameters. Raises one of `FAILURES`."""
        return self._run(values, settings)[0]

    def hold(self, values: Array, case: Case) -> tuple[Settings, Series]:
        """Fix the steps and the wall layers that `case` chooses at `values`, and run with them."""
        # An adaptive run lowers rtol by itself. Its held steps must be solved as closely.
        case = changed(case, "solver", rtol=min(solver_settings(case).rtol, _LOOSEST_RTOL))
        run, slabs = self._run(values, Settings(case), measure=True)
        if case.time.tolerance is None:
            return Settings(case, slabs), run
        held = Settings(with_same_steps(case, run.times), slabs)
        return held, self.run(values, held)

    def derivatives(self, observe: Callable[[Array], Array], values: Array, sign: int = 1) -> Array:
        """(p, ...) The derivative by each parameter of what `observe` reads from a run.

        The differences are forward ones, or with a negative `sign` backward ones.
        """
        case = self.case(values)
        steps = [self._step(case, values, index, sign) for index in range(len(values))]

        def change(index: int) -> tuple[float, Array]:
            for step in steps[index][0], -steps[index][0]:
                try:
                    return step, observe(values + step * np.eye(len(values))[index])
                except FAILURES as error:
                    failure = error
            parameter = self.parameters[index]
            raise SolverError(
                f"the run fails for any change of {parameter.key} from "
                f"{parameter.text(values[index])}: {failure}"
            )

        # A new mesh or Poisson's ratio empties the cache, so those come last. The unchanged run
        # follows the others: it then has all their sweeps, and most of the solver's error cancels.
        results = {index: change(index) for index, (_, last) in enumerate(steps) if not last}
        unchanged = observe(values)
        results |= {index: change(index) for index, (_, last) in enumerate(steps) if last}
        return np.array(
            [(after - unchanged) / (step or 1) for _, (step, after) in sorted(results.items())]
        )

    def _step(self, case: Case, values: Array, index: int, sign: int) -> tuple[float, bool]:
        """The change of one parameter in a difference, and whether it calls for new factors."""
        step = sign * _STEP * self.parameters[index].magnitude(values[index])
        for trial in step, -step:
            with contextlib.suppress(InputError):
                other = self.case(values + trial * np.eye(len(values))[index])
                before, after = _poisson_ratios(case), _poisson_ratios(other)
                share = np.max(np.abs(after - before) / (0.5 - before), initial=0)
                shortened = step / max(share / _SHARE_OF_POLE, 1)
                return shortened, bool(share > 1e-12) or other.mesh != case.mesh
        return step, False

    def _run(
        self, values: Array, settings: Settings, measure: bool = False
    ) -> tuple[Series, Indices]:
        """The run, and the slabs that it has had."""
        self.count += 1
        try:
            with _silenced() if self.count > 1 else contextlib.nullcontext():
                return self._solve(self.comm.bcast(values), settings, measure)
        except FAILURES:
            self.failed += 1
            raise
        finally:
            if self.large:
                gc.collect()  # A run's matrices lie in reference cycles.

    def _solve(self, values: Array, settings: Settings, measure: bool) -> tuple[Series, Indices]:
        case = changed(self.case(values), "output", times=settings.case.output.times)
        case = case.model_copy(update={"time": settings.case.time, "solver": settings.case.solver})
        domain, mesh = self.domain if case.mesh == self._mesh else None, case.mesh
        same_cells = mesh == self.template.case.mesh or (mesh.box and not mesh.zones)
        slabs, self._mesh = settings.slabs if same_cells else None, None
        simulation = Simulation(case, domain=domain, comm=self.comm, cache=self._cache, slabs=slabs)
        self.domain, self._mesh = simulation.domain, case.mesh
        series, last = columns.run_in_memory(simulation)
        if measure:
            self.field_sizes = columns.field_sizes(simulation, last)
        return series, simulation.slabs


def _poisson_ratios(case: Case) -> Array:
    """Poisson's ratios of the solid and its regions, where they are plain numbers."""
    ratios = []
    for key, solid in walk(case):
        if key.split(".")[-1] == "solid" and hasattr(solid, "nu"):
            given = (solid.nu, solid.lam or case.solid.lam, solid.mu or case.solid.mu)
            nu, lam, mu = (item.constant if isinstance(item, Value) else None for item in given)
            if nu is not None:
                ratios.append(nu)
            elif lam is not None and mu is not None:
                ratios.append(lam / (2 * (lam + mu)))
    return np.array(ratios)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """The first run has said all that there is to say of the case."""
    logger = logging.getLogger("mpet_app")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
