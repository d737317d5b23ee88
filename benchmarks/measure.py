"""Times whole processes, and prints tables."""

import argparse
import compileall
import csv
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
REPORTING = [f"solver.petsc.{block}.ksp_converged_reason=null" for block in ("mechanics", "flow")]


@dataclass
class Measured:
    seconds: float
    gigabytes: float
    answer: dict[str, float]  # of the last step
    summary: dict = field(default_factory=dict)
    output: str = ""


def python(*args, ranks=1):
    """Run this interpreter with one thread for each rank: its seconds, peak GB and output."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(
            [*launcher, sys.executable, *map(str, args)],
            env=environment,
            stdout=output,
            stderr=output,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        output.seek(0)
        text = output.read()
    if status:
        sys.exit(f"{' '.join(map(str, args))} has failed:\n{text}")
    return seconds, usage.ru_maxrss * 1024 / 1e9, text


def script(*args):
    """Run a script whose last line of output is its answer, in JSON."""
    seconds, gigabytes, text = python(*args)
    return Measured(seconds, gigabytes, json.loads(text.splitlines()[-1]))


def app(case, *overrides, ranks=1):
    """Run `python -m mpet_app` on a case, given as a dict, in a folder that is then deleted."""
    with tempfile.TemporaryDirectory() as scratch:
        file, folder = Path(scratch, "case.yaml"), Path(scratch, "run")
        file.write_text(yaml.safe_dump(case, sort_keys=False))
        words = "-m", "mpet_app", file, f"output.dir={folder}", *overrides
        seconds, gigabytes, output = python(*words, ranks=ranks)
        summary = json.loads((folder / "summary.json").read_text())
        *_, last = csv.DictReader((folder / "series.csv").read_text().splitlines())
    if ranks > 1:
        gigabytes = summary["peak_memory_mb"] * 2**20 / 1e9
    answer = {name: float(value) for name, value in last.items() if value}
    return Measured(seconds, gigabytes, answer, summary, output)


def inner_iterations(run, block):
    """The mean over a run that had `REPORTING` among its overrides. Blocks are set up in order."""
    found = re.findall(r"Linear mpet(\d+)_ solve converged due to \w+ iterations (\d+)", run.output)
    first = min(int(number) for number, _ in found)
    return statistics.mean(int(n) for k, n in found if (int(k) == first) == (block == "mechanics"))


def parts(description, **functions):
    """Run the parts that the command line names, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(functions)}; by default all")
    chosen = parser.parse_args().parts or functions
    if unknown := set(chosen) - set(functions):
        parser.error(f"no part is called {unknown.pop()}")
    compile_sources()
    for name in chosen:
        functions[name]()


def compile_sources():
    """An installed package has its bytecode, and a checkout may not."""
    compileall.compile_dir(ROOT / "mpet_app", quiet=1)


def pressure_difference(first, second):
    """Of the mean pressures, relative to the greatest."""
    names = [name for name in first.answer if name.startswith("mean_pressure")]
    greatest = max(abs(first.answer[name]) for name in names)
    return max(abs(first.answer[name] - second.answer[name]) for name in names) / greatest


def require(holds, failure):
    if not holds:
        sys.exit(f"A check has failed: {failure}")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles):
    print()
    row(*titles)
    row("---", *["---:"] * (len(titles) - 1))
