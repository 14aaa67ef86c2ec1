"""A sheet of an xlsx workbook as a table, with what its cells alone do not show: merges, formulas and hidden rows."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..data._errors import InputError
from ._table import Table, find_header, is_value, known_names, name_columns, plain_name

MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_WORKBOOK_CELLS = 50_000_000
_UNCOMPUTED = "(a formula with no stored value)"  # in its cell, so that the row does not pass for an empty one
_ANY_MARKUP = re.compile(rb"mergeCell|hidden=|[<:]f[ />]")


class SeveralSheetsError(InputError):
    """It is not clear which sheet holds the data."""

    titles: list[str]


class _Markup(NamedTuple):
    """Rows and columns count from 1."""

    merged: list[tuple[int, int, int, int]]  # first column, first row, last column, last row
    hidden_rows: list[int]
    uncomputed: list[tuple[int, int]]  # the row and the column of each formula with no stored value


def read_workbook(raw: bytes, wanted: Sequence[str], sheet: Any) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(f"The workbook unpacks to over {MAX_WORKBOOK_BYTES >> 30} GB. Save the sheet as CSV.")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            page = _choose_sheet(book.worksheets, wanted, sheet)
            rows = _cells(page)
            # openpyxl's quick mode passes over the markup, and has no public name for the sheet's file.
            markup = _markup(archive.read(page._worksheet_path), _asks_to_be_computed(archive))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None

    header, first = find_header(_as_text(rows[:200]), wanted)
    names = [] if header is None else _as_text([rows[header]])[0]
    width = max(map(len, [names, *rows[first:]]))
    frame = pd.DataFrame(
        [[*row, *[None] * (width - len(row))] for row in rows[first:]],
        index=pd.RangeIndex(first + 1, len(rows) + 1),
        columns=range(width),
        dtype=object,
    )
    frame.columns = name_columns(names + [""] * (width - len(names)))

    notes = [f"Sheet {page.title!r} was read."] if len(book.worksheets) > 1 else []
    notes += _fill_merged_cells(frame, markup.merged)
    hidden = frame.loc[frame.index.intersection(markup.hidden_rows)].notna().any(axis=1).sum()
    if hidden:
        notes.append(
            f"{hidden:,} rows are hidden or filtered out in the sheet, and were read too; `where` chooses rows."
        )
    uncomputed = _by_column(frame, markup.uncomputed)
    for name, numbers in uncomputed.items():
        frame.loc[numbers, name] = _UNCOMPUTED
    table = Table(frame.infer_objects(), "Row", notes, uncomputed=uncomputed)
    return table.without_empty(first if header is None else header)


def _cells(page: Any) -> list[tuple[Any, ...]]:
    rows = []
    count = 0
    for row in page.iter_rows(values_only=True):
        rows.append(row)
        count += len(row) + 1
        if count > MAX_WORKBOOK_CELLS:
            raise InputError(f"The sheet holds over {MAX_WORKBOOK_CELLS:,} cells. Save the columns needed as CSV.")
    return rows


def _asks_to_be_computed(archive: zipfile.ZipFile) -> bool:
    """Libraries that write formulas, but cannot compute them, ask the spreadsheet program to do so on loading."""
    if "xl/workbook.xml" not in archive.namelist():
        return False
    return re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None


def _markup(sheet: bytes, never_computed: bool) -> _Markup:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    found = _Markup([], [], [])
    if not _ANY_MARKUP.search(sheet):
        return found
    formulas = {}  # the stored value of each
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            found.merged.append(range_boundaries(element.attrib["ref"]))
        if tag != "row":
            continue
        row = int(element.get("r", row + 1))
        if element.get("hidden") in ("1", "true"):
            found.hidden_rows.append(row)
        column = 0
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is not None:
                value = cell.findtext("{*}v")
                is_empty_text = value == "" and cell.get("t") == "str"
                formulas[row, column] = value or ("text" if is_empty_text or cell.get("t") == "inlineStr" else None)
        element.clear()
    # XlsxWriter stores 0 for every formula.
    only_placeholders = never_computed and set(formulas.values()) <= {"0", None}
    found.uncomputed.extend(place for place, value in formulas.items() if value is None or only_placeholders)
    return found


def _fill_merged_cells(frame: pd.DataFrame, merged: list[tuple[int, int, int, int]]) -> list[str]:
    """Give every cell of a merged range inside the table the value that the range shows. Returns a note, if any."""
    filled = set()
    for first_column, first_row, last_column, last_row in merged:
        if first_row not in frame.index or first_column > frame.shape[1]:
            continue
        names = frame.columns[first_column - 1 : last_column]
        value = frame.at[first_row, names[0]]
        if pd.notna(value):
            frame.loc[first_row:last_row, names] = value
            filled.update(names)
    listed = ", ".join(repr(name) for name in frame.columns if name in filled)
    return [f"Merged cells in {listed} gave their value to each cell that they cover."] if filled else []


def _by_column(frame: pd.DataFrame, places: list[tuple[int, int]]) -> dict[str, np.ndarray]:
    rows: dict[str, list[int]] = {}
    for row, column in places:
        if row in frame.index and column <= frame.shape[1]:
            rows.setdefault(frame.columns[column - 1], []).append(row)
    return {name: np.array(numbers) for name, numbers in rows.items()}


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [["" if cell is None else str(cell).strip() for cell in row] for row in rows]


def _choose_sheet(pages: list[Any], wanted: Sequence[str], sheet: Any) -> Any:
    titles = ", ".join(repr(page.title) for page in pages)
    for page in pages:
        page.reset_dimensions()  # some writers state the size of a sheet wrongly
    if sheet is not None:
        named = [page for page in pages if plain_name(page.title) == plain_name(str(sheet))]
        named = named or [page for number, page in enumerate(pages, 1) if str(number) == str(sheet)]
        if not named:
            raise InputError(f"The workbook has no sheet {sheet!r}. Give `sheet` one of: {titles}.")
        return named[0]
    tops = [(page, _as_text(list(page.iter_rows(max_row=50, values_only=True)))) for page in pages]
    named = [page for page, rows in tops if any(known_names(row, wanted) for row in rows)]
    tabular = [page for page, rows in tops if sum(any(map(is_value, row)) for row in rows) > 1]
    likely = named or tabular or [page for page, rows in tops if any(map(any, rows))] or pages[:1]
    if len(likely) > 1:
        error = SeveralSheetsError(f"Several sheets could hold the data. Choose one with `sheet`: {titles}.")
        error.titles = [page.title for page in likely]
        raise error
    return likely[0]
