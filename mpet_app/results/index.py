"""Which steps a folder has saved, and the time index that lists them for ParaView and PyVista."""

import json
from dataclasses import dataclass
from pathlib import Path

from mpet_app.results import layout, stepfile
from mpet_app.results.stepfile import DamagedStep


@dataclass(frozen=True)
class Inventory:
    """The time of each step file up to the last whole one, and what is wrong with the others."""

    times: dict[int, float]
    damaged: dict[int, str]


def take_inventory(folder: Path) -> Inventory:
    """List the files themselves: after a kill, the index may be one step behind them."""
    indexed = _indexed_times(folder)
    times: dict[int, float] = {}
    damaged: dict[int, str] = {}
    for step in reversed(layout.saved_steps(folder)):
        name = layout.step_name(step)
        try:
            if not times:
                stepfile.verify(folder / name)
            known = times and name in indexed
            times[step] = indexed[name] if known else stepfile.read_header(folder / name).time
        except DamagedStep as error:
            damaged[step] = str(error)
    return Inventory(dict(reversed(times.items())), damaged)


def index_entry(step: int, time: float) -> str:
    return json.dumps({"name": layout.step_name(step), "time": time})


def index_text(entries: list[str]) -> str:
    return '{"file-series-version": "1.0", "files": [\n' + ",\n".join(entries) + "\n]}\n"


def _indexed_times(folder: Path) -> dict[str, float]:
    try:
        files = json.loads((folder / layout.INDEX).read_bytes())["files"]
        return {entry["name"]: float(entry["time"]) for entry in files}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
