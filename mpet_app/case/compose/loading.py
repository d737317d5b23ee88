"""From a built-in name, a YAML file or a dict, with overrides, to a validated `Case`."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mpet_app.case import presets
from mpet_app.case.compose.overrides import apply_overrides, is_for_hydra, key_of
from mpet_app.case.document import detached, escaped, has_interpolation, read_document
from mpet_app.case.messages import explain, shown, unknown
from mpet_app.case.schema.case import Case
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
    overrides = [overrides] if isinstance(overrides, str) else list(map(str, overrides))
    if isinstance(source, Case) and not overrides:
        return source
    document, file = read_source(source)
    folder = file.parent if file else folder
    if _needs_hydra(document, overrides, folder or Path.cwd()):
        from mpet_app.case.compose.composition import Composer

        composer = Composer(document, Path(folder or "").absolute(), file=file)
        document = composer.compose(overrides).resolved()
    else:
        apply_overrides(document, overrides)
    return validate(document, folder, after_time)


def read_source(source: object) -> tuple[dict[str, Any], Path | None]:
    """The keys of a built-in case, a file, a dict or a `Case`, and the file if there is one."""
    if isinstance(source, Case):
        return escaped(source.to_dict()), None
    if isinstance(source, Mapping):
        return detached(source), None
    file = case_file(source)
    return read_case_file(file), file


def validate(document: dict[str, Any], folder: Path | None, after_time: float = 0.0) -> Case:
    """The case of a document that is composed and resolved."""
    try:
        return Case.model_validate(document, context={"folder": folder, "after_time": after_time})
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _needs_hydra(document: dict[str, Any], overrides: list[str], folder: Path) -> bool:
    """A program that only runs plain cases is spared Hydra's import."""
    groups = (key_of(override).partition("@")[0] for override in overrides)
    return (
        bool({"defaults", "hydra"} & document.keys())
        or has_interpolation([document, overrides])
        or any(map(is_for_hydra, overrides))
        or any(group and os.path.isdir(folder / group) for group in groups)
    )


def case_file(source: object) -> Path:
    """The file that a built-in name or a path stands for."""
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


def read_case_file(path: Path) -> dict[str, Any]:
    """The file's own keys, with the file's name as the default `name`."""
    document = read_document(path)
    if not isinstance(document, dict):
        found = "is empty" if document is None else f"holds {shown(document)}"
        raise InputError(f"{path} {found}; a case has the sections mesh, solid, networks and time")
    return {"name": escaped(path.stem.strip(". ")) or None, **detached(document)}
