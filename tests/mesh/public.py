"""The public meshes, and their reference values."""

import json

from support import SHARED

_FILE = SHARED / "meshes" / "expected.json"
EXPECTED = json.loads(_FILE.read_text()) if _FILE.exists() else {}
NAMES = list(EXPECTED) or ["absent"]  # `shared_mesh` skips a mesh that is not there.


def cell_count(name):
    return sum(EXPECTED.get(name, {}).get("cell_types", {}).values())
