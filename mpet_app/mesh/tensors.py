"""Makes tensors of the columns of a cell array, or of the components of an image's voxels.

Tools list a tensor's components in different orders, and few files say which. The order is taken
from the case's `order`, or else from the components' names in the file. Failing both, the usual
orders for that many columns are tried. A wrong one mixes up normal and shear components, and so
seldom gives tensors that are symmetric and definite. If the choice stays open, it is the user's.
"""

import logging
import re
from collections.abc import Sequence

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.case.values.components import CONVENTIONS, SKEW, Order, components, is_complete
from mpet_app.errors import InputError

log = logging.getLogger(__name__)

type Names = tuple[str, ...]

ROWS = {4: ("xx", "xy", "yx", "yy"), 9: tuple(a + b for a in "xyz" for b in "xyz")}
_DIAGONAL = ("xx", "yy", "zz")
_OPENGEOSYS_2D = ("xx", "yy", "zz", "xy")
_VOIGT, _ABAQUS = ("xx", "yy", "zz", "yz", "xz", "xy"), ("xx", "yy", "zz", "xy", "xz", "yz")
_SYMMETRIC = [components("vtk"), components("xdmf"), _VOIGT, _ABAQUS]
#: The usual orders, by the mesh's dimension and the number of columns.
_USUAL: dict[tuple[int, int], list[Names]] = {
    (2, 2): [_DIAGONAL[:2]],
    (2, 3): [_DIAGONAL, ("xx", "yy", "xy"), ("xx", "xy", "yy")],
    (2, 4): [ROWS[4], _OPENGEOSYS_2D],
    (3, 3): [_DIAGONAL],
    **{(dim, 6): _SYMMETRIC for dim in (2, 3)},
    **{(dim, 9): [ROWS[9]] for dim in (2, 3)},
}
_AXES = str.maketrans("123", "xyz")
_MOST_JUDGED = 20_000  # cells, spread over the mesh, by which the orders are compared


def from_components(columns: Array, names: Names, dim: int = 3) -> Array:
    """Tensors (n, dim, dim). A component that is not named mirrors its partner, or else is 0."""
    tensors = np.zeros((len(columns), 3, 3))
    for name, column in zip(names, columns.T, strict=False):
        i, j = map("xyz".index, name)
        tensors[:, i, j] = column
        if name[::-1] not in names:
            tensors[:, j, i] = column
    return tensors[:, :dim, :dim]


def is_symmetric(tensors: Array) -> Mask:
    """Whether each of the tensors (..., d, d) is symmetric, to single precision."""
    skew = np.abs(tensors - tensors.swapaxes(-1, -2)).max(axis=(-1, -2))
    return skew <= SKEW * np.abs(tensors).max(axis=(-1, -2))


def component_names(labels: Sequence[str]) -> Names | None:
    """Labels such as XY, sigma_xy, S12 or Kx as `xx` to `zz`, if all are of that kind."""
    for pattern in (r"([xyz])[_,]?([xyz])", r"([123])[_,]?([123])", r"(([xyz]))"):
        found = [re.search(rf"{pattern}\W*$", label.lower()) for label in labels]
        names = tuple("".join(m.groups()).translate(_AXES) for m in found if m)
        if len(names) == len(labels) and is_complete(names):
            return names
    return None


def given_order(order: Order, count: int, dim: int, name: str) -> Names:
    """The components' names by the key `order`, if it suits `count` columns on this mesh."""
    names = components(order)
    if len(names) != count:
        raise InputError(f"{name} has {count} components, but its `order` names {len(names)}.")
    if dim == 3 and "zz" not in names:
        raise InputError(f"{name} has only the components {' '.join(names)}, but the mesh is 3D.")
    return names


def cell_tensors(
    columns: Array, order: Order | None, stated: Order | None, definite: bool, dim: int, name: str
) -> Array:
    """The tensors (n, dim, dim) of a cell array.

    Args:
        order: The case's key.
        stated: The labels that the file gives the columns, or the convention of its format.
        definite: Whether the key takes only positive definite tensors.
        name: How messages refer to the array.
    """
    count = columns.shape[1]
    labelled = component_names(stated) if isinstance(stated, tuple) else None
    if order is not None:
        names = given_order(order, count, dim, name)
        if labelled and list(map(sorted, labelled)) != list(map(sorted, names)):
            raise InputError(
                f"{name} names its components {' '.join(labelled)}, which `order` contradicts. "
                "Drop `order`."
            )
    elif labelled:
        names = given_order(labelled, count, dim, name)
    elif isinstance(stated, tuple):
        raise _unclear(name, f"its components are called {', '.join(stated)}")
    else:
        names = _usual_order(columns, stated, definite, dim, name)
    log.info("%s is read as %s.", name, " ".join(names))
    return from_components(columns, names, dim)


def _usual_order(
    columns: Array, convention: str | None, definite: bool, dim: int, name: str
) -> Names:
    count = columns.shape[1]
    if (dim, count) not in _USUAL:
        counts = ", ".join(str(m) for d, m in sorted(_USUAL) if d == dim)
        raise InputError(f"{name} has {count} components; a tensor in {dim}D has one of {counts}.")
    # DOLFINx pads the vectors and tensors of a 2D mesh with zeros at the end.
    if dim == 2 and count in (3, 9) and not columns[:, 2 if count == 3 else 4 :].any():
        return _DIAGONAL[:2] if count == 3 else ROWS[4]

    judged = columns[columns.any(axis=1)]
    judged = judged[:: 1 + len(judged) // _MOST_JUDGED]
    readings = {names: from_components(judged, names, dim) for names in _USUAL[dim, count]}
    symmetric = [names for names, tensors in readings.items() if is_symmetric(tensors).all()]
    plausible = [names for names in symmetric if _is_definite(readings[names])]
    if convention and (not plausible or components(convention) in plausible):
        return components(convention)
    if ROWS[4] in plausible:  # Read as OpenGeoSys's, yy would equal zz in each cell by chance.
        return ROWS[4]
    if not symmetric or (definite and not plausible):  # No order helps; the key's check says so.
        return next(iter(readings))
    first, *others = candidates = plausible or symmetric
    if convention:
        candidates = [components(convention), *candidates]
    elif all(np.array_equal(readings[first], readings[other]) for other in others):
        return first
    raise _unclear(name, "it may be " + " or ".join(f"[{', '.join(c)}]" for c in candidates))


def _is_definite(tensors: Array) -> bool:
    """Whether each has eigenvalues of one sign, as conductivities and stresses in the ground do."""
    eigenvalues = np.linalg.eigvalsh(tensors)
    return bool(((eigenvalues[:, 0] > 0) | (eigenvalues[:, -1] < 0)).all())


def _unclear(name: str, cause: str) -> InputError:
    return InputError(
        f"{name} does not say in which order its components stand: {cause}. Give `order`, as a "
        f"list or as one of {', '.join(CONVENTIONS)}."
    )
