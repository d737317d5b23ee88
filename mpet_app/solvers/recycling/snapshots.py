"""Stores the snapshots, which are whole vectors of unknowns, and forms their combinations."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import daxpy

from mpet_app.arrays import Array
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.solvers.store import Kept, Store


class Snapshots:
    """Vectors [u | v_i | p_i], whose parts [u] or [v_i | p_i] take no memory if they are zero.

    Attributes:
        theta: (networks,) The factors that take the stored fluxes to the present operator's.
        defects: The residual that each snapshot's block solves left in momentum and Darcy's law.
    """

    def __init__(self, spaces: Spaces, store: Store) -> None:
        self._spaces, self._store = spaces, store
        self._kept: list[tuple[slice, Kept]] = []
        self.theta, self.defects = np.ones(spaces.networks), np.zeros(0)

    def __len__(self) -> int:
        return len(self._kept)

    def __iter__(self) -> Iterator[Array]:
        """Each snapshot, for the present operator."""
        for part, values in self._kept:
            x = np.zeros(self._spaces.size)
            x[part] = values()
            self._spaces.split(x).v[:] *= self.theta[:, None]
            yield x

    def add(self, x: Array, defect: float) -> Array:
        """Take over `x`, changing it in place. Returns the coefficients that select it."""
        self._spaces.split(x).v[:] /= self.theta[:, None]
        u_end = self._spaces.U.size
        part = slice(0 if x[:u_end].any() else u_end, len(x) if x[u_end:].any() else u_end)
        self._kept.append((part, self._store.keep(x if len(x[part]) == len(x) else x[part].copy())))
        self.defects = np.append(self.defects, defect)
        return np.eye(1, len(self), len(self) - 1)[0]

    def displacement(self, index: int) -> Array:
        """The u of a snapshot that is a displacement alone, with no copy."""
        values = self._kept[index][1]()
        return values if len(values) else np.zeros(self._spaces.U.size)

    def combination(self, coefficients: Array) -> Callable[[], Array]:
        """A function that forms Σ c_k x_k for the present operator. It keeps the x_k alive."""
        kept, spaces, theta = self._kept, self._spaces, self.theta

        def form() -> Array:
            x = np.zeros(spaces.size)
            for coefficient, (part, values) in zip(coefficients, kept, strict=False):
                if coefficient and part.stop > part.start:
                    daxpy(values(), x[part], a=coefficient)  # in place
            spaces.split(x).v[:] *= theta[:, None]
            return x

        return form
