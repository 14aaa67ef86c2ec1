"""What SAS, Stata, SPSS, Excel, Weibull++, ADaM and Polars mean by their files and frames."""

import datetime as dt
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import cphazard as cph

WRITERS = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}
DAYS_TO_2020 = (dt.date(2020, 1, 1) - dt.date(1960, 1, 1)).days
SPSS_DAYS_TO_2020 = (dt.date(2020, 1, 1) - dt.date(1582, 10, 14)).days


def notes(data):
    return " ".join(data._labels.notes)


def written(folder, kind, columns, display):
    frame = pd.DataFrame(columns, dtype=float)
    WRITERS[kind](frame, str(folder / "table"), variable_format=dict.fromkeys(frame, display))
    return folder / "table"


@pytest.mark.parametrize(
    ("kind", "display", "per_hour"),
    [
        ("xpt", "TIME8.", 3600),
        ("xpt", "HHMM5.", 3600),
        ("xpt", "MMSS8.2", 3600),
        ("sav", "TIME8", 3600),
        ("sav", "DTIME11", 3600),
        ("dta", "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_a_duration_does_not_wrap_at_24_hours(tmp_path, kind, display, per_hour):
    path = written(tmp_path, kind, {"time": per_hour * np.array([1.5, 30, 1000])}, display)
    assert cph.read_lifetimes(path, unit="hours").time.tolist() == [1.5, 30, 1000]


@pytest.mark.parametrize(
    ("kind", "display", "first", "later", "days"),
    [
        *(("xpt", name, DAYS_TO_2020, 31, 31) for name in ("DATE9.", "MONYY7.", "WORDDATE18.", "JULIAN7.", "YYQ6.")),
        *(("xpt", name, 86400 * DAYS_TO_2020, 43200, 0.5) for name in ("DATETIME20.", "E8601DZ25.", "DTDATE9.")),
        *(("dta", name, DAYS_TO_2020, 31, 31) for name in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%dD_m_Y")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", 86_400_000 * DAYS_TO_2020, 43_200_000, 0.5),
        ("dta", "%tw", 60 * 52, 53, 373),
        ("dta", "%tmCCYY!mNN", 60 * 12, 2, 60),
        ("dta", "%tq", 60 * 4, 1, 91),
        ("dta", "%th", 60 * 2, 1, 182),
        *(("sav", name, 86400 * SPSS_DAYS_TO_2020, 86400 * 31, 31) for name in ("EDATE10", "MOYR8", "DATETIME17")),
    ],
)
def test_dates_in_any_display_format(tmp_path, kind, display, first, later, days):
    path = written(tmp_path, kind, {"start": [first, first], "stop": [first + later, np.nan]}, display)
    data = cph.read_lifetimes(path, cut_off="2022-01-01")
    assert (data.time.tolist(), data.event.tolist()) == ([days, 731], [1, 0])


@pytest.mark.parametrize(("kind", "display"), [("xpt", "BEST12."), ("dta", "%9.0g"), ("dta", "%ty"), ("sav", "F8.2")])
def test_other_formats_stay_numbers(tmp_path, kind, display):
    assert cph.read_lifetimes(written(tmp_path, kind, {"time": [3, 2001]}, display)).time.tolist() == [3, 2001]


@pytest.mark.parametrize("encoding", [None, "latin-1", "cp1252"])
@pytest.mark.parametrize("kind", WRITERS)
def test_text_in_latin_1(tmp_path, kind, encoding):
    path = tmp_path / "table"
    WRITERS[kind](pd.DataFrame({"time": [1.0, 2.0], "event": 1.0, "site": ["Bern", "ZQrich"]}), str(path))
    path.write_bytes(path.read_bytes().replace(b"ZQrich", "Zürich".encode("latin-1")))
    assert cph.read_lifetimes(path, covariates="site", encoding=encoding).covariate_names == ("site[T.Zürich]",)


def stset_file(version, characteristics):
    """pandas writes no characteristics, so they are put in here, as Stata's specification of the format lays out."""
    frame = pd.DataFrame({"_st": 1, "_d": [1, 0, 1], "_t": [5, 9, 7], "_t0": 0, "pop": [3, 40, 2], "who": [1, 2, 3]})
    stream = io.BytesIO()
    frame.to_stata(stream, write_index=False, version=version)
    raw = stream.getvalue()
    width = 129 if version >= 118 else 33
    fields = [
        b"_dta".ljust(width, b"\0") + name.encode().ljust(width, b"\0") + text.encode() + b"\0"
        for name, text in characteristics.items()
    ]
    if version == 114:
        place = 109 + frame.shape[1] * (1 + 33 + 2 + 49 + 33 + 81) + 2
        return raw[:place] + b"".join(b"\1" + struct.pack("<i", len(field)) + field for field in fields) + raw[place:]
    added = b"".join(b"<ch>" + struct.pack("<I", len(field)) + field + b"</ch>" for field in fields)
    start = raw.index(b"<map>") + 5
    offsets = np.frombuffer(raw, "<u8", 14, start).copy()
    offsets[9:] += len(added)
    raw = raw[:start] + offsets.tobytes() + raw[start + offsets.nbytes :]
    return raw.replace(b"<characteristics>", b"<characteristics>" + added)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_the_weights_of_stset_are_used(version):
    def read(**characteristics):
        return cph.read_lifetimes(io.BytesIO(stset_file(version, characteristics)))

    assert read(st_t="_t").weight.tolist() == [1, 1, 1]
    assert read(st_w="[fweight=pop]", st_wv="pop", st_wt="fweight", st_id="who").weight.tolist() == [3, 40, 2]
    assert read(st_wv="pop", st_wt="pweight").weight.sum() == pytest.approx(45**2 / (9 + 1600 + 4))


@pytest.mark.parametrize("options", [{}, {"time": "State End Time (Hr)"}])
def test_a_weibull_plus_plus_sheet_with_inspections_holds_intervals(options):
    table = {
        "Number in State": [2, 3, 1, 20],
        "Last Inspected (Hr)": [0, 10, 25, 20],
        "State F or S": list("FFFS"),
        "State End Time (Hr)": [10, 20, 25, 30],
    }
    data = cph.read_lifetimes(table, **options)
    assert (data.lower.tolist(), data.upper.tolist()) == ([0, 10, 25, 30], [10, 20, 25, np.inf])
    assert (data.weight.tolist(), data.unit) == ([2, 3, 1, 20], "hours")


def workbook(rows, merged=(), hidden=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for row in hidden:
        book.active.row_dimensions[row].hidden = True
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def edited(raw, *replacements):
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for before, after in replacements:
                content = content.replace(before, after)
            new.writestr(name, content)
    return stream.getvalue()


def read_sheet(raw, **options):
    return cph.read_lifetimes(io.BytesIO(raw), **options)


def test_merged_cells_are_filled_and_hidden_rows_are_named():
    rows = [["Returns"], ["start", "end"], ["2020-01-01", "2020-01-11"], ["2020-01-03"], ["2020-01-05"]]
    data = read_sheet(workbook(rows, merged=["A1:B1", "B3:B4"], hidden=[4, 9]), cut_off="2020-01-31")
    assert (data.time.tolist(), data.event.tolist()) == ([10, 8, 26], [1, 1, 0])
    assert "Merged cells in 'end'" in notes(data) and "1 rows are hidden" in notes(data)
    assert "hidden" not in notes(read_sheet(workbook(rows), cut_off="2020-01-31"))


def test_a_formula_with_no_stored_value_is_asked_about():
    raw = workbook([["lower", "upper"], [1, 2], [3, "=A3+1"]])
    placeholder = edited(raw, (b"<v></v>", b"<v>0</v>"))  # as XlsxWriter leaves it
    for uncomputed in (raw, placeholder):
        with pytest.raises(cph.InputError, match="Row 3, column 'upper' holds a formula whose value is not stored"):
            read_sheet(uncomputed)
    assert read_sheet(edited(raw, (b"<v></v>", b"<v>4</v>"))).upper.tolist() == [2, 4]
    empty_text = edited(raw, (b'<c r="B3">', b'<c r="B3" t="str">'))
    assert read_sheet(empty_text).upper.tolist() == [2, np.inf]


def test_an_uncomputed_formula_matters_only_where_it_could_be_used():
    assert read_sheet(workbook([["time", "event", "cost"], [1, 1, "=A2*2"], [2, 0, "=A3*2"]])).time.tolist() == [1, 2]
    could_be_flag = workbook([["time", "returned"], *([row, f"=A{row}<3"] for row in range(2, 6))])
    with pytest.raises(cph.InputError, match="'returned' holds a formula"):
        read_sheet(could_be_flag)
    assert read_sheet(could_be_flag, ignore="returned").event.all()


def test_population_flags_are_named_when_they_exclude_rows():
    table = pd.DataFrame({"AVAL": [1, 2, 3, 4], "CNSR": [0, 1, 0, 0], "ITTFL": "Y", "SAFFL": ["Y", "N", "Y", ""]})
    ((_, caution),) = cph.read_lifetimes(table)._labels.cautions
    assert "2 by 'SAFFL'" in caution and "ITTFL" not in caution and "`where='SAFFL==Y'`" in caution
    assert not cph.read_lifetimes(table, where="SAFFL==Y")._labels.cautions
    chosen = cph.read_lifetimes(table, where="ITTFL==Y")
    assert not chosen._labels.cautions and "2 by 'SAFFL'" in notes(chosen)


def test_a_polars_enum_keeps_its_order(tmp_path):
    dose = pl.Series(["high", "none", "low"], dtype=pl.Enum(["none", "low", "high"]))
    frame = pl.DataFrame({"time": [1.0, 2.0, 3.0], "event": [1, 1, 0], "dose": dose})
    frame.write_parquet(tmp_path / "table.parquet")
    for source in (frame, frame.lazy(), tmp_path / "table.parquet"):
        assert cph.read_lifetimes(source, covariates="dose").covariate_names == ("dose[T.low]", "dose[T.high]")
