"""The look that all figures share, and how they are saved."""

import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpet_app.errors import InputError
from mpet_app.results.durable import replacing, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")

# Okabe and Ito's colours, which the colour-blind can tell apart.
_LINES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"]


def applied() -> AbstractContextManager[None]:
    """Our settings, for the time of a `with`, and none of those of the user's own plots."""
    import matplotlib.style
    from matplotlib.rcsetup import cycler

    return matplotlib.style.context(
        [
            "default",
            {
                "font.size": 10,
                "axes.titlesize": 11,
                "axes.linewidth": 0.6,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.formatter.useoffset": False,
                "axes.formatter.limits": (-6, 7),
                "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=_LINES),
                "xtick.labelsize": 9,
                "ytick.labelsize": 9,
                "xtick.major.width": 0.6,
                "ytick.major.width": 0.6,
                "grid.color": "#e6e6e6",
                "grid.linewidth": 0.6,
                "legend.frameon": False,
                "legend.fontsize": 9,
                "lines.linewidth": 1.4,
                "pdf.fonttype": 42,
            },
        ]
    )


def literal(text: str) -> str:
    """A user's name as Matplotlib must get it, lest it read what is between two $ as a formula."""
    return text.replace("$", r"\$")


def destination(
    path: str | PathLike[str],
    suffixes: Sequence[str],
    spared: Sequence[str | PathLike[str] | None] = (),
) -> Path:
    """`path`, checked before any work is spent on it, with its folder made.

    It must not be one of `spared`, the files that the command reads.
    """
    target = Path(path).expanduser().absolute()
    if not target.name.lower().endswith(tuple(suffixes)):
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}.")
    with writing(target):
        for file in (Path(name).expanduser() for name in spared if name):
            if target.exists() and file.exists() and target.samefile(file):
                raise InputError(f"{path} is an input, and would be lost. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
    return target


def save(figure: "Figure", path: Path, dpi: float = DPI) -> Path:
    with replacing(path, sync=False) as partial:
        kind = path.suffix[1:].lower()
        # The default compression would take a quarter of a picture's time, and saves little.
        quick = {"pil_kwargs": {"compress_type": zlib.Z_RLE}}
        options: dict[str, Any] = quick if kind == "png" else {}
        figure.savefig(partial, format=kind, dpi=dpi, **options)
    return path
