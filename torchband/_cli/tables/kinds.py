"""Judge what a column holds by its name and its first cells."""

import re
from enum import StrEnum

import numpy as np

from torchband._cli.tables.layout import name_key
from torchband._cli.tables.numbers import MARKS, is_number, parse
from torchband._cli.tables.sheet import error_in_words

TRUTH = {"true": True, "yes": True, "false": False, "no": False}
ROW_IDS = "row IDs"

_MISSING = re.compile(r"|#?n/?a|<na>|n\.[ad]\.?|nan|null|none|[-–—?.]+", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+−($€£¥.,\s]*\d|(true|false|yes|no)$", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+−($€£¥\s]*[.,]?\d[\d.,\s]*[^\d\s-]{0,6}")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[^\W\d]{3,9})\3(\d\d){1,2})([ T].*)?"
)
_DATE_NAME = re.compile(r"(.* )?(date|datum|timestamp)")
# A spreadsheet's count of days such as 45721, or a date such as 20250305, or Unix time.
_SERIAL = re.compile(r"\d{5,}([.,]\d+)?")
_REMARKS_NAME = re.compile(
    r"(.* )?(notes?|remarks?|comments?|memo|observations?|description|bemerkung(en)?)"
)
_ID_NAME = re.compile(
    r"(.* )?(id|uuid)|#|n[or]\.?|index|row ?names?|"
    r"(row|run|sample|obs|observation|experiment|trial|record)( ?(id|#|n[or]\.?|number|order))?"
)
# In fewer rows than this, a real factor could have a different level in every row.
_FEWEST_TO_TELL_IDS = 8
_FEWEST_WORDS_OF_PROSE = 4
_DISTINCT_SHARE = 0.9


class Kind(StrEnum):
    NUMBER = "number"
    CATEGORY = "category"
    YES_NO = "yes/no"


def means_missing(cell: str) -> bool:
    """Whether a cell among numbers is empty, or a mark such as NA."""
    return bool(_MISSING.fullmatch(cell))


def kind_of(cells: list[str]) -> Kind:
    """Go by the majority, so that a mistyped number is reported and not taken for a level."""
    values = [cell for cell in cells if not (means_missing(cell) or error_in_words(cell))]
    if not values:
        return Kind.CATEGORY if any(cells) else Kind.NUMBER
    if 2 * sum(map(is_number, values)) >= len(values):
        return Kind.NUMBER
    is_yes_no = all(cell.casefold() in TRUTH for cell in cells if cell)
    return Kind.YES_NO if is_yes_no else Kind.CATEGORY


def has_quantities(cells: list[str]) -> bool:
    """Whether most cells are meant as values, even if they are no numbers: 10%, $5, 3 mg, TRUE."""
    filled = list(filter(None, cells))
    return bool(filled) and 2 * sum(bool(_QUANTITY.match(cell)) for cell in filled) >= len(filled)


def is_measured_with_unit(cells: list[str]) -> bool:
    """Whether the cells are like 12.5% or $5, and are too varied to be levels."""
    filled = list(filter(None, cells))
    varied = len(set(filled)) >= max(_FEWEST_TO_TELL_IDS, len(filled) / 2)
    return varied and all(_WITH_UNIT.fullmatch(cell) for cell in filled)


def reason_to_leave_out(name: str, cells: list[str]) -> str | None:
    """Say what the column holds if it is plainly not a factor, such as "remarks"."""
    filled = list(filter(None, cells))
    is_numeric = bool(filled) and kind_of(cells) is Kind.NUMBER
    if _REMARKS_NAME.fullmatch(name_key(name)) and not (is_numeric and all(map(is_number, cells))):
        return "remarks"
    could_be_ids = len(set(filled)) == len(filled) and (not is_numeric or _are_whole(filled))
    # The name must agree, since a dose may well run 1, 2, 3.
    if could_be_ids and _ID_NAME.fullmatch(name_key(name)):
        return ROW_IDS
    if _DATE_NAME.fullmatch(name_key(name)) and all(map(_SERIAL.fullmatch, filled)):
        return "dates"
    if is_numeric or not cells:
        return None
    if not filled:
        return "nothing"
    if 2 * len(filled) <= len(cells) and not heads_groups(cells):
        return "text in few of its rows"
    return "dates" if all(map(_DATE.fullmatch, filled)) else None


def heads_groups(cells: list[str]) -> bool:
    """Whether only the first row of each group is filled, as in a CSV file saved from merged cells.

    Remarks are also sparse, but they fall at uneven distances and seldom start in the first row.
    """
    starts = [row for row, cell in enumerate(cells) if cell]
    if not 2 <= len(starts) < len(cells) or starts[0] > 0:
        return False
    sizes = np.diff([*starts, len(cells)])
    return bool(sizes.max() <= 3 * np.median(sizes) and np.median(sizes) > 1)


def seldom_repeats(cells: list[str]) -> bool:
    """Whether text is more like names or prose than like a few levels."""
    if kind_of(cells) is not Kind.CATEGORY or is_measured_with_unit(cells):
        return False
    filled = [cell.casefold() for cell in cells if cell]
    has_prose = any(len(cell.split()) >= _FEWEST_WORDS_OF_PROSE for cell in filled)
    can_tell = (has_prose or len(cells) >= _FEWEST_TO_TELL_IDS) and not heads_groups(cells)
    return can_tell and len(set(filled)) >= _DISTINCT_SHARE * len(filled)


def _are_whole(cells: list[str]) -> bool:
    written = [cell for cell in cells if is_number(cell)]
    return any((parse(written, mark) % 1 == 0).all() for mark in MARKS)
