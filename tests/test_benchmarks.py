"""The benchmarks are run seldom, so this notices when the code has moved from under them."""

from pathlib import Path

import support

FOLDER = Path(__file__).parents[1] / "benchmarks"


def test_every_script_can_be_imported():
    names = ", ".join(sorted(script.stem for script in FOLDER.glob("*.py")))
    done = support.python("-c", f"import {names}", cwd=FOLDER)
    assert done.returncode == 0, done.stderr
