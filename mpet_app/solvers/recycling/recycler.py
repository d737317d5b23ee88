"""Keeps the recycle space from step to step and from one operator to the next, within its memory.

A snapshot (u, v, p) that satisfies momentum and Darcy's law still does if the storage or the
transfer changes. If τ or a network's conductivity changes by a factor θ, then (u, θ v, p) does. So
the snapshots stay, and the sweep of an earlier operator still makes new ones. It is only a worse
preconditioner.

When there are too many, they are replaced by a basis of the latest solutions: a proper orthogonal
decomposition of their amplitudes a and their weights y.
"""

import math
from collections import deque

import numpy as np

from mpet_app.arrays import Array, Indices, alike
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.solvers.base import LoadSpace
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.memory import memory_in_use
from mpet_app.solvers.recycling.loads import LoadBasis
from mpet_app.solvers.recycling.orthonormal import padded
from mpet_app.solvers.recycling.preconditioner import SweepPreconditioner
from mpet_app.solvers.recycling.sketched import is_long
from mpet_app.solvers.recycling.space import RecycleSpace
from mpet_app.solvers.store import Store, scratch_room

# Past this many snapshots, the dense algebra of a step outweighs the sweeps that they save.
_MAX_SNAPSHOTS = 400
# This many snapshots are quickly given new images, even in every step.
_FEW_SNAPSHOTS = 16
# The operator changes "often" if it has changed 3 times within 12 steps.
_OFTEN, _WITHIN_STEPS = 3, 12
# The loads' basis and a compression leave out less than this fraction of `solver.rtol`.
_TRUNCATION = 1e-2
# The cost of a step is averaged over this many steps.
_AVERAGED_STEPS = 8
# Costs are counted in floats read from memory. After each sweep, orthogonalising and compressing
# read about this many images for each snapshot that is kept. A sketched basis reads a third as
# many, but the larger space that this would allow takes the same time.
_READS_PER_SNAPSHOT = 12
# The least cost of a sweep, which Python's overhead sets on a small mesh.
_MIN_SWEEP_WORK = 2e6
# A sketch costs the first steps up to half as many sweeps again. So if each sweep solves the
# mechanics, the basis is exact until it has this many vectors.
_MOST_UNSKETCHED = 128


