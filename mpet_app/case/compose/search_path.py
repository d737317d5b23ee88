"""Shows Hydra the user's folders and the built-in one, through the reader of case files.

Hydra's own reader takes only UTF-8, reads `010` as 8 and `no` as false, and has no limits.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import CachingConfigRepository
from hydra._internal.utils import create_config_search_path
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import DictConfig, OmegaConf, open_dict

from mpet_app.case import presets
from mpet_app.case.compose.hydra_settings import NO_SEARCHPATH
from mpet_app.case.compose.interpolation import PathText
from mpet_app.case.compose.lookup import Key, is_path
from mpet_app.case.document import detached, escaped, has_interpolation, read_document
from mpet_app.case.messages import shown
from mpet_app.case.text import locate, read_text
from mpet_app.errors import InputError

_SUFFIXES = (".yaml", ".yml")
_PACKAGE = re.compile(r"(?:\s*#.*\n)*?\s*#\s*@package +(\S+)")


class Loader(ConfigLoaderImpl):
    """Finds `primary` by its name, and other configs in the first of `folders` that has them.

    Hydra is given each file's `defaults` and `hydra`, and `contents` keeps the case's own keys,
    with the file that they are from.
    """

    def __init__(
        self, primary: dict[str, dict[str, Any]], folders: Sequence[Path], itself: Path | None
    ) -> None:
        super().__init__(create_config_search_path(None))
        self.contents: dict[str, tuple[dict[str, Any], Path | None]] = {}
        self.shown_case: dict[str, Any] = {}
        """What `--info` and the shell's completion are to see beside Hydra's settings."""
        self.folders = [_Folder(path, primary, self.contents, itself) for path in folders]
        self.get_sources()[:0] = self.folders
        self._loaded = CachingConfigRepository(self.repository)

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> tuple[list[Override], CachingConfigRepository]:
        """Hydra would load every config anew for each defaults list and each composition."""
        return OverridesParser.create().parse_overrides(overrides), self._loaded

    def load_configuration(self, *arguments: Any, **options: Any) -> DictConfig:
        config = super().load_configuration(*arguments, **options)
        with open_dict(config):
            config.merge_with(self.shown_case)
        return config

    def is_own(self, config_path: str) -> bool:
        """Whether this config is one of the user's files."""
        found = (folder for folder in self.folders if folder.is_config(config_path))
        return any(not folder.is_built_in for folder in found)


class _Folder(ConfigSource):
    def __init__(
        self,
        path: Path,
        primary: dict[str, dict[str, Any]],
        contents: dict[str, tuple[dict[str, Any], Path | None]],
        itself: Path | None,
    ) -> None:
        self.is_built_in = path.is_relative_to(presets.FOLDER)
        super().__init__("mpet_app" if self.is_built_in else "user", f"file://{path}")
        self._folder, self._primary, self._contents, self._itself = path, primary, contents, itself
        self.path = escaped(self.path)  # It becomes a value in hydra.runtime.

    def __deepcopy__(self, _: Any) -> Self:
        """Hydra copies its sources, but `contents` must stay the loader's."""
        return self

    @staticmethod
    def scheme() -> str:
        return "file"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return os.path.isdir(self._folder / config_path)

    def is_config(self, config_path: str) -> bool:
        return config_path in self._primary or self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = list((self._folder / config_path).glob("[!._]*"))
        groups = {entry.name for entry in entries if os.path.isdir(entry)}
        configs = {entry.stem for entry in entries if entry.suffix in _SUFFIXES}
        chosen = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs, None: groups | configs}
        return sorted(chosen[results_filter])

    def load_config(self, config_path: str) -> ConfigResult:
        path = None if config_path in self._primary else self._file(config_path)
        content, package = _read(path) if path else (dict(self._primary[config_path]), None)
        if package is None and re.fullmatch(r"(\.\./)+[^/]+", config_path):
            package = "_global_"  # Hydra would make keys of the dots.
        if not isinstance(settings := content.get("hydra") or {}, dict):
            raise InputError(f"hydra: expected keys with values, got {shown(settings)}")
        if "searchpath" in settings:
            raise InputError(NO_SEARCHPATH)
        if path and re.match(r"hydra($|[./])", package or config_path):
            for_hydra, content = content, {}
        else:
            for_hydra = {"defaults": content.pop("defaults", None), "hydra": settings}
            for_hydra = {name: entry for name, entry in for_hydra.items() if entry}
        self._contents[config_path] = content, path
        config = OmegaConf.create(for_hydra)
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def _file(self, config_path: str) -> Path | None:
        suffixes = [""] if config_path.endswith(_SUFFIXES) else _SUFFIXES
        paths = (self._folder / (config_path + suffix) for suffix in suffixes)
        # A user's brain.yaml that builds on `brain` means the built-in one.
        return next((p for p in paths if os.path.isfile(p) and p != self._itself), None)


def _read(path: Path) -> tuple[dict[str, Any], str | None]:
    """The file's keys, and its package: what a comment at its top names, or a case's top level."""
    content = read_document(path) or {}
    if not isinstance(content, dict):
        raise InputError(f"{path} holds {shown(content)}; expected keys with values")
    header = _PACKAGE.match(read_text(path))
    package = header[1] if header else "_global_" if path.parent.name == "case" else None
    return detached(content), package


def with_absolute_paths(item: Any, folder: Path, key: Key = ()) -> Any:
    """A copy in which each path starts from `folder`, so that it survives a merge of files."""
    if isinstance(item, dict):
        return {
            name: with_absolute_paths(entry, folder, (*key, name)) for name, entry in item.items()
        }
    if isinstance(item, list) and item and isinstance(item[0], str):
        return [with_absolute_paths(entry, folder, (*key, "0")) for entry in item]
    # A table whose rows a run has kept is a subclass of str, and needs no file.
    if type(item) is not str or not item.isprintable() or not item.strip() or not is_path(key):
        return item
    if has_interpolation(item):
        return PathText.of(item, folder)
    return escaped(str(locate(item.strip(), folder)))
