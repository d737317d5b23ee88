"""What memory is at hand, what `auto` makes of it, and what is said when it runs out."""

import errno
import os
import resource
from types import SimpleNamespace

import numpy as np
import pytest
from problems import (
    PROBLEMS,
    alike,
    difference,
    direct,
    first_problem,
    mixed,
    planned,
    short,
    solve,
)

import mpet_app
from mpet_app import InputError, SolverError
from mpet_app.case import SolverSettings
from mpet_app.mesh import limits
from mpet_app.solvers import memory, store
from mpet_app.solvers.blocks import plan as choice
from mpet_app.solvers.blocks.ksp import has_single_precision


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/slurm/job_7/step_0\n", {"slurm/job_7/memory.max": 2**30, "memory.max": "max"}),
        ("3:cpu:/x\n2:memory:/slurm/job_7\n", {"memory/slurm/job_7/memory.limit_in_bytes": 2**30}),
        ("0::/job\n", {"job/memory.max": 2**31, "job/memory.high": 2**30}),
        ("0::/not/mounted/here\n", {"memory.max": 2**30, "other/memory.max": 5}),
    ],
)
def test_the_memory_at_hand_is_that_of_the_jobs_control_group(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    assert limits.machine_memory(tmp_path) == 2**30


def test_a_limit_on_the_address_space_counts(monkeypatch):
    comm, size = memory.MPI.COMM_SELF, limits.psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda _: (size, size))
    assert 10**8 <= memory.memory_at_hand(comm) < size


def test_auto_gives_up_speed_block_by_block_as_the_cap_falls_and_says_why():
    problem, plans = first_problem(mixed(3), "mesh.box.cells=[14,14,14]"), []
    for cap in range(2500, 200, -10):
        plan = choice.choose(problem, SolverSettings(memory_mb=cap), 1000)
        leanest = plan.multigrid and not plan.flow_room
        assert plan.memory <= cap * 2**20 or leanest
        assert "solver.memory_mb" in plan.reason
        if not plans or plans[-1].choice != plan.choice:
            plans.append(plan)
    assert plans[0].choice == "factors for both blocks" and "fastest" in plans[0].reason
    assert plans[-1].multigrid and not plans[-1].flow_room
    assert "multigrid for the mechanics and factors for the flow" in [p.choice for p in plans]
    assert all("would be faster" in plan.reason for plan in plans[1:])


@pytest.mark.skipif(not has_single_precision(), reason="this PETSc's MUMPS has no single precision")
def test_single_precision_is_the_last_resort():
    problem = first_problem(mixed(3), "mesh.box.cells=[14,14,14]")
    plans = [
        choice.choose(problem, SolverSettings(memory_mb=m), 1000) for m in range(905, 200, -50)
    ]
    flags = [plan.single_coarse for plan in plans]
    assert flags == sorted(flags)
    assert not choice.choose(problem, SolverSettings(memory_mb=4000), 1000).single_coarse
    assert plans[-1].single_coarse and plans[-1].short


JUMPS = {
    "where": "x > 0.5",
    "solid": {"E": 3e-3},
    "networks": {"a": {"conductivity": 3e-9, "storage": 0}},
}


@pytest.mark.parametrize(
    "case",
    [
        *(problem(3) for problem in PROBLEMS.values()),
        mixed(3) | {"solid": {"E": 3.0, "nu": 0.49995}},
        mixed(3) | {"regions": {"soft": JUMPS}},
    ],
    ids=[*PROBLEMS, "incompressible", "jumps"],
)
def test_single_precision_and_sweeps_on_disk_keep_every_digit(case):
    size = "mesh.box.cells=[4,3,3]"
    with planned(short):
        ours = solve(case, size)
    assert difference(direct(case, size), ours)[0] < 1e-6


def test_a_store_turns_to_the_disk_only_past_its_limit():
    if not store.scratch_folder():
        pytest.skip("there is no disk for scratch files")
    vectors = np.random.default_rng(0).random((3, 1001))
    roomy, full = store.Store(), store.Store(limit=0)
    assert roomy.keep(vectors)() is vectors
    kept = [full.keep(vector) for vector in vectors]
    assert not any(np.shares_memory(each(), vectors) for each in kept)
    assert np.array_equal([each() for each in kept], vectors)


def test_a_full_disk_leaves_the_vectors_in_memory_with_a_warning(monkeypatch, tmp_path, caplog):
    def no_room(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(store, "scratch_folder", lambda: tmp_path)
    monkeypatch.setattr(os, "posix_fallocate", no_room)
    vector = np.ones(5)
    assert store.Store(limit=0).keep(vector)() is vector
    assert f"{tmp_path} cannot take them: No space left" in caplog.text


def test_a_folder_that_lives_in_memory_is_no_disk(monkeypatch):
    mounts = [SimpleNamespace(mountpoint="/", fstype="tmpfs")]
    monkeypatch.setattr(store.psutil, "disk_partitions", lambda **_: mounts)
    assert store.scratch_folder.__wrapped__() is None


def test_a_run_far_beyond_the_memory_is_refused(monkeypatch):
    with pytest.raises(InputError, match=r"solver\.memory_mb: this run needs about"):
        solve(alike(2), "solver.memory_mb=20")
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e6)
    with pytest.raises(InputError, match="solver: this run needs about"):
        solve(alike(2))


def test_a_run_that_outgrows_its_cap_stops_with_a_step_to_go_on_from(monkeypatch, tmp_path):
    readings = iter([choice.memory_in_use()] * 2)
    monkeypatch.setattr(choice, "memory_in_use", lambda: next(readings, 10**10))
    changes = ["solver.memory_mb=3000", f"output.dir={tmp_path / 'run'}", "output.figures=false"]
    with pytest.raises(InputError, match=r"solver\.memory_mb: the run has filled the 3\.15 GB"):
        mpet_app.run(alike(2), changes)
    assert mpet_app.load(tmp_path / "run").times[-1] == 0.1


def test_a_factorisation_that_runs_out_of_memory_gives_the_code_and_the_cure():
    limit = "solver.petsc.mechanics.mat_mumps_icntl_23=1"
    with pytest.raises(SolverError, match=r"out of .*memory.*INFOG\(1\) = -\d+.*icntl_23"):
        solve(alike(3), "mesh.box.cells=[5,5,5]", limit)
