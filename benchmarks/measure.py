"""Times whole processes, and prints tables."""

import argparse
import compileall
import contextlib
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import yaml

ROOT = Path(__file__).resolve().parents[1]
REPORTING = "solver.petsc.mechanics={ksp_converged_reason: null}"


@dataclass
class Measured:
    seconds: float
    gigabytes: float
    answer: dict[str, float]  # of the last step
    summary: dict = field(default_factory=dict)
    output: str = ""


def python(*args, ranks=1, interpreter=sys.executable):
    """Run Python with one thread for each rank: its seconds, peak GB and output."""
    search = os.pathsep.join([str(Path(interpreter).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryFile("w+") as output:
        began, together = time.perf_counter(), [0]
        process = subprocess.Popen(
            [*launcher, interpreter, *map(str, args)], env=environment, stdout=output, stderr=output
        )
        threading.Thread(target=_watch, args=(process, together), daemon=True).start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        output.seek(0)
        text = output.read()
    if status:
        sys.exit(f"{' '.join(map(str, args))} has failed:\n{text}")
    return seconds, max(usage.ru_maxrss * 1024, *together) / 1e9, text


def _watch(process, samples):
    """Each second, the memory of all the ranks and of the processes that draw."""
    while process.returncode is None:
        with contextlib.suppress(psutil.Error):
            family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
            samples.append(sum(member.memory_info().rss for member in family))
        time.sleep(1)


def script(*args):
    """Run a script whose last line of output is its answer, in JSON."""
    seconds, gigabytes, text = python(*args)
    return Measured(seconds, gigabytes, json.loads(text.splitlines()[-1]))


def app(case, *overrides, ranks=1, interpreter=sys.executable, keep=None):
    """Run `python -m mpet_app` on a case, given as a dict. Its folder is deleted, or is `keep`."""
    with tempfile.TemporaryDirectory() as scratch:
        file, folder = Path(scratch, "case.yaml"), keep or Path(scratch, "run")
        file.write_text(yaml.safe_dump(case, sort_keys=False))
        words = "-P", "-m", "mpet_app", file, f"output.dir={folder}", *overrides
        seconds, gigabytes, output = python(*words, ranks=ranks, interpreter=interpreter)
        summary = json.loads((folder / "summary.json").read_text())
        answer = last_row(folder)
    gigabytes = max(gigabytes, summary["peak_memory_mb"] * 2**20 / 1e9)
    return Measured(seconds, gigabytes, answer, summary, output)


def last_row(folder):
    *_, last = csv.DictReader((folder / "series.csv").read_text().splitlines())
    return {name: float(value) for name, value in last.items() if value}


def fastest(*runs, rounds=3):
    """Each function's quickest run. They take turns, since the machine's speed drifts."""
    turns = [[run() for run in runs] for _ in range(rounds)]
    return [min(tries, key=lambda run: run.seconds) for tries in zip(*turns, strict=True)]


def release():
    """The interpreter of another checkout, which $RELEASE_PYTHON names, for a run side by side."""
    if "RELEASE_PYTHON" not in os.environ:
        sys.exit("Set RELEASE_PYTHON to the .venv/bin/python of the checkout to compare with.")
    return os.environ["RELEASE_PYTHON"]


def mechanics_iterations(run):
    """The sum over a run that had `REPORTING` among its overrides."""
    return sum(map(int, re.findall(r"solve converged due to \w+ iterations (\d+)", run.output)))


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
