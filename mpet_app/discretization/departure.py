"""How the flow's equations depart from those of an operator whose K and β are frozen."""

import numpy as np
import ufl
from dolfinx import fem

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.compiler import add_to, compile_form
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import total
from mpet_app.physics import darcy
from mpet_app.physics.scaling import Scaling, inverse, times


class Departure:
    """The loads with which a frozen operator, marked by a bar, poses the true equations:

        ((R̄_i⁻¹ - R_i⁻¹) v_i, z) in Darcy's law,        (Λ̄1 - Λ1) p in the mass equations.

    All methods are collective.

    Args:
        frozen: The operator.
        changing: The networks whose R may differ from it.

    Attributes:
        unit: (changing, flux dofs) The root of the diagonal of Darcy's law. The length of a flux
            times this, or of a load over it, is about its energy norm.
        noise: (unknowns,) Factors with no pattern, to estimate round-off with.
    """

    def __init__(self, frozen: StepOperator, changing: list[int]) -> None:
        self.frozen, self.changing, spaces = frozen, changing, frozen.spaces
        V = spaces.V
        self._flux, z = fem.Function(V.space), ufl.TestFunction(V.space)
        self._R_inverse = [inverse(frozen.scaling.R[i]) for i in changing]
        self._excess = [spaces.pressure_function(R_inverse) for R_inverse in self._R_inverse]
        self._forms = [
            compile_form(darcy.drag(self._flux, z, excess, spaces.degree), spaces.comm)
            for excess in self._excess
        ]
        self.unit = np.zeros((len(changing), V.size))
        for unit, i in zip(self.unit, changing, strict=True):
            diagonals = np.einsum("cjj->cj", frozen.darcy_blocks(i))
            unit[:] = np.sqrt(V.accumulate(V.scatter_add(V.dofs, diagonals)))
        self.noise = np.cos(np.arange(spaces.size))
        self._rest = np.einsum("iip->ip", frozen.Lambda - frozen.scaling.Lambda1)

    def darcy(self, true: Scaling, v: Array) -> Array:
        """(changing, flux dofs) From the fluxes (n, flux dofs). It is 0 where they are given."""
        spaces, loads = self.frozen.spaces, np.zeros(self.unit.shape)
        for k, i in enumerate(self.changing):
            spaces.assign(self._excess[k], self._R_inverse[k] - inverse(true.R[i]))
            self._flux.x.array[:] = spaces.V.ghosted(v[i])
            add_to(ghosted := np.zeros(spaces.V.ghosted_size), self._forms[k])
            loads[k] = np.where(self.frozen.fixed_v[i], 0.0, spaces.V.accumulate(ghosted))
        return loads

    def mass(self, true: Scaling, p: Array) -> Array:
        """(n, points) From the pressures (n, points)."""
        return times(self.frozen.scaling.Lambda1 - true.Lambda1, p)

    def factor(self, first: Scaling, second: Scaling) -> float:
        """The greatest factor, from 1 up, by which two sets of coefficients differ anywhere.

        A transfer counts only as far as it matters beside the rest of Λ.
        """
        pairs = [[_diagonal(s.R[i]) for s in (first, second)] for i in self.changing]
        pairs.append([self._rest + np.einsum("iip->ip", s.Lambda1) for s in (first, second)])
        with np.errstate(over="ignore"):
            greatest = max(np.maximum(a / b, b / a).max(initial=1) for a, b in pairs)
        return float(total(self.frozen.comm, greatest, MPI.MAX))

    def ties_a_level(self, true: Scaling) -> bool:
        """Whether a transfer that is 0 in the operator may now act on one of its free levels."""
        if not len(self.frozen.null):
            return False
        opened = (true.Lambda1 != 0) & (self.frozen.scaling.Lambda1 == 0)
        return bool(total(self.frozen.comm, opened.sum()))


def _diagonal(R: Array) -> Array:
    return R if R.ndim == 1 else np.einsum("paa->ap", R)
