"""Writes and reads a run's folder. Reading needs neither DOLFINx nor MPI."""

from mpet_app.results.result import Result, load

__all__ = ["Result", "load"]
