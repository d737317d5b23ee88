"""Multiple-network poroelasticity.

`run` solves a case, `load` opens a run's folder, and `Simulation` yields one state after another.
Each is imported on first use, so that `load` works where DOLFINx and MPI are not installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpet_app.errors import InputError, MpetError, OutputError, SolverError

if TYPE_CHECKING:
    from mpet_app.runner import run
    from mpet_app.stepping import Cache, Simulation
    from mpet_app.viewing import Result, load

__version__ = "0.2.0"
__all__ = [
    "Cache",
    "InputError",
    "MpetError",
    "OutputError",
    "Result",
    "Simulation",
    "SolverError",
    "load",
    "run",
]

_HOMES = {
    "Result": "viewing",
    "load": "viewing",
    "run": "runner",
    "Simulation": "stepping",
    "Cache": "stepping",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
