"""The conditions on boundaries and interfaces, each with its essential, bilinear and linear parts.

With none, the solid is free of traction and a network is sealed.
"""

from typing import Any, ClassVar, Literal

import ufl
from ufl import Form, Measure, dot
from ufl.core.expr import Expr

from mpet_app.physics.kinematics import BodyMeasure, strain
from mpet_app.physics.momentum import penalty, stress

type Holds = Literal["all", "normal", "plate", "pressing", "sliding"]

#: The condition that each key of a case's `boundaries` stands for. A key may be dotted.
CONDITIONS: dict[str, type["Condition"]] = {}


class Condition:
    """One kind of condition on the facets of `ds`. A subclass defines the parts that it has.

    Args:
        ds: The facets' measure. On the solid, it is that of the whole body.
        mu: The solid's shear modulus.
        degree: The elements' degree.
    """

    #: What it keeps the solid from doing: every motion, those with a normal part, or those whose
    #: normal part is not the same all over the entry. A spring resists pressing or sliding.
    holds: ClassVar[Holds | None] = None
    #: Whether the case gives the datum's integral over the entry, to be spread evenly.
    total: ClassVar[bool] = False

    def __init_subclass__(cls, key: str | None = None) -> None:
        if key is not None:
            CONDITIONS[key] = cls

    def __init__(self, ds: Measure | BodyMeasure, mu: Expr, degree: int) -> None:
        self.ds, self.mu, self.degree = ds, mu, degree
        self.n = ufl.FacetNormal(ds.ufl_domain())

    @staticmethod
    def parts(given: Any) -> tuple[Any, ...]:
        """The conditions that stand under the key. Of several, the coefficients add, and the datum
        is the mean that these weigh."""
        return (given,)

    @staticmethod
    def datum(given: Any) -> Any:
        """The scalar or vector for `essential` and `linear`, from what stands under the key."""
        return given

    @staticmethod
    def coefficient(given: Any) -> Any:
        """The scalar k ≥ 0 for `bilinear`, if any. Where it is 0, the condition is left out."""
        return None

    def essential(self, datum: Expr, /) -> Expr:
        """The value of u·n or v·n, which is imposed on the unknowns."""
        raise NotImplementedError

    def bilinear(self, trial: Expr, test: Expr, k: Expr, /) -> Form:
        """Its term on the left of the momentum balance or of Darcy's law. It must be symmetric."""
        raise NotImplementedError

    def linear(self, datum: Expr, test: Expr, /) -> Form:
        """Its term on the right. It must be linear in the datum too."""
        raise NotImplementedError

    @classmethod
    def has(cls, part: Literal["coefficient", "essential", "bilinear", "linear"]) -> bool:
        """Whether it defines this part."""
        return getattr(cls, part) is not getattr(Condition, part)


class Displacement(Condition, key="displacement"):
    """u = g. The tangential part is imposed by the penalty, on the jump u - g."""

    holds = "all"

    def essential(self, g: Expr) -> Expr:
        return dot(g, self.n)

    def bilinear(self, u: Expr, w: Expr, _: Expr) -> Form:
        consistency = dot(stress(strain(u), self.mu) * self.n, self._tangential(w))
        return (self._jump_terms(u, w) - consistency) * self.ds(degree=2 * self.degree)

    def linear(self, g: Expr, w: Expr) -> Form:
        return self._jump_terms(g, w) * self.ds

    def _jump_terms(self, u: Expr, w: Expr) -> Expr:
        eta = 2 * self.mu * penalty(w, self.degree)
        return dot(self._tangential(u), eta * w - stress(strain(w), self.mu) * self.n)

    def _tangential(self, w: Expr) -> Expr:
        return w - dot(w, self.n) * self.n


class NormalDisplacement(Condition, key="normal_displacement"):
    """u·n = g, with no shear."""

    holds = "normal"

    def essential(self, g: Expr) -> Expr:
        return g


class Traction(Condition, key="traction"):
    """The total traction is t."""

    def linear(self, t: Expr, w: Expr) -> Form:
        return dot(t, w) * self.ds


class NormalLoad(Condition, key="normal_load"):
    """The total traction is -q n."""

    def linear(self, q: Expr, w: Expr) -> Form:
        return -q * dot(w, self.n) * self.ds


class Plate(NormalLoad, key="plate"):
    """u·n is one unknown. A rigid plate feels only the total force, so any distribution serves."""

    holds = "plate"
    total = True

    @staticmethod
    def datum(given: Any) -> Any:
        return given.force


class NormalSpring(Condition, key="spring.normal"):
    """The total traction is -k (u·n) n, beside any load."""

    holds: ClassVar[Holds] = "pressing"

    @staticmethod
    def datum(given: Any) -> Any:
        return ()

    @staticmethod
    def coefficient(given: Any) -> Any:
        return given

    def bilinear(self, u: Expr, w: Expr, k: Expr) -> Form:
        return k * dot(u, self.n) * dot(w, self.n) * self.ds


class TangentialSpring(NormalSpring, key="spring.tangential"):
    """The shear is -k times the tangential part of u."""

    holds = "sliding"

    def bilinear(self, u: Expr, w: Expr, k: Expr) -> Form:
        return k * (dot(u, w) - dot(u, self.n) * dot(w, self.n)) * self.ds


class Flux(Condition, key="flux"):
    """v·n = q"""

    def essential(self, q: Expr) -> Expr:
        return q


class Pressure(Condition, key="pressure"):
    """p = P"""

    def linear(self, P: Expr, z: Expr) -> Form:
        return -P * dot(z, self.n) * self.ds


class Robin(Pressure, key="robin"):
    """v·n = k (p - P), so the pressure on the wall is P + v·n / k."""

    @staticmethod
    def parts(given: Any) -> tuple[Any, ...]:
        return given if isinstance(given, tuple) else (given,)

    @staticmethod
    def datum(given: Any) -> Any:
        return given.pressure

    @staticmethod
    def coefficient(given: Any) -> Any:
        return given.conductance

    def bilinear(self, v: Expr, z: Expr, k: Expr) -> Form:
        return dot(v, self.n) * dot(z, self.n) / k * self.ds


class Membrane(Condition):
    """v·n = k (p⁺ - p⁻) on an interior facet, so the pressure jumps by v·n / k.

    v·n is continuous, so `ds` runs over one side alone, and the term stays within that cell. Where
    k is 0, v·n = 0 is imposed on the unknowns instead.
    """

    def bilinear(self, v: Expr, z: Expr, k: Expr) -> Form:
        return dot(v, self.n) * dot(z, self.n) / k * self.ds
