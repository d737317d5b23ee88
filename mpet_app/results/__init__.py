"""Writes and reads a run's folder. Reading needs neither DOLFINx nor MPI."""

from mpet_app.results.result import SavedRun

__all__ = ["SavedRun"]
