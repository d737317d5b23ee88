"""One run as a command asks for it: a case, its overrides, and what to do with it."""

import difflib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mpet_app.backend import MPI
from mpet_app.case import Case, load_case, presets
from mpet_app.case.messages import shown, unknown
from mpet_app.cli.screen import say, showing_warnings
from mpet_app.cli.words import (
    OWN_KEYS,
    alternatives,
    files_and_overrides,
    is_sweep_function,
    key_of,
    unquoted,
    value_of,
)
from mpet_app.errors import InputError
from mpet_app.parallel import on_root

_NAMING_KEYS = ("name", "dir", "file", "facets", "table", "column", "tag", "restart")
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclass(frozen=True)
class Job:
    """`source` is None for the default case, or for the case stored in `restart`."""

    source: str | None
    overrides: tuple[str, ...]
    restart: Path | None
    check: bool

    @classmethod
    def from_words(cls, words: Sequence[str]) -> Self:
        sources, overrides = files_and_overrides(words)
        own = {}
        for override in overrides:
            _refuse_sweep(override)
            _refuse_near_miss(key_of(override))
            if (key := key_of(override)) in OWN_KEYS:
                own[key] = unquoted(value_of(override))
                if not own[key]:
                    raise InputError(f"{key}: no value follows =")
        sources += [own["case"]] if "case" in own else []
        if len(sources) > 1:
            raise InputError(
                f"case: got {' and '.join(map(shown, sources))}, but a run takes one case. A case "
                "file stands in for case=NAME. Add -m to run several files in turn."
            )
        check = own.get("check", "false")
        if check.lower() not in _TRUTH:
            raise InputError(f"check: expected true or false, got {shown(check)}")
        restart = own.get("restart", "null")
        return cls(
            source=sources[0] if sources else None,
            overrides=tuple(word for word in overrides if key_of(word) not in OWN_KEYS),
            restart=None if restart == "null" else Path(os.path.expanduser(restart)),
            check=_TRUTH[check.lower()],
        )

    def load(self) -> Case:
        """Collective. A mistake in a new run's text is found before DOLFINx is loaded."""
        with showing_warnings():
            if self.restart is not None and self.source is None:
                from mpet_app.runner import restart_case

                return restart_case(self.restart, self.overrides)
            return on_root(MPI.COMM_WORLD, self._read)

    def carry_out(self, case: Case) -> None:
        """Collective."""
        from mpet_app.runner import check_case, closing_summary, run_case

        if self.check:
            say(check_case(case, self.restart))
            say("The case is valid. Nothing was solved or written.")
        else:
            say(closing_summary(run_case(case, restart=self.restart)))

    def _read(self) -> Case:
        reached = 0.0
        if self.restart is not None and os.path.isdir(self.restart):
            from mpet_app.results.index import take_inventory

            reached = max(take_inventory(self.restart).times.values(), default=0.0)
        return load_case(self.source or presets.default("case"), self.overrides, after_time=reached)


def _refuse_sweep(override: str) -> None:
    key, value = key_of(override), value_of(override)
    if key.rpartition(".")[2] in _NAMING_KEYS or os.path.exists(value):
        return
    if is_sweep_function(value) or len(alternatives(value)) > 1:
        raise InputError(
            f"{key}: {shown(value)} is several values. Add -m to sweep over them. A list takes "
            "square brackets, and a decimal number a point."
        )


def _refuse_near_miss(key: str) -> None:
    """The case knows nothing of the command's own keys, so it could not suggest them."""
    choices = [*OWN_KEYS, *Case.model_fields]
    close = difflib.get_close_matches(key[:100].lower(), choices, n=1)
    if key not in choices and "." not in key and close and close[0] in OWN_KEYS:
        raise InputError(f"{key}: {unknown('key', key, choices, close[0])}")
