"""The default solver: GCR, preconditioned by the fixed-stress sweep and recycled across steps."""

import math
from collections import deque

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.errors import SolverError
from mpet_app.parallel import norm
from mpet_app.solvers.base import Combination, Solution, Solver
from mpet_app.solvers.recycling.loads import LoadBasis
from mpet_app.solvers.recycling.orthonormal import padded
from mpet_app.solvers.recycling.pockets import Amplified, Deflated, with_pockets
from mpet_app.solvers.recycling.space import RecycleSpace
from mpet_app.solvers.sweep import Sweep

# Past this many states, the dense algebra of a step outweighs the sweeps that they save.
_MOST_STATES = 400
_MEMORY_SHARE = 0.15


class FixedStress(Solver):
    """Starts each step from the best combination of all sweeps so far, and sweeps on the rest."""

    def set_up(self) -> None:
        problem, settings = self.problem, self.settings
        self.sweep = Sweep(problem, self.blocks, settings)
        self.basis = RecycleSpace(problem, self.read)
        self._patterns = LoadBasis(problem.comm, self.loads, settings.rtol / 100)
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=2 * _MOST_STATES)
        self._sweeps: deque[int] = deque(maxlen=8)
        self._cold_sweeps = 0
        self._corrected: Deflated | Amplified | None = None

        equations = problem.comm.allreduce(problem.size)
        numbers = problem.spaces.unknowns + 2 * equations  # a state, its image and its history
        memory = _MEMORY_SHARE * self.blocks.plan.at_hand
        if settings.recycle_memory_mb is not None:
            memory = settings.recycle_memory_mb * 2**20
        self.capacity = min(int(memory / (8 * numbers)), _MOST_STATES)
        # With this many states, orthogonalising and compressing cost about as much as a sweep.
        self._break_even = max(self.blocks.plan.sweep_work, 2e6) / (12 * equations)

    def solve(self, data: Array, previous: Combination, tolerance: float | None = None) -> Solution:
        self._make_room()
        basis = self.basis
        before, on_pockets = len(basis.states), 0
        amplitudes = self._amplitudes(data)
        g, loaded = basis.data(amplitudes, previous)
        scale = math.sqrt(max(g @ g, loaded @ loaded))
        balancing = tolerance is None
        tolerance = self.settings.rtol * scale if tolerance is None else tolerance
        size = math.inf
        while True:
            weights, residual = basis.nearest(g - loaded)
            last, size = size, math.sqrt(residual @ residual)
            if size <= tolerance:
                room = 0.999 * math.sqrt(tolerance**2 - size**2)
                change, imbalance = basis.conserve(residual, room)
                if not balancing or imbalance <= tolerance / 1000 or size <= tolerance / 2:
                    break
            else:
                self.check_progress(len(basis.states) - before, size, scale)
            if not basis.free_count and self._sweep_from(previous, data, tolerance):
                continue
            if self._corrected is None:
                self._corrected = with_pockets(self.sweep, *self.blocks.pockets)
                on_pockets = self._corrected.set_up_sweeps
            # A residual that has hardly moved would give the same sweep again, so go on as GMRES.
            direction = residual / size if size < 0.99 * last else basis.newest_image()
            if not basis.add_free(self._corrected(basis.frame.vector(direction))):
                raise SolverError(
                    f"fixed_stress stalls at the residual {size / scale:.2e}, which round-off "
                    "keeps above solver.rtol. Raise solver.rtol, or try solver=direct"
                )
        weights, size = weights + change, math.sqrt(size**2 + change @ change)
        sweeps = len(basis.states) - before + on_pockets
        self._recent.append((amplitudes, weights))
        self._sweeps.append(sweeps)
        self._cold_sweeps = self._cold_sweeps or sweeps
        return basis.solution(amplitudes, weights, sweeps, size, scale)

    def _sweep_from(self, previous: Combination, data: Array, tolerance: float) -> bool:
        """Begin an empty basis with the paper's first iterate, which a state at rest repeats."""
        problem = self.problem
        b, x = self.right_hand_side(data, previous)
        lagged = self.sweep.lagged(x)
        start = problem.weigh(problem.spaces.split(b).p + lagged)
        if min(problem.norm(lagged), norm(problem.comm, start)) <= tolerance:
            return False
        return self.basis.add_free(self.sweep(problem.unweigh(start)))

    def _amplitudes(self, data: Array) -> Array:
        """The load in terms of the patterns. A new pattern costs one sweep."""
        count = len(self._patterns.rows)
        amplitudes = self._patterns.amplitudes(data)
        if len(amplitudes) > count:
            b = self.loads.assemble(self._patterns.rows[-1])
            source = self.problem.spaces.split(b).p
            loaded = self.problem.comm.allreduce(bool(b[: len(b) - source.size].any()), op=MPI.LOR)
            self.basis.add_load(self.sweep(np.zeros_like(source), b) if loaded else None, source)
        return amplitudes

    def _make_room(self) -> None:
        """Compress the basis if the next step might outgrow its memory, or if it does not pay."""
        if not self._recent:
            return
        count = max(len(self.basis.states), len(self._patterns.rows))
        cost = sum(self._sweeps) / len(self._sweeps) * (1 + count / self._break_even)
        if not self.settings.recycle:
            self._compress(2)
        elif count + max(self._sweeps) > self.capacity:
            self._compress(max(self.capacity // 2, 2))
        elif count > max(self._break_even, 4 * self._cold_sweeps) and cost > self._cold_sweeps:
            self._compress(count // 3)

    def _compress(self, keep: int) -> None:
        """Keep only the span of the latest solutions: as many of them as `keep` states can hold."""
        old, patterns = self.basis, self._patterns
        amplitudes = np.array([padded(a, len(patterns.rows)) for a, _ in self._recent])
        weights = np.array([padded(w, old.free_count) for _, w in self._recent])
        count = len(weights) if self.settings.recycle else 1
        while True:
            loads, free = (
                _span(x[-count:], self.settings.rtol / 100) for x in (amplitudes, weights)
            )
            if len(loads) + len(free) <= keep or count == 1:
                break
            count = count * 2 // 3
        loads, free = self.problem.comm.bcast((loads, free))
        self._recent.clear()
        self._recent.extend(
            zip(amplitudes[-count:] @ loads.T, weights[-count:] @ free.T, strict=True)
        )
        no_loads, no_free = np.zeros(len(patterns.rows)), np.zeros(old.free_count)
        load_states = [old.former(row, no_free) for row in loads]
        free_states = [old.former(no_loads, row) for row in free]
        patterns.rows = loads @ patterns.rows
        self.basis = old = RecycleSpace(self.problem, self.read)
        for form, data in zip(load_states, patterns.rows, strict=True):
            self.basis.add_load(form(), self.problem.spaces.split(self.loads.assemble(data)).p)
        for form in free_states:
            self.basis.add_free(form())
        if self.basis.free_count < len(free):
            self._recent.clear()


def _span(rows: Array, rtol: float) -> Array:
    """Orthonormal rows that span each of `rows` to within `rtol`."""
    lengths = np.linalg.norm(rows, axis=1)
    _, sigma, directions = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], False)
    return directions[sigma > rtol]
