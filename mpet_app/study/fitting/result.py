"""The figures that a fit gives its user, and the warnings that go with them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.console import aligned
from mpet_app.study.fitting.least_squares import Objective, rms
from mpet_app.study.fitting.noise import FEW
from mpet_app.study.fitting.parameters import Parameter
from mpet_app.study.fitting.uncertainty import Uncertainty

# A misfit above this many times the user's `sigma` is no chance.
_ABOVE_SIGMA = 2


class Estimate(NamedTuple):
    """A value in SI and its 95% interval, whose ends are None if there is no honest one."""

    value: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class FitResult:
    """What a fit has found. All numbers are in SI.

    Attributes:
        parameters: The estimate of each key.
        combinations: That of each product which the data determine, though not its factors.
        misfit: The root mean square residual of each column.
        correlations: Of each pair of parameters that have intervals.
        runs, failed_runs: How many were made, and how many of those failed.
        steps: The overrides of the finer steps that the fit needed; empty for the case's own.
        warnings: Any reasons to doubt the estimates or their intervals.
        overrides: Those that give the case the fitted values.
        folder: Where the fit's files are, if it wrote any.
    """

    parameters: dict[str, Estimate]
    combinations: dict[str, Estimate]
    misfit: dict[str, float]
    correlations: dict[str, dict[str, float]]
    runs: int
    failed_runs: int
    steps: str
    warnings: list[str]
    overrides: list[str]
    folder: Path | None = None

    @property
    def values(self) -> dict[str, float]:
        """The fitted value of each key."""
        return {key: estimate.value for key, estimate in self.parameters.items()}

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `fit.csv`."""
        return [{"parameter": key, **found._asdict()} for key, found in self.parameters.items()]

    def document(self) -> dict[str, Any]:
        """The content of `fit.json`."""
        entries = {name: entry for name, entry in vars(self).items() if name != "folder"}
        for name in "parameters", "combinations":
            entries[name] = {key: found._asdict() for key, found in entries[name].items()}
        return entries


