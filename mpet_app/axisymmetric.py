"""The mark by which `mesh` tells `physics` that a body is axisymmetric."""

import ufl


class AxisymmetricMesh(ufl.Mesh):
    """The body is this section, turned about the y axis."""
