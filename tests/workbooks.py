"""Write one description of a sheet as xlsx, ods or xls, with libraries that read nothing here."""

from typing import NamedTuple

import openpyxl
import xlwt
from odf import opendocument, table, text

FORMATS = ["xlsx", "ods", "xls"]


class Percent(NamedTuple):
    value: float


def save(path, rows, merged=(), hidden_rows=(), hidden_columns=()):
    """Everything counts from 0. `merged` holds (top, bottom, left, right), ends included."""
    writer = {".xlsx": _xlsx, ".ods": _ods, ".xls": _xls}[path.suffix]
    writer(str(path), rows, merged, hidden_rows, hidden_columns)


def _cells(rows):
    for row, cells in enumerate(rows):
        yield from ((row, column, v) for column, v in enumerate(cells) if v is not None)


def _xlsx(path, rows, merged, hidden_rows, hidden_columns):
    book = openpyxl.Workbook()
    page = book.active
    for row, column, value in _cells(rows):
        cell = page.cell(row + 1, column + 1, getattr(value, "value", value))
        cell.number_format = "0%" if isinstance(value, Percent) else cell.number_format
    for top, bottom, left, right in merged:
        page.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    for row in hidden_rows:
        page.row_dimensions[row + 1].hidden = True
    for column in hidden_columns:
        page.column_dimensions["ABCDEF"[column]].hidden = True
    book.save(path)


def _xls(path, rows, merged, hidden_rows, hidden_columns):
    book = xlwt.Workbook()
    page = book.add_sheet("Sheet", cell_overwrite_ok=True)
    for area in merged:
        page.merge(*area)
    for row, column, value in _cells(rows):
        if isinstance(value, Percent):
            page.write(row, column, value.value, xlwt.easyxf(num_format_str="0%"))
        elif value == "#REF!":
            page.row(row).set_cell_error(column, value)
        else:
            page.write(row, column, value)
    for row in hidden_rows:
        page.row(row).hidden = True
    for column in hidden_columns:
        page.col(column).hidden = True
    book.save(path)


def _ods(path, rows, merged, hidden_rows, hidden_columns):
    page = table.Table(name="Sheet")
    for column in range(max(map(len, rows))):
        page.addElement(table.TableColumn(visibility=_visibility(column in hidden_columns)))
    for row, cells in enumerate(rows):
        line = table.TableRow(visibility=_visibility(row in hidden_rows))
        for column, value in enumerate(cells):
            cell = _ods_cell(value)
            for top, bottom, left, right in merged:
                if (row, column) == (top, left):
                    cell.setAttribute("numberrowsspanned", bottom - top + 1)
                    cell.setAttribute("numbercolumnsspanned", right - left + 1)
                elif top <= row <= bottom and left <= column <= right:
                    cell = table.CoveredTableCell()
            line.addElement(cell)
        page.addElement(line)
    book = opendocument.OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(page)
    book.save(path)


def _visibility(is_hidden):
    return "collapse" if is_hidden else "visible"


def _ods_cell(value):
    if value is None:
        return table.TableCell()
    if isinstance(value, Percent):
        return table.TableCell(valuetype="percentage", value=value.value)
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return table.TableCell(formula=f"of:{value}")
    cell = table.TableCell(valuetype="string")
    cell.addElement(text.P(text=value))
    return cell
