"""Tells how far a run has come: a bar on a terminal, and plain lines anywhere else."""

import logging
import sys
import time

from mpet_app.console import FILE_ONLY
from mpet_app.stepping import State

logger = logging.getLogger(__name__)

# Lines come a tenth of the elapsed time apart, within these bounds in seconds.
_LINE_INTERVAL = (2.0, 60.0)


class Progress:
    """Make it after the first solved step, whose factorisations say nothing about the rest.

    With no `last_step`, the steps are adaptive. The bar then shows the share of the time to `end`,
    which tells too little of the work that is left for an estimate.
    """

    def __init__(self, state: State, last_step: int | None, end: float, *, shown: bool) -> None:
        self._last_step, self._end = last_step, end
        self._began = time.monotonic()
        self._reported = (state.step, self._began)
        self._bar = None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            class Bar(tqdm):
                monitor_interval = 0  # Its watchdog thread would outlive the run.

            counted = "step {n}/{total}{postfix}, {remaining} left"
            self._bar = Bar(
                total=last_step or end,
                initial=state.step if last_step else state.time,
                miniters=0,
                dynamic_ncols=True,
                bar_format="{percentage:3.0f}%|{bar}| " + (counted if last_step else "{desc}"),
            )

    def update(self, state: State, iterations: int) -> None:
        now, step, last = time.monotonic(), state.step, self._last_step
        reached = f"t = {state.time:.6g}"
        if last is None:
            reached += f" of {self._end:.6g}, dt = {state.dt:.3g}"
        if self._bar is not None:
            self._bar.set_description_str(f"step {step}, {reached}", refresh=False)
            self._bar.set_postfix_str(reached, refresh=False)
            self._bar.n = step if last else state.time
            self._bar.update(0)
        before, then = self._reported
        interval = min(max((now - self._began) / 10, _LINE_INTERVAL[0]), _LINE_INTERVAL[1])
        if now - then >= interval or state.time >= self._end:
            counted = f"{step}/{last}" if last else step
            line = f"Step {counted}, {reached}, {iterations} iterations so far"
            if last and step > before:
                # The recent pace, since steps get cheaper as the solver recycles.
                line += f", {duration((last - step) * (now - then) / (step - before))} left"
            logger.info(line, extra=None if self._bar is None else FILE_ONLY)
            self._reported = (step, now)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
