"""The case as a function from the parameters' values to the predicted readings."""

import logging
from collections.abc import Sequence

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case
from mpet_app.study.columns import Series
from mpet_app.study.fitting.measurements import Measurement
from mpet_app.study.fitting.runs import FAILURES, Runs

logger = logging.getLogger(__name__)


class CaseModel:
    """Holds the steps and wall layers that `case` chooses at `values`. All is collective.

    Attributes:
        settings: As they are held.
        times: Those of the steps.
    """

    def __init__(self, runs: Runs, data: Sequence[Measurement], case: Case, values: Array) -> None:
        self._runs, self._data = runs, data
        self.settings, run = runs.hold(values, case)
        self.times = run.times
        # An optimiser asks again for its latest trial, and for the best so far.
        self._latest = self._best = values, self.readings(run)
        self._jacobian = np.zeros(0)

    def readings(self, run: Series) -> Array:
        """(n,) What `run` predicts for the data."""
        parts = [series.simulated(run.times, run.columns[series.column]) for series in self._data]
        return np.concatenate(parts)

    def observe(self, values: Array) -> Array:
        """(n,) The readings of a new run. Raises one of `FAILURES`."""
        return self.readings(self._runs.run(values, self.settings))

    def predict(self, values: Array) -> Array:
        for known, readings in self._best, self._latest:
            if np.array_equal(known, values):
                return readings
        try:
            readings = self.observe(values)
        except FAILURES as error:
            logger.info(
                "Run %d has failed, so a shorter step is tried: %s", self._runs.count, error
            )
            readings = np.full(len(self._best[1]), np.nan)
        self._latest = values, readings
        return readings

    def jacobian(self, values: Array, sign: int = 1) -> Array:
        if sign < 0:
            return self._runs.derivatives(self.observe, values, sign).T
        if not (self._jacobian.size and np.array_equal(self._best[0], values)):
            self._best = values, self.predict(values)
            self._jacobian = self._runs.derivatives(self.observe, values).T
        return self._jacobian
