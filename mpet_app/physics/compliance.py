"""The volume V(P) that a compartment holds at the pressure P."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class LinearVolume:
    """V = C P"""

    C: float

    def compliance(self, P: float) -> float:
        """dV/dP"""
        return self.C

    def gained(self, P: float, before: float) -> float:
        """V(P) - V(before)"""
        return self.C * (P - before)

    def moved(self, P: float, change: float) -> float:
        """Where a step of Newton's method by `change` leads."""
        return P + change


@dataclass(frozen=True)
class ExponentialVolume:
    """dV/dP = 1 / (E (max(P, threshold) - P0)), so that P - P0 grows as exp(E V).

    With no threshold (-inf), P must lie above P0.
    """

    E: float
    P0: float
    threshold: float = -math.inf

    def excess(self, P: float) -> float:
        """max(P, threshold) - P0"""
        return max(P, self.threshold) - self.P0

    def compliance(self, P: float) -> float:
        """dV/dP"""
        return 1 / (self.E * self.excess(P))

    def gained(self, P: float, before: float) -> float:
        """V(P) - V(before), with no cancellation between the two."""
        knee, excess = self.threshold, self.excess(before)
        rise = (max(P, knee) - max(before, knee)) / excess
        above = math.log1p(rise) if rise > -0.5 else math.log(self.excess(P) / excess)
        below = (min(P, knee) - min(before, knee)) / (knee - self.P0) if knee > self.P0 else 0.0
        return (above + below) / self.E

    def moved(self, P: float, change: float) -> float:
        """Where a step of Newton's method by `change` leads.

        A rise is taken in P and a fall in V, since neither then overshoots, or passes P0.
        """
        if change >= 0 or self.threshold >= P:
            return P + change
        excess = self.excess(P)
        # No step takes away more than nine tenths, so that round-off leaves P above P0.
        return max(P + excess * max(math.expm1(change / excess), -0.9), self.threshold)
