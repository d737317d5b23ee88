"""The axis of an axisymmetric body has no area, so a condition there would do nothing."""

from collections.abc import Mapping

from mpet_app.arrays import Indices
from mpet_app.case import Case, Value
from mpet_app.case.schema.boundaries import FLUID_CONDITIONS, SOLID_CONDITIONS
from mpet_app.case.schema.keys import walk
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError

# With the value 0, these say what holds on the axis anyway.
_SYMMETRIES = "normal_displacement", "flux", "traction", "normal_load"


def refuse_on_axis(case: Case, selections: Mapping[str, Indices], spaces: Spaces) -> None:
    """Collective. An entry that has other facets too simply leaves out those on the axis."""
    for name, entry in case.boundaries.items() if case.mesh.axisymmetric else ():
        if spaces.comm.allreduce(spaces.facets.area[selections[name]].sum()) > 0:
            continue
        for key in (*SOLID_CONDITIONS, *FLUID_CONDITIONS, "concentration"):
            given = getattr(entry, key)
            leaves = [item for _, item in walk(given) if not isinstance(item, dict | tuple)]
            is_zero = all(isinstance(leaf, Value) and leaf.constant == 0 for leaf in leaves)
            if given and not (key in _SYMMETRIES and is_zero):
                raise InputError(
                    f"boundaries.{name}.{key}: all of this boundary lies on the axis, which has no "
                    "area and needs no condition. For a well or a drain there, give a bore with a "
                    "radius, or begin the mesh at that radius"
                )
