"""Backward Euler, as a generator of states."""

import mpet_app.backend  # noqa: F401
from mpet_app.simulation.state import State
from mpet_app.simulation.stepping import Simulation

__all__ = ["Simulation", "State"]