def estimates(
    parameters: Sequence[Parameter], values: Array, uncertainty: Uncertainty, error: Array
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """The estimates of the parameters and the combinations. `error` (p,) is the time steps'."""
    known = uncertainty.covariances is not None
    single = {}
    widths = np.hypot(uncertainty.half_widths, error)
    for p, value, width, bound in zip(
        parameters, values.tolist(), widths, uncertainty.at_bound, strict=True
    ):
        single[p.key] = Estimate(value, None, None)
        if known and math.isfinite(width) and not bound:
            reach = width * p.magnitude(value) / p.slope(value)
            ends = (p.value(p.coordinate(value) + side * reach) for side in (-1, 1))
            single[p.key] = Estimate(value, *ends)

    products = {}
    magnitudes = [p.magnitude(value) for p, value in zip(parameters, values, strict=True)]
    widths = np.hypot(uncertainty.combination_widths, uncertainty.combinations @ error)
    for row, width in zip(uncertainty.combinations, widths, strict=True):
        powers = row * values / magnitudes
        largest = powers[np.abs(powers).round(2).argmax()] or 1.0
        powers, width = (powers / largest).round(2), min(width / abs(largest), 700)
        value = float(np.prod(np.abs(values[powers != 0]) ** powers[powers != 0]))
        low, high = (value / math.exp(width), value * math.exp(width)) if known else (None, None)
        products[_product(parameters, powers)] = Estimate(value, low, high)
    return single, products


def _product(parameters: Sequence[Parameter], powers: Array) -> str:
    """Such as `a * b^0.5 / c`."""
    factors = sorted(zip(parameters, powers, strict=True), key=lambda factor: factor[1] < 0)
    text = "".join(
        f" {'*' if power > 0 else '/'} {p.key}" + (f"^{abs(power):g}" if abs(power) != 1 else "")
        for p, power in factors
        if power
    )
    return text.removeprefix(" * ")


def correlations(
    parameters: Sequence[Parameter], uncertainty: Uncertainty
) -> dict[str, dict[str, float]]:
    matrix = uncertainty.correlations
    known = [(i, p.key) for i, p in enumerate(parameters) if np.isfinite(matrix[i, i])]
    return {a: {b: round(float(matrix[i, j]), 6) for j, b in known} for i, a in known}


def misfits(objective: Objective, predicted: Array) -> dict[str, float]:
    errors = predicted - objective.measured
    return {
        s.column: rms(errors[rows]) for s, rows in zip(objective.data, objective.rows, strict=True)
    }


def warnings(
    objective: Objective, values: Array, predicted: Array, uncertainty: Uncertainty
) -> Iterator[str]:
    """Warnings about parameters at a bound or left undetermined, and about a poor fit."""
    parameters = objective.parameters
    for p, value, at_bound in zip(parameters, values, uncertainty.at_bound, strict=True):
        if at_bound:
            nearer_low = 2 * p.coordinate(value) < p.coordinate(p.low) + p.coordinate(p.high)
            side, bound = ("lower", p.low) if nearer_low else ("upper", p.high)
            yield (
                f"{p.key} is at its {side} bound, {p.text(bound)}, so it has no interval. Widen "
                "the bound, or check the model and the data's units."
            )
    products = estimates(parameters, values, uncertainty, np.zeros(len(values)))[1]
    combined = np.abs(uncertainty.combinations).round(2).any(axis=0)
    if products:
        keys = [p.key for p, involved in zip(parameters, combined, strict=True) if involved]
        kind = "product" if all(" / " not in name for name in products) else "combination"
        yield (
            f"The data do not determine {_listed(keys)} separately, but only the "
            f"{kind}{'s' * (len(products) > 1)} {_listed(list(products))}. Their own values are "
            "arbitrary, and have no interval. Hold one of them fixed, or add data of another kind."
        )
    loose = ~np.isfinite(uncertainty.half_widths) & ~combined
    if keys := [p.key for p, is_loose in zip(parameters, loose, strict=True) if is_loose]:
        yield (
            f"The data do not determine {_listed(keys)}: values far from the fitted ones match "
            "them as well, so no interval is given. Vary fewer keys, or add data of another kind."
        )
    if uncertainty.covariances is None and len(uncertainty.resolved):
        yield "With as many parameters as data, the noise is unknown. For intervals, give sigma."
    for series, misfit in zip(objective.data, misfits(objective, predicted).values(), strict=True):
        ratio = misfit / (series.sigma or math.inf)
        if ratio > _ABOVE_SIGMA and len(series.values) >= FEW and objective.loss == "linear":
            yield (
                f"The misfit of {series.column} is {ratio:.2g} times its sigma, so the model or "
                "sigma is wrong. The intervals follow the misfit."
            )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def report(result: FitResult, objective: Objective) -> str:
    """The fit as a table for the screen, in the user's units."""

    def line(name: str, found: Estimate, p: Parameter) -> list[str]:
        ends = "none" if found.low is None else f"{p.text(found.low)} to {p.text(found.high or 0)}"
        return [name, p.text(found.value), ends]

    lines = [line(p.key, result.parameters[p.key], p) for p in objective.parameters]
    lines += [line(name, found, Parameter(name, 1)) for name, found in result.combinations.items()]
    text = [aligned([["parameter", "value", "95% interval"], *lines])]
    for series in objective.data:
        misfit = f"{result.misfit[series.column] / series.unit.factor:.3g} {series.unit.text}"
        text.append(f"Misfit of {series.column}: {misfit.strip()} in {len(series.values)} readings")
    steps = f"finer steps, {result.steps}" if result.steps else "the case's own steps"
    failed = f", of which {result.failed_runs} failed" if result.failed_runs else ""
    return "\n".join([*text, f"Fitted with {steps}, in {result.runs} runs{failed}."])
