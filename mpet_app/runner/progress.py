"""Tells how far a run has come: a bar on a terminal, and plain lines anywhere else."""

import logging
import sys
import time

from mpet_app.runner.log import FILE_ONLY

logger = logging.getLogger(__name__)

# Lines come a tenth of the elapsed time apart, within these bounds in seconds.
_LINE_INTERVAL = (2.0, 60.0)


class Progress:
    """Make it after the first solved step, whose factorisations say nothing about the rest."""

    def __init__(self, step: int, last_step: int, *, shown: bool) -> None:
        self._last_step = last_step
        self._began = time.monotonic()
        self._reported = (step, self._began)
        self._bar = None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            class Bar(tqdm):
                monitor_interval = 0  # Its watchdog thread would outlive the run.

            self._bar = Bar(
                total=last_step,
                initial=step,
                miniters=1,
                dynamic_ncols=True,
                bar_format="{percentage:3.0f}%|{bar}| step {n}/{total}{postfix}, {remaining} left",
            )

    def update(self, step: int, model_time: float, iterations: int) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(f"t = {model_time:.6g}", refresh=False)
            self._bar.update(step - self._bar.n)
        before, then = self._reported
        interval = min(max((now - self._began) / 10, _LINE_INTERVAL[0]), _LINE_INTERVAL[1])
        if now - then >= interval or step == self._last_step:
            # The recent pace, since steps get cheaper as the solver recycles.
            left = (self._last_step - step) * (now - then) / max(step - before, 1)
            logger.info(
                f"Step {step}/{self._last_step}, t = {model_time:.6g}, "
                f"{iterations} iterations so far, {duration(left)} left",
                extra=None if self._bar is None else FILE_ONLY,
            )
            self._reported = (step, now)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
