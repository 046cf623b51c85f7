"""Numbers with a decimal point or a decimal comma, and thousands separators."""

import re
from collections.abc import Sequence

import numpy as np

MARKS = {".": "point", ",": "comma"}
_SPACES = " '\u00a0\u2009\u202f\u2019"
# Full-width digits and signs, as an East Asian keyboard types them; other minus signs; and the
# invisible marks that come with pasted or right-to-left text.
_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
)


class TypedNumber(str):
    """The text of a workbook's number cell. Its point is a decimal point in any language."""

    __slots__ = ()


def _grammar(mark: str) -> re.Pattern[str]:
    separators = "," if mark == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}{_SPACES}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?")


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_TO_PLAIN = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}


def parse(cells: Sequence[str], mark: str) -> np.ndarray:
    """The cells' values under one decimal mark, with NaN for each that is not a finite number."""
    if mark == ",":
        cells = [cell.replace(".", ",") if type(cell) is TypedNumber else cell for cell in cells]
    values = _parse_plain(cells, mark)
    if values is None:
        is_number, to_plain = _GRAMMARS[mark].fullmatch, _TO_PLAIN[mark]
        texts = map(_normalized, cells)
        values = np.array([float(t.translate(to_plain)) if is_number(t) else np.nan for t in texts])
    return np.where(np.isfinite(values), values, np.nan)


def is_number(cell: str) -> bool:
    text = _normalized(cell)
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def _normalized(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def _parse_plain(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The common case, with no separators, several times faster."""
    joined = "\0".join(cells)
    if "_" in joined or (mark == "," and "." in joined):  # float() would accept both
        return None
    try:
        plain = cells if mark == "." else joined.replace(",", ".").split("\0")
        return np.fromiter(map(float, plain), float, len(cells))
    except ValueError:
        return None
