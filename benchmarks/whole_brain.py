"""Times brains from MRI, as whole processes on two ranks. The runs stay in outputs/benchmarks."""

import os
import re
from pathlib import Path

import numpy as np
import yaml
from measure import ROOT, app, header, parts, pressure_difference, release, require, row

import mpet_app
from mpet_app.case import load_case

HEAD = Path(__file__).with_name("whole_head.yaml")
HEMISPHERE = ROOT.parent / "shared/meshes/mri2fem_brain/ernie.xdmf"
KEPT = ROOT / "outputs/benchmarks"
MULTIGRID = "solver.linear=multigrid"
TITLES = "Run", "Sweeps", "Set-up", "Solve", "Output", "Whole", "Memory", "Estimate", "Ratio"


def whole_head():
    case = yaml.safe_load(HEAD.read_text())
    case["mesh"]["file"] = str((HEAD.parent / case["mesh"]["file"]).resolve())
    return case


def hemisphere_with(name):
    """A built-in case's solid and networks at degree 1, with its skull's conditions all round."""
    case = yaml.safe_load((ROOT / f"conf/case/{name}.yaml").read_text())
    return case | {
        "mesh": {"file": str(HEMISPHERE), "unit": "mm"},
        "boundaries": {"all": case["boundaries"]["skull"]},
        "discretization": {"degree": 1},
        "output": {"units": ["mmHg"]},
    }


def timed(name, case, *overrides, first=None, **options):
    folder = KEPT / re.sub(r"\W+", "_", name).strip("_")
    run = app(case, "output.overwrite=true", *overrides, ranks=2, keep=folder, **options)
    run.folder, estimate = folder, re.search(r"about (\S+) of the", run.output)
    row(
        name,
        run.summary["iterations"],
        *(f"{run.summary['seconds'][part]:.0f} s" for part in ("setup", "solve", "output")),
        f"{run.seconds:.0f} s",
        f"{run.gigabytes:.1f} GB",
        f"{estimate[1]} GB" if estimate else "",
        f"{run.seconds / first.seconds:.2f}" if first else "",
    )
    return run


def agree(first, second):
    """The last step's pressures, in the L² norm and in the worst cell, and its displacement.

    That is measured against the greatest of the run, since it may have fallen back by the end.
    """
    results = [mpet_app.load(run.folder) for run in (first, second)]
    ours, theirs = (result.grid() for result in results)
    root = np.abs(ours.compute_cell_sizes(length=False, area=False)["Volume"]) ** 0.5

    def gap(name, size):
        return size(ours[name] - theirs[name]) / size(ours[name])

    pressures = [name for name in ours.array_names if name.startswith("pressure")]
    whole = max(gap(name, lambda values: np.linalg.norm(root * values)) for name in pressures)
    worst = max(gap(name, lambda values: np.abs(values).max()) for name in pressures)
    saved = (results[0].grid(k)["displacement"] for k in range(len(results[0].times)))
    moved = np.abs(ours["displacement"] - theirs["displacement"]).max()
    moved /= max(np.abs(displacement).max() for displacement in saved)
    row(f"Pressures differ by {whole:.0e}, and {worst:.0e} at worst; displacements by {moved:.0e}")
    require(max(whole, moved) < 1e-5, "the fields differ")


def head():
    """With the paper's element, and then under a cap. $RELEASE_PYTHON adds another checkout."""
    header(*TITLES)
    case, theirs = whole_head(), None
    if "RELEASE_PYTHON" in os.environ:
        theirs = timed("Head, other checkout", case, interpreter=release())
    plain = "discretization.wall_layers=0", "discretization.flat_cells=plain"
    ours = timed("Head", case, *plain, first=theirs)
    capped = timed("Head, 6 GB", case, *plain, f"solver.memory_mb={6e9 // 2**20}", first=theirs)
    agree(ours, capped)
    if theirs:
        row(f"The checkouts' mean pressures differ by {pressure_difference(theirs, ours):.0e}")
        require(pressure_difference(theirs, ours) < 1e-6, "the checkouts differ")
    require(capped.gigabytes < 6, "the run has passed its cap")


def layers():
    """What the wall layers cost, and the extracellular outflow's swing against a half-space's."""
    header(*TITLES)
    case, quiet = whole_head(), "output.figures=false"
    first = timed("Head, no slabs", case, "discretization.wall_layers=0", quiet)
    runs = first, timed("Head, slabs", case, quiet, first=first)
    network = load_case(HEAD).networks["extracellular"]
    admittance = np.sqrt(2 * np.pi * network.storage.constant * network.conductivity.constant)
    expected = 2 * 133.322 * admittance * first.summary["boundaries"]["all"]
    for run in runs:
        outflow = mpet_app.load(run.folder).series["outflow.all.extracellular"][-80:]
        row(f"The outflow's swing is {(share := np.ptp(outflow) / 2 / expected):.3f} of it")
    require(abs(share - 1) < 0.05, "the swing with slabs is over 5% off")


def hemisphere():
    header(*TITLES)
    for name in "brain", "infusion":
        case = hemisphere_with(name)
        first = timed(f"`{name}`, factors", case, "solver.linear=direct")
        agree(first, timed(f"`{name}`, multigrid", case, MULTIGRID, first=first))


def refined_hemisphere():
    header(*TITLES)
    changes = "mesh.refine=1", "time.end=1", "solver.memory_mb=19000", "output.every=20"
    timed("Hemisphere, refined", hemisphere_with("brain"), *changes)


def refined_head():
    header(*TITLES)
    changes = "mesh.refine=1", "time.end=0.0375", "solver.memory_mb=20980", "output.every=0"
    timed("Head, refined", whole_head(), *changes, "output.figures=false")


if __name__ == "__main__":
    functions = head, layers, hemisphere, refined_hemisphere, refined_head
    parts(__doc__, **{function.__name__: function for function in functions})
