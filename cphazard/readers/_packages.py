"""The files of SAS, Stata and SPSS, read by pyreadstat."""

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..data._checks import MAX_ROWS
from ..data._errors import InputError
from ._package_times import as_displayed
from ._table import Table, name_columns

MAX_CELLS = 250_000_000
_SIGNATURES = (
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]", "SPSS", "read_sav"),
)
# A characteristic of a whole Stata data set is "_dta", its name and its text. The first two fill 33 bytes each, or
# from Stata 14 on 129, and each of the three ends with a zero.
_STSET_CHARACTERISTIC = re.compile(rb"_dta\0(?:.{28}(st_.{30})|.{124}(st_.{126}))([^\0]*)\0", re.DOTALL)


def read_package_file(raw: bytes, encoding: str | None) -> Table | None:
    """The table of a SAS, Stata or SPSS file; None for a file of any other kind."""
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
    package = found[1].split()[0]
    for name, display in facts.original_variable_types.items():
        frame[name] = as_displayed(frame[name], display, package)
    frame = frame.set_axis(name_columns(frame.columns), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    table = Table(frame, "Row", notes, characteristics=_stset_characteristics(raw) if package == "Stata" else {})
    for name, labels in facts.variable_value_labels.items():
        if name in frame and frame[name].dropna().isin(list(labels)).all():
            table.codes[name] = frame[name]
            levels = list(dict.fromkeys(labels[code] for code in sorted(frame[name].dropna().unique())))
            frame[name] = pd.Categorical(frame[name].map(labels), levels)
    return table


def _stset_characteristics(raw: bytes) -> dict[str, str]:
    """What stset declared, such as the weight (``st_wv``) and its kind (``st_wt``). pyreadstat passes over these."""
    found = {}
    for short_name, long_name, text in _STSET_CHARACTERISTIC.findall(raw):
        name = (short_name or long_name).partition(b"\0")[0]
        found[name.decode(errors="replace")] = text.decode(errors="replace").strip()
    return found


def _iconv_name(encoding: str) -> str:
    """pyreadstat hands the name to iconv, which does not know Python's, such as "latin-1" and "utf_8"."""
    try:
        return codecs.lookup(encoding).name.replace("iso8859", "iso-8859").upper()
    except LookupError:
        return encoding


def _read(read: Any, path: str, encoding: str | None) -> tuple[pd.DataFrame, Any, list[str]]:
    """The table with dates still as numbers, the facts about it, and notes."""
    from pyreadstat import ReadstatError

    def whole(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        facts = read(path, metadataonly=True, encoding=encoding)[1]
        most = min(MAX_ROWS, MAX_CELLS // max(facts.number_columns, 1))
        if (facts.number_rows or 0) > most:
            raise InputError(f"The file holds more than {most:,} rows. Keep only the rows and the columns needed.")
        return read(path, encoding=encoding, disable_datetime_conversion=True)

    if encoding is not None:
        return *whole(_iconv_name(encoding)), []
    try:
        return *whole(None), []
    except (UnicodeDecodeError, ReadstatError) as error:
        if isinstance(error, ReadstatError) and not re.search("encoding|character set|byte sequence", str(error)):
            raise
    note = "The file's text was read as {}; if it looks wrong, give `encoding`."
    try:
        return *whole("CP1252"), [note.format("Windows-1252")]
    except (UnicodeDecodeError, ReadstatError):  # Windows-1252 leaves five bytes undefined
        return *whole("ISO-8859-1"), [note.format("Latin-1")]
