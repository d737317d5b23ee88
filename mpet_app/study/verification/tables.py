"""Counts the iterations that each solver needs in the cells of the paper's tables."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI

# isort: split
from petsc4py import PETSc

from mpet_app.case import Case, SolverSettings, load_case
from mpet_app.discretization.data.materials import Materials
from mpet_app.discretization.data.regions import Regions
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.spaces.function_spaces import HdivSpace, Spaces
from mpet_app.errors import SolverError
from mpet_app.mesh import build_domain
from mpet_app.physics.scaling import rescale
from mpet_app.solvers import monolithic
from mpet_app.solvers.base import LoadSpace, Solution, Solver
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.blocks.plan import choose
from mpet_app.solvers.methods import METHODS
from mpet_app.solvers.minres import MinRes
from mpet_app.study.verification.printed import Cell

SOLVERS = "plain", "minres", "fixed_stress"
STARTS = "zero", "random"
REDUCTION = 1e-8

_built_in = functools.cache(load_case)


def settings(method: str) -> SolverSettings:
    """The solver's own defaults, with exact blocks and room for slow cells."""
    return SolverSettings.model_validate(
        {"method": method, "max_iterations": 1000, "linear": "direct"}
    )


def case_of(cell: Cell) -> Case:
    """The built-in cantilever with this cell's parameters."""
    document = _built_in("cantilever" if cell.networks == 2 else "cantilever4").to_dict()
    document["mesh"]["box"]["cells"] = [cell.N, cell.N]
    document["solid"]["lam"] *= cell.lam_factor
    second = "p2" if cell.networks == 2 else "p3"
    for name, network in document["networks"].items():
        network["conductivity"] *= cell.second_factor if name == second else cell.first_factor
    if cell.beta is not None:
        document["transfer"]["p1"]["p2"] = cell.beta
    return load_case(document)


class TableBlock:
    """A table's cells with one mesh and one λ, which share the loads and the mechanics."""

    def __init__(self, cell: Cell, comm: MPI.Comm) -> None:
        case = case_of(cell)
        self._step = next(case.time.steps(0, 0.0))
        # The paper's Λ3 takes the square's side as one, not its diameter.
        self._model = DiscreteModel(case, build_domain(case.mesh, comm), self._step, length=1.0)
        plan = choose(self._model.problem(self._step), settings("fixed_stress"))
        self._blocks = SolverCache(self._model.solid, plan)

    def problem(self, cell: Cell) -> StepOperator:
        model, step, case = self._model, self._step, case_of(cell)
        regions = Regions(case, model.spaces)
        material = Materials(case, model.spaces, regions, step).at(step.time)
        scaling = rescale(material, step.dt, model.length)
        return StepOperator(
            model.solid, model.conditions, scaling, model.conditions.leaks(step.time)
        )

    def loads(self, problem: StepOperator) -> Array:
        loads, step = self._model.loads, self._step
        return loads.assemble(loads.data(step.time), step.dt, problem.fixed_v)

    def solve(self, cell: Cell, solvers: Sequence[str], start: str) -> dict[str, Solution | None]:
        """Each solver's change to the start under the paper's rule; None where it fails."""
        problem = self.problem(cell)
        b = self.loads(problem)
        space = LoadSpace(lambda data: data[0] * b, np.zeros(1, dtype=int), 1)

        def made(method: str) -> Solver:
            chosen = settings(method)
            self._blocks.recycled.clear()  # Each count is that of a cold start.
            return METHODS[method](problem, self._blocks, chosen, space, lambda _: np.zeros(1))

        whole = made("minres")
        assert isinstance(whole, MinRes)
        if start == "random":
            # Iterating from x is iterating from zero on the residual of x.
            free = ~problem.fixed()
            image = whole.multiply(random_unknowns(problem.spaces) * free) * free
            problem.spaces.split(image).p[:] /= -problem.spaces.weights
            b -= image
        tolerance = REDUCTION * whole.preconditioner.norm(monolithic.weak(problem, b))
        found: dict[str, Solution | None] = {}
        for method in solvers:
            solver = whole if method == "minres" else made(method)
            try:
                found[method] = solver.solve(np.ones(1), (), tolerance)
            except SolverError:
                found[method] = None
        return found


def rows(
    cells: Sequence[Cell], solvers: Sequence[str], start: str, comm: MPI.Comm
) -> Iterator[dict[str, Any]]:
    """Each cell with our counts beside the printed ones. Collective."""

    def shared(cell: Cell) -> tuple[float, ...]:
        return cell.N, cell.networks, cell.lam_factor

    for _, group in itertools.groupby(sorted(cells, key=shared), shared):
        block = None
        for cell in group:
            block = block or TableBlock(cell, comm)
            found = block.solve(cell, solvers, start)
            counts = {name: solution and solution.iterations for name, solution in found.items()}
            del found
            PETSc.garbage_cleanup(comm)
            yield cell._asdict() | {"start": start} | counts


def random_unknowns(spaces: Spaces) -> Array:
    """Scaled unknowns from seeded standard normal numbers, the same on any number of ranks."""
    generator, topology = np.random.default_rng(0), spaces.domain.mesh.topology
    own = topology.original_cell_index[: spaces.cells.count]

    def draw(per_cell: int) -> Array:
        count = topology.index_map(topology.dim).size_global
        return generator.standard_normal((count, per_cell))[own]

    def field(space: HdivSpace) -> Array:
        return space.from_reference(draw(space.element.dim))

    u, v = field(spaces.U), [field(spaces.V) for _ in range(spaces.networks)]
    return np.concatenate([u, *v, *(draw(spaces.basis.size).ravel() for _ in v)])
