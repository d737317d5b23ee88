import shlex
from types import SimpleNamespace

import pytest

from mpet_app.cli import main

# Sealed, on rollers and under a uniform load q, the column's pressure is uniform and constant:
# p = alpha q / (alpha^2 + c (lam + 2 mu)) = q / (1 + 4 c).
COLUMN = """\
mesh:
  box: {size: [1, 1], cells: [3, 3]}
solid: {lam: 2, mu: 1}
networks:
  water: {storage: 0.25, conductivity: 1}
boundaries:
  all: {normal_displacement: 0}
  top: {normal_load: 6}
time: {dt: 1, end: 2}
output: {figures: false}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working directory, which holds column.yaml."""
    (tmp_path / "column.yaml").write_text(COLUMN)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys):
    def command(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return command
