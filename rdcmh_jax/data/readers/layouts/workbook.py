"""Reads workbooks: xlsx, xlsb, xls and ods."""

import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.readers.layouts.file import MAX_TABLE_BYTES, DataFile
from rdcmh_jax.data.readers.tables.columns import expected_names
from rdcmh_jax.data.readers.tables.grid import to_table
from rdcmh_jax.data.readers.tables.records import as_text
from rdcmh_jax.data.readers.tables.table import Table, fold_name, quoted
from rdcmh_jax.errors import RdcmhError, suggest

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
MAX_CELLS = 50_000_000
Grid = list[list[str]]


def is_workbook(file: DataFile) -> bool:
    """Tells a workbook by its content, since an .xls may be plain text and a .csv a workbook."""
    is_packed = file.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    return is_packed or (file.suffix in WORKBOOK_SUFFIXES and file.suffix != ".xls")


def read_workbook(file: DataFile, config: DataConfig) -> Table:
    """Reads the sheet that the config names, or else the one that has familiar columns."""
    path, sheet, expected = file.path, config.sheet, expected_names(config)
    file.check_size()
    try:
        _check_extent(path)
        filled = {
            title: grid
            for title, grid in _grids(path, with_hidden=bool(sheet)).items()
            if any(map(any, grid))
        }
    except RdcmhError:
        raise
    except Exception as error:  # zip's, XML's and calamine's own
        raise RdcmhError(f"{path} is not a readable workbook ({error}). Save it again as xlsx.") from error
    if not filled:
        raise RdcmhError(f"{path} is empty.")
    titles = [title for title in filled if not sheet or fold_name(title) == fold_name(sheet)]
    if not titles:
        raise RdcmhError(f"`data.sheet`: {path} has no sheet '{sheet}' with rows. {suggest(sheet, filled)}")
    if len(titles) > 1:
        titles = [title for title in titles if _names_columns(filled[title], expected)]
    if len(titles) != 1:
        raise RdcmhError(f"{path} has the sheets {quoted(filled)}. Choose one with `data.sheet`.")
    _restore_leading_zeros(filled[titles[0]], path, titles[0])
    table = to_table(list(enumerate(filled[titles[0]], 1)), path, expected)
    if len(filled) > 1 and not sheet:
        table.notes.append(f"The sheet '{titles[0]}' is read. Choose another with `data.sheet`.")
    return table


def _grids(path: Path, *, with_hidden: bool) -> dict[str, Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        return {
            each.name: _grid(book.get_sheet_by_name(each.name))
            for each in book.sheets_metadata
            if each.typ == SheetTypeEnum.WorkSheet
            and (with_hidden or each.visible == SheetVisibleEnum.Visible)
        }


def _grid(sheet: Any) -> Grid:
    grid = [[as_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    # Cells that are merged down a column show their value beside every row.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in grid[top + 1 : bottom + 1] if left == right else ():
            if left < len(row) and any(row):
                row[left] = grid[top][left]
    return grid


def _check_extent(path: Path) -> None:
    """Refuses a sheet that spans too many cells.

    calamine lays a sheet out whole, so one stray cell in the far corner would exhaust the memory.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            if not info.filename.endswith(".xml"):
                continue
            if info.file_size > 2 * MAX_TABLE_BYTES:
                raise RdcmhError(f"{path} unpacks to over {2 * MAX_TABLE_BYTES >> 30} GB. Split it up.")
            rows = columns = 0
            with archive.open(info) as member:
                while "worksheets/" in info.filename and (chunk := member.read(2**22)):
                    cells = re.findall(rb'[<:]c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', chunk)
                    rows = max(rows, int(cells[-1][1]) if cells else 0)
                    columns = max([columns, *map(_column_number, {letters for letters, _ in cells})])
            if rows * columns > MAX_CELLS:
                raise RdcmhError(
                    f"{path} has a sheet that reaches row {rows:,} and column {columns:,}, over the limit of "
                    f"{MAX_CELLS:,} cells. Delete any stray cell far from the table."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _restore_leading_zeros(grid: Grid, path: Path, title: str) -> None:
    """Gives back the leading zeros that a cell's format shows.

    A format such as 00000 shows an id's zeros. calamine gives no formats, so openpyxl looks them up.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    if not re.search(rb'formatCode="00+"', styles):
        return
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if title not in book:  # Strict Open XML
            return
        book[title].reset_dimensions()  # some programs record a wrong size
        for texts, cells in zip(grid, book[title].iter_rows(), strict=False):
            for column, (text, cell) in enumerate(zip(texts, cells, strict=False)):
                if text.isdecimal() and cell.data_type == "n" and set(cell.number_format or "") == {"0"}:
                    texts[column] = text.zfill(len(cell.number_format))


def _names_columns(grid: Grid, expected: Collection[str]) -> bool:
    return any(sum(fold_name(cell) in expected for cell in row) >= 2 for row in grid[:30])
