"""The files of SAS, Stata and SPSS, read by pyreadstat."""

import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..data._checks import MAX_ROWS
from ..data._errors import InputError
from ._table import Table, name_columns

MAX_CELLS = 250_000_000
_SIGNATURES = (
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]", "SPSS", "read_sav"),
)


def read_package_file(raw: bytes, encoding: str | None) -> Table | None:
    """None for a file of any other kind."""
    if raw.startswith(b"**COMPRESSED**"):
        raise InputError("The file was written by SAS's PROC CPORT, which only SAS reads. Save it as xpt or sas7bdat.")
    found = next((entry for entry in _SIGNATURES if re.match(entry[0], raw[:64])), None)
    if found is None:
        return None
    import pyreadstat

    read = getattr(pyreadstat, found[2])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(raw)
        try:
            frame, facts, notes = _read(read, str(path), encoding)
        except InputError:
            raise
        except Exception as error:  # pyreadstat passes on whatever its parser and the codecs raise
            raise InputError(
                f"The {found[1]} file cannot be read ({error}). Save it again, or give its `encoding`."
            ) from None
    frame = frame.set_axis(name_columns(frame.columns), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    table = Table(frame, "Row", notes)
    for name, labels in facts.variable_value_labels.items():
        if name in frame and frame[name].dropna().isin(list(labels)).all():
            table.codes[name] = frame[name]
            levels = list(dict.fromkeys(labels[code] for code in sorted(frame[name].dropna().unique())))
            frame[name] = pd.Categorical(frame[name].map(labels), levels)
    return table


def _read(read: Any, path: str, encoding: str | None) -> tuple[pd.DataFrame, Any, list[str]]:
    def whole(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        facts = read(path, metadataonly=True, encoding=encoding)[1]
        most = min(MAX_ROWS, MAX_CELLS // max(facts.number_columns, 1))
        if (facts.number_rows or 0) > most:
            raise InputError(f"The file holds more than {most:,} rows. Keep only the rows and the columns needed.")
        return read(path, encoding=encoding)

    try:
        return *whole(encoding), []
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        return *whole("cp1252"), ["The file's text was read as Windows-1252; if it looks wrong, give `encoding`."]
