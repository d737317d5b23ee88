"""The pictures that end a run. `mpet_app.plot` is imported only if there are any."""

import contextlib
import gc
from pathlib import Path

from mpet_app.case import Case
from mpet_app.parallel import on_root
from mpet_app.results import layout
from mpet_app.solvers.memory import give_back
from mpet_app.stepping import Cache, Simulation

# What the processes that draw need, in bytes: for their libraries, and for each cell.
_LIBRARIES, _PER_CELL = 6e8, 3000


def names_in_the_way(case: Case, folder: Path) -> list[str]:
    """The names that the run's pictures may have, if the folder already has any pictures."""
    if not case.output.figures or not (folder / layout.FIGURES).is_dir():
        return []
    from mpet_app.plot.curves import TOPICS

    fields = "pressure", "displacement", "concentration", "change", "turned"
    return [f"{name}.png" for name in (*fields, *TOPICS)] + [f"{name}.mp4" for name in fields]


def getting_ready(simulation: Simulation) -> contextlib.AbstractContextManager[None]:
    """Let the processes that will draw load their libraries during the solve, if memory allows."""
    needed, at_hand = simulation.memory()
    if simulation.comm.rank or not simulation.case.output.figures or needed + _LIBRARIES > at_hand:
        return contextlib.nullcontext()
    from mpet_app.plot import worker

    return worker.standing_by("drawing", "curves")


def draw(simulation: Simulation, folder: Path, cache: Cache | None) -> list[str]:
    """Collective. Draw, and give the pictures' paths in the folder."""

    def drawn() -> list[str]:
        from mpet_app.plot import default_figures

        return [path.relative_to(folder).as_posix() for path in default_figures(folder)]

    wanted = _LIBRARIES + _PER_CELL * simulation.facts["cells"]
    if cache:
        cache.make_room(wanted)
    needed, at_hand = simulation.memory()
    # Freeing the solver takes time, so it waits unless the run has filled half of the memory.
    if needed + wanted > at_hand / 2:
        gc.collect()
        give_back(simulation.domain.mesh.comm)
    return on_root(simulation.comm, drawn)
