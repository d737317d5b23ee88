"""The benchmarks are run seldom, so this notices when the code has moved from under them."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"


def test_every_script_can_be_imported():
    names = ", ".join(sorted(script.stem for script in FOLDER.glob("*.py")))
    done = subprocess.run(
        [sys.executable, "-c", f"import {names}"],
        cwd=FOLDER,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
