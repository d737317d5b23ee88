"""The affine decomposition of the mass equations: terms that a new operator only multiplies.

The terms are those of `StepOperator.mass_terms`. The storage terms, which have a time derivative,
are also the next step's history. Terms that have always had the same factor form one group, and a
snapshot's image is kept for each group. Under a new operator, it is then a sum of known parts.
"""

import math
from collections import defaultdict

import numpy as np

from mpet_app.arrays import Array, alike
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import proportion
from mpet_app.physics.scaling import Key

type Term = Key

# Two factors that differ by less than this fraction differ by round-off.
_SAME = 1e-13


class MassTerms:
    """The groups of terms of `problem`: by default the storage terms, and flux and transfer."""

    def __init__(self, problem: StepOperator, groups: list[list[Term]] | None = None) -> None:
        self.problem, self._terms = problem, problem.mass_terms()
        self.groups = groups or [
            [key for key, term in self._terms.items() if term.stored == stored]
            for stored in (True, False)
        ]
        #: (groups,) Whether each group consists of storage terms.
        self.stored = np.array([self._terms[group[0]].stored for group in self.groups])

    def images(self, x: Array) -> list[Array]:
        """Collective. Each group's part of the image of `x`, times Λ^(-1/2)."""
        problem = self.problem
        if self.stored.tolist() == [True, False]:  # The operator sums these two groups faster.
            return [problem.weigh(problem.stored(x)), problem.weigh(problem.leaving(x))]
        return [problem.weigh(self._image(group, x)) for group in self.groups]

    def factors(self, new: StepOperator, theta: Array) -> dict[Term, float] | None:
        """Collective. Each term's factor in `new`, whose flux factors are `theta`.

        None unless every term is a scalar multiple of its old self. One that is zero has NaN.
        """
        comm, terms, found = new.comm, new.mass_terms(), {}
        units = (problem.scaling.pressure_unit for problem in (self.problem, new))
        if not alike(*([unit / unit[0]] for unit in units)) or terms.keys() != self._terms.keys():
            return None
        for key, ours in self._terms.items():
            theirs = terms[key].coefficient
            if ours.coefficient is None or theirs is None:
                found[key] = 1.0 if ours.stored else theta[ours.networks[0]]
            elif (factor := proportion(comm, theirs, ours.coefficient)) is None:
                return None
            else:
                found[key] = factor if comm.allreduce(int(ours.coefficient.any())) else math.nan
        return found

    def regrouped(self, factors: dict[Term, float]) -> list[list[Term]]:
        """The groups, split where their terms' factors differ."""
        groups: list[list[Term]] = []
        for group in self.groups:
            parts, values = defaultdict(list), [factors[term] for term in group]
            for term, value in zip(group, values, strict=True):
                like = (k for k, v in enumerate(values) if math.isclose(v, value, rel_tol=_SAME))
                parts[next(like, 0)].append(term)
            groups += parts.values()
        return groups

    def _image(self, group: list[Term], x: Array) -> Array:
        image = np.zeros(self.problem.spaces.split(x).p.shape)
        for term in map(self._terms.__getitem__, group):
            image[term.networks] += term.image(x)
        return image
