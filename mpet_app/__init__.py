"""Multiple-network poroelasticity."""

__version__ = "0.1.0"
