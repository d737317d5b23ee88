"""How much each parameter matters to each column: near the case's values, or over the bounds."""

import logging
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case.messages import suggestion
from mpet_app.console import aligned
from mpet_app.errors import InputError, SolverError
from mpet_app.study.columns import Series, scales
from mpet_app.study.fitting import sobol
from mpet_app.study.fitting.runs import FAILURES, Runs, Settings

logger = logging.getLogger(__name__)

# Sobol indices compare the runs at no more than this many of the case's steps.
_MOST_TIMES = 64
# A column that varies by less than this share of its scale does so only by the solver's error.
_CONSTANT = 1e-6
_RANKED = 3


class Sensitivities(NamedTuple):
    """Each array is (columns, parameters).

    Attributes:
        local: The greatest change over the run for a unit change of ln(parameter), over the range.
        indices: Sobol's, if they were asked for.
    """

    columns: list[str]
    parameters: list[str]
    local: Array
    indices: sobol.Indices | None = None

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `sensitivity.csv`, with each column's parameters in order of rank."""
        arrays = {"local": self.local} | (self.indices._asdict() if self.indices else {})
        return [
            {"column": column, "parameter": self.parameters[j]}
            | {name: float(array[i, j]) for name, array in arrays.items()}
            for i, column in enumerate(self.columns)
            for j in self.ranking(i)
        ]

    def ranking(self, column: int) -> list[int]:
        """The parameters' indices, with the one that matters most first."""
        weights = self.indices.total if self.indices else self.local
        return np.argsort(-weights[column], kind="stable").tolist()

    def report(self) -> str:
        """The parameters that matter most to each column."""
        heading = ["column", "parameter", "local"] + ["first", "total"] * bool(self.indices)
        lines = []
        for i, column in enumerate(self.columns):
            for rank, j in enumerate(self.ranking(i)[:_RANKED]):
                lines.append(
                    ["" if rank else column, self.parameters[j], f"{self.local[i, j]:.3g}"]
                )
                if self.indices:
                    first, total, first_error, total_error = (a[i, j] for a in self.indices)
                    lines[-1] += [f"{first:.2f} ± {first_error:.2f}"]
                    lines[-1] += [f"{total:.2f} ± {total_error:.2f}"]
        return aligned([heading, *lines])


def choose_columns(columns: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """The columns that match any of the shell-style `patterns`, or all if there are none."""
    chosen: set[str] = set()
    for pattern in patterns:
        matches = {name for name in columns if name == pattern or fnmatchcase(name, pattern)}
        if not matches:
            raise InputError(
                f"--columns: {pattern!r} matches no column{suggestion(pattern, columns)} "
                f"The run's series has {', '.join(columns)}"
            )
        chosen |= matches
    return [name for name in columns if name in chosen or not patterns]


def check_bounds(runs: Runs) -> None:
    """Sobol indices need a valid case anywhere between the bounds."""
    start = np.array([p.start for p in runs.parameters])
    for index, p in enumerate(runs.parameters):
        low, high = p.coordinate(p.low), p.coordinate(p.high)
        for name, share in ("min", 1e-9), ("max", 1 - 1e-9):
            values = start.copy()
            values[index] = p.value(low + share * (high - low))
            try:
                runs.case(values)
            except InputError as error:
                raise InputError(f"fit.parameters.{p.key}.{name}: {error}") from None


def measure(runs: Runs, columns: list[str], samples: int | None = None) -> Sensitivities:
    """Collective. The local sensitivities, and Sobol indices from so many base `samples`."""
    start = np.array([p.start for p in runs.parameters])
    for p in runs.parameters:
        if p.start == 0:
            logger.warning("%s is 0, so its local sensitivity, per factor, is 0 too.", p.key)
    logger.info("Run 1 of %d: the case as it is", len(start) + 2)
    settings, own = runs.hold(start, runs.template.case)
    by_name = scales(runs.template.case, own.columns, own.columns, runs.field_sizes)[0]
    sizes, times, before = np.array([by_name[name] for name in columns]), own.times, runs.count

    def observe(values: Array) -> Array:
        moved = [
            p.key for p, value in zip(runs.parameters, values, strict=True) if value != p.start
        ]
        number = runs.count - before + 2
        logger.info("Run %d of %d: %s", number, len(start) + 2, (moved or ["the case again"])[0])
        return _at(runs.run(values, settings), columns, times)

    changes = np.abs(runs.derivatives(observe, start)).max(axis=2).T * np.abs(start)
    found = Sensitivities(columns, [p.key for p in runs.parameters], changes / sizes[:, None])
    if samples is None:
        return found
    rows = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)
    outputs = _sample(runs, columns, times[rows], samples)
    by_column = [sobol.indices(outputs[:, :, k], _CONSTANT * size) for k, size in enumerate(sizes)]
    return found._replace(indices=sobol.Indices(*np.swapaxes(by_column, 0, 1)))


def _sample(runs: Runs, columns: list[str], times: Array, samples: int) -> Array:
    """(samples, p + 2, columns, times) The runs of Saltelli's design, less any that have failed.

    They lie far apart, so each chooses its own steps and wall layers.
    """
    design = sobol.design(len(runs.parameters), samples)
    ends = np.array([[p.coordinate(p.low), p.coordinate(p.high)] for p in runs.parameters])
    settings = Settings(runs.template.case)
    outputs, failure, every = [], None, max(len(design) // 16, 1)
    for number, group in enumerate(ends[:, 0] + design * (ends[:, 1] - ends[:, 0])):
        if number % every == 0:
            logger.info("Sample %d of %d, of %d runs each", number + 1, len(design), len(group))
        points = [[p.value(x) for p, x in zip(runs.parameters, row, strict=True)] for row in group]
        try:
            series = [runs.run(np.array(values), settings) for values in points]
            outputs.append([_at(run, columns, times) for run in series])
        except FAILURES as error:
            failure = error
    if failure is not None:
        text = f"{len(design) - len(outputs)} of {len(design)} samples have a run that failed"
        if 2 * len(outputs) <= len(design):
            raise SolverError(f"{text}. Narrow the bounds. The last failure: {failure}")
        logger.warning(
            "%s, so the indices cover only the rest. The last failure: %s", text, failure
        )
    return np.array(outputs)


def _at(run: Series, columns: Sequence[str], times: Array) -> Array:
    """(columns, times) The run's values at `times`, with 0 where one is not defined."""
    return np.nan_to_num([np.interp(times, run.times, run.columns[name]) for name in columns])
