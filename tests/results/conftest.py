import functools
import shutil

import pytest
from results.samples import VARIANTS, solve


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """Gives the folder of a variant's serial run, which no test may change."""

    @functools.cache
    def folder(variant="plain"):
        return solve(tmp_path_factory.mktemp(variant) / "run", *VARIANTS[variant]).folder

    return folder


@pytest.fixture
def finished(unbroken, tmp_path):
    """A finished run, with the steps 0, 2, 4, 6 and 8 saved, for the test to change."""
    return shutil.copytree(unbroken(), tmp_path / "run")
