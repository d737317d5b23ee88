"""Evaluates K and β for each iterate, and damps one that changes them too much."""

import math

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.defect_correction import DefectCorrection
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError, InvalidCoefficientError, SolverError
from mpet_app.parallel import total
from mpet_app.physics.scaling import Material, Scaling, rescale

# At the start of a step, one iterate may change a coefficient by up to this factor.
_WIDEST = 10.0
# The allowed factor never falls below this, or the iteration would hardly move.
_NARROWEST = 1.1
# The allowed factor is raised to this power when a move reverses the one before.
_SHRINK = 0.5
# Otherwise it is raised to this power. It is below 1 / `_SHRINK`, so that a cycle narrows it.
_GROW = 1.4
# A move that is still too long after this many halvings, at 1e-9 of itself, is an error.
_MAX_HALVINGS = 30
# Halving a move takes the root of the factor by which a smooth coefficient changes. If more than
# this power of the factor is left, the coefficient is discontinuous, and the move is accepted.
_JUMP = 0.9
# A jump by a greater factor is taken for an overflow, and is not accepted.
_MAX_JUMP = 1e30
# After this many invalid iterates in one step, the solution itself is taken to be out of range.
_MAX_INVALID = 15


def arguments_of(problem: StepOperator, x: Array) -> Array:
    """(1 + n, points) What the coefficients may depend on: div u and the physical pressures."""
    return np.vstack([problem.dilation(x), physical_pressures(problem, x)])


def physical_pressures(problem: StepOperator, x: Array) -> Array:
    """(n, points) The pressures in the scaled unknowns `x`, in physical units."""
    return problem.spaces.split(x).p * problem.scaling.pressure_unit[:, None]


class Coefficients:
    """A trust region on the coefficients. All methods are collective.

    Args:
        model: The case on its mesh.
        material: The coefficients of the operator.
        scaling: That of the operator, whose R and Λ1 are then replaced.
        tau: Its τ.
        arguments: (1 + n, points) The div u and physical pressures to start from.

    Attributes:
        material, scaling, arguments: The latest coefficients, and what they were evaluated for.
        invalid: The last error from an invalid coefficient in this step, if any.
    """

    def __init__(
        self,
        model: DiscreteModel,
        material: Material,
        scaling: Scaling,
        tau: float,
        arguments: Array,
    ) -> None:
        self._model, self._tau, self.arguments = model, tau, arguments
        self.material, self.scaling = material, scaling
        self.new_step()

    def new_step(self) -> None:
        """Widen the trust region again."""
        self._max_factor, self._invalid_count = _WIDEST, 0
        self._last_move: Array | None = None  # kept only if it was long
        self.invalid: InvalidCoefficientError | None = None

    def move_towards(
        self, t: float, arguments: Array, defect: DefectCorrection
    ) -> tuple[float, float]:
        """Evaluate the coefficients at the time `t`, as far towards `arguments` as is allowed.

        Returns:
            The fraction of the way that was taken, and the factor by which a coefficient changed.
        """
        move, fraction, previous_factor, invalid = arguments - self.arguments, 1.0, math.inf, None
        if self._last_move is not None:
            products = total(self._model.spaces.comm, (move * self._last_move).sum(axis=1))
            power = _SHRINK if (products[self._model.materials.arguments] < 0).any() else _GROW
            self._max_factor = np.clip(self._max_factor**power, _NARROWEST, _WIDEST)
        for _ in range(_MAX_HALVINGS):
            tried = arguments - (1 - fraction) * move
            try:
                material, scaling = self._at(t, tried)
            except InputError as error:
                invalid = invalid or InvalidCoefficientError(str(error))
            else:
                factor = defect.factor(scaling, self.scaling)
                if factor <= self._max_factor or previous_factor**_JUMP < factor < _MAX_JUMP:
                    break
                previous_factor = factor
            fraction /= 2
        else:
            raise invalid or SolverError(
                f"a conductivity or transfer changes by a factor of {previous_factor:.2g} at the "
                "least change of the solution. Make it less steep, or bound it"
            )
        if invalid:
            self.invalid = invalid
            # Count the moves that only invalid coefficients have shortened.
            self._invalid_count += previous_factor == math.inf
            if self._invalid_count >= _MAX_INVALID:
                raise invalid
        self.material, self.scaling, self.arguments = material, scaling, tried
        self._last_move = move if fraction < 1 or factor > self._max_factor**0.5 else None
        return fraction, factor

    def jump(self, t: float, arguments: Array) -> None:
        """Move all the way to these `arguments`."""
        (self.material, self.scaling), self.arguments = self._at(t, arguments), arguments
        self.new_step()

    def _at(self, t: float, arguments: Array) -> tuple[Material, Scaling]:
        material = self._model.materials.following(t, arguments[0], arguments[1:])
        with np.errstate(over="ignore"):
            true = rescale(material, self._tau, self.scaling.length)
        return material, self.scaling.with_flow_of(true)
