"""What the accuracy study has found, in words, and what to change."""

from mpet_app.console import aligned
from mpet_app.study.accuracy.estimate import Accuracy
from mpet_app.study.accuracy.extrapolation import NEGLIGIBLE
from mpet_app.study.reports import Row

GOOD = 0.01
"""No change is advised for errors below this share of a column's range."""

_CAUSES = "space", "time"
_FURTHER = {
    "space": "Add an entry of mesh.zones where that column is formed: at its boundary or probe",
    "time": "Let time.tolerance choose the steps",
}


def rows(found: Accuracy) -> list[Row]:
    """The rows of `accuracy.csv`. What could not be estimated is None."""
    shares = {cause: found.shares(cause) for cause in _CAUSES}
    return [
        {"column": name, **{cause: shares[cause].get(name) for cause in _CAUSES}}
        for name in found.scales
    ]


def worst_columns(found: Accuracy) -> list[str]:
    """All columns, by their two errors' sum, the greatest first."""
    sums = {row["column"]: sum(row[cause] or 0 for cause in _CAUSES) for row in rows(found)}
    return sorted(sums, key=lambda name: -sums[name])


def report(found: Accuracy) -> str:
    """A table of the errors, and advice for each cause."""
    cells = {cause: _cells(found, cause) for cause in _CAUSES}
    lines = [
        [name + " *" * (name in found.without_range), *cells["space"][name], *cells["time"][name]]
        for name in found.scales
    ]
    notes = ["Each is the worst error over the run, as a share of the column's range."]
    if found.without_range:
        notes.append("* It has no range, so this is a share of its size, or else of its kind's.")
    if any(">" in share for by_name in cells.values() for share, _ in by_name.values()):
        notes.append("> The finer runs do not converge yet, so the error may be far greater.")
    table = aligned([["column", "space", "at t", "time", "at t"], *lines])
    return "\n".join([table, *notes, "", *(_advice(found, cause) for cause in _CAUSES)])


def _cells(found: Accuracy, cause: str) -> dict[str, tuple[str, str]]:
    """Each column's error, and when it is reached."""
    shares, estimates = found.shares(cause), found.refined[cause].estimates()
    cells = {name: (_percent(shares[name]) if shares else "?", "") for name in found.scales}
    for name, estimate in estimates.items():
        if shares[name] > NEGLIGIBLE:
            bound = "" if estimate.converging else ">"
            cells[name] = bound + cells[name][0], f"{found.own.times[estimate.row]:.4g}"
    return cells


def _advice(found: Accuracy, cause: str) -> str:
    refined, shares, title = found.refined[cause], found.shares(cause), cause.capitalize()
    if not shares:
        return f"{title}: not estimated, since the finer run could not be made. {refined.obstacle}"
    worst, estimates = max(shares, key=lambda name: shares[name]), refined.estimates()
    if shares[worst] <= GOOD:
        sentences = [f"{title}: no column is off by more than {_percent(shares[worst])}."]
    else:
        count = sum(share > GOOD for share in shares.values())
        sentences = [
            f"{title}: {count} of {len(shares)} columns {'is' if count == 1 else 'are'} off by "
            f"more than {_percent(GOOD)}, and {worst} by {_percent(shares[worst])}.",
            _cure(found, cause),
        ]
        if estimates[worst].row == 1 < len(found.own.times) - 2:
            sentences.append("The worst is in the first step, as is usual after a sudden load.")
    if cause == "time" and found.own.pulses:
        sentences.append(
            f"The steps are too long to follow a pulse in {' and '.join(found.own.pulses)}."
        )
    if refined.obstacle:
        sentences.append(f"A further run could not be made. {refined.obstacle}")
    return " ".join(sentences)


def _cure(found: Accuracy, cause: str) -> str:
    """The cheapest of the finer runs that is good enough, or else the finest."""
    refined = found.refined[cause]
    estimates = refined.estimates()
    for level, overrides in enumerate(refined.overrides, 1):
        left = {name: e.errors[level] / found.scales[name] for name, e in estimates.items()}
        worst = max(left, key=lambda name: left[name])
        if len(refined.overrides) == 1:
            return f"Set {overrides}, and run this study on that to see what is left."
        if left[worst] <= GOOD:
            return f"Set {overrides}, which leaves about {_percent(left[worst])}."
    return (
        f"Set {overrides}, which still leaves about {_percent(left[worst])} in {worst}. "
        f"{_FURTHER[cause]}."
    )


def _percent(share: float) -> str:
    rounded = round(float(f"{100 * share:.2g}"), 3)
    return f"{rounded:g}%"
