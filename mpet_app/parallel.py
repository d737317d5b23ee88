"""Collective operations that keep the ranks in step, through errors too."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpet_app.backend import MPI
from mpet_app.errors import MpetError


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the `MpetError` that any rank raised. The block must not communicate."""
    error: MpetError | None = None
    try:
        yield
    except MpetError as raised:
        error = raised
    for found in comm.allgather(error) if comm.size > 1 else [error]:
        if found is not None:
            raise found


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its `MpetError`."""
    result = None
    with collectively(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def total(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """The element-wise sum, or another reduction, of an array over the ranks."""
    result = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def norm(comm: MPI.Comm, vector: NDArray[np.float64]) -> float:
    """The Euclidean length of a distributed vector."""
    return float(np.sqrt(total(comm, vector @ vector)))


def machine_count(comm: MPI.Comm) -> int:
    """On how many machines the ranks run."""
    return len(set(comm.allgather(MPI.Get_processor_name())))
