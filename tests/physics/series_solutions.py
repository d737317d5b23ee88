"""The classical series solutions of consolidation, after a load that is applied at t = 0.

Positions are shares of the body's length L, and `time` is an array of c t / L², where
c = K / (storage + α² / (λ + 2μ)).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

TERMS = 400


@dataclass(frozen=True)
class Medium:
    lam: float
    mu: float
    alpha: float
    storage: float
    conductivity: float

    @property
    def consolidation(self):
        return self.conductivity / (self.storage + self.alpha**2 / (self.lam + 2 * self.mu))


class Column:
    """Terzaghi's column of unit height under a unit load, for any number of networks.

    All drain at the top. With M = λ + 2μ the strain is (α·p - 1) / M, so the mode cos(k y) obeys
    (C + α αᵀ / M) dp/dt = -(k² K + B) p. Its times are plain times.
    """

    def __init__(self, modulus, alpha, storage, conductivity, transfer=0.0):
        self.modulus, self.alpha = modulus, np.array(alpha, dtype=float)
        capacity = np.diag(storage) + np.outer(alpha, alpha) / modulus
        exchange = transfer * (len(alpha) * np.eye(len(alpha)) - 1)
        self.undrained = np.linalg.solve(capacity, self.alpha / modulus)
        self._k = (np.arange(TERMS) + 0.5) * np.pi
        pairs = [eigh(k**2 * np.diag(conductivity) + exchange, capacity) for k in self._k]
        self._rates, vectors = map(np.array, zip(*pairs, strict=True))
        self._modes = vectors * (self.undrained @ capacity @ vectors)[:, None]

    def pressure(self, y, t):
        """(networks, times)"""
        return self._sum(np.cos(self._k * y), t)

    def settlement(self, t):
        return (1 - self.alpha @ self._sum(np.sin(self._k) / self._k, t)) / self.modulus

    def _sum(self, shape, t):
        decay = np.exp(-self._rates[..., None] * t)
        return np.einsum("k,kim,kmt->it", 2 * np.sin(self._k) / self._k * shape, self._modes, decay)


class Mandel:
    """A slab in plane strain under a unit mean stress, drained at x = ±1."""

    def __init__(self, m):
        lam_u = m.lam + m.alpha**2 / m.storage if m.storage else np.inf
        self._mu, self._nu, self._nu_u = m.mu, *(1 / (2 + 2 * m.mu / a) for a in (m.lam, lam_u))
        self.undrained = m.alpha / (2 * (m.alpha**2 + m.storage * (m.lam + m.mu)))
        slope = (1 - self._nu) / (self._nu_u - self._nu)
        self._k = _roots(lambda k: np.sin(k) - slope * k * np.cos(k), 0, 0.5)

    def pressure(self, x, time):
        k = self._k
        return 2 * self.undrained * self._sum(np.sin(k) * (np.cos(k * x) - np.cos(k)), time)

    def vertical_strain(self, time):
        transient = self._sum(np.sin(self._k) * np.cos(self._k), time)
        return ((1 - self._nu_u) * transient - (1 - self._nu) / 2) / self._mu

    def widening(self, time):
        """The displacement of the side, over the half-width."""
        transient = self._sum(np.sin(self._k) * np.cos(self._k), time)
        return (self._nu / 2 + (1 - self._nu_u) * transient) / self._mu

    def _sum(self, numerators, time):
        k = self._k
        return numerators / (k - np.sin(k) * np.cos(k)) @ np.exp(-np.outer(k**2, time))


class Cryer:
    """A ball under a unit load, drained at r = 1."""

    def __init__(self, m):
        self._alpha, self._bulk = m.alpha, m.lam + 2 * m.mu / 3
        self.undrained = m.alpha / (m.alpha**2 + m.storage * self._bulk)
        self._eta = eta = (m.lam + 2 * m.mu) / (2 * m.mu * m.alpha * self.undrained)
        self._k = _roots(lambda k: (1 - eta * k**2 / 2) * np.sin(k) - k * np.cos(k), 0.01, 1)

    def pressure(self, r, time):
        return self._sum(self._k * np.sinc(self._k * r / np.pi), time)

    def volume_strain(self, time):
        k = self._k
        mean = self._sum(3 * (np.sin(k) - k * np.cos(k)) / k**2, time)
        return (self._alpha * mean - 1) / self._bulk

    def _sum(self, shape, time):
        k, eta = self._k, self._eta
        amplitudes = eta * (np.sin(k) - shape) / (eta * k * np.cos(k) / 2 + (eta - 1) * np.sin(k))
        return self.undrained * amplitudes @ np.exp(-np.outer(k**2, time))


def _roots(function, low, high):
    """One root between (n + low) π and (n + high) π, for each n."""
    ends = [((n + low) * np.pi + 1e-9, (n + high) * np.pi) for n in range(TERMS)]
    return np.array([brentq(function, a, b, xtol=1e-14) for a, b in ends])


def inverted(transform, t, n=6):
    """A function at `t` from its Laplace transform, by Stehfest's formula."""
    comb = math.comb
    return sum(
        (-1) ** (n + k)
        * sum(
            j ** (n + 1) / math.factorial(n) * comb(n, j) * comb(2 * j, j) * comb(j, k - j)
            for j in range((k + 1) // 2, min(k, n) + 1)
        )
        * transform(k * math.log(2) / t)
        for k in range(1, 2 * n + 1)
    ) * (math.log(2) / t)
