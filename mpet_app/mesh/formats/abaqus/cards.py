"""Abaqus's syntax: keywords with parameters and data lines, and which of them shape the mesh."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Array, Mask
from mpet_app.mesh.formats.parsing import included_file, numbers, per_line, with_includes
from mpet_app.mesh.raw import MeshDefect, Unsupported

log = logging.getLogger(__name__)

# Abaqus ignores blanks and case in keywords and parameters, and accepts them shortened.
# These are the keywords that are applied, with all the parameters that they may have.
_APPLIED = {
    "node": "nset input system",
    "system": "",
    "ngen": "nset line system",
    "nfill": "nset bias",
    "element": "type elset input",
    "elgen": "elset",
    "nset": "nset elset generate instance internal unsorted",
    "elset": "elset generate instance internal unsorted",
    "surface": "name type internal trim property filletradius",
    "part": "name",
    "instance": "name part",
    **dict.fromkeys(["endpart", "endinstance", "endassembly"], ""),
    "assembly": "name",
    "heading": "sparse",
}
# By the manual, these can move, add or remove nodes or elements, or change sets.
_REFUSED = (
    *("ncopy", "nmap", "elcopy", "imperfection", "parametershapevariation", "adjust"),
    *("modelchange", "elementprogressiveactivation", "activateelements", "particlegenerator"),
    *("import", "importnset", "importelset", "symmetricmodelgeneration", "periodicmedia"),
    *("include", "manifest"),  # An *INCLUDE that is left has parameters that are not read.
    *("nodes", "elements", "nsets", "elsets"),  # slips that would lose a part of the mesh
)
_WHOLE = ("parameter", "periodic")  # keywords of their own, though they begin one of those
# These tie the unknowns of some nodes to those of others.
_TIES = ("equation", "mpc")
# These may hold separate pieces together.
_COUPLINGS = re.compile(
    r"contact(pair|inclusions)?|\w*coupling|kinematic|distributing|rigidbody|fastener|embeddedelement"
)
_COMMENT, _INCLUDE = r"(?m)^[ \t]*\*\*.*", r"(?im)^[ \t]*\*[ \t]*incl\w*\s*,\s*inp\w*\s*=(.*)"


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines below it. Names are in lower case, without blanks."""

    keyword: str
    options: dict[str, str]
    data: str

    def __str__(self) -> str:
        return f"*{self.keyword.upper()}"

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise MeshDefect(f"a {self} line has no {name.upper()}")
        return self.options[name]

    def rows(self) -> list[list[str]]:
        lines = filter(None, (line.strip().rstrip(", \t") for line in self.data.splitlines()))
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines]

    def words(self) -> list[str]:
        return [word for row in self.rows() for word in row if word]

    def numbers(self, dtype: type) -> NDArray[Any]:
        """All the numbers of the data lines, in one row."""
        return numbers(self.data.replace(",", " ").lower().replace("d", "e"), dtype)

    def table(self, width: int, default: float = 0.0) -> Array:
        """The first `width` fields of each line, with `default` for those left blank or out."""
        text = re.sub(r"(,*\n)+", "\n", re.sub(r"[ \t]+", "", self.data) + "\n").strip()
        if not text:
            return np.empty((0, width))
        counts = per_line(text, lambda codes: codes == ord(",")) + 1
        table = np.full((len(counts), int(counts.max(initial=width))), default)
        given = np.arange(table.shape[1]) < counts[:, None]
        codes = np.frombuffer(text.encode() + b"\n", dtype=np.uint8)
        ends = np.flatnonzero((codes == ord(",")) | (codes == ord("\n")))
        given[given] = np.diff(ends, prepend=-1) > 1
        if (values := self.numbers(np.float64)).size != given.sum():
            raise MeshDefect(f"its {self} data are not separated by commas")
        table[given] = values
        return table[:, :width]

    def records(self, width: int) -> NDArray[np.int64]:
        """Records of `width` integers, each of which begins a line and may go on over several."""
        values = self.numbers(np.int64)
        counts = per_line(self.data, _starts_number)
        ends = np.cumsum(counts[counts > 0])
        if values.size % width or np.count_nonzero(ends % width == 0) != values.size // width:
            raise MeshDefect(
                f"the file is truncated or damaged in its {self} data: each element of type "
                f"{self.option('type')} needs {width - 1} nodes"
            )
        return values.reshape(-1, width)


def _starts_number(codes: NDArray[np.uint8]) -> Mask:
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    return digit & ~np.roll(digit, 1)


def read_cards(path: Path) -> list[Card]:
    """The cards, of which only those that shape the mesh have their parameters and data."""
    cards, passed = [], []
    for spelt, options, data in _split(with_includes(path, _COMMENT, _INCLUDE)):
        keyword = _squashed(spelt)
        whole = len(keyword) < 4 or keyword in _WHOLE  # A shortened one has at least four letters.
        known = None if whole else _completed(keyword, _APPLIED)
        if known:
            cards.append(_card(known, options, data, path.parent))
        elif keyword == "tie":
            cards.append(Card(keyword, options, data))
        elif not whole and any(name.startswith(keyword) for name in _REFUSED):
            raise Unsupported(
                f"the keyword *{spelt.upper()}",
                "It can change nodes, elements or sets; if it does not here, delete it",
            )
        else:
            cards.append(Card(keyword, {}, ""))
            passed.append(f"*{spelt.upper()}")
    if passed:
        log.info("Mesh: passed over %s.", ", ".join(dict.fromkeys(passed)))
    return cards


def constraints(cards: list[Card]) -> tuple[list[str], list[str]]:
    """The keywords for `RawMesh.ties` and `RawMesh.couplings`, other than *TIE."""
    return (
        [str(card) for card in cards if card.keyword in _TIES],
        [str(card) for card in cards if _COUPLINGS.fullmatch(card.keyword)],
    )


def _squashed(word: str) -> str:
    return "".join(word.lower().split())


def _completed(word: str, names: Iterable[str]) -> str | None:
    """The one name that `word` is, or is the start of."""
    fitting = [name for name in names if name.startswith(word)]
    return word if word in fitting else fitting[0] if len(fitting) == 1 else None


def _card(keyword: str, options: dict[str, str], data: str, folder: Path) -> Card:
    named = {}
    for option, value in options.items():
        if not (name := _completed(option, _APPLIED[keyword].split())):
            raise Unsupported(f"the parameter {option.upper()} of *{keyword.upper()}")
        named[name] = value
    if "input" in named:
        file = included_file(named["input"], folder)
        data = with_includes(file, _COMMENT, _INCLUDE, folder) + "\n" + data
    if keyword != "heading" and (parameter := re.search(r"<\w+>", data)):
        raise Unsupported(f"the *PARAMETER {parameter[0]} in *{keyword.upper()} data")
    return Card(keyword, named, data)


def _split(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword as it is spelt, its parameters and its data."""
    for chunk in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, data = chunk.partition("\n")
        while line.rstrip().endswith(",") and re.match(r"(?i).*=|\s*(generate|internal)\b", data):
            more, _, data = data.partition("\n")
            line += more
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = (word.partition("=") for word in words if word.strip())
        options = {_squashed(key): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.split()), options, data
