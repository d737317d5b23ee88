"""From a built-in name, a YAML file or a dict, with overrides, to a validated `Case`."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mpet_app.case import presets
from mpet_app.case.document import detached, read_document
from mpet_app.case.messages import explain, shown, unknown
from mpet_app.case.overrides import apply_overrides
from mpet_app.case.schema import Case
from mpet_app.errors import InputError


def load_case(
    source: str | Path | Mapping[str, Any] | Case,
    overrides: Sequence[str] = (),
    *,
    folder: Path | None = None,
    after_time: float = 0.0,
) -> Case:
    """Read and validate a case. Raises `InputError`, naming the key and the cause.

    Relative paths start from the case file's folder, or for a dict from `folder`; in `overrides`,
    from the working directory. A restart gives `after_time`, from which tables must hold data.
    """
    overrides = [overrides] if isinstance(overrides, str) else overrides
    if isinstance(source, Case):
        if not overrides:
            return source
        document = source.to_dict()
    elif isinstance(source, Mapping):
        document = detached(source)
    else:
        path = _case_file(source)
        document, folder = _read(path), path.parent
    apply_overrides(document, overrides)
    try:
        return Case.model_validate(document, context={"folder": folder, "after_time": after_time})
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _case_file(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a case is a built-in name, a YAML file or a dict, got {shown(source)}")
    built_in = presets.names("case")
    if source in built_in:
        return presets.path("case", str(source))
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if os.path.isdir(path):
        raise InputError(
            f"{source} is a folder, not a case file; to go on there, write "
            f"restart={shlex.quote(str(source))}"
        )
    if isinstance(source, str) and source.isidentifier() and not os.path.exists(path):
        raise InputError(f"case: {unknown('case', source, built_in)}, or a YAML file")
    return path


def _read(path: Path) -> dict[str, Any]:
    document = read_document(path)
    if not isinstance(document, dict):
        found = "is empty" if document is None else f"holds {shown(document)}"
        raise InputError(f"{path} {found}; a case has the sections mesh, solid, networks and time")
    return {"name": path.stem.strip(". ") or None, **detached(document)}
