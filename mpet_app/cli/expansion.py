"""The values that a sweep gives each key, through Hydra's override grammar and config groups."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from mpet_app.case import presets
from mpet_app.case.messages import shown
from mpet_app.cli.words import (
    alternatives,
    files_and_overrides,
    is_sweep_function,
    key_of,
    value_of,
)
from mpet_app.errors import InputError

MAX_JOBS = 10_000

_TOO_MANY = f"the sweep has more than {MAX_JOBS:,} jobs, which is the limit"


def expand(words: Sequence[str]) -> list[list[str]]:
    """The words of each job. As in Hydra, the last key varies fastest, and several files sweep."""
    files, overrides = files_and_overrides(words)
    by_key = {key_of(override): override for override in overrides}
    with initialize_config_dir(str(presets.FOLDER), version_base=None):
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        axes = [_axis(parser, override) for override in by_key.values()]
    axes = [files, *axes] if files else axes
    if math.prod(map(len, axes)) > MAX_JOBS:
        raise InputError(_TOO_MANY)
    return [list(job) for job in itertools.product(*axes)]


def _axis(parser: OverridesParser, override: str) -> list[str]:
    key, value = key_of(override), value_of(override)
    typed = override.partition("=")[0]  # with any prefix
    if not is_sweep_function(value):
        parts = alternatives(value)
        if len(parts) == 1:
            return [override]
        # Unquoted, Hydra refuses units and expressions, and respells numbers.
        value = ",".join(QuotedString(part, Quote.single).with_quotes() for part in parts)
    try:
        # Hydra needs a group's name for glob(), but its keys admit fewer characters than ours.
        name = key if key in ("case", "solver") else "key"
        (parsed,) = parser.parse_overrides([f"{name}={value}"])
        if not parsed.is_sweep_override():
            return [f"{typed}={parsed.get_value_element_as_str()}"]
        values: list[Any] = list(itertools.islice(parsed.sweep_iterator(), MAX_JOBS + 1))
        if isinstance(span := parsed.value(), RangeSweep) and isinstance(span.step, float):
            # Hydra's range(0.1,0.4,0.1) holds 0.30000000000000004, and by round-off 0.4 too.
            digits = 12 - math.floor(math.log10(abs(span.step)))
            values = [round(item, digits) + 0.0 for item in values]
            values = [item for item in values if item != span.stop]
    except (HydraException, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{key}: cannot sweep over {shown(value_of(override))}: {str(error).splitlines()[0]}. "
            "Write a,b,c or range(start,stop,step)."
        ) from None
    if not 0 < len(values) <= MAX_JOBS:
        raise InputError(f"{key}: {_TOO_MANY if values else f'{value} holds no value'}")
    return [f"{typed}={item.text if isinstance(item, QuotedString) else item}" for item in values]
