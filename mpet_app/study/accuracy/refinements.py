"""Ever finer versions of a case, in space and in time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, Well
from mpet_app.case.schema.discretization import MAX_DEGREE
from mpet_app.case.schema.keys import walk
from mpet_app.case.schema.timegrid import MAX_STEPS

_MOST_RUNS = 4
# Where the steps have passed over a pulse, the first of the finer runs has this tolerance.
_TOLERANCE = 1e-4


class Refinement(NamedTuple):
    """A finer case, and the overrides by which a user gets it."""

    case: Case
    overrides: str


def in_space(case: Case) -> Iterator[Refinement]:
    """The next degree, which gains more than a finer mesh and costs less, and then both.

    A tracer has one value in each cell at any degree, and a bore needs degree 1, so for
    those only the mesh will do.
    """
    elements, mesh = case.discretization, case.mesh
    fixed = case.tracers or any(isinstance(w, Well) and w.radius for _, w in walk(case))
    raised = [] if elements.degree == MAX_DEGREE or fixed else [elements.degree + 1]
    for degree in raised:
        case = changed(case, "discretization", degree=degree)
    words = [f"discretization.degree={degree}" for degree in raised]
    if raised:
        yield Refinement(case, *words)
    for refine in range(mesh.refine + 1, mesh.refine + 1 + _MOST_RUNS - len(raised)):
        # A zone is refined after the whole mesh, to a size of its own, which must fall too.
        sizes = {name: z.size / 2 ** (refine - mesh.refine) for name, z in mesh.zones.items()}
        zones = {name: mesh.zones[name].model_copy(update={"size": sizes[name]}) for name in sizes}
        keys = [f"mesh.refine={refine}", *(f"mesh.zones.{n}.size={h:g}" for n, h in sizes.items())]
        yield Refinement(changed(case, "mesh", refine=refine, zones=zones), " ".join(words + keys))


def in_time(case: Case, times: Array, adaptive: bool) -> Iterator[Refinement]:
    """BDF2, with each of the steps that end at `times` cut in 2, 4, 8 and so on.

    If `adaptive`, they are cut further where a tolerance asks for it, which falls eightfold from
    run to run.
    """
    time = case.time
    scheme = [] if time.scheme == "bdf2" else ["time.scheme=bdf2"]
    own_steps = {name: s.time.dt for name, s in case.stages.items() if s.time and s.time.dt}
    case = changed(case, "time", scheme="bdf2")
    for parts in (2**level for level in range(1, _MOST_RUNS + 1)):
        ends = _cut(times, parts)
        if len(ends) > MAX_STEPS:
            return
        in_stages = [f"stages.{name}.time.dt={dt / parts:g}" for name, dt in own_steps.items()]
        if adaptive:
            tolerance = max((time.tolerance or 8 * _TOLERANCE) / parts**3, 1e-10)
            finer = _landing_on(case, ends, tolerance)
            words = [f"time.tolerance={tolerance:.2g}"]
            words += ["time.growth=1"] if time.growth != 1 else []
            words += [f"time.times=null time.dt={ends[0]:g}"] if time.times else []
        elif time.dt is not None and time.growth == 1:
            finer = changed(changed(case, "time", dt=time.dt / parts), "output", times=ends)
            words = [f"time.dt={time.dt / parts:g}", *in_stages]
        else:
            finer = changed(
                _without_stage_steps(case), "time", times=ends, dt=None, dt_max=None, growth=1
            )
            words = [f"(with each step cut in {parts})"]
            if time.dt is not None:
                words = [
                    f"time.dt={time.dt / parts:g} time.growth={time.growth ** (1 / parts):.4g}"
                ]
                words += [f"time.dt_max={time.dt_max / parts:g}"] if time.dt_max else []
                words += in_stages
        yield Refinement(finer, " ".join(scheme + words))


def with_same_steps(case: Case, times: Array) -> Case:
    """An adaptive case, made to take the steps that end at `times` on any mesh.

    It stays adaptive, with a tolerance that next to no step fails, to meet jumps as it did.
    """
    case = _without_stage_steps(case)
    return changed(_landing_on(case, _cut(times, 1), 0.9), "time", dt=case.time.end)


def changed(case: Case, section: str, **entries: Any) -> Case:
    """`case` with other entries in one section. They are not checked."""
    return case.model_copy(update={section: getattr(case, section).model_copy(update=entries)})


def _without_stage_steps(case: Case) -> Case:
    stages = {name: stage.model_copy(update={"time": None}) for name, stage in case.stages.items()}
    return case.model_copy(update={"stages": stages})


def _landing_on(case: Case, ends: tuple[float, ...], tolerance: float) -> Case:
    steps = {"tolerance": tolerance, "dt": ends[0], "times": None, "dt_max": None, "growth": 1}
    return changed(changed(case, "time", **steps), "output", times=ends)


def _cut(times: Array, parts: int) -> tuple[float, ...]:
    """The ends of the steps between `times`, once each is cut into equal `parts`."""
    positions = np.arange(1, parts * (len(times) - 1) + 1) / parts
    return tuple(np.interp(positions, np.arange(len(times)), times).tolist())
