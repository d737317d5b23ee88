"""Time stepping, as a generator of states."""

import mpet_app.backend  # noqa: F401
from mpet_app.stepping.cache import Cache
from mpet_app.stepping.simulation import Simulation
from mpet_app.stepping.state import State

__all__ = ["Cache", "Simulation", "State"]
