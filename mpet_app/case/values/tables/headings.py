"""What the heading of a table's column says: its name and its unit."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from mpet_app.case.messages import Mistake, shown
from mpet_app.case.values.trade_units import AmbiguousUnit
from mpet_app.case.values.units import (
    CONCENTRATION,
    TIME,
    Dimension,
    Unit,
    WrongDimension,
    read_unit,
)

BRACKETS = re.compile(r"\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)")

_TIME_UNIT = (
    r"[mµun]?s|m?secs?|(?:milli)?seconds?|min(?:ute)?s?|hrs?|hours?|days?"
    r"|weeks?|months?|yrs?|years?"
)
_TIME_WORD = r"(?:elapsed|rel(?:ative)?|date)[ _/-]?time|time(?:[ _]?stamp)?|elapsed|date|t"
_TIME = re.compile(
    rf"(?:{_TIME_WORD}|zeit|temps|tiempo)(?:[ _/,-]*(?:in[ _])?(?:{_TIME_UNIT})|[ _/,-]+[hd])?"
)
# Where a unit may begin in `ICP_mmHg`, `p / kPa` and `TimeMin`.
_BEFORE_UNIT = re.compile(r"[\s_/,-]+|(?i:^time|(?=(?:mmhg|cmh2o|kpa)$))")
_NO_UNIT = re.compile(r"[-–\d.\s]*|[txyz](?:, *[txyz])*")  # as in [-], (2) and p(t)
_WORDS = ("in", "at", "a", "t")  # `flow_in` is not in inches.
_PLAINLY_UNITS = re.compile(r"[mck]?m|ft|[hkm]?pa|m?bar|psi[ag]?|mmhg|c?mh2[o0]|ml", re.IGNORECASE)


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


def bare(heading: str) -> str:
    """The heading in lower case, without what it has in brackets."""
    return _folded(BRACKETS.sub("", heading))


def matching(headings: Sequence[str], name: str) -> list[int]:
    """The columns called `name`: exactly, or else but for case and spaces, or else for a unit."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _folded, bare)
    for spell, wanted in zip(spellings, (name.strip(), *[_folded(name)] * 2), strict=True):
        if found := [i for i, heading in enumerate(headings) if spell(heading) == wanted]:
            return found
    with_unit = rf"{re.escape(_folded(name))}[ _/]+(?:{_PLAINLY_UNITS.pattern}|{_TIME_UNIT})"
    return [i for i, heading in enumerate(headings) if re.fullmatch(with_unit, _folded(heading))]


def names_time(heading: str) -> bool:
    """Whether it is `time`, `t_min` or the like. A capital T is a temperature."""
    return BRACKETS.sub("", heading).strip() != "T" and bool(_TIME.fullmatch(bare(heading)))


def suggests_time(heading: str) -> bool:
    """Whether it is or ends in a unit of time, as `Day` and `Duration [min]` do."""
    return bool(
        re.fullmatch(rf"(?:{_TIME_UNIT})|.*[(\[](?:{_TIME_UNIT}|h|d)[)\]]", _folded(heading))
    )


def column_unit(heading: str, beneath: str, key: str, unit: Unit, dimension: Dimension) -> Unit:
    """The unit that the heading, the cell `beneath` it and the case's `key`, `unit`, agree on."""
    if dimension is CONCENTRATION:
        return unit
    whole = shown(f"{heading} {beneath}".strip())
    texts = [found[0][1:-1] for found in BRACKETS.finditer(heading)]
    texts += [beneath[1:-1] if BRACKETS.fullmatch(beneath) else beneath]
    texts += _trailing_unit(BRACKETS.sub("", heading).strip(), dimension, bool(unit.text))
    stated, faults = [], {}
    for text in (text.strip().removeprefix("in ") for text in texts):
        try:
            stated += [] if _NO_UNIT.fullmatch(text) else [read_unit(text, dimension)]
        except ValueError as error:
            faults[text] = error
    if faults and not stated and not unit.text:
        cause = next(iter(faults.values()))
        raise Mistake(key, f"needed, since the heading {whole} does not settle it: {cause}")
    for text, fault in faults.items():
        if isinstance(fault, WrongDimension) and not stated and not _abbreviates(text, unit):
            raise Mistake(key, f"{unit.text!r} contradicts the heading {whole}: {fault}")
    if stated and not unit.text:
        unit = stated[0]
    if any(not math.isclose(other.factor, unit.factor, rel_tol=1e-6) for other in stated):
        raise Mistake(key, f"{unit.text!r} contradicts the heading {whole}; change one of them")
    return unit


def _abbreviates(text: str, unit: Unit) -> bool:
    """A heading's m may stand for mH2O or for min, and its mm for mmHg."""
    return bool(re.fullmatch(rf"{re.escape(text)} ?(?:h2o|hg|in)", unit.text, re.IGNORECASE))


def _trailing_unit(name: str, dimension: Dimension, is_given: bool) -> list[str]:
    """The longest end of `name` that is a unit, if any. Most names end in none."""
    ends = [name, *(name[found.end() :] for found in _BEFORE_UNIT.finditer(name))]
    ends = [end for end in ends if end.lower() not in _WORDS and end[:1].isalpha()]
    if name.lower() == "time" or len(name) == 1 and dimension is not TIME:
        return []
    for text in (text for end in ends for text in _spellings(end)):
        try:
            read_unit(text, dimension)
        except ValueError as error:
            # Two letters, such as dd, are more likely a name than an unclear unit.
            if not isinstance(error, AmbiguousUnit) or len(text) < 3:
                continue
        return [text]
    # `drawdown_m` is no pressure in SI. But the m of `p_m` may be a name, so `unit` settles it.
    return [end for end in ends[-1:] if _PLAINLY_UNITS.fullmatch(end) and not is_given]


def _spellings(text: str) -> Iterator[str]:
    """As `mm_Hg`, `mL_min` and `m3d` may be meant."""
    yield text.replace("_", " ")
    yield re.sub(r"(?i)_|(?<=3)(?=[a-z])|(?<=l)(?=min$)", "/", text)
