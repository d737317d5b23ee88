"""Checks the compatibility conditions of singular problems.

The loads on a body with free rigid motions must do no work on them. The sources in a sealed part
that stores nothing must sum to zero.
"""

from typing import NamedTuple, Self

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError
from mpet_app.parallel import total

IMBALANCE = 1e-4
"""The fraction of the fluid moved in a step that quadrature may leave out of balance."""

OF_CONTENT = 1e-9
"""The fraction of the fluid content that round-off and a null mode's error leave in a sum."""

# A network whose part in a null mode is below this fraction of the greatest is not named.
_NEGLIGIBLE = 1e-9


class NullMode(NamedTuple):
    """A constant that can be added to the pressures of a sealed part.

    Attributes:
        x: Its scaled unknowns.
        pressures: Its pressures in the compartments.
    """

    x: Array
    pressures: Array


class NetSourceError(InputError):
    """Fluid enters or leaves a sealed part, whose pressures would drift along `drift`."""

    drift: NullMode

    def along(self, drift: NullMode) -> Self:
        """Set `drift`, and return this error."""
        self.drift = drift
        return self


def null_mode_of(problem: StepOperator, p: Array, compartments: int) -> NullMode:
    """The null mode that has the scaled pressures `p` (networks, points), and nothing else."""
    return NullMode(np.pad(p.ravel(), (problem.spaces.size - p.size, 0)), np.zeros(compartments))


def check_forces(problem: StepOperator, b: Array, t: float) -> None:
    """The right-hand side `b` of time `t` must do no work on a free rigid motion."""
    solid = problem.solid
    solid.rigid.check_balance(np.where(solid.fixed, 0.0, problem.spaces.split(b).u), t)


def check_sources(problem: StepOperator, case: Case, b: Array, history: Array, t: float) -> Array:
    """The right-hand side of the mass equations must be orthogonal to each pressure null mode.

    Tested with a null mode, the fluid that a state stores depends on its Dirichlet values alone.

    Args:
        problem: An operator that has null pressures.
        case: Has the names.
        b: (unknowns,) The right-hand side, without the term of the earlier steps.
        history: (networks, points) The fluid that was stored before the step.
        t: The time, for the message.

    Returns:
        (networks, points) The fluid that the prescribed dofs of `b` store.
    """
    given, moments = problem.prescribed(b), problem.spaces.mass(problem.null)
    stored, source, leaving = (
        problem.stored(given),
        problem.spaces.split(b).p,
        problem.leaving(given),
    )
    net = total(problem.comm, np.tensordot(moments, source + history - stored - leaving, 2))
    sizes = np.abs(moments)
    gross = np.abs(source) + np.abs(leaving) + np.abs(stored - history)
    moved = total(problem.comm, np.tensordot(sizes, gross, 2))
    held = total(problem.comm, np.tensordot(sizes, np.abs(stored) + np.abs(history), 2))
    excess = np.abs(net) - IMBALANCE * moved - OF_CONTENT * held
    if excess.max() > 0:
        k = excess.argmax()
        involved = total(problem.comm, sizes[k].sum(axis=1)) * problem.scaling.pressure_unit
        sealed = [
            n
            for n, size in zip(case.networks, involved, strict=True)
            if size > _NEGLIGIBLE * involved.max()
        ]
        percent = 100 * abs(net[k]) / moved[k]
        drift = null_mode_of(problem, np.tensordot(net, problem.null, 1), len(case.compartments))
        if t == 0:  # No step ends there, so this is a steady flow.
            raise NetSourceError(
                f"networks.{sealed[0]}: there is no steady state with a net source in a sealed "
                f"body. The fluid of {' and '.join(sealed)} cannot leave, yet its sources, wells "
                f"and boundary fluxes are out of balance by {percent:.3g}%. Balance them, give it "
                "a pressure or robin boundary, or take time steps from another start"
            ).along(drift)
        raise NetSourceError(
            f"networks.{sealed[0]}: a net source in a sealed, incompressible body at t = {t:g}. "
            f"The fluid of {' and '.join(sealed)} can neither leave nor be stored, yet its "
            "sources, boundary fluxes and wall motion are out of balance by "
            f"{percent:.3g}%. Balance them, or give it a pressure or robin boundary, or storage"
        ).along(drift)
    return stored
