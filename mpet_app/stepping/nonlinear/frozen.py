"""Makes and corrects iterates with the linear operator whose coefficients are frozen."""

import copy
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.defect_correction import DefectCorrection
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.physics.scaling import Scaling
from mpet_app.solvers.base import combine
from mpet_app.solvers.fixed_stress import FixedStress
from mpet_app.stepping.nonlinear.norm import floating_networks
from mpet_app.stepping.scheme import History
from mpet_app.stepping.stepper import FixedOperatorStepper


class Iterate(NamedTuple):
    """Views of the parts of one vector z."""

    x: Array  # (unknowns,)
    d: Array  # (changing networks, flux dofs), for the networks whose K depends on the solution
    P: Array  # (compartments,)

    @classmethod
    def of(cls, z: Array, spaces: Spaces, changing: int) -> "Iterate":
        end = spaces.size + changing * spaces.V.size
        return cls(z[: spaces.size], z[spaces.size : end].reshape(changing, spaces.V.size), z[end:])

    def joined(self) -> Array:
        return np.concatenate([self.x, self.d.ravel(), self.P])


class FrozenOperator:
    """Applies one fixed-stress sweep, or a full solve with any other method.

    All methods are collective.

    Args:
        linear: Holds the operator's solver and compartments.
        read: Takes readings in its units.

    Attributes:
        spent: The sweeps or Krylov iterations so far.
    """

    def __init__(self, linear: FixedOperatorStepper, read: Reader) -> None:
        self.linear, self.problem, self._read = linear, linear.problem, read
        self._spaces, self._changing = linear.model.spaces, linear.model.materials.changing
        self.defect = DefectCorrection(
            self.problem, self._changing, floating_networks(linear.model)
        )
        self.spent = 0
        # For the full solves: a shallow copy that takes an assembled right-hand side as its data.
        self._solver = copy.copy(linear.solver)
        self._solver.loads = self._solver.loads._replace(assemble=np.copy)

    def split(self, z: Array) -> Iterate:
        """Views of the parts of `z`."""
        return Iterate.of(z, self._spaces, len(self._changing))

    def first(self, guess: Array, b: Array, true: Scaling) -> Array:
        """An iterate for a new step.

        Args:
            guess: Any z.
            b: (unknowns,) The step's right-hand side, history included, for the P of `guess`.
            true: The coefficients at `guess`.
        """
        spaces, (x, _, P), b = self._spaces, self.split(guess), b.copy()
        (_, v, p), (_, loads, g) = spaces.split(x), spaces.split(b)
        d = self.defect.darcy(true, v)
        loads[self._changing] += d
        g += self.defect.mass(true, p)
        kept = combine(self.linear.kept, spaces.size)
        return Iterate(kept + self._solved(b, x - kept), d, P).joined()

    def correction(self, mass: Array, darcy: Array) -> Array:
        """The change of z for the residuals (n, points) and (changing networks, flux dofs)."""
        _, loads, g = self._spaces.split(b := np.zeros(self._spaces.size))
        loads[self._changing], g[:] = darcy, mass
        none = np.zeros(len(self.linear.model.case.compartments))
        return Iterate(self._solved(b), darcy, none).joined()

    def balance_compartments(self, z: Array, t: float, history: History) -> None:
        """Change the compartments' pressures in `z`, and x with them, to close their balances."""
        x, _, P = self.split(z)
        if len(P):
            border, spent = self.linear.border(t)
            responses, offset = border.responses, P - history.pressures
            readings = self._read(x) - offset @ [response.readings for response in responses]
            change = border.change(self.linear.model.circuit.at(t), readings, history, t) - offset
            x += combine(list(zip(change, responses, strict=True)), len(x))
            P += change
            self.spent += spent

    def adopted(self, z: Array, older: Scaling) -> Array:
        """An iterate of the operator with the `older` coefficients, as one of this operator."""
        x, d, P = self.split(z)
        return Iterate(x, d + self.defect.darcy(older, self._spaces.split(x).v), P).joined()

    def _solved(self, b: Array, guess: Array | None = None) -> Array:
        if isinstance(self.linear.solver, FixedStress):
            self.spent += 1
            return self.linear.solver.sweep(b, guess)
        solution = self._solver.solve(b, ())
        self.spent += max(solution.iterations, 1)
        return solution.vector()
