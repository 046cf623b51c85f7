"""A sheet of an Excel or OpenDocument workbook as CSV, so that one reader serves both."""

import csv
import io
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from torchband._cli.output import note
from torchband._cli.tables.layout import HEADER_LINES, name_key

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheet_as_csv(
    data: bytes, name: str, sheet: str | None, expected: list[str], mark: str
) -> bytes:
    """In UTF-8, one line for each row of the sheet, and with `mark` in its numbers."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        chosen = _likeliest(book, name, expected) if sheet is None else _named(book, name, sheet)
        rows = chosen.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise ValueError(
            f"{name} cannot be read as a workbook ({error}); export the sheet with "
            "File > Save As > CSV UTF-8, and pass that file"
        ) from None
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell, mark) for cell in row] for row in rows)
    return text.getvalue().encode()


def _named(book: CalamineWorkbook, name: str, sheet: str) -> CalamineSheet:
    for found in book.sheet_names:
        if found.casefold() == sheet.casefold():
            return book.get_sheet_by_name(found)
    raise ValueError(
        f"{name} has no sheet {sheet!r}, only {', '.join(map(repr, book.sheet_names))}"
    )


def _likeliest(book: CalamineWorkbook, name: str, expected: list[str]) -> CalamineSheet:
    """The first visible sheet with the most of the expected names."""
    keys = set(map(name_key, expected))

    def names_found(sheet: CalamineSheet) -> int:
        rows = sheet.to_python(nrows=HEADER_LINES)
        return len(keys & {name_key(str(cell)) for row in rows for cell in row})

    visible = [m.name for m in book.sheets_metadata if m.visible == SheetVisibleEnum.Visible]
    sheet = max(map(book.get_sheet_by_name, visible or book.sheet_names), key=names_found)
    if len(visible) > 1:
        note(f"{name}: read sheet {sheet.name!r}, one of {len(visible)}; see --sheet")
    return sheet


def _as_text(cell: Any, mark: str) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    return " ".join(str(cell).split())
