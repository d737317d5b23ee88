"""The cache of compiled forms, in processes of their own: a damaged library would kill one."""

from support import python

AREA = """
import ufl
from mpet_app.backend import MPI
from mpet_app.discretization.compiler import compile_form
from dolfinx import fem, mesh
square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
print(round(fem.assemble_scalar(compile_form(3 * ufl.dx(square), square.comm)), 9))
"""


def assert_compiles():
    done = python("-c", AREA)
    assert done.stdout.strip() == "3.0", done.stderr


def test_a_damaged_entry_is_compiled_again_and_a_whole_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert_compiles()
    (library,) = tmp_path.glob("mpet_app/*/*.so")
    library.write_bytes(library.read_bytes()[:3000])
    assert_compiles()
    compiled_at = library.stat().st_mtime_ns
    assert_compiles()
    assert library.stat().st_mtime_ns == compiled_at


def test_a_cache_that_cannot_be_written_leaves_no_litter(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    assert_compiles()
    assert not list((tmp_path / "tmp").iterdir())
