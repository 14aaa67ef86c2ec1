"""Text files as people save them: find the encoding, the delimiter and the header, then let pandas read."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data._checks import MAX_ROWS
from ..data._errors import InputError
from ._table import Table, find_header, is_value, known_names, name_columns

_SAMPLE_LINES = 200
_SPACES = " "
_COLUMNS = "  "
_SINGLE = "\x1f"  # runs of spaces; runs of two or more; no delimiter at all
_NAMES = {"tab": "\t", "\\t": "\t", "space": _SPACES, "none": _SINGLE}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Layout(NamedTuple):
    """How the lines split under one delimiter. The layout of the highest ``merit`` is taken."""

    delimiter: str
    names: list[str]  # empty where there is no header
    header: int | None
    first: int
    body: list[list[str]]
    merit: tuple[float, ...]


def read_delimited(raw: bytes, wanted: Sequence[str], encoding: str | None, delimiter: str | None) -> Table:
    raw, notes = _to_utf8(raw, encoding)
    raw = _with_line_feeds(raw) if b"\r" in raw else raw
    if len(raw) > 2 * MAX_ROWS and raw.count(b"\n") > MAX_ROWS + _SAMPLE_LINES:
        raise InputError(f"The file holds more than {MAX_ROWS:,} rows. Merge equal rows and give weights.")
    lines = raw[: 2**20].decode(errors="ignore").split("\n")[:_SAMPLE_LINES]
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter = delimiter or stated[1]
        lines[0] = ""
    delimiter = None if delimiter is None else _NAMES.get(delimiter, delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter is {delimiter!r}. Give one character, or tab, space or none.")
    options = [delimiter] if delimiter else ["\t", ";", "|", ",", _SPACES, _COLUMNS, _SINGLE]
    layouts = [_layout(lines, option, wanted) for option in options]
    if any(_splits_evenly(option) for option in layouts):  # then spaces belong to the names, and commas to no number
        layouts = [option for option in layouts if option.delimiter not in (_SPACES, _COLUMNS, _SINGLE)]
    layout = max(layouts, key=lambda option: option.merit)
    two_ways = (
        layout.delimiter == "," and not delimiter and not layout.names and not any(name.isdigit() for name in wanted)
    )
    if two_ways and all(re.fullmatch(r"\d+(,\d+)?", line.strip()) for line in lines[layout.first :] if line.strip()):
        raise InputError(
            f"Line {layout.first + 1} could be two columns or one number with a decimal comma. Add a header"
            " line, or give `delimiter=','` or `delimiter='none'`."
        )
    return _parse(raw, layout, notes)


def _with_line_feeds(raw: bytes) -> bytes:
    codes = np.frombuffer(raw, np.uint8)
    if not raw.endswith(b"\r") and np.all(codes[np.flatnonzero(codes == 13) + 1] == 10):  # the usual case, made quick
        return raw.translate(None, b"\r")
    return re.sub(rb"\r+\n?", b"\n", raw) if b"\r\r\n" in raw else raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _splits_evenly(layout: _Layout) -> bool:
    widths = {len(layout.names), *map(len, layout.body)}
    return layout.delimiter in "\t;|," and len(widths) == 1 and len(layout.names) > 1 and bool(layout.body)


def _to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The file as UTF-8, and a note if its encoding was guessed."""
    notes = []
    head = raw[:4096]
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"The encoding {encoding!r} is not known. Give one such as utf-8 or cp1252.") from None
        except UnicodeError:
            if encoding is not None:
                raise InputError(f"The file is not valid {encoding} text. Give its encoding with `encoding`.") from None
            text = raw.decode("cp1252", errors="replace")
            notes.append("The file is not UTF-8 and was read as Windows-1252; if names look wrong, give `encoding`.")
        raw = text.replace("\ufeff", "").encode(errors="replace")
    raw = raw.rstrip(b"\x00\x1a") if raw[-1:] in (b"\x00", b"\x1a") else raw
    if b"\x00" in raw:
        raise InputError("The file is not a text table, or an xlsx, Parquet, SAS, Stata or SPSS file. Save it as one.")
    return raw, notes


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter in (_SPACES, _COLUMNS):
        cells = re.findall(r'"[^"]*"|[^ \t]+' if delimiter == _SPACES else r"[^ \t]+(?: [^ \t]+)*", line)
        return [cell.strip('"') for cell in cells]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        raise InputError("The file has a line too long to be a table row. Save it as CSV.") from None


