"""From a path, a stream or a data frame to a table whose rows remember where they came from."""

import io
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..data._checks import MAX_ROWS
from ..data._errors import InputError
from ._delimited import read_delimited
from ._packages import read_package_file
from ._table import Table, name_columns
from ._workbook import read_workbook

MAX_FILE_BYTES = 2 * 2**30


def load_table(source: Any, wanted: Sequence[str], sheet: Any, encoding: str | None, delimiter: str | None) -> Table:
    """The table of any source. ``wanted`` holds names that the header is likely to have, which help to find it."""
    if isinstance(source, Table):  # it was opened before, and a reader adds to its notes
        return replace(source, notes=[*source.notes], cautions=[*source.cautions])
    if isinstance(source, pd.Series):
        source = source.to_frame(name=source.name or "time")
    if type(source).__module__.startswith("polars"):
        frame = source.collect() if hasattr(source, "collect") else source
        source = {column.name: _from_polars(column) for column in frame.get_columns()}
    if isinstance(source, pd.DataFrame | Mapping):
        return _from_frame(source)
    raw = _read_bytes(source)
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw, wanted, sheet)
    if sheet is not None:
        raise InputError("A sheet was named, but the file is not an xlsx workbook. Leave out `sheet`.")
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old xls or a password-protected workbook. Save it as plain xlsx or CSV.")
    return read_package_file(raw, encoding) or read_delimited(raw, wanted, encoding, delimiter)


def _from_polars(column: Any) -> Any:
    """The values of a Polars column, without pyarrow. An ``Enum`` keeps the order of its categories."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy()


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
    """All that a stream holds, read in pieces up to the limit."""
    parts = [stream.read(2**24)]
    size = 0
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
