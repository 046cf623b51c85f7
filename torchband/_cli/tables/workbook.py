"""Open a workbook, and choose its sheet."""

import io
import warnings
import zipfile
from collections.abc import Iterable

from torchband._cli.output import lines_in_words, note
from torchband._cli.tables import workbook_formats as formats
from torchband._cli.tables.layout import Layout, name_key
from torchband._cli.tables.sheet import Sheet, SheetError

MOST_UNPACKED_BYTES = 300 * 10**6
_ZIP = b"PK\x03\x04"
SIGNATURES = (_ZIP, b"\xd0\xcf\x11\xe0")


def read_sheet(data: bytes, name: str, wanted: str | None, expected: list[str]) -> Sheet:
    """Read the `wanted` sheet, or else the first visible one with the most `expected` names."""
    for list_tabs in (_tabs_by_format, formats.values_only):
        try:
            # openpyxl warns of features that it would lose if it saved the file.
            with warnings.catch_warnings(action="ignore"):
                tabs = list_tabs(data)
                sheet = _likeliest(tabs, expected) if wanted is None else _named(tabs, wanted)
        except SheetError as error:
            raise ValueError(f"{name} {error}") from None
        except Exception as error:  # a damaged file can make these libraries raise anything
            failure = error
            continue
        visible = sum(tab.is_visible for tab in tabs)
        if wanted is None and visible > 1:
            note(f"{name}: read sheet {sheet.name!r}, one of {visible}; see --sheet")
        if list_tabs is formats.values_only:
            note(
                f"{name}: only its values could be read, so error cells and merged cells look "
                "empty, and hidden rows look shown; if it has any, save it anew as xlsx"
            )
        return sheet
    raise ValueError(
        f"{name} cannot be read as a workbook ({failure}); export the sheet with "
        "File > Save As > CSV UTF-8, and pass that file"
    )


def note_hidden(name: str, sheet: Sheet, layout: Layout, columns: Iterable[int]) -> None:
    """Hidden rows and columns count like any others, which the user may not expect."""
    hidden = [line for lines in sheet.hidden_lines for line in sheet.filled_lines(lines)]
    hidden = sorted(line for line in hidden if line > layout.last_line)
    if hidden:
        note(
            f"{name}, {lines_in_words(hidden)}: hidden or filtered rows were read like the others; "
            "delete any that should not count"
        )
    for column in columns:
        if any(column in span for span in sheet.hidden_columns):
            note(f"{name}: column {layout.names[column]!r} is hidden, and was read like the others")


def _tabs_by_format(data: bytes) -> list[formats.Tab]:
    if not data.startswith(_ZIP):
        return formats.xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".bin"))]
    if sum(part.file_size for part in parts) > MOST_UNPACKED_BYTES:
        raise SheetError(
            f"unpacks to more than the limit of {MOST_UNPACKED_BYTES // 10**6} MB; "
            "save the table as CSV"
        )
    tabs = formats.ods(archive) if "content.xml" in archive.namelist() else formats.xlsx(data)
    if not tabs:
        raise LookupError("no sheet was found")
    return tabs


def _named(tabs: list[formats.Tab], wanted: str) -> Sheet:
    for tab in tabs:
        if tab.name.casefold() == wanted.casefold():
            return tab.read()
    raise SheetError(f"has no sheet {wanted!r}, only {', '.join(repr(tab.name) for tab in tabs)}")


def _likeliest(tabs: list[formats.Tab], expected: list[str]) -> Sheet:
    keys = set(map(name_key, expected))
    found = []
    for tab in [tab for tab in tabs if tab.is_visible] or tabs:
        sheet = tab.read()
        names = {name_key(name) for row in sheet.leading_rows() for name in row.names}
        if keys <= names:
            return sheet
        found.append((len(keys & names), sheet))
    return max(found, key=lambda pair: pair[0])[1]
