"""Measures the memory that a run has and holds, and gives back what it has freed."""

import contextlib
import ctypes

import psutil
from petsc4py import PETSc

from mpet_app.backend import MPI
from mpet_app.mesh.limits import machine_memory, process_memory


def memory_at_hand(comm: MPI.Comm) -> float:
    """Collective. What the ranks may use together, if each takes an equal part."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own = min(machine_memory() / machine.size, process_memory())
    machine.Free()
    return comm.size * comm.allreduce(own, op=MPI.MIN)


def memory_in_use() -> int:
    """The bytes that this process holds."""
    return psutil.Process().memory_info().rss


def give_back(comm: MPI.Comm) -> None:
    """Collective. Free the matrices that nothing holds, and return freed memory to the system."""
    PETSc.garbage_cleanup(comm)
    with contextlib.suppress(AttributeError):  # Only glibc has it, and needs it.
        ctypes.CDLL(None).malloc_trim(0)
