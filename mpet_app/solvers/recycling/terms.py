"""The mass equations as a sum of terms, each of which a new operator multiplies by one factor.

    a_i div u  +  α_pi p_i  +  div v_i  +  Σ_j α_ij (p_i - p_j)
    swelling      storage      flux        transfer

The first two are stored, and so are also the next step's history. Terms that have always had the
same factor form one group, and a state's image is kept for each group.
"""

import math
from collections import defaultdict
from itertools import combinations

import numpy as np

from mpet_app.arrays import Array, alike
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import proportion

type Term = tuple[str, int, int]
"""Its name, and the one or two networks that it belongs to."""


class MassTerms:
    """The groups of terms of `problem`. By default there are two: stored, and leaving."""

    def __init__(self, problem: StepOperator, groups: list[list[Term]] | None = None) -> None:
        networks = range(problem.spaces.networks)
        self.problem = problem
        self.groups = groups or [
            [("swelling", 0, 0), *(("storage", i, i) for i in networks)],
            [("flux", i, i) for i in networks]
            + [("transfer", i, j) for i, j in combinations(networks, 2)],
        ]
        self.stored = np.array([group[0][0] in ("swelling", "storage") for group in self.groups])

    def images(self, x: Array) -> list[Array]:
        """Collective. Each group's part of the image of `x`, weighed."""
        problem = self.problem
        if len(self.groups) == 2:
            return [problem.weigh(problem.stored(x)), problem.weigh(problem.leaving(x))]
        return [problem.weigh(self._image(group, x)) for group in self.groups]

    def factors(self, new: StepOperator, theta: Array) -> dict[Term, float] | None:
        """Collective. Each term's factor in `new`, whose fluxes are θ times ours, if all have one.

        A term that is zero in both has NaN.
        """
        old, comm, found = self.problem.scaling, new.comm, {}
        if not alike(*([s.pressure_unit / s.pressure_unit[0]] for s in (old, new.scaling))):
            return None
        for name, i, j in (term for group in self.groups for term in group):
            if name in ("swelling", "flux"):
                found[name, i, j] = theta[i] if name == "flux" else 1.0
                continue
            ours, theirs = (
                s.alpha_p[i] if name == "storage" else s.Lambda1[i, j] for s in (old, new.scaling)
            )
            if (factor := proportion(comm, theirs, ours)) is None:
                return None
            found[name, i, j] = factor if comm.allreduce(int(ours.any())) else math.nan
        return found

    def regrouped(self, factors: dict[Term, float]) -> list[list[Term]]:
        """The groups, split where their terms' factors differ."""
        groups: list[list[Term]] = []
        for group in self.groups:
            parts, values = defaultdict(list), [factors[term] for term in group]
            for term, value in zip(group, values, strict=True):
                like = (k for k, v in enumerate(values) if math.isclose(v, value, rel_tol=1e-13))
                parts[next(like, 0)].append(term)
            groups += parts.values()
        return groups

    def _image(self, group: list[Term], x: Array) -> Array:
        spaces, s = self.problem.spaces, self.problem.scaling
        u, v, p = spaces.split(x)
        image = np.zeros(p.shape)
        for name, i, j in group:
            if name == "swelling":
                image += s.a * spaces.div_u(u)
            elif name == "storage":
                image[i] += s.alpha_p[i] * p[i]
            elif name == "flux":
                image[i] += spaces.div_v(v[i : i + 1])[0]
            else:
                ratio = s.pressure_unit[i] / s.pressure_unit[j]
                moved = -s.Lambda1[i, j] * (ratio * p[i] - p[j])
                image[i] += moved
                image[j] -= moved / ratio
        return image
