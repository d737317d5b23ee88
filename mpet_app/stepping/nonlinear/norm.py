"""The norm in which a nonlinear step's residual is made small.

The residual has three kinds of blocks. Each is divided by a scale, so that one rtol fits them all.

    block                           scale
    the mass equations, in Λ⁻¹      their size for the change since the steps began
    Darcy's law of a network        the energy norm of its flux, or the scale above if greater
    each network's net imbalance    the volume of fluid that the step moves

The net imbalance is the integral of the mass residual. It is watched apart since it adds up over
the steps, and since the Λ⁻¹ norm can miss it. That norm assumes that a residual flows away through
the boundary. A *floating* network has no boundary with a given pressure, so only its storage and
transfer fix the constant part of its pressure, and these may be tiny beside its conductivity. Its
imbalance is therefore compared with its own sources, storage and transfer as well.
"""

import math

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.case import CompartmentRef
from mpet_app.discretization.defect_correction import DefectCorrection
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import norm, total
from mpet_app.physics.boundaries import Pressure
from mpet_app.physics.scaling import Scaling, times

# The net imbalance aims at this many times rtol, relative to the fluid that the step moves.
_IMBALANCE = 30
# A step counts as moving at least this fraction of the stored fluid, whose round-off it bears.
_OF_STORED = 1e-7
# It also counts as moving at least this fraction of its flows, however well they cancel.
_OF_FLOWS = 1e-4
# No iterate is accepted while a floating network's pressure may be off by more than this fraction.
_MEAN_TOLERANCE = 1e-6
# The fraction of the equations' terms that round-off leaves in a residual.
_ROUND_OFF = 1e-14
# A scale that switches its block's test off. It is finite, so that ratios of weights are defined.
_UNCHECKED = 1e100


def floating_networks(model: DiscreteModel) -> Mask:
    """Collective. (networks,) Which have no boundary with a given pressure."""
    counts = np.zeros(model.spaces.networks)
    for i, patches in enumerate(model.conditions.fluid):
        for patch in patches:
            if patch.kind is Pressure and not isinstance(patch.datum, CompartmentRef):
                counts[i] += len(patch.facets)
    return total(model.spaces.comm, counts) == 0


class ResidualNorm:
    """Scales a residual into one vector of blocks. All methods are collective.

    Args:
        defect: Has the frozen operator, whose Λ is used.
        true: The coefficients at `x`.
        floating: See `floating_networks`.
        x, g: An iterate's unknowns, and the mass equations' right-hand side (n, points).
        start: The unknowns that the steps began from.
        rtol: The tolerance. The scales are raised where it would ask for less than round-off.
        steady: Whether nothing is stored.

    Attributes:
        scale: The size of the mass equations.
        weights: (equations,) The inverse of each entry's scale.
    """

    def __init__(
        self,
        defect: DefectCorrection,
        true: Scaling,
        floating: Mask,
        x: Array,
        g: Array,
        start: Array,
        rtol: float,
        steady: bool,
    ) -> None:
        self.problem = problem = defect.frozen
        self._floating, self._rtol = floating, rtol
        self._root_diagonal, self._noise = defect.unit, defect.noise
        comm, (_, v, p) = problem.comm, problem.spaces.split(x)

        # Irregular factors keep the terms from cancelling, which shows the size of their round-off.
        terms = problem.image(x * self._noise), g * self._noise[: g.size].reshape(g.shape)
        round_off = _ROUND_OFF * max(map(problem.norm, terms))
        pressure = norm(comm, problem.dual(p - problem.spaces.split(start).p)) if steady else 0.0
        changed = problem.mass_scale(g - problem.stored(start), x - start)
        self.scale = max(changed, pressure, round_off / rtol) or 1.0

        fluxes = v[defect.changing] * self._root_diagonal
        darcy = [max(norm(comm, flux), self.scale) for flux in fluxes]

        stored, leaving = problem.stored(x), problem.leaving(x)
        parts = stored - g, leaving, _OF_STORED * np.abs(stored), _OF_FLOWS * np.abs(leaving)
        moved = max(np.abs(self._net(part)).max() for part in parts)
        # A steady imbalance does not add up, so only the floating networks are tested then.
        moved = _UNCHECKED if steady or moved < 1 / _UNCHECKED else moved
        balance = _IMBALANCE * np.minimum(moved, self._balance_terms(true, x, g))

        sizes = [problem.size, *map(len, self._root_diagonal)]
        self.weights = 1 / np.append(np.repeat([self.scale, *darcy], sizes), balance)
        self._ends = np.cumsum(sizes)

    def scaled(self, mass: Array, darcy: Array) -> Array:
        """(equations,) The residuals (n, points) and (changing networks, flux dofs), weighted."""
        problem = self.problem
        weighed = problem.weigh(mass)
        net = self._net(problem.unweigh(weighed) if len(problem.null) else mass)
        # Every rank holds a copy of the net imbalance, and the norm must count it once.
        blocks = weighed, (darcy / self._root_diagonal).ravel(), net / problem.comm.size**0.5
        return np.concatenate(blocks) * self.weights

    def unscaled(self, r: Array) -> tuple[Array, Array]:
        """The inverse of `scaled`."""
        r, first = r / self.weights, self._ends[0]
        darcy = r[first : self._ends[-1]].reshape(self._root_diagonal.shape)
        return self.problem.unweigh(r[:first]), darcy * self._root_diagonal

    def lengths(self, r: Array) -> tuple[float, float]:
        """The length of the longest block of equations in `r`, and that of the net imbalance."""
        squares = total(self.problem.comm, [block @ block for block in np.split(r, self._ends)])
        return math.sqrt(squares[:-1].max()), math.sqrt(squares[-1])

    def mean_pressure_error(self, r: Array, true: Scaling, x: Array, g: Array) -> float:
        """About the relative error of the floating networks' pressures; 0 if that is tolerable."""
        last = slice(self._ends[-1], None)
        net = r[last] / self.weights[last] * self.problem.comm.size**0.5
        error = float((np.abs(net) / self._balance_terms(true, x, g)).max())
        return error if error > max(_MEAN_TOLERANCE, _IMBALANCE * self._rtol) else 0.0

    def _balance_terms(self, true: Scaling, x: Array, g: Array) -> Array:
        """(n,) The size of the terms in each floating network's balance; `_UNCHECKED` elsewhere."""
        if not self._floating.any():
            return np.full(len(g), _UNCHECKED)
        spaces, transfer = self.problem.spaces, np.abs(true.Lambda1)
        local = np.abs(g) + np.abs(self.problem.stored(x)) + times(transfer, abs(spaces.split(x).p))
        terms = self._net(local)
        flows = self._net(np.abs(spaces.div_v(spaces.split(x * self._noise).v)))
        flows *= _ROUND_OFF / _MEAN_TOLERANCE  # so that their round-off passes the test
        return np.where(self._floating & (terms > 1 / _UNCHECKED), terms + flows, _UNCHECKED)

    def _net(self, values: Array) -> Array:
        """(n,) The integral over each network, as a physical rate of flow."""
        sums = self.problem.spaces.mass(values).sum(axis=1)
        return total(self.problem.comm, sums) * self.problem.scaling.flux_unit
