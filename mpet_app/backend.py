"""Loads MPI, PETSc and DOLFINx in the order that their builds need.

`mesh`, `model` and `solvers` import this module before any of the three.
"""

import contextlib
import os
import signal

# Cores are for ranks. This reaches PETSc's BLAS, which is not loaded yet.
_threads_chosen = "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ
if not _threads_chosen:
    os.environ["OMP_NUM_THREADS"] = "1"

# MPICH's other transports need privileges that a container lacks.
if os.path.exists("/.dockerenv"):
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the PyPI wheel; conda-forge, Spack and Docker builds need nothing.
    import dolfinx_solver  # noqa: F401

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402, F401

# PETSc has just made these signals abort the process, even under nohup or on a closed pipe.
for _number in signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM:
    with contextlib.suppress(TypeError, ValueError):  # not Python's handler, or not its main thread
        signal.signal(_number, signal.getsignal(_number))

if not _threads_chosen and MPI.COMM_WORLD.size > 1:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # NumPy's own BLAS may have been loaded before this module

__all__ = ["MPI"]
