"""A spreadsheet's sheets as grids of text."""

import io
import re
import zipfile
import zlib
from contextlib import suppress
from functools import reduce

from python_calamine import CalamineError, CalamineWorkbook

from cosim import limits
from cosim.errors import InputError
from cosim.tables.grid import Grid, cell_text, gather

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>')


def sheet_grids(data: bytes, name: str) -> dict[str, Grid]:
    """Every worksheet that holds something."""
    try:
        if data.startswith(b"PK"):
            _check_extent(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise InputError(f"{name} is not a workbook that can be read ({error}).") from None
    grids = {
        title: gather(enumerate(([cell_text(cell) for cell in row] for row in rows), 1), "", name)
        for title, rows in sheets.items()
    }
    return {title: grid for title, grid in grids.items() if len(grid.cells)}


def _check_extent(data: bytes, name: str) -> None:
    """A sheet is read as one rectangle, so a stray cell far away would take all the memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.FILE_BYTES.check(sum(member.file_size for member in archive.infolist()), name)
        for member in archive.namelist():
            if "worksheets/" in member:
                row, column = 0, b""
                for cell in _FILLED_CELL.finditer(archive.read(member)):
                    row = max(row, int(cell[2]))
                    if (len(cell[1]), cell[1]) > (len(column), column):
                        column = cell[1]
                width = reduce(lambda number, letter: 26 * number + letter - 64, column, 0)
                where = f"{name}, with values as far as {column.decode()}{row},"
                limits.TABLE_CELLS.check(row * width, where)


def has_percent_cells(data: bytes) -> bool:
    """Whether any cell of an xlsx file shows a hundred times what it holds."""
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(io.BytesIO(data)) as archive:
        styles = archive.read("xl/styles.xml")
        formats = {b"9", b"10", *re.findall(rb'numFmtId="(\d+)" formatCode="[^"]*0 ?%', styles)}
        in_use = styles.partition(b"<cellXfs")[2].partition(b"</cellXfs")[0]
        return not formats.isdisjoint(re.findall(rb'numFmtId="(\d+)"', in_use))
    return False
