"""Charts, sales beside returns, coarse dates, dead on arrival, warranties and reporting lags, as they are read."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, strategies as st
from scipy import stats

import cphazard as cph
from cphazard.data.field._reporting_lag import learnt_law
from experiments.fleets import Fleet, simulate

INPUTS = DATA / "inputs"
END = {"cut_off": "2024-12-31"}
CHART = pd.read_csv(INPUTS / "nevada.csv")
MONTHS = list(CHART.columns[2:])


def totals(data):
    """The failures of each interval, and the units censored at each time."""
    rows = pd.DataFrame({"lower": data.lower.round(6), "upper": data.upper.round(6), "units": data.weight})
    return rows[rows["units"] > 0].groupby(["lower", "upper"])["units"].sum()


def assert_same(data, other):
    pd.testing.assert_series_equal(totals(data), totals(other))


def crude_rate(data, start=0.0, stop=np.inf):
    """Events over exposure between two ages, and its standard error. A failure lies in the middle of its interval."""
    time = np.where(data.event > 0, (data.lower + np.minimum(data.upper, 1e9)) / 2, data.time)
    events = data.weight @ (data.event * (time >= start) * (time < stop))
    exposure = data.weight @ (np.clip(time, start, stop) - start)
    return events / exposure, np.sqrt(events) / exposure


def assert_rate(data, truth, *ages):
    rate, error = crude_rate(data, *ages)
    assert abs(rate - truth) < 4 * error


def read(fleet, seed=0, **options):
    return cph.read_lifetimes(simulate(fleet, seed).table, **{**fleet.options, **options})


def by_age(chart, first=0):
    cells = [np.roll(row, -number) for number, row in enumerate(chart[MONTHS].to_numpy())]
    return pd.concat([chart.iloc[:, :2], pd.DataFrame(cells, columns=range(first, first + len(MONTHS)))], axis=1)


def as_file(table, **options):
    return io.StringIO(table.to_csv(index=False, **options))


@pytest.fixture(scope="module")
def chart():
    return cph.read_nevada(INPUTS / "nevada.csv")


def test_a_chart_holds_the_same_as_its_rows(chart):
    assert_same(chart, cph.read_lifetimes(INPUTS / "sold_by_month.csv", start="sold", stop="returned", **END))
    assert_same(chart, cph.read_lifetimes(INPUTS / "nevada.csv"))
    assert chart.weight.sum() == 200_000
    assert_rate(chart, 1.2e-4)
    assert_rate(chart, 1.2e-4, 0, 15)
    in_months = cph.read_nevada(INPUTS / "nevada.csv", unit="months")
    np.testing.assert_allclose(in_months.time * 365.25 / 12, chart.time)


@pytest.mark.parametrize("form", ["%b-%y", "%B %Y", "%m/%Y", "%Y%m", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-15"])
def test_the_periods_of_a_chart_in_any_spelling(chart, form):
    names = pd.to_datetime(MONTHS).strftime(form)
    table = CHART.assign(month=names).set_axis(["month", "shipped", *names], axis=1)
    assert_same(cph.read_nevada(as_file(table, sep=";", float_format="%.0f")), chart)


def test_a_chart_with_a_title_totals_ragged_lines_or_running_totals(chart):
    table = CHART.assign(Total=CHART[MONTHS].sum(axis=1))
    table.loc[len(table)] = ["Total", *table.iloc[:, 1:].sum()]
    assert_same(cph.read_nevada(io.StringIO("Returns of model K\n\n" + table.to_csv(index=False))), chart)
    assert_same(cph.read_nevada(pd.concat([CHART.iloc[:, :2], CHART[MONTHS].cumsum(axis=1)], axis=1)), chart)
    ragged = "\n".join(line.rstrip(",") for line in by_age(CHART).to_csv(index=False).splitlines())
    assert_same(cph.read_nevada(io.StringIO(ragged)), chart)


def test_a_chart_in_a_workbook(chart, tmp_path):
    days = list(pd.to_datetime(MONTHS))
    CHART.assign(month=days).set_axis(["", "Units sold", *days], axis=1).to_excel(
        tmp_path / "a.xlsx", index=False, startrow=2
    )
    assert_same(cph.read_lifetimes(tmp_path / "a.xlsx"), chart)


def test_months_in_service_across_the_top(chart):
    assert_same(cph.read_nevada(by_age(CHART).fillna(0)), chart)
    assert_same(
        cph.read_nevada(by_age(CHART).rename(columns=lambda name: f"MIS {name}" if name in range(24) else name)), chart
    )
    # Counted from 1, the first column is still the month of sale here, and its returns show that.
    from_one = cph.read_nevada(by_age(CHART, 1))
    assert from_one._labels.periods.first_share == pytest.approx(0.5, abs=0.1)
    assert_rate(from_one, 1.2e-4)
    first_year = cph.read_nevada(by_age(CHART).iloc[:, :14])
    assert first_year.time.max() == pytest.approx(350, abs=2)
    assert_rate(first_year, 1.2e-4)


def test_true_months_in_service_have_a_short_last_diagonal():
    table = simulate(Fleet(200_000), 0).table
    age = (table["returned"] - table["sold"]).dt.days // 30.4375 + 1
    month = table["sold"].dt.strftime("%Y-%m")
    counts = pd.crosstab(month, age.astype("Int64"))
    data = cph.read_nevada(pd.concat([month.value_counts().rename("shipped"), counts], axis=1).reset_index())
    assert any("half over" in note for note in data._labels.notes)
    assert_rate(data, 2e-4)


def test_with_no_diagonal_service_begins_after_the_month_of_sale():
    table = CHART.copy()
    for row, month in enumerate(MONTHS):
        table.loc[row, month] = np.nan
    data = cph.read_nevada(table)
    assert data._labels.periods.first_share == 0
    assert_rate(data, 1.2e-4, 0, 30)


def test_further_columns_of_a_chart(chart):
    both = pd.concat([CHART.assign(plant="north"), CHART.assign(plant="south")])
    assert cph.read_nevada(both, covariates="plant").covariate_names == ("plant[T.south]",)
    assert_same(cph.read_nevada(both, where="plant == north"), chart)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(shipped=10), "but the sales list 10"),
        (lambda table: table.drop(columns="shipped"), "no column of units shipped"),
        (lambda table: table.assign(**{"2023-01": 3}), "before their shipment"),
        (lambda table: table.assign(**{"2024-12": 0.02}), "whole number of units"),
        (lambda table: table.iloc[:, :2], "no Nevada chart"),
    ],
)
def test_a_chart_that_cannot_be_right_is_refused(change, message):
    with pytest.raises(cph.InputError, match=message):
        cph.read_nevada(change(CHART))


def test_sales_and_returns_apart(chart, tmp_path):
    rows = pd.read_csv(INPUTS / "sold_by_month.csv")
    sales = (
        rows.groupby("sold", as_index=False)["count"].sum().set_axis(["Date In-Service", "Quantity In-Service"], axis=1)
    )
    returns = rows.dropna().set_axis(["Date In-Service", "Date of Return", "Quantity Returned"], axis=1)
    assert_same(cph.read_lifetimes(sales, returns=returns, **END), chart)
    assert_same(cph.read_nevada(CHART.iloc[:, :2], returns=CHART.drop(columns="shipped")), chart)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        sales.to_excel(book, sheet_name="Sales", index=False)
        returns.to_excel(book, sheet_name="Returns", index=False)
    assert_same(cph.read_lifetimes(tmp_path / "book.xlsx", **END), chart)
    assert_same(cph.read_lifetimes(tmp_path / "book.xlsx", returns="Returns", **END), chart)
    with pytest.raises(cph.InputError, match="cut_off"):
        cph.read_lifetimes(sales, returns=returns)


def test_returns_are_matched_by_serial_number():
    table = simulate(Fleet(800), 0).table.assign(
        serial=[f"SN{number}" for number in range(800)], plant=["a", "b"] * 400
    )
    sales = table.drop(columns="returned")
    returns = table.dropna()[["serial", "returned"]]
    again = returns.iloc[:3].assign(returned=pd.Timestamp("2024-12-31"))
    joined = cph.read_lifetimes(sales, returns=pd.concat([again, returns]), covariates="plant", cohort="serial", **END)
    assert_same(joined, cph.read_lifetimes(table, event=False, **END))
    assert np.all(joined.cohort % 2 == joined.covariates[:, 0])
    with pytest.raises(cph.InputError, match="do not list that unit"):
        cph.read_lifetimes(sales.iloc[400:], returns=returns, **END)


@pytest.mark.parametrize(
    ("period", "form"), [("M", "%Y-%m"), ("M", "%Y-%m-%d"), ("W", "%Y-%m-%d"), ("W", "%G-W%V"), ("Q", "%Y-%m-%d")]
)
def test_coarse_dates_keep_a_constant_hazard_constant(period, form):
    table = simulate(Fleet(60_000, rate=5e-4), 0).table
    table = table.apply(lambda dates: dates.dt.to_period(period).dt.start_time).value_counts(dropna=False).reset_index()
    data = cph.read_lifetimes(
        table.assign(**{name: table[name].dt.strftime(form) for name in ("sold", "returned")}), **END
    )
    ages = data._labels.periods.ages
    assert data._labels.periods.name == {"M": "month", "W": "week", "Q": "quarter"}[period]
    for first, last in ((0, 1), (1, 2), (2, 5), (0, -1)):
        assert_rate(data, 5e-4, ages[first], ages[last])


def test_a_short_month_has_less_exposure():
    table = {
        "sold": ["2023-01"] * 5,
        "returned": ["2023-01", "2023-02", "2023-03", "2023-04", None],
        "count": [1, 2, 2, 2, 900],
    }
    data = cph.read_lifetimes(table, cut_off="2023-04")
    assert (data.upper - data.lower)[:4] == pytest.approx([15.5, 28, 31, 30])
    assert data.time[-1] == pytest.approx(104.5)


@pytest.mark.parametrize("cut_off", ["2024-12", "2024-12-01", "2025-01-01"])
def test_a_cut_off_that_names_a_month(chart, cut_off):
    assert_same(cph.read_lifetimes(INPUTS / "sold_by_month.csv", cut_off=cut_off), chart)


def test_days_stay_days():
    assert read(Fleet())._labels.periods is None
    assert (
        cph.read_lifetimes(INPUTS / "sold_by_month.csv", dated_by="day", dead_on_arrival=False, **END)._labels.periods
        is None
    )


@pytest.mark.parametrize("by_month", [False, True])
def test_units_dead_on_arrival_are_a_share_of_their_own(by_month):
    data = read(Fleet(40_000, dead_on_arrival=0.01, by_month=by_month))
    dead = data._labels.dead_on_arrival
    assert dead.dead == pytest.approx(400, abs=4 * 25) and data.weight.sum() == 40_000 - dead.dead
    assert_rate(data, 2e-4, 0, 45)


@pytest.mark.parametrize("fleet", [Fleet(40_000), Fleet(40_000, shape=0.5), Fleet(40_000, early_until=60)])
@pytest.mark.parametrize("by_month", [False, True])
def test_none_is_dead_on_arrival_where_none_was(fleet, by_month):
    assert read(replace(fleet, by_month=by_month))._labels.dead_on_arrival is None


def test_a_column_of_units_dead_on_arrival(chart):
    data = cph.read_nevada(CHART.assign(DOA=10, shipped=CHART["shipped"] + 10))
    assert data._labels.dead_on_arrival[:2] == (240, 200_240)
    assert_same(data, chart)


def test_where_failures_stop_dead_it_asks():
    with pytest.raises(cph.InputError, match="stop dead at 365 days.*`warranty=365`"):
        cph.read_lifetimes(INPUTS / "warranty_365.csv", **END)
    with pytest.raises(cph.InputError, match="stop dead at 182 days"):
        read(Fleet(20_000, warranty=182.6, by_month=True), warranty=None)
    assert cph.read_lifetimes(INPUTS / "warranty_365.csv", warranty="none", **END).time.max() > 700
    assert_rate(cph.read_lifetimes(INPUTS / "warranty_365.csv", warranty=365, **END), 4e-4)


@pytest.mark.parametrize("fleet", [Fleet(), Fleet(shape=0.3), Fleet(rate=2e-5, early_until=90, ratio=20)])
def test_where_failures_only_thin_out_it_does_not(fleet):
    assert all(read(fleet, seed)._labels.warranty is None for seed in range(5))


@pytest.mark.parametrize("length", [365, 400, 355, 100])
def test_a_warranty_on_monthly_dates_leaves_the_last_months_level(length):
    data = read(Fleet(200_000, rate=5e-4, warranty=length, by_month=True))
    ages = np.unique(data._labels.periods.ages)
    assert ages[-1] == length
    assert_rate(data, 5e-4, ages[-2], ages[-1])
    assert_rate(data, 5e-4, ages[-3], ages[-2])


@pytest.mark.parametrize("by_month", [False, True])
def test_a_lag_is_learnt_under_truncation(by_month):
    fleet = Fleet(100_000, rate=5e-4, mean_lag=80, by_month=by_month)
    data = read(fleet)
    assert data._labels.mean_lag == pytest.approx(80, abs=4 * 80 / np.sqrt(data.weight @ data.event / 4))
    assert_rate(data, 5e-4)
    assert crude_rate(read(fleet, ignore="reported"))[0] < 0.85 * 5e-4


@pytest.mark.parametrize("lag", [60, "2 months", (60, 60), stats.expon(scale=60)])
def test_a_lag_that_is_given(lag):
    assert_rate(cph.read_lifetimes(INPUTS / "reporting_lag.csv", ignore="reported", lag=lag, **END), 8e-4)


def test_an_earlier_cut_off_hides_what_was_reported_later():
    table = pd.read_csv(INPUTS / "reporting_lag.csv")
    data = cph.read_lifetimes(table, cut_off="2024-06-30")
    assert data.weight @ data.event == (table["reported"] <= "2024-06-30").sum()
    assert_rate(data, 8e-4)


def test_lags_as_long_as_the_data_get_a_warning():
    assert [doubt.code for doubt in read(Fleet(30_000, mean_lag=500))._labels.cautions] == ["reporting_lag"]
    assert not read(Fleet(mean_lag=40))._labels.cautions


@given(st.integers(0, 1000))
def test_lags_are_dealt_out_alike_in_any_order_and_however_rows_are_merged(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"time": rng.integers(1, 90, 12), "event": rng.integers(0, 2, 12), "count": rng.integers(1, 60, 12)}
    )
    written_out = rows.loc[rows.index.repeat(rows["count"]), ["time", "event"]].sample(frac=1, random_state=seed)
    merged, single = (cph.read_lifetimes(table, lag=10, warranty="none") for table in (rows, written_out))
    assert_same(merged, single)
    assert merged.weight.sum() == rows["count"].sum()


@given(st.lists(st.integers(0, 20), min_size=30, max_size=60))
def test_with_room_for_every_lag_the_law_is_nearly_the_observed_one(lags):
    law = learnt_law(np.array(lags, float), np.full(len(lags), 100.0), np.ones(len(lags)))
    observed = np.mean(np.array(lags)[:, None] <= law.steps, axis=0)
    np.testing.assert_allclose(law.probability.cumsum(), observed, atol=1 / len(lags))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 30, "reported": "reported"}, "not both"),
        ({"lag": -3}, "above 0"),
        ({"warranty": "12 moons"}, "unit of the times"),
        ({"dated_by": "fortnight"}, "dated_by"),
        ({"cohort": "reported"}, "must be a date|cohort is a date"),
        ({"returns": "other.csv", "time": "sold"}, "Leave out `time`"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(cph.InputError, match=message):
        cph.read_lifetimes(INPUTS / "reporting_lag.csv", **END, **options)


def test_reports_that_were_found_unasked_and_give_no_lag_warn_and_are_not_used():
    table = simulate(Fleet(units=600, mean_lag=30), 0).table
    table.loc[table["returned"].first_valid_index(), "reported"] = pd.NaT
    data = cph.read_lifetimes(table, **END)
    assert_same(data, cph.read_lifetimes(table, ignore="reported", **END))
    with pytest.warns(cph.FitWarning, match="No lag was learnt from 'reported'"):
        cph.fit(cph.StepHazard(0), data)
    with pytest.raises(cph.InputError, match="date of its report"):
        cph.read_lifetimes(table, reported="reported", **END)


def test_a_date_of_admission_is_not_dead_on_arrival():
    table = {"time": [3.0, 5.0, 9.0], "event": [1, 0, 1], "DOA": ["2024-01-03", "2024-02-11", "2024-02-19"]}
    assert cph.read_lifetimes(table).time.size == 3


def test_a_cut_off_that_is_a_month_is_its_first_day_beside_days():
    table = simulate(Fleet(units=600), 0).table
    assert_same(cph.read_lifetimes(table, cut_off="2024-02"), cph.read_lifetimes(table, cut_off="2024-02-01"))
