"""Writes a sheet in each workbook format, by other libraries than those that read it."""

from datetime import timedelta

import openpyxl
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

WORKBOOKS = ["xlsx", "xls", "ods"]


def rows_of(table):
    return [list(table.columns), *table.astype(object).to_numpy().tolist()]


def save_sheet(path, kind, rows, merged=(), **keys):
    """Text that starts with = is a formula with no value, and #DIV/0! is an error.

    Each of `merged` is (top, bottom, left, right), from zero and with both ends.
    """
    rows = [list(row) for row in rows]
    for top, bottom, left, right in merged:
        for i in range(top, bottom + 1):
            for j in range(left + (i == top), right + 1):
                rows[i][j] = None
    {"xlsx": _xlsx, "xls": _xls, "ods": _ods}[kind](path, rows, merged, **keys)
    return path


def _xlsx(path, rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def _xls(path, rows, merged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if cell == "#DIV/0!":
                sheet.row(i).set_cell_error(j, cell)
            elif cell is not None:
                sheet.write(i, j, xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell)
    for area in merged:
        sheet.merge(*area)
    book.save(path)


def _ods(path, rows, merged, last_row_repeats=1):
    table = Table(name="Data")
    for i, cells in enumerate(rows):
        row = TableRow(numberrowsrepeated=last_row_repeats if i == len(rows) - 1 else 1)
        for j, value in enumerate(cells):
            cell = _ods_cell(value)
            for top, bottom, left, right in merged:
                if (i, j) == (top, left):
                    cell.setAttribute("numberrowsspanned", bottom - top + 1)
                    cell.setAttribute("numbercolumnsspanned", right - left + 1)
                elif top <= i <= bottom and left <= j <= right:
                    cell = CoveredTableCell()
            row.addElement(cell)
        table.addElement(row)
    book = OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(table)
    book.save(str(path))


def _ods_cell(value):
    if value is None:
        return TableCell()
    if isinstance(value, timedelta):
        return TableCell(valuetype="time", timevalue=f"PT{value // timedelta(hours=1):02}H00M00S")
    if not isinstance(value, str):
        return TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return TableCell(formula=f"of:{value}")
    is_error = value == "#DIV/0!"
    keys = {"valuetype": "float", "value": 0, "formula": "of:=1/0"} if is_error else {}
    cell = TableCell(**{"valuetype": "string"} | keys)
    cell.addElement(P(text=value))
    return cell
