"""Dates and durations of SAS, Stata and SPSS, from the number that is stored and the format that displays it.

pyreadstat knows only the commonest formats, and turns a duration into a time of day, which wraps at 24 hours.
"""

import re

import numpy as np
import pandas as pd

_DAY = 86_400.0
_SECONDS_TO_1970 = {"SAS": 3_653 * _DAY, "Stata": 3_653 * _DAY, "SPSS": 141_428 * _DAY}  # from 1960, and 1582-10-14
_FURTHEST_SECONDS = 9e12  # that a count of microseconds holds

# SAS keeps dates as days, and datetimes and durations as seconds. The names are without their width.
_SAS_DATETIMES = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS|ND)8601(DT|DN|DX|DZ|LX)|NLDATM\w*"
    r"|[A-Z]{3}DFDT"
)
_SAS_DURATIONS = r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|(E|B|IS|ND)8601(TM|TX|TZ|LZ)|NLTIM\w*"
_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|NENGO|MINGUO|HDATE|HEBDATE"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(E|B|IS|ND)8601DA"
    r"|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
# SPSS keeps both as seconds. Its WKDAY and MONTH are plain numbers.
_SPSS_DATES = r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SPSS_DURATIONS = r"[DM]?TIME"
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}  # in each period that is counted from 1960


def _durations(seconds: pd.Series) -> pd.Series:
    microseconds = (seconds.where(seconds.abs() < _FURTHEST_SECONDS) * 1e6).round()
    return pd.Series(microseconds.to_numpy(float).astype("timedelta64[us]"), seconds.index)


def _dates(seconds: pd.Series, package: str) -> pd.Series:
    since_1970 = _durations(seconds - _SECONDS_TO_1970[package])
    return pd.Series(np.datetime64(0, "us") + since_1970.to_numpy(), seconds.index)


def _stata_month_starts(months: pd.Series) -> pd.Series:
    starts = np.datetime64("1960-01") + months.to_numpy(float).astype("timedelta64[M]")
    return pd.Series(starts.astype("datetime64[us]"), months.index)


def _from_stata(column: pd.Series, display: str) -> pd.Series:
    found = re.match(r"%-?(?:t([cCdwmqh])|(d))(.*)", display)
    if found is None:
        return column
    letter = found[1] or found[2]
    details = found[3]
    if letter in "cC":  # milliseconds; the leap seconds of C are passed over
        shows_only_the_clock = bool(details) and not re.search(r"CC|YY|DD|dd|NN|nn|JJJ|[Mm]on|Day", details)
        is_duration = shows_only_the_clock and not column.abs().max() > 1e3 * 3_653 * _DAY
        return _durations(column / 1e3) if is_duration else _dates(column / 1e3, "Stata")
    if letter == "d":
        return _dates(column * _DAY, "Stata")
    if letter == "w":  # every year has 52 weeks, and the first begins on 1 January
        return _stata_month_starts(12 * (column // 52)) + _durations(7 * _DAY * (column % 52))
    return _stata_month_starts(np.floor(column) * _STATA_MONTHS[letter])


def as_displayed(column: pd.Series, display: str | None, package: str) -> pd.Series:
    """The column as dates or timedeltas if its display format is of that kind, and otherwise as it is."""
    if not display or not (column.dtype.kind in "iuf" or pd.api.types.infer_dtype(column) in ("integer", "empty")):
        return column
    numbers = column.astype(float)
    if package == "Stata":
        converted = _from_stata(numbers, display)
        return column if converted is numbers else converted
    name = re.sub(r"\d*\.?\d*$", "", display.strip().upper())
    if re.fullmatch(_SPSS_DURATIONS if package == "SPSS" else _SAS_DURATIONS, name):
        return _durations(numbers)
    if re.fullmatch(_SPSS_DATES if package == "SPSS" else _SAS_DATETIMES, name):
        return _dates(numbers, package)
    if package == "SAS" and re.fullmatch(_SAS_DATES, name):
        return _dates(numbers * _DAY, package)
    return column
