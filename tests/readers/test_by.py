"""Reading with ``by``: each group as if read alone, on one axis, and bad groups set aside."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import cphazard as cph
from cphazard.data._groups import in_bins, joined, stays_of

MONTHS = pd.period_range("2023-01", periods=6, freq="M").astype(str)


def monthly(parts="abc"):
    counts = np.random.default_rng(0).poisson(2, 6 * len(parts))
    return pd.DataFrame({"part": np.repeat(list(parts), 6), "month": np.tile(MONTHS, len(parts)), "count": counts})


def test_counts_are_those_of_each_group_read_alone():
    frame = monthly().assign(units=np.arange(1.0, 19)).sample(frac=1, random_state=0)
    groups = cph.read_events(frame, count="count", exposure="units", by="part")
    assert sorted(groups) == ["a", "b", "c"] and not groups.refused
    for label, data in groups.items():
        alone = cph.read_events(frame, count="count", exposure="units", where={"part": label}, ignore="part")
        for name in ("weight", "edges", "exposure"):
            np.testing.assert_array_equal(getattr(data, name), getattr(alone, name))
    assert cph.fit(cph.EventRate(0), data).log_evidence == cph.fit(cph.EventRate(0), alone).log_evidence
    assert list(cph.read_events(monthly("a"), count="count", by="part")) == ["a"]


def test_a_missing_row_is_a_zero_only_in_a_file_without_zeros():
    frame = monthly().assign(count=lambda rows: rows["count"] + 1).drop([6, 8, 11])
    filled = cph.read_events(frame, count="count", by="part")["b"]
    assert (filled.edges[0], filled.weight[[1, 4]].tolist(), filled.exposure.min()) == (31, [0, 0], 1)
    frame.loc[0, "count"] = 0
    assert cph.read_events(frame, count="count", by="part")["b"].exposure.tolist() == [1, 0, 1, 1]


def test_running_totals_are_taken_apart_in_each_group():
    frame = monthly()
    totals = frame.assign(count=frame.groupby("part")["count"].cumsum()).rename(columns={"count": "cumulative count"})
    groups = cph.read_events(totals, count="cumulative count", by="part")
    np.testing.assert_array_equal(groups["c"].weight, frame["count"][12:])


def test_bad_groups_are_named_with_their_lines_and_stop_nothing(tmp_path):
    frame = monthly("abcdefg").astype(object)
    frame.loc[2, "count"] = "many"
    frame.loc[20, "count"] = -1
    frame.loc[25, "month"] = frame.loc[24, "month"]
    frame.loc[41, "part"] = ""
    frame.to_csv(tmp_path / "parts.csv", index=False)
    with pytest.warns(cph.FitWarning, match="left out: 4") as caught:
        groups = cph.read_events(tmp_path / "parts.csv", count="count", by="part")
    assert caught[0].message.code == "refused_groups"
    assert list(groups) == ["b", "c", "f", "g"]
    assert [reason.split(",")[0][:7] for reason in groups.refused.values()] == [
        "Line 4",
        "Line 22",
        "Line 27",
        "Line 43",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "lot"}, "no column 'lot'"),
        ({"by": "part", "count": "n"}, "no column 'n'"),
        ({"by": "count"}, "one role"),
    ],
)
def test_a_fault_of_the_whole_file_is_one_error(options, message):
    with pytest.raises(cph.InputError, match=message):
        cph.read_events(monthly(), **{"count": "count", **options})


def test_logs_share_the_window_of_the_file():
    log = {"site": [7, 7, 12, 12, 7], "date": ["2024-01-01", "2024-01-20", "2024-02-10", "2024-03-01", "2024-01-25"]}
    groups = cph.read_events(log, by="site")
    assert {label: (data.weight.sum(), data.end) for label, data in groups.items()} == {"7": (3, 60), "12": (2, 60)}
    np.testing.assert_array_equal(groups["12"].epochs[groups["12"].weight > 0], [40, 60])


def test_units_of_different_groups_may_share_a_name():
    log = {"site": list("aabb"), "unit": [1, 2, 1, 1], "time": [3.0, 4.5, 1.0, 8.0]}
    groups = cph.read_events(log, id="unit", end=10, by="site")
    assert [np.unique(data.id).tolist() for data in groups.values()] == [[0, 1], [0]]


def test_lifetimes_are_split_and_a_bad_group_is_left_out():
    frame = pd.DataFrame({"lot": list("xyzxyz"), "time": [5.0, 6, -1, 8, 9, 3], "event": [1, 0, 1, 0, 1, 1]})
    with pytest.warns(cph.FitWarning, match="'z': Row 3"):
        groups = cph.read_lifetimes(frame, by="lot")
    assert {label: (data.time.tolist(), data.event.tolist()) for label, data in groups.items()} == {
        "x": ([5, 8], [1, 0]),
        "y": ([6, 9], [0, 1]),
    }
    assert groups["x"].cluster is None


@given(st.integers(0, 2**32 - 1))
def test_bins_hold_each_groups_events_and_exposure(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 3, (3, 8))
    time = entry + rng.uniform(0.1, 6, entry.shape)
    event = 1.0 * (rng.random(entry.shape) < 0.6)
    edges = np.array([0, *np.sort(rng.uniform(0, 9, 4)), 9])
    stays = joined([stays_of(cph.Lifetimes(*own), k) for k, own in enumerate(zip(time, event, entry, strict=True))])
    series = in_bins(stays, edges, edge_starts_bin=False)
    for group, start, stop, events, exposure in zip(*series, strict=True):
        assert events == event[group] @ ((time[group] > start) & (time[group] <= stop))
        assert exposure == pytest.approx(np.sum(time[group].clip(start, stop) - entry[group].clip(start, stop)))
    assert (series.events.sum(), series.exposure.sum()) == pytest.approx((event.sum(), np.sum(time - entry)))
