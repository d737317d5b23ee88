"""Compiles forms into a cache that survives a killed process and serves many at once."""

import fcntl
import functools
import importlib.machinery
import logging
import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ffcx.naming import compute_signature
from ufl.algorithms import extract_type
from ufl.checks import is_cellwise_constant

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.errors import MpetError
from mpet_app.parallel import on_root

logger = logging.getLogger(__name__)

# The folders whose libraries this process has loaded, which need no second check and no lock.
_loaded: set[Path] = set()


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`fem.form`, with one process at a time compiling each form."""
    form = _with_separate_kernels(form)
    maps = {id(f.entity_map): f.entity_map for f in form.coefficients() if hasattr(f, "entity_map")}
    with _cache(form.signature(), comm) as options:
        return fem.form(form, jit_options=options, entity_maps=list(maps.values()))


def compile_expression(expr: ufl.core.expr.Expr, points: Array, comm: MPI.Comm) -> fem.Expression:
    """Likewise `fem.Expression`, at the reference `points` (q, d)."""
    parts: Any = [(expr, points)]
    with _cache(compute_signature(parts, ""), comm) as options:
        return fem.Expression(expr, points, comm, jit_options=options)


def add_to(ghosted: Array, form: fem.Form) -> None:
    """Add this rank's contributions to a linear form."""
    fem.assemble_vector(ghosted, form)  # type: ignore[arg-type]


def assemble_matrix(form: ufl.Form, comm: MPI.Comm) -> sp.csr_array:
    """This rank's contributions to a bilinear form, on ghosted dofs."""
    compiled = compile_form(form, comm)
    matrix = fem.assemble_matrix(compiled)
    maps = [space.dofmap.index_map for space in compiled.function_spaces]
    rows, columns = (index.size_local + index.num_ghosts for index in maps)
    width = matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
    whole = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(rows, width))
    return whole[:, :columns] if width > columns else whole.copy()


def _with_separate_kernels(form: ufl.Form) -> ufl.Form:
    """`form`, with a number and so a kernel for each integral, where FFCx would get it wrong.

    Within one kernel, FFCx 0.11 takes a coefficient's value at a one-point rule for its value at
    the points of the other rules too. That is harmless if it is constant in each cell.
    """
    integrals = []
    for kind in dict.fromkeys(part.integral_type() for part in form.integrals()):
        parts = form.integrals_by_type(kind)
        rules = {repr(part.metadata()) for part in parts}
        if len(rules) > 1 and _varies_within_cells(ufl.Form(parts)):
            domains = list(enumerate(map(_entities, parts)))
            parts = [
                part.reconstruct(subdomain_id=k, subdomain_data=domains)
                for k, part in enumerate(parts)
            ]
        integrals += parts
    return ufl.Form(integrals)


def _varies_within_cells(form: ufl.Form) -> bool:
    data = extract_type(form, (ufl.Coefficient, ufl.SpatialCoordinate))
    return not all(map(is_cellwise_constant, data))


def _entities(integral: ufl.Integral) -> Indices:
    """The integration domain of an integral over everything, or over one of a list of domains."""
    if integral.subdomain_id() != "everywhere":
        return dict(integral.subdomain_data())[integral.subdomain_id()]
    topology = dolfinx.mesh.Topology(integral.ufl_domain().ufl_cargo().topology)
    kind = integral.integral_type()
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if kind == "exterior_facet":
        owned = dolfinx.mesh.exterior_facet_indices(topology)
    else:
        owned = np.arange(topology.index_map(topology.dim - (kind != "cell")).size_local)
    return fem.compute_integration_domains(fem.IntegralType[kind], topology, owned.astype(np.int32))


@contextmanager
def _cache(signature: str, comm: MPI.Comm) -> Iterator[dict[str, Path]]:
    with ExitStack() as held:
        folder = on_root(comm, lambda: _claim(signature[:24], held))
        if comm.rank == 0 and folder not in _loaded and not any(folder.glob("*.c.cached")):
            _announce()
        try:
            yield {"cache_dir": folder}
        except Exception as error:
            raise MpetError(
                f"a form could not be compiled in {folder}: {error}. DOLFINx needs a C compiler "
                "and Python's headers at run time. conda-forge's brings both; with any other, "
                "install them (Debian, Ubuntu: apt install gcc python3-dev)"
            ) from error
        _loaded.add(folder)


@functools.cache
def _announce() -> None:
    logger.info("Compiling the forms, which later runs will find ready ...")


def _claim(name: str, held: ExitStack) -> Path:
    """Lock the form's folder, and clear what is unfinished or damaged there."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = cache / "mpet_app" / name
    if folder in _loaded and folder.exists():
        return folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("w"))
    except OSError:  # no home folder that can be written
        return Path(_scratch().name)
    if not os.access(folder, os.W_OK):
        return Path(_scratch().name)
    with suppress(OSError):  # some network file systems have no locks
        fcntl.flock(lock, fcntl.LOCK_EX)
        _clear_damaged(folder)
        held.callback(_record_checksums, folder)
    return folder


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A cache for this process alone, which goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="mpet_app-", ignore_cleanup_errors=True)


def _clear_damaged(folder: Path) -> None:
    """Loading a library that is cut short kills the process, so it is checked beforehand."""
    for module in {path.name.partition(".")[0] for path in folder.glob("libffcx*")}:
        with suppress(OSError):
            if (folder / f"{module}.crc32").read_bytes() == _checksum(folder, module):
                continue
        for path in folder.glob(f"{module}.*"):
            path.unlink()


def _record_checksums(folder: Path) -> None:
    with suppress(OSError):
        for ready in folder.glob("*.c.cached"):
            module = ready.name.partition(".")[0]
            if not (record := folder / f"{module}.crc32").exists():
                record.write_bytes(_checksum(folder, module))


def _checksum(folder: Path, module: str) -> bytes:
    """Of the module's library. Raises OSError if FFCx would miss one of its files."""
    for suffix in ".c", ".c.cached":
        (folder / (module + suffix)).stat()
    library = folder / (module + importlib.machinery.EXTENSION_SUFFIXES[0])
    return b"%08x" % zlib.crc32(library.read_bytes())
