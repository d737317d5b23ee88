"""Gives back the memory and the MPI communicators of a run on several ranks."""

import contextlib
import gc
import traceback
from collections.abc import Iterator

from mpet_app.backend import MPI

# isort: split
from dolfinx.mesh import Mesh
from petsc4py import PETSc


@contextlib.contextmanager
def releasing(comm: MPI.Comm) -> Iterator[list[Mesh]]:
    """Destroy the PETSc objects on the meshes put in the list. All ranks must leave together.

    petsc4py only sets a parallel object aside, on its communicator, until all ranks ask for its
    end. A mesh has a communicator of its own, and once that is gone nobody can ask.
    """
    meshes: list[Mesh] = []
    try:
        yield meshes
    except BaseException as raised:
        error: BaseException | None = raised
        while error is not None and comm.size > 1:
            traceback.clear_frames(error.__traceback__)  # They hold the solver.
            error = error.__context__
        raise
    finally:
        while meshes and comm.size > 1:
            mesh = meshes.pop()
            gc.collect()
            PETSc.garbage_cleanup(mesh.comm)
