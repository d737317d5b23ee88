"""Loads MPI, PETSc and DOLFINx in the order that their builds need.

`mesh`, `model` and `solvers` import this module before any of the three.
"""

import contextlib
import os

os.environ.setdefault("UCX_TLS", "self,sm,tcp") if os.path.exists("/.dockerenv") else None

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the PyPI wheel; conda-forge, Spack and Docker builds need nothing.
    import dolfinx_solver  # noqa: F401

from mpi4py import MPI  # noqa: E402

__all__ = ["MPI"]
