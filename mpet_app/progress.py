"""Says what a long set-up is doing."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)


@contextmanager
def announced(doing: str, slow: bool) -> Iterator[None]:
    """If the work is expected to be `slow`, log its start and how long it took."""
    began = time.perf_counter()
    if slow:
        logger.info("%s ...", doing)
    yield
    if slow:
        logger.info("  took %.1f s", time.perf_counter() - began)
