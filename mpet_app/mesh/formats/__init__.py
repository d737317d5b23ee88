"""One reader for each file format. A reader fills a `RawMesh`, and checks only the syntax."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from mpet_app.errors import InputError, MpetError
from mpet_app.mesh.data import Group
from mpet_app.mesh.raw import MeshDefect, RawMesh

log = logging.getLogger(__name__)

# A module has `read(path) -> RawMesh`. It may have `companions(path, facets) -> list[Path]`, the
# files that by convention hold more tags, and `read_tags(path, mesh)`, which adds such a file.
_MODULES = {
    ".msh": "gmsh",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".vtu": "vtk",
    ".vtk": "vtk",
    ".exo": "exodus",
    ".e": "exodus",
    ".g": "exodus",
    ".gen": "exodus",
    ".ex2": "exodus",
    ".inp": "abaqus",
    ".mesh": "medit",
    ".meshb": "medit",
    ".xml": "dolfin",
    ".xml.gz": "dolfin",
}


def read(path: Path, tag_files: Sequence[Path]) -> RawMesh:
    """The mesh in `path`, with the tags of `tag_files` and of the files conventional beside it."""
    with blaming("mesh.file", path):
        reader = _reader(path)
        mesh: RawMesh = reader.read(path)
        beside = reader.companions(path, not tag_files) if hasattr(reader, "companions") else []
    own = len(mesh.groups)
    for other in tag_files:
        with blaming("mesh.facets", other):
            _add_tags(other, mesh)
    for other in beside:
        if not any(map(other.samefile, [path, *tag_files])):
            try:
                with blaming("beside the mesh", other):
                    _add_tags(other, mesh)
            except InputError as error:
                log.warning("Mesh: ignored a file %s", error)
    _give_way(mesh, own)
    return mesh


@contextmanager
def blaming(key: str, path: Path) -> Iterator[None]:
    """Report whatever goes wrong with a file as an `InputError` that names it."""
    try:
        yield
    except MpetError:
        raise
    except MeshDefect as defect:
        raise InputError(f"{key}: {path}: {defect}.") from None
    except PermissionError:
        raise InputError(f"{key}: {path}: no permission to read it.") from None
    # A damaged file can make a parser, ours or a library's, fail in any way at all.
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{key}: {path}: the file is truncated, damaged or not in the format that its name "
            f"says ({cause})."
        ) from error


def _reader(path: Path) -> ModuleType:
    if not path.is_file():
        raise MeshDefect("it is a folder" if path.is_dir() else "no such file")
    if not path.stat().st_size:
        raise MeshDefect("the file is empty")
    for suffix, module in _MODULES.items():
        if path.name.lower().endswith(suffix):
            return import_module(f"{__name__}.{module}")
    if path.suffix.lower() in (".stl", ".obj", ".ply", ".off", ".vtp"):
        raise MeshDefect("this format holds a surface mesh; mesh the volume inside it first")
    raise MeshDefect(f"unknown mesh format {path.suffix!r}. Valid choices: {', '.join(_MODULES)}")


def _add_tags(path: Path, mesh: RawMesh) -> None:
    reader = _reader(path)
    before = len(mesh.groups)
    if hasattr(reader, "read_tags"):
        reader.read_tags(path, mesh)
    else:
        other = reader.read(path)
        mesh.overlay(other, mesh.locate(other))
    if len(mesh.groups) == before:
        raise MeshDefect("it holds no tags")
    log.info("Mesh: read tags from %s.", path.name)


def _give_way(mesh: RawMesh, own: int) -> None:
    """A number that a side file uses is taken from the first `own` groups, the mesh file's.

    A mesher may mark every cell 1, and a side file then tells the regions 1 and 2 apart.
    """
    if len(mesh.groups) == own:
        return
    dims = mesh.dims()
    taken: dict[int, set[int]] = {}
    for group in mesh.groups[own:]:
        if group.number is not None:
            taken.setdefault(group.number, set()).update(np.unique(dims[group.members]))
    replaced = set()
    for index, group in enumerate(mesh.groups[:own]):
        if group.number not in taken:
            continue
        if (lost := np.isin(dims[group.members], list(taken[group.number]))).any():
            replaced.add(group.number)
            mesh.groups[index] = Group(group.name, group.number, group.members[~lost])
            if group.name:
                mesh.groups.append(Group(group.name, None, group.members[lost]))
    if replaced:
        log.info("Mesh: the side files' tags %s replace the mesh file's.", sorted(replaced))
