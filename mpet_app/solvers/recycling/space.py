"""The sweeps that one operator has seen, and their best combination for a new step."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.outputs import Reader
from mpet_app.parallel import norm
from mpet_app.solvers.base import Combination, Solution
from mpet_app.solvers.recycling.orthonormal import OrthonormalBasis, padded, with_column


class RecycleSpace:
    """States that satisfy the momentum and Darcy equations, and what they do to the mass equations.

    A *load* state answers one pattern of loads. A *free* state has no loads, so any multiple of it
    may be added. Their images and histories are coordinates in one frame, which is orthonormal in
    the Λ⁻¹ norm: a step that needs no sweep touches nothing of the mesh's size.
    """

    def __init__(self, problem: StepOperator, read: Reader) -> None:
        self._problem, self._read = problem, read
        n, points = problem.spaces.networks, len(problem.spaces.weights)
        totals = [problem.dual(np.outer(unit, np.ones(points))) for unit in np.eye(n)]
        self.frame = OrthonormalBasis(
            problem.comm, np.array([t / norm(problem.comm, t) for t in totals])
        )
        self.states: list[Array] = []
        empty = np.zeros((0, 0))
        self._readings, self._histories = empty, empty  # one column for each state
        self._load_states, self._load_images, self._sources = empty, empty, empty  # each pattern
        # The free states' images, made orthonormal, and the combinations of states that have them.
        self._images, self._free_states = empty, empty
        self._totals: tuple[Array, Array, Array] | None = None
        self._known: WeakKeyDictionary[Solution, Array] = WeakKeyDictionary()

    @property
    def free_count(self) -> int:
        return self._images.shape[1]

    def add_load(self, state: Array | None, source: Array) -> None:
        """Add a pattern's state, if it has loads, and its source."""
        image, choice = np.zeros(0), np.zeros(0)
        if state is not None:
            image, choice = self._add(state)
        self._load_states = with_column(self._load_states, choice)
        self._load_images = with_column(self._load_images, image)
        self._sources = with_column(self._sources, self.frame.add(self._problem.weigh(source)))

    def add_free(self, state: Array) -> bool:
        """Add a state that has no loads. Returns whether its image is new."""
        image, choice = self._add(state)
        images = padded(self._images, len(image), self.free_count)
        states = padded(self._free_states, len(choice), self.free_count)
        before = np.linalg.norm(image)
        for _ in range(2):
            overlap = image @ images
            image, choice = image - images @ overlap, choice - states @ overlap
        length = np.linalg.norm(image)
        if not length > 1e-13 * before:
            return False
        self._images = with_column(images, image / length)
        self._free_states = with_column(states, choice / length)
        self._totals = None
        return True

    def data(self, amplitudes: Array, previous: Combination) -> tuple[Array, Array]:
        """The coordinates of g, and of the image of the loads' state."""
        histories = [(weight, self._history(part)) for weight, part in previous]
        size = self.frame.size
        g = padded(self._sources @ amplitudes, size)
        for weight, history in histories:
            g[: len(history)] += weight * history
        return g, padded(self._load_images @ amplitudes, size)

    def nearest(self, target: Array) -> tuple[Array, Array]:
        """The weights of the free images that come nearest to `target`, and the residual."""
        self._images = padded(self._images, self.frame.size, self.free_count)
        target = padded(target, self.frame.size)
        weights = target @ self._images
        residual = target - self._images @ weights
        return weights, residual

    def conserve(self, residual: Array, room: float) -> tuple[Array, float]:
        """A change of the weights that balances each network's mass, and the imbalance left.

        The change is no longer than `room`.
        A residual that is small beside the fluid content may be large beside a step's flows.
        """
        if self._totals is None:
            tested = self.frame.tested[:, : len(self._images)] @ self._images
            self._totals = np.linalg.svd(tested, full_matrices=False)
        left, sigma, right = self._totals
        totals = self.frame.tested @ residual
        imbalance = totals @ left
        for damping in 1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0:
            change = imbalance * sigma / (sigma**2 + damping)
            if change @ change <= room**2:
                return change @ right, math.hypot(*(totals - left @ (sigma * change)))
        return np.zeros(self.free_count), math.hypot(*totals)

    def newest_image(self) -> Array:
        """The coordinates of what the last free state has added to the images."""
        return self._images[:, -1]

    def former(self, amplitudes: Array, weights: Array) -> Callable[[], Array]:
        """What forms the unknowns of this combination. It keeps the states alive, not the frame."""
        return self._former(self._choice(amplitudes, weights))

    def solution(self, amplitudes: Array, weights: Array, *statistics: float) -> Solution:
        """The combination, with its iterations, residual and scale."""
        choice, (iterations, residual, scale) = self._choice(amplitudes, weights), statistics
        readings = self._readings @ choice if self.states else self._read(self._former(choice)())
        solution = Solution(self._former(choice), readings, int(iterations), residual, scale)
        self._known[solution] = self._histories @ choice
        return solution

    def _former(self, choice: Array) -> Callable[[], Array]:
        states, size = self.states, self._problem.spaces.size

        def form() -> Array:
            x, term = np.zeros(size), np.empty(size)
            for weight, state in zip(choice, states, strict=False):
                if weight:
                    x += np.multiply(state, weight, out=term)
            return x

        return form

    def _choice(self, amplitudes: Array, weights: Array) -> Array:
        count = len(self.states)
        loads = padded(self._load_states @ amplitudes, count)
        return loads + padded(self._free_states @ weights, count)

    def _add(self, state: Array) -> tuple[Array, Array]:
        """Keep `state`. Returns its image's coordinates, and the combination that picks it."""
        problem = self._problem
        stored = self.frame.add(problem.weigh(problem.stored(state)))
        image = self.frame.add(problem.weigh(problem.leaving(state)))
        image[: len(stored)] += stored
        self.states.append(state)
        self._histories = with_column(self._histories, stored)
        self._readings = with_column(self._readings, self._read(state))
        choice = np.zeros(len(self.states))
        choice[-1] = 1.0
        return image, choice

    def _history(self, part: Solution) -> Array:
        if part not in self._known:
            stored = self._problem.stored(part.vector())
            self._known[part] = self.frame.add(self._problem.weigh(stored))
        return self._known[part]
