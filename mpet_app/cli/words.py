"""The words of a command: case files and `key=value`, in the syntax of Hydra's overrides."""

import itertools
import os
import re
from collections.abc import Sequence

from mpet_app.case import Case, presets
from mpet_app.case.messages import shown
from mpet_app.errors import InputError

OWN_KEYS = ("case", "restart", "check")

_SWEEP_FUNCTION = re.compile(r"\s*(range|choice|glob|sort|shuffle|interval|tag|int|float)\s*\(")
_HYDRA_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_TOKEN = re.compile(r"""(?<![\w)])"[^"]*"|(?<![\w)])'[^']*'|.""", re.DOTALL)


def files_and_overrides(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Tell case files, or the names of built-in cases, from overrides."""
    files, overrides, folders = [], [], []
    for before, word in itertools.pairwise(["", *words]):
        if _is_file(word):
            _refuse_stray(word, before)
            files.append(word)
        elif key_of(word) in _HYDRA_FOLDERS:
            folders.append(f"output.dir={value_of(word)}")
        elif re.match(r"hydra[./]", key_of(word)):
            raise InputError(
                f"{key_of(word)}: Hydra's own settings do not apply here. output.dir chooses the "
                "folder, -m sweeps, and mpiexec runs in parallel."
            )
        else:
            overrides.append(word)
    return files, folders + overrides


def key_of(override: str) -> str:
    return override.partition("=")[0].strip().lstrip("+")


def value_of(override: str) -> str:
    return override.partition("=")[2].strip()


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def is_sweep_function(value: str) -> bool:
    return _SWEEP_FUNCTION.match(value) is not None


def alternatives(value: str) -> list[str]:
    """`value`, cut at each comma that is outside all brackets and quotes."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(value):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return ["".join(part).strip() for part in parts]


def _is_file(word: str) -> bool:
    if not word.strip() or word.strip() == "=":
        raise InputError(f"{shown(word)} is a stray word. Write key=value with no space around =.")
    if "=" in word:
        return os.path.isfile(word)
    return not word.startswith("~") or "/" in word


def _refuse_stray(word: str, before: str) -> None:
    """A word with no = is taken for a case, but a shell also cuts an override at its spaces."""
    if word in presets.names("case") or os.path.exists(word):
        return
    if word.lower().endswith((".yaml", ".yml", ".json")):
        return
    if word.partition(".")[0] in (*OWN_KEYS, *Case.model_fields):
        example = "true" if word == "check" else "VALUE"
        raise InputError(f"{word}: write {word}={example}, with no space around =.")
    if "=" in before:
        raise InputError(
            f"{shown(word)} is neither a case file nor key=value. If it is part of the value "
            f'before it, put that in quotes: "{before} {word}"'
        )
