"""Text for a terminal: safe to print, and no wider than the window."""

import re
import shutil
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_DEFAULT_WIDTH = 100
_PROSE_WIDTH = 92
_GAP = "  "
_SHORTEST_CELL = 20
_NUMERIC = re.compile(r"(?:[-+\d.,e%<> ]|to|inf){,40}")
# Controls, format characters such as U+202E, lone surrogates, and line separators.
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji are spelt with these


def printable(text: str) -> str:
    """Escape the characters that could move a terminal's cursor, or reorder what it shows."""
    if text.isprintable():
        return text
    return "".join(ascii(c)[1:-1] if _is_unprintable(c) else c for c in text)


def terminal_width() -> int:
    return shutil.get_terminal_size((_DEFAULT_WIDTH, 0)).columns


def paragraph(text: str, indent: int = 0) -> str:
    """Break prose into lines, and indent all but the first."""
    width = max(min(terminal_width(), _PROSE_WIDTH), indent + _SHORTEST_CELL)
    margin = " " * indent
    return textwrap.fill(printable(text), width, subsequent_indent=margin, break_on_hyphens=False)


def enumeration(opening: str, parts: Iterable[str]) -> str:
    """Join `parts` with commas after `opening`, on as many lines as the terminal needs."""
    room = max(terminal_width() - len(_GAP) - 1, _SHORTEST_CELL)
    lines = [opening.rstrip()]
    for part in map(printable, parts):
        if _width(f"{lines[-1]} {part}") <= room:
            lines[-1] += f" {part},"
        else:
            lines += [_GAP + piece for piece in textwrap.wrap(f"{part},", room + 1)]
    return "\n".join(lines).removesuffix(",")


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 4, *, fit: bool = True
) -> str:
    """Align the first column to the left and the others to the right. None leaves a cell empty.

    With `fit`, a table that is wider than the terminal has its long texts shortened. If that is
    not enough, it is printed in parts, each of which repeats the first column.
    """
    cells = ([_cell(value, digits) for value in row] for row in (header, *rows))
    columns = [list(column) for column in zip(*cells, strict=True)]
    if not fit:
        return _aligned(columns)
    longest = _longest_cell(columns)
    columns = [_shortened(column, longest) for column in columns]
    parts = _parts([max(map(_width, column)) for column in columns])
    return "\n\n".join(_aligned([columns[index] for index in part]) for part in parts)


def _is_unprintable(character: str) -> bool:
    return unicodedata.category(character) in _UNPRINTABLE and character not in _JOINERS


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "" if value is None else printable(str(value))


def _width(text: str) -> int:
    """Chinese and Japanese characters take two of a terminal's columns, and accents take none."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def _parts(widths: list[int]) -> list[list[int]]:
    """Group the columns' indices so that each group fits the terminal beside column 0."""
    room = terminal_width()
    parts = [[0]]
    for index in range(1, len(widths)):
        used = sum(widths[column] + len(_GAP) for column in parts[-1])
        if used + widths[index] > room and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(index)
    return parts


def _longest_cell(columns: list[list[str]]) -> int:
    """The most that a text may keep, without the table needing more parts than it must."""
    whole = [max(map(_width, column)) for column in columns]
    numbers = [max(map(len, filter(_NUMERIC.fullmatch, column)), default=0) for column in columns]

    def widths_at(longest: int) -> list[int]:
        return [max(min(w, longest), n) for w, n in zip(whole, numbers, strict=True)]

    room = terminal_width()
    fewest = len(_parts(widths_at(_SHORTEST_CELL)))
    for longest in range(room, _SHORTEST_CELL, -1):
        first, *others = widths = widths_at(longest)
        if first + len(_GAP) + max(others, default=0) <= room and len(_parts(widths)) <= fewest:
            return longest
    return _SHORTEST_CELL


def _shortened(column: list[str], longest: int) -> list[str]:
    """Cut out the middle of long texts. Those that would then look alike are numbered."""
    too_long = [c for c in dict.fromkeys(column) if _width(c) > longest]
    short = {c: _without_middle(c, longest) for c in too_long if not _NUMERIC.fullmatch(c)}
    uses = Counter(short.values())
    alike = [cell for cell, text in short.items() if uses[text] > 1]
    for number, cell in enumerate(alike, 1):
        suffix = f" #{number}"
        short[cell] = _without_middle(cell, longest - len(suffix)) + suffix
    return [short.get(cell, cell) for cell in column]


def _without_middle(text: str, longest: int) -> str:
    kept = (longest - len("...")) // 2
    while _width(short := f"{text[:kept]}...{text[-kept:]}") > longest:
        kept -= 1
    return short


def _aligned(columns: list[list[str]]) -> str:
    padded = []
    for index, column in enumerate(columns):
        width = max(map(_width, column))
        pairs = ((cell, " " * (width - _width(cell))) for cell in column)
        padded.append([spaces + cell if index else cell + spaces for cell, spaces in pairs])
    return "\n".join(_GAP.join(row).rstrip() for row in zip(*padded, strict=True))
