"""The wording of mistakes in a case: the key, the cause and the valid choices."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pydantic import ValidationError
from pydantic_core import ErrorDetails

_CAUSES = {
    "dict_type": "expected keys with values",
    "model_type": "expected keys with values",
    "tuple_type": "expected a list in square brackets",
    "bool_type": "expected true or false",
    "bool_parsing": "expected true or false",
    "string_type": "expected text",
}


class Mistake(ValueError):
    """A validator's complaint about `key`, which lies below the item being validated."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


@contextmanager
def under(key: str | int) -> Iterator[None]:
    """Report a `ValueError` as a mistake at `key`, before any key that it names itself."""
    try:
        yield
    except ValueError as error:
        below = error.key if isinstance(error, Mistake) else ""
        raise Mistake(".".join(filter(None, [str(key), below])), str(error)) from None


def shown(item: object) -> str:
    """The user's input as a message quotes it."""
    text = repr(item)
    return text if len(text) <= 80 else f"{text[:60]} ... {text[-15:]}"


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely misspells."""
    folded = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:100]
    close = difflib.get_close_matches(word, folded, n=1, cutoff=0.6)
    close = close or [name for name in folded if len(name) > 2 and word.startswith(name)]
    return folded[close[0]] if close else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about `word`, if it seems to misspell one of the choices."""
    guess = nearest(word, choices)
    return f"; did you mean {guess!r}?" if guess else "."


def unknown(kind: str, word: object, choices: Iterable[str], guess: str | None = None) -> str:
    """For example: unknown key 'nuu'; did you mean 'nu'? Valid choices: E, nu, lam, mu."""
    choices = list(choices)
    guess = guess or nearest(str(word), choices)
    hint = f"; did you mean {guess!r}?" if guess else "."
    listed = f"Valid choices: {', '.join(choices)}" if choices else f"The case has no {kind}s"
    return f"unknown {kind} {shown(word)}{hint} {listed}"


def explain(error: ValidationError) -> str:
    """One line for the first of pydantic's findings; a wrong entry comes before a missing one."""
    finding = min(error.errors(include_url=False), key=lambda found: found["type"] == "missing")
    key = [str(part) for part in finding["loc"] if part != "[key]"]
    raised = finding.get("ctx", {}).get("error")
    if isinstance(raised, Mistake):
        key.append(raised.key)
    return f"{'.'.join(key) or 'the case'}: {raised or _cause(finding)}"


def _cause(finding: ErrorDetails) -> str:
    if finding["type"] == "missing":
        return "missing; this key has no default"
    by_network = finding["loc"][-1:] in (("pressure",), ("head",), ("flux",), ("robin",))
    if finding["type"] == "dict_type" and by_network:
        return f"expected {{network: value}} for each network, got {shown(finding['input'])}"
    cause = _CAUSES.get(finding["type"], finding["msg"].replace("Input should be", "must be"))
    return f"{cause}, got {shown(finding['input'])}"
