"""Write a table for a spreadsheet to open, in the format that the file's name asks for."""

import io
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from torchband._cli.output import note
from torchband._cli.tables.layout import FORMULA_STARTS
from torchband._cli.tables.numbers import is_number
from torchband._cli.tables.table_file import TableFile
from torchband._cli.tables.workbook_formats import OFFICE, TABLE, TEXT

Row = list[str | float | None]

_UNWRITABLE = (".xls", ".xlsb", ".xlsm", ".xltx", ".xltm", ".fods", ".ots", ".numbers")
_ODS_TYPE = "application/vnd.oasis.opendocument.spreadsheet"
_ODS_MANIFEST = f"""<?xml version="1.0" encoding="UTF-8"?>
<manifest:manifest xmlns:manifest="urn:oasis:names:tc:opendocument:xmlns:manifest:1.0"
 manifest:version="1.2">
<manifest:file-entry manifest:full-path="/" manifest:media-type="{_ODS_TYPE}"/>
<manifest:file-entry manifest:full-path="content.xml" manifest:media-type="text/xml"/>
</manifest:manifest>"""
_SHEET_NAME = "To do"
_NOT_IN_XML = re.compile("[\x00-\x1f\ufffe\uffff]")
# Such as 007, 1-2, 3/4, 1e5, 5% or MAR1, which spreadsheets convert even in quotes.
_CONVERTIBLE = re.compile(
    r"0\d+|\d+([-/:e]\d+)+|[\d.,]+%|(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)-?\d+",
    re.IGNORECASE,
)


def require_writable(path: Path) -> None:
    if path.exists():
        raise ValueError(
            f"--write must name a new file, and {path} exists; it may hold results, so "
            "move or delete it yourself"
        )
    if path.suffix.lower() in _UNWRITABLE:
        raise ValueError(f"--write cannot make a {path.suffix} file; name a .xlsx, .ods or .csv")
    if not path.parent.is_dir():
        raise ValueError(f"--write must name a file in a folder that exists, got {path}")


def write_table(path: Path, rows: list[Row], like: TableFile) -> None:
    """A text file gets the delimiter and decimal mark of `like`, so that it can be appended."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        content = _as_xlsx(rows)
    elif suffix == ".ods":
        content = _as_ods(rows)
    else:
        content = _as_csv(rows, "\t" if suffix == ".tsv" else like.layout.delimiter, like.marks)
        _note_convertible(path, rows)
    with path.open("xb") as file:
        file.write(content)


def _as_csv(rows: list[Row], delimiter: str, marks: list[str]) -> bytes:
    # If the log's numbers do not show its decimal mark, semicolons suggest a comma.
    mark = marks[-1] if delimiter == ";" else marks[0]

    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            would_run = value.startswith(FORMULA_STARTS) and len(value) > 1 and not is_number(value)
            return _quoted(f"'{value}" if would_run else value)
        number = "" if value is None else repr(value).removesuffix(".0").replace(".", mark)
        return _quoted(number) if delimiter in number else number

    lines = (delimiter.join(map(cell, row)) + "\r\n" for row in rows)
    return "".join(lines).encode("utf-8-sig")  # Excel needs the byte-order mark


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _note_convertible(path: Path, rows: list[Row]) -> None:
    texts = (cell for row in rows[1:] for cell in row if isinstance(cell, str))
    if text := next(filter(_CONVERTIBLE.fullmatch, texts), None):
        note(
            f"a spreadsheet may turn {text!r} in {path} into a number or a date; to keep it as "
            "text, write a .xlsx file"
        )


def _as_xlsx(rows: list[Row]) -> bytes:
    import openpyxl  # slow to import

    book = openpyxl.Workbook()
    page = book.active
    page.title = _SHEET_NAME
    page.freeze_panes = "A2"
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = page.cell(line, column)
            if isinstance(value, str):
                cell.value = _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
                cell.data_type = "s"  # even if it starts with =
                cell.number_format = "@"
            elif value is not None:
                cell.value = repr(value)  # openpyxl would round a float to 16 digits
                cell.data_type = "n"
    for cells in page.columns:
        longest = max(len(cell.value or "") for cell in cells)
        page.column_dimensions[cells[0].column_letter].width = min(max(longest + 2, 10), 60)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _as_ods(rows: list[Row]) -> bytes:
    child = ElementTree.SubElement
    for prefix, namespace in ("office", OFFICE), ("table", TABLE), ("text", TEXT):
        ElementTree.register_namespace(prefix, namespace.strip("{}"))
    document = ElementTree.Element(f"{OFFICE}document-content", {f"{OFFICE}version": "1.2"})
    book = child(child(document, f"{OFFICE}body"), f"{OFFICE}spreadsheet")
    page = child(book, f"{TABLE}table", {f"{TABLE}name": _SHEET_NAME})
    child(page, f"{TABLE}table-column", {f"{TABLE}number-columns-repeated": str(len(rows[0]))})
    for row in rows:
        line = child(page, f"{TABLE}table-row")
        for value in row:
            cell = child(line, f"{TABLE}table-cell")
            if isinstance(value, str):
                if _NOT_IN_XML.search(value):
                    raise ValueError(f"a .ods file cannot hold {value!r}; write a .xlsx file")
                cell.set(f"{OFFICE}value-type", "string")
                child(cell, f"{TEXT}p").text = value
            elif value is not None:
                cell.attrib.update({f"{OFFICE}value-type": "float", f"{OFFICE}value": repr(value)})
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", _ODS_TYPE, zipfile.ZIP_STORED)
        archive.writestr("META-INF/manifest.xml", _ODS_MANIFEST)
        archive.writestr("content.xml", ElementTree.tostring(document, "utf-8"))
    return content.getvalue()
