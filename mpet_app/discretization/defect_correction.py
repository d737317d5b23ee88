"""Defect correction: the loads that make up for an operator whose K and β are frozen."""

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.backend import MPI
from mpet_app.discretization.drag import Drag
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling, times

# This fraction of Λ stands for no storage at all, so that a valve opens by a finite factor.
_NOTHING = 1e-25


class DefectCorrection:
    """The loads with which a frozen operator, marked by a bar, poses the true equations:

        ((R̄_i⁻¹ - R_i⁻¹) v_i, z) in Darcy's law,        (Λ̄1 - Λ1) p in the mass equations.

    All methods are collective.

    Args:
        frozen: The operator.
        changing: The networks whose R may differ from it.
        floating: (networks,) Which have no boundary with a given pressure.

    Attributes:
        unit: (changing, flux dofs) The root of the diagonal of Darcy's law. The length of a flux
            times this, or of a load over it, is about its energy norm.
        noise: (unknowns,) Factors with no pattern, to estimate round-off with.
    """

    def __init__(self, frozen: StepOperator, changing: list[int], floating: Mask) -> None:
        self.frozen, self.changing, spaces = frozen, changing, frozen.spaces
        V = spaces.V
        self._drags = [Drag(spaces, frozen.scaling.R, i) for i in changing]
        self._frozen_drags = [V.gather.T @ drag.matrix() @ V.gather for drag in self._drags]
        self.unit = np.zeros((len(changing), V.size))
        for unit, i in zip(self.unit, changing, strict=True):
            unit[:] = np.sqrt(V.accumulate(frozen.darcy_matrix(i).diagonal() @ V.gather))
        self.noise = np.cos(np.arange(spaces.size))
        self._rest = np.einsum("iip->ip", frozen.Lambda - frozen.scaling.Lambda1)
        self._floating, s = floating, frozen.scaling
        self._storage = s.alpha_p + s.a**2 / np.maximum(s.m, s.lam) + _NOTHING * self._rest

    def darcy(self, true: Scaling, v: Array) -> Array:
        """(changing, flux dofs) From the fluxes (n, flux dofs). It is 0 where they are given."""
        V, loads = self.frozen.spaces.V, np.zeros(self.unit.shape)
        for k, i in enumerate(self.changing):
            self._drags[k].update(true.R)
            flux = V.ghosted(v[i])
            excess = self._frozen_drags[k] @ flux - self._drags[k].times(flux)
            loads[k] = np.where(self.frozen.fixed_v[i], 0.0, V.accumulate(excess))
        return loads

    def mass(self, true: Scaling, p: Array) -> Array:
        """(n, points) From the pressures (n, points)."""
        return times(self.frozen.scaling.Lambda1 - true.Lambda1, p)

    def factor(self, first: Scaling, second: Scaling) -> float:
        """The greatest factor, from 1 up, by which two sets of coefficients differ anywhere.

        A transfer counts only as far as it matters beside the rest of Λ. The mean pressure of a
        floating network is not held by its conductivity, so there the total transfer is compared
        with the total storage as well.
        """
        pairs = [[_diagonal(s.R[i]) for s in (first, second)] for i in self.changing]
        pairs.append([self._rest + np.einsum("iip->ip", s.Lambda1) for s in (first, second)])
        if self._floating.any():
            holds = (self._storage + np.einsum("iip->ip", s.Lambda1) for s in (first, second))
            sums = (self.frozen.spaces.mass(each[self._floating]).sum(axis=1) for each in holds)
            pairs.append([total(self.frozen.comm, each) for each in sums])
        with np.errstate(over="ignore"):
            greatest = max(np.maximum(a / b, b / a).max(initial=1) for a, b in pairs)
        return float(total(self.frozen.comm, greatest, MPI.MAX))

    def removes_a_null_mode(self, true: Scaling) -> bool:
        """Whether a transfer that is 0 in the operator may now act on one of its null modes."""
        if not len(self.frozen.null):
            return False
        opened = (true.Lambda1 != 0) & (self.frozen.scaling.Lambda1 == 0)
        return bool(total(self.frozen.comm, opened.sum()))


def _diagonal(R: Array) -> Array:
    return R if R.ndim == 1 else np.einsum("paa->ap", R)
