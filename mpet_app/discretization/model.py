"""All that a case defines on its mesh, checked before any expensive work."""

from functools import cached_property
from typing import Any

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import Case, Step
from mpet_app.case.schema.field_units import in_model_terms
from mpet_app.case.schema.resolution import uses_near, with_resolution
from mpet_app.case.schema.rigid import flow_alone
from mpet_app.checkpoint import Checkpoint
from mpet_app.discretization.circuit import Circuit
from mpet_app.discretization.constraints.conditions import Conditions
from mpet_app.discretization.constraints.elasticity import ElasticityProblem, RigidSolid
from mpet_app.discretization.constraints.precedence import refuse_erased
from mpet_app.discretization.data.bores import find_bores, lumped_terms
from mpet_app.discretization.data.fields import placed_initial_values
from mpet_app.discretization.data.loads import Loads
from mpet_app.discretization.data.materials import Materials
from mpet_app.discretization.data.origins import count_from_origins
from mpet_app.discretization.data.prestress import initial_stress
from mpet_app.discretization.data.regions import Regions, of_network
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.cell_fields import CellFields
from mpet_app.discretization.readings.forces import BoundaryForces
from mpet_app.discretization.readings.outputs import OutputFunctionals
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.discretization.wall_layers import slab_counts
from mpet_app.mesh import Domain
from mpet_app.parallel import collectively, total
from mpet_app.physics.scaling import rescale


class DiscreteModel:
    """Poses the static problem of each step from `first` on. All methods are collective.

    `length` is the size that the norms take as one; by default the mesh's diameter. A restart keeps
    the slabs of the checkpoint `saved`, and a study may hold them at the counts `slabs`.
    """

    def __init__(
        self,
        case: Case,
        domain: Domain,
        first: Step,
        length: float | None = None,
        saved: Checkpoint | None = None,
        slabs: Indices | None = None,
    ) -> None:
        case.check_dimension(domain.dim)
        domain.read_atlases(case.regions, case.mesh)
        if uses_near(case):
            case = with_resolution(case, domain.resolution())
        case = in_model_terms(case)
        #: What is solved per unit depth is reported for this depth.
        self.thickness = case.mesh.thickness or 1.0
        if rigid := case.solid.is_rigid:
            case = flow_alone(case)
        self.case, self.length = case, length or domain.diameter
        self.spaces = Spaces(domain, len(case.networks), case.discretization, deforms=not rigid)
        self.regions = Regions(case, self.spaces)
        self.conditions = Conditions(case, self.spaces, density := self._densities())
        #: Earlier displacements that its conditions count from, by their names in a checkpoint.
        self.origins = count_from_origins(case, self.spaces, self.conditions, saved)
        refuse_erased(case, self.conditions.selections, self.regions.masks, domain)
        self.materials = Materials(case, self.spaces, self.regions, first)
        self._cut_slabs(first, slabs, saved)
        self.bores = find_bores(case, self.spaces, self.materials, density)
        self.materials.latest.constant.update(lumped_terms(self.spaces, self.bores))
        self.circuit = Circuit(case, self.spaces, self.conditions, self.bores)
        self._first_material = material = self.materials.at(first.time)
        self.solid: ElasticityProblem
        if rigid:
            self.solid = RigidSolid(self.spaces, self.conditions, material)
        else:
            stress = initial_stress(case, self.spaces, self.regions)
            self.solid = ElasticityProblem(self.spaces, self.conditions, material, stress)
        self.loads = Loads(case, self.solid, self.regions, self.bores, material, first)
        self.forces = None if rigid else BoundaryForces(self.solid, self.loads)
        on_forces = self.forces.rows(material) if self.forces else ()
        self.readings = OutputFunctionals(
            case, self.spaces, self.conditions, material, self.regions, self.bores, on_forces
        )
        self._posed: tuple[tuple[object, ...], StepOperator] | None = None

    def _densities(self) -> Array:
        """(n, cells) Of each network's fluid at t = 0."""
        picks = [of_network(name, "density") for name in self.case.networks]
        with collectively(self.spaces.comm):
            centroid = self.spaces.cells.centroid
            return np.array([self.regions.field(pick, centroid, 0.0)[:, 0] for pick in picks])

    def _cut_slabs(self, first: Step, counts: Indices | None, saved: Checkpoint | None) -> None:
        case, spaces = self.case, self.spaces
        if counts is None:
            counts = slab_counts(
                case, spaces, self.conditions, self.regions, self.materials, first, saved
            )
        #: The most slabs behind any facet.
        self.most_slabs: int = spaces.comm.allreduce(int(counts.max(initial=0)), op=MPI.MAX)
        if self.most_slabs:
            spaces.cut_slabs(counts)
            self.materials = Materials(case, spaces, self.regions, first)  # now in the slabs too

    def initial_values(self) -> Array:
        """The case's `initial` displacement and pressures, in physical units."""
        return placed_initial_values(self.case, self.spaces, self.regions, self._first_material)

    def initial_pressures(self, x: Array) -> dict[str, float]:
        """Of the compartments. A bore is at rest with the physical unknowns `x`."""
        pressures = {name: entry.initial for name, entry in self.case.compartments.items()}
        for bore in (bore for bore in self.bores.values() if bore.key in pressures):
            moments = self.spaces.mass(bore.coefficient(self.spaces) * self.spaces.split(x).p)
            pressures[bore.key] = bore.at_rest(total(self.spaces.comm, moments.sum(axis=1)))
        return pressures

    def problem(self, step: Step) -> StepOperator:
        """The step's rescaled problem: the same object as before if its operator is the same."""
        material, leaks = self.materials.at(step.time), self.conditions.leaks(step.time)
        posed = self._posed
        # A nonlinear iteration brings the coefficients up to date by itself.
        same = posed and (posed[0][0] is material or self.materials.nonlinear)
        if not (posed and same and posed[0][1] is leaks and posed[0][2] == step.dt):
            scaling = rescale(material, step.dt, self.length)
            problem = StepOperator(self.solid, self.conditions, scaling, leaks)
            self._posed = posed = (material, leaks, step.dt), problem
        return posed[1]

    @cached_property
    def cell_fields(self) -> CellFields:
        """Evaluates what a step file shows."""
        return CellFields(self.solid, list(self.case.networks), self.materials.latest)

    def measures(self) -> dict[str, Any]:
        """The volumes of the body and its regions, and the areas of boundaries and interfaces."""

        def sums(sizes: Array, parts: dict[str, np.ndarray]) -> dict[str, float]:
            values = total(self.spaces.comm, [sizes[part].sum() for part in parts.values()])
            return dict(zip(parts, (self.thickness * values).tolist(), strict=True))

        measures = {
            "volume": self.thickness * self.spaces.volume,
            "boundaries": sums(self.spaces.facets.area, self.conditions.selections),
            "regions": sums(self.spaces.cells.volume, self.regions.masks),
        }
        if interfaces := self.conditions.interfaces:
            parts = {name: signs != 0 for name, signs in interfaces.signs.items()}
            measures["interfaces"] = sums(interfaces.facets.area, parts)
        return measures
