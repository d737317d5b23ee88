"""A problem's size, scaled parameters and memory, in words."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import total
from mpet_app.solvers.blocks.plan import BlockSolverPlan


def describe(
    model: DiscreteModel,
    problem: StepOperator,
    plan: BlockSolverPlan,
    dt: float,
    stops: tuple[float, ...] = (),
) -> str:
    """Collective. Where a parameter varies, its least and greatest values are given.

    `stops` are the times at which the steps are cut, if there are others than `output.times`.
    Of the scaled parameters, R^-1 is the inverse conductivity, alpha_p the storage, alpha_ij the
    transfer, and L the fixed-stress stabilisation.
    """
    case, spaces, s = model.case, model.spaces, problem.scaling
    names, elements = list(case.networks), case.discretization

    def span(values: Array) -> str:
        values = values[np.isfinite(values)]
        extremes = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        low, high = (
            f"{abs(x) if x == 0 else x:.3g}"
            for x in total(spaces.comm, extremes, MPI.MAX) * [-1, 1]
        )
        return low if low == high else f"{low} to {high}"

    degree, count = elements.degree, case.time.count(stops=stops or case.output.times)
    steps = f"{count:,} steps" if case.time.tolerance is None else "adaptive steps"
    steps = "the steady state" if case.time.is_steady else steps
    solid = f"{elements.displacement}{degree}" if spaces.deforms else "rigid"
    L = s.L(case.solver.stabilisation, spaces.cells.strain_dim)
    lines = [
        f"Elements: {solid} / RT{degree - 1} / P{degree - 1}, "
        f"{spaces.unknowns:,} unknowns, {steps}",
        *(
            f"{kind.capitalize()}: "
            + ", ".join(f"{name} {size:.6g}" for name, size in sizes.items())
            for kind, sizes in model.measures().items()
            if isinstance(sizes, dict) and sizes
        ),
        f"Scaled parameters for dt = {dt:g}:"
        + (f" lambda {span(s.lam)}, L {span(L)}" if spaces.deforms else ""),
    ]
    for i, name in enumerate(names):
        R = s.R[i] if s.R[i].ndim == 1 else np.linalg.eigvalsh(s.R[i])
        exchange = "".join(
            f", alpha_ij with {names[sum(pair) - i]} {span(-s.Lambda1[pair])}"
            for pair in model.materials.pairs
            if i in pair
        )
        lines.append(f"  {name}: R^-1 {span(1 / R)}, alpha_p {span(s.alpha_p[i])}{exchange}")
    lines += [*wall_layer_notes(model), *singular_notes(problem)]
    lines += [solver_note(model, plan), f"Memory estimate: {plan.memory / 1e9:.2g} GB"]
    lines += [f"A run would be refused. {plan.refusal}"] if plan.refusal else []
    return "\n".join(lines)


def singular_notes(problem: StepOperator) -> list[str]:
    """The null modes that the boundary conditions leave, and how each kind is fixed."""
    notes = []
    if count := len(problem.solid.rigid.modes):
        notes.append(f"Free rigid motions: {count}; their mean is kept at zero")
    if count := len(problem.null):
        notes.append(f"Free pressure levels: {count}; they keep their initial values")
    return notes


def wall_layer_notes(model: DiscreteModel) -> list[str]:
    """Collective. Where cells are divided into wall layers, if there are any."""
    spaces, comm = model.spaces, model.spaces.comm
    counts, exterior = spaces.slabs.counts, spaces.slabs.counts[*spaces.facets.sides.T]
    inside = counts.copy()
    inside[*spaces.facets.sides.T] = 0
    # Each facet is counted under the last entry that selects it.
    entry = np.full(spaces.facets.count, -1)
    for k, facets in enumerate(model.conditions.selections.values()):
        entry[facets] = k
    places = {f"on {name}": exterior[entry == k] for k, name in enumerate(model.case.boundaries)}
    found = [
        f"up to {most} slabs behind {comm.allreduce(np.count_nonzero(own)):,} facets {place}"
        for place, own in (places | {"at inner borders": inside}).items()
        if (most := comm.allreduce(int(own.max(initial=0)), op=MPI.MAX))
    ]
    return ["Wall layers: " + "; ".join(found)] if found else []


def solver_note(model: DiscreteModel, plan: BlockSolverPlan) -> str:
    """The method, and how its blocks are solved and why."""
    return f"Solver: {model.case.solver.method}, with {plan.choice} ({plan.reason})"