def _layout(lines: list[str], delimiter: str, wanted: Sequence[str]) -> _Layout:
    rows = [_split(line, delimiter) for line in lines]
    header, first = find_header(rows, wanted)
    names = [] if header is None else rows[header]
    body = [row for row in rows[first:] if any(row)]
    widths = Counter(max(number for number, cell in enumerate(row, 1) if cell) for row in body)
    width, agreeing = widths.most_common(1)[0] if body else (len(names), 0)
    # R's write.table gives the column of row names no header.
    quoted = any(line.startswith('"') for line in lines[first : first + 1])
    has_one_name_too_few = bool(names) and width == len(names) + 1 and agreeing == len(body)
    if has_one_name_too_few and (quoted or delimiter not in (",", _SPACES) or len(names) > 1):
        labels = [row[0] for row in body]
        counted = labels == [str(number) for number in range(1, len(body) + 1)]
        names = ["", *names] if counted or (quoted and len(set(labels)) == len(labels)) else names
    fits = not names or width <= len(names)
    readable = sum(any(map(is_value, row)) for row in body) > len(body) / 2
    split = delimiter == _SINGLE or max(width, len(names)) > 1
    exact = not names or width == len(names)
    merit = (split, known_names(names, wanted) * (1 if fits else 0.6), fits and readable, bool(names), exact)
    if delimiter == _SINGLE and any(re.search(r"[;\t|]|\d +\d{1,2}\b", cell) for row in body for cell in row):
        merit = (True, 0, False, False, False)
    if delimiter in (_SPACES, _COLUMNS, _SINGLE) and any(
        cell.count(",") > 3 for row in body for cell in row if is_value(cell)
    ):
        merit = (False, 0, False, False, False)  # no number has so many commas
    return _Layout(delimiter, names, header, first, body, merit)


def _parse(raw: bytes, layout: _Layout, notes: list[str]) -> Table:
    delimiter = layout.delimiter
    width = max([len(layout.names), *map(len, layout.body), 1])
    start = 0
    for _ in range(layout.first):
        start = raw.find(b"\n", start) + 1 or len(raw)
    stream = io.BytesIO(raw)
    stream.seek(start)
    if delimiter == _COLUMNS:
        lines = (re.sub(rb"[ \t]{2,}|\t", b"\t", line.strip()) for line in raw[start:].split(b"\n"))
        stream = io.BytesIO(b"\n".join(lines))
        delimiter = "\t"
    # A column such as 1.234 stays text, so that the reader of numbers can tell a decimal from a thousands mark.
    cautious = [column for column in range(width) if delimiter != "," and _could_be_grouped(layout.body, column)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == _SPACES else delimiter,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(cautious, object) or None,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except pd.errors.EmptyDataError:
        frame = pd.DataFrame(columns=range(width))
    except pd.errors.ParserError as error:
        line = re.search(r"in line (\d+)", str(error))
        if line:
            raise _too_wide(int(line[1]) + layout.first) from None
        raise InputError(
            "The file has an opening quote that is never closed. Remove it, or save the file again as CSV."
        ) from None
    frame.index = pd.RangeIndex(layout.first + 1, layout.first + 1 + len(frame))
    if layout.names and width > len(layout.names):
        beyond = frame.iloc[:, len(layout.names) :].notna().any(axis=1)
        if beyond.any():
            raise _too_wide(beyond.idxmax())
    frame.columns = name_columns(layout.names + [""] * (width - len(layout.names)))
    title_lines = layout.first if layout.header is None else layout.header
    return Table(frame, "Line", notes, delimiter).without_empty(title_lines)


def _could_be_grouped(body: list[list[str]], column: int) -> bool:
    """Whether a column's dots could be thousands marks, as far as the sample of lines shows."""
    dotted = [row[column] for row in body if column < len(row) and "." in row[column]]
    whole = not dotted and len(body) > _SAMPLE_LINES - 60
    return whole or (bool(dotted) and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in dotted))


def _too_wide(line: int) -> InputError:
    return InputError(
        f"Line {line} has more fields than the header. A number with a comma needs quotes in a comma-separated "
        "file; if the delimiter was guessed wrongly, give `delimiter`."
    )
