"""The command line, `python -m mpet_app.plot`."""

import argparse
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpet_app.console import Parser, run_command, say, showing_messages
from mpet_app.errors import InputError
from mpet_app.plot import curves, fields, line, pictures, well_tests
from mpet_app.plot.view import View
from mpet_app.results import SavedRun

_EXAMPLES = """\
examples:
  python -m mpet_app.plot out                       draw the default figures again
  python -m mpet_app.plot out --list                the fields and the saved times
  python -m mpet_app.plot out --field pressure_csf --time 1.25 --unit mmHg
  python -m mpet_app.plot out --field displacement --deform --slice z=10mm
  python -m mpet_app.plot out --field amount_dye --slice z --over T1.mgz --time 2h 6h
  python -m mpet_app.plot out --field pressure_csf --movie out.mp4
  python -m mpet_app.plot out --profile 0,0,0 70mm,0,0 --time 1 2 3
  python -m mpet_app.plot out --series probes --unit mmHg mm
  python -m mpet_app.plot out --show
"""

_OPTIONS_OF = {
    "list": set(),
    "series": {"output", "unit", "log", "change"},
    "derivative": {"output", "unit"},
    "profile": {"output", "field", "time", "unit", "change"},
    "movie": {"fps", *View.__annotations__},
    "show": set(View.__annotations__) - {"dpi"},
    "picture": {"output", *View.__annotations__},
}


def main(arguments: Sequence[str]) -> int:
    def command() -> None:
        # argparse takes -1e3 and -0.1,0 for options, but nothing that starts with a space.
        guarded = [f" {word}" if re.match(r"-[\d.]", word) else word for word in arguments]
        options = vars(_parser().parse_args(guarded))
        with showing_messages(logging.INFO):
            _run(SavedRun(options.pop("run")), options)

    return run_command(command)


def _run(result: SavedRun, options: dict[str, Any]) -> None:
    if not options:
        made, failures = pictures.standard_set(result)
        _report(made)
        if failures:
            raise failures[0]
        return
    action = next((name for name in _OPTIONS_OF if name in options), "picture")
    given = options.pop(action, None)
    for name in options.keys() - _OPTIONS_OF[action]:
        target = "a picture" if action == "picture" else f"--{action}"
        raise InputError(f"--{name.replace('_', '-')} does not go with {target}.")

    path = options.pop("output", None)
    if action == "list":
        _report([_contents(result)])
    elif action == "series":
        _report(curves.series(result, given, path, **options))
    elif action == "derivative":
        _report([well_tests.derivative(result, path, **options)])
    elif action == "profile":
        if len(given) not in (0, 2):
            raise InputError("profile: give two points, as in 0,0 1,0.5, or none.")
        start, end = given or (None, None)
        _report(line.profile(result, start, end, path, **options))
    elif action == "movie":
        _report([pictures.movie(result, given, **options)])
    elif action == "show":
        pictures.show(result, **options)
    else:
        _report([pictures.picture(result, path, **options)])


def _report(lines: Sequence[Path | str]) -> None:
    for text in lines:
        say(text)


def _contents(result: SavedRun) -> str:
    saved = zip(result.steps, result.times, strict=True)
    return "\n".join(
        [
            f"fields: {', '.join(fields.catalogue(result))}",
            f"series: {', '.join(curves.TOPICS)}, or any column of series.csv",
            "    step  time (s)",
            *(f"{step:8d}  {time:.10g}" for step, time in saved),
        ]
    )


def _parser() -> Parser:
    parser = Parser(
        prog="python -m mpet_app.plot",
        usage="%(prog)s RUN [options]",
        description="Draw the results of a run, finished or not.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    flag: dict[str, Any] = {"action": "store_true"}
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    vector: dict[str, Any] = {"nargs": "?", "const": True, "metavar": "VECTOR"}

    add = parser.add_argument_group("in place of a picture").add_argument
    add("--movie", metavar="FILE", help="an .mp4 or .gif of all saved steps")
    add("--profile", nargs="*", metavar="POINT", help="a plot and a CSV between two points")
    add("--series", nargs="*", metavar="TOPIC", help=f"{', '.join(curves.TOPICS)} or a column")
    add("--derivative", **flag, help="a well test's log-log plot, for each bore")
    add("--show", **flag, help="a window with a time slider")
    add("--list", **flag, help="list the fields and the saved times")

    add = parser.add_argument_group("what to show").add_argument
    add("--field", **several, help="one panel each; default: pressure, which is all networks")
    add("--time", **several, help="saved times, such as 1.5 or 2h, or all; default: the last")
    add("--step", type=int, help="a saved step, by its number")
    add("--change", **flag, help="the fields less their values at the start")
    add("--unit", **several, help="such as mmHg, mm or h; none for bare numbers")
    add("--deform", nargs="?", const="auto", type=float_or_auto, metavar="FACTOR", help="deform it")
    add("--cut", metavar="PLANES", help="cut a 3D body open: none, corner, y or x=10mm,y")
    add("--slice", metavar="PLANES", help="only these planes: z, z=10mm or x,y,z")
    add("--turned", **flag, help="an axisymmetric run's whole body, in place of its section")
    add("--over", metavar="IMAGE", help="a NIfTI or MGZ scan, in grey under a slice")
    add("--arrows", **vector, help="of the panel's flux or displacement, or of VECTOR")
    add("--streamlines", **vector, help="likewise")

    add = parser.add_argument_group("how to show it").add_argument
    add("-o", "--output", metavar="FILE", help=".png, .jpg, .pdf or .svg; default: in RUN/figures")
    add("--limits", nargs=2, metavar=("LOW", "HIGH"), help="the ends of the colour bars")
    add("--log", action=argparse.BooleanOptionalAction, help="logarithmic colours, or time axis")
    add("--cmap", help="a Matplotlib colour map")
    add("--opacity", type=float, help="of the colours over a scan; default 0.8")
    add("--cells", **flag, help="each cell's own value, not averages at the vertices")
    add("--edges", **flag, help="draw the mesh")
    add("--true-scale", **flag, help="do not stretch the short side of a long body")
    add("--camera", nargs=2, type=float, metavar=("AZIMUTH", "ELEVATION"), help="in degrees")
    add("--dpi", type=float, help="pixels per inch; default 200, and less for a movie")
    add("--fps", type=float, help="a movie's frames per second; default 6")
    return parser


def float_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)
