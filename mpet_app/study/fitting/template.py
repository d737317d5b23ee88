"""A case whose numbers can be changed, with every `${...}` following them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpet_app.case import Case, Time
from mpet_app.case.compose.composition import Composer
from mpet_app.case.compose.loading import read_source, validate
from mpet_app.case.messages import unknown
from mpet_app.case.schema.case import as_yaml

type Source = str | os.PathLike[str] | Mapping[str, Any] | Case


class CaseTemplate:
    """Reads the case's files once, so that editing them does not disturb a study under way.

    Attributes:
        case: The case as the user gave it.
        file: The file that holds it, if any.
    """

    def __init__(self, source: Source, overrides: Sequence[str] = ()) -> None:
        document, self.file = read_source(source)
        self._folder = self.file.parent if self.file else Path.cwd()
        self._overrides = [overrides] if isinstance(overrides, str) else list(map(str, overrides))
        self._composer = Composer(document, self._folder, file=self.file)
        self._composed = self._composer.compose(self._overrides)
        self.case = validate(self._composed.resolved(), self._folder)

    def with_overrides(self, overrides: Sequence[str]) -> Case:
        """Raises `InputError`."""
        composed = self._composer.compose([*self._overrides, *overrides])
        return validate(composed.resolved(), self._folder)

    def is_variable(self, key: str) -> bool:
        """Whether the key lies under one of the user's own, such as `params`."""
        return key.partition(".")[0] in self._composed.variables

    def variable(self, key: str) -> Any:
        """The entry of a variable, with its `${...}` resolved. Raises ValueError."""
        root, *names = key.split(".")
        entry = self._composed.resolved((root,))
        for name in names:
            inner = entry if isinstance(entry, dict) else {}
            if isinstance(entry, list):
                inner = {str(index): item for index, item in enumerate(entry)}
            if name not in inner:
                raise ValueError(unknown("key", name, inner))
            entry = inner[name]
        return entry

    def to_yaml(self, overrides: Sequence[str], time: Time) -> str:
        """A case file that loads from any folder. It keeps the variables, to be fitted again."""
        composed = self._composer.compose([*self._overrides, *overrides])
        case = validate(composed.resolved(), self._folder).model_copy(update={"time": time})
        written = composed.as_written()
        names = [name for name in written if name in composed.variables]
        kept = {name: entry for name, entry in written.items() if name not in ("time", *names)}
        document = _with_references(case.to_document(), kept, names)
        variables: dict[str, Any] = {}
        while found := [
            n for n in names if n not in variables and _refers([document, variables], n)
        ]:
            variables |= {name: written[name] for name in found}
        return as_yaml(variables | document)


def _with_references(resolved: Any, written: Any, names: Sequence[str]) -> Any:
    """`resolved`, with each entry that refers to one of `names` as it was `written`."""
    is_path = isinstance(resolved, str) and os.path.isabs(resolved)
    if is_path or not any(_refers(written, name) for name in names):
        return resolved
    if isinstance(resolved, dict) and isinstance(written, dict):
        return {k: _with_references(item, written.get(k), names) for k, item in resolved.items()}
    return written


def _refers(entry: Any, name: str) -> bool:
    return re.search(rf"\$\{{[^}}]*\b{re.escape(name)}\b", repr(entry)) is not None