class Recycler:
    """The recycle space, the basis of the loads and the sweep. All methods are collective.

    Attributes:
        preconditioner: Makes new snapshots.
        space: Holds and combines them.
        exact: Whether the next space must do without sketches.
    """

    def __init__(
        self,
        problem: StepOperator,
        cache: SolverCache,
        settings: SolverSettings,
        loads: LoadSpace,
        read: Reader,
    ) -> None:
        self.problem, self.settings, self._plan = problem, settings, cache.plan
        self._loads, self._read, self._shared = loads, read, cache.shared
        self.preconditioner = SweepPreconditioner(problem, cache, settings)
        comm, plan = problem.comm, cache.plan
        spare = plan.spare(comm)
        self._store = Store(memory_in_use() + spare / comm.size, plan.short)
        disk = comm.allreduce(min(scratch_room(), plan.budget), op=MPI.MIN) if plan.tight else 0
        self._bytes = min(max(spare, 0) + disk, (settings.recycle_memory_mb or math.inf) * 2**20)
        self._equations = comm.allreduce(problem.size)
        self._sweeps: deque[int] = deque(maxlen=_AVERAGED_STEPS)  # in each of the latest steps
        self._first_sweeps = self._steps = self._work_at_change = 0
        self._changes: deque[int] = deque(maxlen=_OFTEN)  # the steps before each latest operator
        self.exact = self._is_large = False
        self.start_over()

    @property
    def capacity(self) -> int:
        """How many snapshots fit in the memory, plus the disk if memory is scarce."""
        floats = self.problem.spaces.unknowns + self.space.images.groups * self._equations
        images = self.space.images
        most = min(_MAX_SNAPSHOTS, images.basis.capacity / images.groups)
        return int(min(self._bytes / (8 * floats), most))  # 8 bytes each

    def start_over(self) -> None:
        """Forget every snapshot."""
        self.space = self._new_space()
        self._forget_loads()

    def update_operator(
        self, problem: StepOperator, settings: SolverSettings, loads: LoadSpace, read: Reader
    ) -> bool:
        """Go on with this operator. Returns False if the snapshots cannot be reused for it."""
        if problem is not self.problem or read is not self._read:
            theta = self._flux_factors(problem) if settings == self.settings else None
            if theta is None:
                return False
            many = self._changes_often() and len(self.space.snapshots) > _FEW_SNAPSHOTS
            if many and self._recent and not self.space.images.can_rescale_to(problem, theta):
                self._compress(_FEW_SNAPSHOTS // 2)
            self.problem, self._read, self._loads_may_differ = problem, read, True
            if (work := self._steps + self.preconditioner.count) > self._work_at_change:
                self._changes.append(self._steps)  # An operator that was never used is no change.
            self._work_at_change = work
            self.space.update_operator(problem, read, theta, self._changes_often())
            self._refactored |= self.preconditioner.update_operator(problem, theta)
        if loads is not self._loads:
            same_layout = np.array_equal(loads.load_index, self._loads.load_index)
            self._loads, self._loads_may_differ = loads, True
            if not problem.comm.allreduce(same_layout, op=MPI.LAND):
                self._forget_loads()
        return True

    def amplitudes(self, data: Array) -> Array:
        """The loads' amplitudes in their basis. A new or changed basis vector may cost a sweep."""
        amplitudes = self._load_basis.amplitudes(data)
        self._solve_loads()
        return amplitudes

    def remember(self, amplitudes: Array, coefficients: Array, sweeps: int) -> None:
        """Note a step's solution and its cost."""
        self._recent.append((amplitudes, coefficients))
        self._sweeps.append(sweeps)
        self._first_sweeps = self._first_sweeps or sweeps
        self._steps += 1

    def make_room(self) -> None:
        """Compress the snapshots if the next step might outgrow the memory, or they do not pay."""
        if not self._recent:
            return
        if self._sweeps[-1]:
            self._plan.check_use(self.problem.comm)
        count = max(len(self.space.snapshots), len(self._load_basis))
        images = self.space.images  # Sources add to their basis too.
        if not self.settings.recycle:
            self._compress(2)
        elif max(count, images.basis.size // images.groups) + max(self._sweeps) > self.capacity:
            self._compress(max(self.capacity // 2, 2))
        elif self._costs_more_than_it_saves(count):
            self._compress(count // 3)
        elif images.exact and not self.exact and images.basis.size > _MOST_UNSKETCHED:
            self._begin_sketching()

    def _begin_sketching(self) -> None:
        self._is_large, self.space.images.exact = True, False
        if is_long(self.problem.comm, self.problem.size):
            same = np.ones(self.problem.spaces.networks)
            self.space.update_operator(self.problem, self._read, same, self._changes_often())
            self._loads_may_differ = True

    def _costs_more_than_it_saves(self, count: int) -> bool:
        """Whether steps with `count` snapshots take longer than the first step took with none."""
        # If the cache is shared, the next run of a study has use for every snapshot, unless the
        # load basis keeps growing or the operator keeps changing.
        loads_grow = len(self._load_basis) > count / _FEW_SNAPSHOTS + 2
        if self._shared and not (loads_grow or self._changes_often()):
            return False
        # With this many snapshots, the dense algebra doubles the cost of a sweep.
        work = max(self._plan.sweep_work, _MIN_SWEEP_WORK)
        break_even = work / (_READS_PER_SNAPSHOT * self._equations)
        cost = sum(self._sweeps) / len(self._sweeps) * (1 + count / break_even)
        # Compression keeps a third, which must be more snapshots than one step makes.
        return count > max(break_even, 4 * self._first_sweeps) and cost > self._first_sweeps

    def _flux_factors(self, new: StepOperator) -> Array | None:
        """θ (networks,), if the snapshots satisfy momentum and Darcy's law of `new` with it."""
        old = self.problem
        ours, theirs = ((p.spaces.networks, p.spaces.degree, len(p.null)) for p in (old, new))
        if ours != theirs:
            return None
        same = new.solid.same_as(old.solid) and alike([new.scaling.a], [old.scaling.a])
        if not new.comm.allreduce(same and new.spaces.size == old.spaces.size, op=MPI.LAND):
            return None
        theta = new.darcy_factors(old)
        if theta is not None and len(new.null) and not self.space.images.can_rescale_to(new, theta):
            return None  # The old pressure null modes were projected out, but may be needed now.
        return theta

    def _new_space(self) -> RecycleSpace:
        mechanics = self.preconditioner.sweep.mechanics
        exact = self.exact or not (self._is_large or mechanics.on_demand)
        return RecycleSpace(self.problem, self._read, mechanics, self._store, exact)

    def _changes_often(self) -> bool:
        return len(self._changes) == _OFTEN and self._steps - self._changes[0] < _WITHIN_STEPS

    def _forget_loads(self) -> None:
        rtol = _TRUNCATION * self.settings.rtol
        self._load_basis = LoadBasis(self.problem.comm, self._loads, rtol)
        # For each load basis vector, the right-hand side that its particular solution was made for.
        self._solved: dict[int, tuple[Indices, Array]] = {}
        # The amplitudes and the coefficients of the latest solutions.
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=2 * _MAX_SNAPSHOTS)
        self._loads_may_differ = self._refactored = False
        self.space.forget_loads()

    def _solve_loads(self) -> None:
        """Give each load basis vector a particular solution that holds for the present operator."""
        comm, known = self.problem.comm, len(self._solved)
        for j in range(0 if self._loads_may_differ else known, len(self._load_basis)):
            b = self._loads.assemble(self._load_basis.rows[j])
            self.space.set_source(j, self.problem.spaces.split(b).p)
            load = self._nonzeros(b)
            same = comm.allreduce(j < known and alike(load, self._solved[j]), op=MPI.LAND)
            if self._refactored or not same:
                solution = np.zeros(0)
                if loaded := comm.allreduce(len(load[0])) > 0:
                    solution = self.preconditioner.add_particular(self.space, b)
                self.space.set_particular(j, solution, same and loaded)
                self._solved[j] = load
        self._loads_may_differ = self._refactored = False

    def _nonzeros(self, b: Array) -> tuple[Indices, Array]:
        """The entries of [f | b_i] that are not zero, with fluxes as the snapshots keep them."""
        f, given, _ = self.problem.spaces.split(b)
        given = np.where(self.problem.fixed_v, given / self.space.snapshots.theta[:, None], given)
        entries = np.r_[f, given.ravel()]
        return np.flatnonzero(entries), entries[entries != 0]

    def _compress(self, keep: int) -> None:
        """Keep the span of the latest solutions, of as many as `keep` snapshots can hold."""
        self._solve_loads()
        old, basis, rtol = self.space, self._load_basis, _TRUNCATION * self.settings.rtol
        members = old.displacements.members if old.displacements else []
        recent = list(self._recent)[0 if self.settings.recycle else -1 :]
        amplitudes = np.array([padded(a, len(basis)) for a, _ in recent])
        coefficients = np.array([padded(c, len(old.snapshots)) for _, c in recent])
        weights, count = old.weights(amplitudes, coefficients), len(recent)
        while True:
            parts = amplitudes, weights, coefficients[:, members]
            spans = [_span(part[-count:], rtol) for part in parts]
            if sum(map(len, spans)) <= keep or count == 1:
                break
            count = count * 2 // 3
        loads, directions, displacements = self.problem.comm.bcast(spans)

        def formed(c: Array) -> tuple[Array, float]:
            """A new snapshot and its defect, without the displacements that projection adds."""
            c[members] = 0
            return old.snapshots.combination(c)(), float(np.abs(c) @ old.snapshots.defects)

        self.space = space = self._new_space()
        for row in displacements @ np.eye(len(old.snapshots))[members]:
            space.add_displacement(old.snapshots.combination(row)())
        basis.rows, self._solved = loads @ basis.rows, {}
        for j, row in enumerate(loads):
            b = self._loads.assemble(basis.rows[j])
            f, _, source = self.problem.spaces.split(b)
            space.set_source(j, source)
            particular = old.coefficients(row, np.zeros(old.direction_count))
            space.set_particular(j, space.add(*formed(particular), f))
            self._solved[j] = self._nonzeros(b)
        for row in directions:
            space.add_direction(space.add(*formed(old.coefficients(0 * amplitudes[0], row))))
        self._recent.clear()
        if space.direction_count == len(directions):
            latest = amplitudes[-count:] @ loads.T, weights[-count:] @ directions.T
            self._recent.extend((a, space.coefficients(a, y)) for a, y in zip(*latest, strict=True))


def _span(rows: Array, rtol: float) -> Array:
    """Orthonormal rows that span each of `rows` to within `rtol`."""
    lengths = np.linalg.norm(rows, axis=1)
    _, sigma, directions = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], False)
    return directions[sigma > rtol]
