"""What a run reports of the displacement and the fluxes."""

import ufl
from ufl import Form, Measure, dot
from ufl.core.expr import Expr

from mpet_app.physics import kinematics, momentum


def outflow(v: Expr, ds: Measure | kinematics.BodyMeasure, share: Expr | float = 1) -> Form:
    """∫ v·n, or a share of it. Of the displacement, it is the volume that the boundary sweeps."""
    return share * dot(v, ufl.FacetNormal(ds.ufl_domain())) * ds


def effective_stress(u: Expr, mu: Expr, lam: Expr, initial: Expr | None, hoop: Expr | None) -> Expr:
    """(xx, yy, zz, xy, yz, xz). `initial` is 3 by 3, and `hoop` as in `kinematics.strain`."""

    def in_3d(a: Expr) -> Expr:
        d = a.ufl_shape[0]
        return ufl.as_matrix(
            [[a[i, j] if max(i, j) < d else 0 for j in range(3)] for i in range(3)]
        )

    sigma = momentum.stress(in_3d(kinematics.strain(u, hoop)), mu, lam)
    if initial is not None:
        sigma += initial
    return ufl.as_vector([sigma[k] for k in [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]])
