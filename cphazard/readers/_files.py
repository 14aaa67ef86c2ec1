"""From a path, a stream or a data frame to a table whose rows remember where they came from."""

import io
import os
import sys
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..data._checks import MAX_ROWS
from ..data._errors import InputError
from ._delimited import read_delimited
from ._packages import read_package_file
from ._table import Table, find_header, is_value, known_names, name_columns, plain_name

MAX_FILE_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_WORKBOOK_CELLS = 50_000_000


def load_table(source: Any, wanted: Sequence[str], sheet: Any, encoding: str | None, delimiter: str | None) -> Table:
    """``wanted`` holds names that the header is likely to have, which help to find it."""
    if isinstance(source, pd.Series):
        source = source.to_frame(name=source.name or "time")
    if type(source).__module__.startswith("polars"):
        frame = source.collect() if hasattr(source, "collect") else source
        source = {column.name: column.to_numpy() for column in frame.get_columns()}
    if isinstance(source, pd.DataFrame | Mapping):
        return _from_frame(source)
    raw = _read_bytes(source)
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, wanted, sheet)
    if sheet is not None:
        raise InputError("A sheet was named, but the file is not an xlsx workbook. Leave out `sheet`.")
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old xls or a password-protected workbook. Save it as plain xlsx or CSV.")
    return read_package_file(raw, encoding) or read_delimited(raw, wanted, encoding, delimiter)


def _read_bytes(source: Any) -> bytes:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        raw = source.read(MAX_FILE_BYTES + 1) if isinstance(source, io.StringIO | io.BytesIO) else _drain(source)
        raw = raw.encode() if isinstance(raw, str) else raw
    elif isinstance(source, str | os.PathLike):
        try:
            path = Path(source).expanduser()
            _check_bytes(path.stat().st_size)
            with path.open("rb") as stream:
                raw = stream.read() if path.is_file() else _drain(stream)
        except OSError as error:
            raise InputError(f"Cannot read {str(source)!r}: {error.strerror}. Check the path.") from None
    else:
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path, an open file or a data frame.")
    _check_bytes(len(raw))
    return raw


def _drain(stream: Any) -> Any:
    parts, size = [stream.read(2**24)], 0
    while parts[-1]:
        size += len(parts[-1])
        _check_bytes(size)
        parts.append(stream.read(2**24))
    return parts[0][:0].join(parts)


def _check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"The file is past the limit of {MAX_FILE_BYTES >> 30} GB. Keep only the columns needed.")


def _from_frame(source: Any) -> Table:
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"The columns do not form a table ({error}). Give each the same length.") from None
    frame = frame.set_axis(name_columns(frame.columns), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    nested = [name for name, column in frame.items() if column.dtype == object and _holds_collections(column)]
    return Table(frame.drop(columns=nested) if nested else frame, "Row", nested=tuple(nested))


def _holds_collections(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column).startswith("mixed") and column.map(pd.api.types.is_list_like).any()


def _from_parquet(raw: bytes) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet files need pyarrow. Install it with: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows > MAX_ROWS:
            raise InputError(f"The file holds more than {MAX_ROWS:,} rows. Merge equal rows and give weights.")
        return _from_frame(file.read().to_pandas(ignore_metadata=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Write it again.") from None


def _from_workbook(raw: bytes, wanted: Sequence[str], sheet: Any) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(f"The workbook unpacks to over {MAX_WORKBOOK_BYTES >> 30} GB. Save the sheet as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        page = _choose_sheet(book.worksheets, wanted, sheet)
        rows, cells = [], 0
        for row in page.iter_rows(values_only=True):
            rows.append(row)
            cells += len(row) + 1
            if cells > MAX_WORKBOOK_CELLS:
                raise InputError(f"The sheet holds over {MAX_WORKBOOK_CELLS:,} cells. Save the columns needed as CSV.")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None
    header, first = find_header(_as_text(rows[:200]), wanted)
    frame = pd.DataFrame(rows[first:], index=pd.RangeIndex(first + 1, len(rows) + 1), dtype=object)
    names = [] if header is None else _as_text([rows[header]])[0]
    frame = frame.reindex(columns=range(max(frame.shape[1], len(names))))
    frame.columns = name_columns(names + [""] * (frame.shape[1] - len(names)))
    notes = [f"Sheet {page.title!r} was read."] if len(book.worksheets) > 1 else []
    return Table(frame.infer_objects(), "Row", notes).without_empty(first if header is None else header)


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
        raise InputError(f"Several sheets could hold the data. Choose one with `sheet`: {titles}.")
    return likely[0]
