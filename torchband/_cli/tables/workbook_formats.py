"""List the sheets of each workbook format. Each library is imported only when it is needed."""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from torchband._cli.tables.sheet import UNCALCULATED, Area, Sheet

OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"
_ODS_SPACES = (f"{TEXT}s", f"{TEXT}tab", f"{TEXT}line-break")
_XML_TRUE = ("1", "true")


class Tab(NamedTuple):
    """A sheet that has been listed, and can be read."""

    name: str
    is_visible: bool
    read: Callable[[], Sheet]


def xlsx(data: bytes) -> list[Tab]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
    # A script that cannot calculate stores 0 for each formula, and asks for this on opening.
    settings = zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
    has_placeholders = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    return [
        Tab(page.title, page.sheet_state == "visible", partial(_read_xlsx, page, has_placeholders))
        for page in book.worksheets
    ]


def _read_xlsx(page: Any, has_placeholders: bool) -> Sheet:
    """Use openpyxl's parser directly, as its worksheets show a formula or its value, not both."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils.escape import unescape
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Element) -> dict[str, Any]:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                is_absent = cell["value"] is None and cell["data_type"] == "n"
                if is_absent or (has_placeholders and cell["value"] == 0):
                    cell["value"] = UNCALCULATED
            return cell

    book = page.parent
    parser = Parser(
        page._get_source(),
        page._shared_strings,
        data_only=True,
        epoch=book.epoch,
        date_formats=book._date_formats,
        timedelta_formats=book._timedelta_formats,
    )
    sheet = Sheet(page.title)
    styles = set()
    for line, cells in parser.parse():
        for cell in cells:
            value = cell["value"]
            sheet.put(line, cell["column"] - 1, unescape(value) if type(value) is str else value)
            if type(value) in (int, float) and cell["style_id"]:
                styles.add((cell["column"] - 1, cell["style_id"]))
        row = parser.row_dimensions.pop(str(line), {})
        if row.get("hidden") in _XML_TRUE or row.get("ht") == "0":
            sheet.hidden_lines.append(range(line, line + 1))
    for column, style in styles:
        if _is_percent(ReadOnlyCell(page, 1, 1, 0, style_id=style).number_format):
            sheet.percent_columns.add(column)
    for columns in parser.column_dimensions.values():
        if columns.get("hidden") in _XML_TRUE:
            sheet.hidden_columns.append(range(int(columns["min"]) - 1, int(columns["max"])))
    for merge in parser.merged_cells.mergeCell if parser.merged_cells else []:
        lines = range(merge.min_row, merge.max_row + 1)
        sheet.merged.append(Area(lines, range(merge.min_col - 1, merge.max_col)))
    return sheet


def xls(data: bytes) -> list[Tab]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [Tab(page.name, not page.visibility, partial(_read_xls, page)) for page in book.sheets()]


def _read_xls(page: Any) -> Sheet:
    import xlrd

    book = page.book
    converters = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=book.datemode),
    }
    sheet = Sheet(page.name)
    for row in range(page.nrows):
        for column, cell in enumerate(page.row(row)):
            convert = converters.get(cell.ctype)
            sheet.put(row + 1, column, convert(cell.value) if convert else cell.value)
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if cell.ctype == xlrd.XL_CELL_NUMBER and _is_percent(number_format):
                sheet.percent_columns.add(column)
    sheet.hidden_lines = [range(r + 1, r + 2) for r, row in page.rowinfo_map.items() if row.hidden]
    sheet.hidden_columns = [range(c, c + 1) for c, info in page.colinfo_map.items() if info.hidden]
    for top, bottom, left, right in page.merged_cells:
        sheet.merged.append(Area(range(top + 1, bottom + 1), range(left, right)))
    return sheet


def _is_percent(number_format: str | None) -> bool:
    """A percent sign that is quoted or escaped is only a label, and scales nothing."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")


def ods(archive: zipfile.ZipFile) -> list[Tab]:
    """Read the XML as a stream, since libraries expand each run of empty cells or hold it all."""
    tabs = []
    hidden_styles = set()
    sheet, line, column = Sheet(""), 1, 0
    for _, element in iterparse(archive.open("content.xml")):
        is_hidden = element.get(f"{TABLE}visibility", "visible") != "visible"
        if element.tag == f"{_STYLE}style":
            if any(child.get(f"{TABLE}display") == "false" for child in element):
                hidden_styles.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{TABLE}table-column":
            columns = _ods_span(element, "columns-repeated", column)
            sheet.hidden_columns += [columns] if is_hidden else []
            column = columns.stop
        elif element.tag == f"{TABLE}table-row":
            lines = _ods_span(element, "rows-repeated", line)
            _put_ods_row(sheet, lines, element)
            sheet.hidden_lines += [lines] if is_hidden else []
            line = lines.stop
            element.clear()
        elif element.tag == f"{TABLE}table":
            sheet.name = element.get(f"{TABLE}name", "")
            is_visible = element.get(f"{TABLE}style-name") not in hidden_styles
            tabs.append(Tab(sheet.name, is_visible, partial(_already_read, sheet)))
            sheet, line, column = Sheet(""), 1, 0
    return tabs


def _already_read(sheet: Sheet) -> Sheet:
    return sheet


def _ods_span(element: Element, attribute: str, start: int) -> range:
    return range(start, start + int(element.get(f"{TABLE}number-{attribute}", 1)))


def _put_ods_row(sheet: Sheet, lines: range, row: Element) -> None:
    for columns, cell in _ods_cells(row):
        value = _ods_value(cell)
        if value == "":
            continue
        sheet.require_room(len(lines) * len(columns))
        for line, column in itertools.product(lines, columns):
            sheet.put(line, column, value)
        if cell.get(f"{OFFICE}value-type") == "percentage":
            sheet.percent_columns.update(columns)
        covered_lines = _ods_span(cell, "rows-spanned", lines.start)
        covered_columns = _ods_span(cell, "columns-spanned", columns.start)
        if len(covered_lines) * len(covered_columns) > 1:
            sheet.merged.append(Area(covered_lines, covered_columns))


def _ods_cells(row: Element) -> Iterator[tuple[range, Element]]:
    columns = range(0)
    for cell in row:
        columns = _ods_span(cell, "columns-repeated", columns.stop)
        if cell.tag == f"{TABLE}table-cell":  # the others are covered by a merged cell
            yield columns, cell


def _ods_value(cell: Element) -> object:
    kind = cell.get(f"{OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        return float(cell.attrib[f"{OFFICE}value"])
    if kind == "boolean":
        return cell.get(f"{OFFICE}boolean-value", "").lower() in _XML_TRUE
    if kind == "date":
        return cell.attrib[f"{OFFICE}date-value"].removesuffix("T00:00:00").replace("T", " ")
    paragraphs = cell.findall(f"{TEXT}p")
    if kind is None and not paragraphs and f"{TABLE}formula" in cell.attrib:
        return UNCALCULATED
    for element in cell.iter():
        if element.tag in _ODS_SPACES:
            element.text = " "
    shown = " ".join("".join(paragraph.itertext()) for paragraph in paragraphs)
    return shown.strip() or cell.get(f"{OFFICE}string-value", "")


def values_only(data: bytes) -> list[Tab]:
    """For xlsb, and for files that the libraries above refuse."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(name: str) -> Sheet:
        page = book.get_sheet_by_name(name)
        sheet = Sheet(name)
        sheet.require_room(page.total_height * page.total_width)
        for line, row in enumerate(page.to_python(skip_empty_area=False), 1):
            for column, value in enumerate(row):
                sheet.put(line, column, value)
        return sheet

    return [
        Tab(page.name, page.visible == SheetVisibleEnum.Visible, partial(read, page.name))
        for page in book.sheets_metadata
    ]
