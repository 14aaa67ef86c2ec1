"""The monitor on a growing file: its state, revised rows, restarts, groups, and a fleet against a fit."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from stored import watched_parts

import cphazard as cph
from cphazard.monitoring import _running, _storage
from experiments.fleets import Fleet, simulate

WATCH = cph.monitor(horizon=60, false_alarm=0.05)
WEEKS = pd.date_range("2024-01-01", periods=50, freq="7D")


def update(frame, state=None, **options):
    return WATCH.update(cph.read_events(frame, count="count", by="part"), state, **options)


def until(week):
    frame = watched_parts()
    return frame[frame["week"] < WEEKS[0] + pd.Timedelta(weeks=week)]


def test_pieces_equal_the_whole_and_only_new_periods_are_worked(tmp_path, monkeypatch):
    state = tmp_path / "state"
    assert not update(until(20), state).alarm
    update(until(49), state)
    calls = []
    program = _running._program
    monkeypatch.setattr(_running, "_program", lambda *given: calls.append(given[-1].sum()) or program(*given))
    last = update(until(50).query("week >= '2024-06-03'"), state)  # the file has lost its oldest rows
    assert calls == [1] and not last.warnings

    whole = update(until(50))
    pd.testing.assert_frame_equal(last.table.drop(columns="new"), whole.table.drop(columns="new"))
    assert whole.table["alarm"].to_dict() == {"valve": True, "pump": False, "seal": False}
    assert whole.table.loc["valve", "since_q025"] <= WEEKS[35] <= whole.table.loc["valve", "since_q975"]
    assert (whole.table["new"].sum(), last.table["new"].sum()) == (1, 0)


def test_a_second_run_changes_nothing(tmp_path):
    first = update(until(50), tmp_path / "state")
    before = (tmp_path / "state").stat()
    second = update(until(50), tmp_path / "state")
    after = (tmp_path / "state").stat()
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert second.alarm and second.table["ratio"].equals(first.table["ratio"])


def test_a_revised_row_is_noticed_and_can_withdraw_an_alarm(tmp_path):
    mistyped = until(30).copy()
    mistyped.loc[mistyped.index[mistyped["part"] == "pump"][28], "count"] = 500
    assert update(mistyped, tmp_path / "state").alarm
    with pytest.warns(cph.FitWarning, match=r"from 2024-07-15, in 'pump'.* no longer stand: 1") as caught:
        mended = update(until(31), tmp_path / "state")
    assert caught[0].message.code == "revised_rows"
    pd.testing.assert_frame_equal(mended.table, update(until(31)).table)


def test_periods_that_are_added_before_the_first_are_worked_through(tmp_path):
    update(until(50).query("week >= '2024-03-04'"), tmp_path / "state")
    with pytest.warns(cph.FitWarning, match="revised"):
        found = update(until(50), tmp_path / "state")
    assert found.table["margin"].equals(update(until(50)).table["margin"])


def test_a_restart_clears_an_alarm_for_good(tmp_path):
    state = tmp_path / "state"
    assert update(until(40), state).alarm
    assert not update(until(40), state, restart=True).alarm
    assert not update(until(40), state).alarm
    later = update(until(50), state)
    assert not later.alarm
    revised = until(50).copy()
    revised.loc[0, "count"] += 1
    with pytest.warns(cph.FitWarning, match="revised"):
        assert update(revised, state).table.loc["valve", "margin"] == later.table.loc["valve", "margin"]


def test_a_write_that_dies_loses_nothing(tmp_path, monkeypatch):
    update(until(20), state := tmp_path / "state")
    before = state.read_bytes()

    def die(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(os, "fsync", die)
        update(until(50), state)
    assert state.read_bytes() == before
    assert update(until(50), state).table["new"].sum() == 1


def test_a_state_that_does_not_suit_is_refused_and_left_alone(tmp_path, monkeypatch):
    update(until(20), state := tmp_path / "state")
    whole = state.read_bytes()
    with pytest.raises(cph.InputError, match=r"begun with `horizon=60.0`"):
        cph.monitor().update(cph.read_events(until(30), count="count", by="part"), state)
    with pytest.raises(cph.InputError, match="not those of the `state`"):
        update(until(30).assign(week=lambda rows: rows["week"] + pd.Timedelta(days=3)), state)
    with monkeypatch.context() as patched, pytest.raises(cph.InputError, match="Upgrade"):
        patched.setattr(_storage, "FORMAT", 0)
        update(until(30), state)
    assert state.read_bytes() == whole
    for damaged in (whole[:-50], whole[:900] + bytes(20) + whole[920:], b"part,week\n"):
        state.write_bytes(damaged)
        with pytest.raises(cph.InputError, match="left as it is"):
            update(until(30), state)
        assert state.read_bytes() == damaged


@pytest.mark.parametrize("method", [_storage._METHOD, "a later one"])
def test_a_state_of_format_1_goes_on(tmp_path, monkeypatch, method):
    monkeypatch.setattr(_storage, "_METHOD", method)
    state = shutil.copy(DATA / "monitor_format_1.state", tmp_path)
    found = update(until(50).query("week >= '2024-06-03'"), state)
    pd.testing.assert_frame_equal(
        found.table.drop(columns="new"), update(until(50)).table.drop(columns="new"), rtol=1e-6
    )


def test_a_learnt_season_is_kept_so_that_nothing_is_revised(tmp_path):
    days = pd.date_range("2024-01-03", periods=70)
    frame = pd.DataFrame(
        {"date": days, "count": np.random.default_rng(1).poisson(np.where(days.day_of_week < 5, 60, 10))}
    )
    for rows in (50, 70):
        found = WATCH.update(cph.read_events(frame[:rows], count="count", season="weekday"), tmp_path / "state")
        assert not found.alarm and not found.warnings


def test_a_log_is_counted_in_whole_periods():
    days = pd.date_range("2024-01-01", "2024-10-02")
    counts = np.random.default_rng(2).poisson(np.where(days < "2024-09-02", 0.5, 3.0))
    log = cph.read_events({"date": days.repeat(counts)}, origin="2024-01-01", resolution="exact")
    found = WATCH.update(log, period="week")
    assert found.table.loc["all", "since_q025"] <= pd.Timestamp("2024-09-02") <= found.table.loc["all", "since_q975"]
    assert found.to_dict()["periods"] == 39
    with pytest.raises(cph.InputError, match="`period` such as"):
        WATCH.update(log)


@pytest.mark.long
@pytest.mark.parametrize("by_month", [False, True])
def test_a_fleets_ageing_is_no_alarm_and_a_bad_date_is_one(tmp_path, by_month):
    def fleet_of(seed, **changes):
        fleet = Fleet(units=40_000, shape=2.0, by_month=by_month, **changes)
        return cph.read_lifetimes(simulate(fleet, seed).table, **fleet.options)

    cph.fit(cph.WeibullHazard(0), fleet_of(1), draws=200).save(fit := tmp_path / "fit.nc")
    quiet = WATCH.update(ageing := fleet_of(2), against=fit, period="month")
    history = quiet._run.stored.history
    assert history.events[0, -1] > 10 * history.events[0, 4] and not quiet.alarm
    assert history.events.sum() == pytest.approx(history.exposure.sum(), rel=4 * np.sqrt(2 / history.events.sum()))
    bad = WATCH.update(fleet_of(2, bad_dates=(610, np.inf)), against=fit, period="month")
    assert bad.table.loc["all", "ratio_q025"] < 3 < bad.table.loc["all", "ratio_q975"]
    with pytest.raises(cph.InputError, match="as `against`"):
        WATCH.update(ageing, period="month")


def test_the_command_exits_with_3_on_an_alarm(command, tmp_path):
    def run(week, *options):
        until(week).to_csv(tmp_path / "parts.csv", index=False)
        given = ("--state", tmp_path / "state", "--by", "part", "--count", "count")
        return command(tmp_path / "parts.csv", *given, *options, name="monitor")

    status, output, _ = run(30)
    assert (status, output.split(",")[0]) == (0, "No alarm of a rise in any of 3 groups by part")
    status, output, _ = run(50, "--report", tmp_path / "page.html", "--export", tmp_path / "table.csv")
    assert status == 3 and "valve (new): the rate rose to" in output and "--restart" in output
    assert (tmp_path / "page.html").read_text("utf-8").count("<img") == 2
    assert pd.read_csv(tmp_path / "table.csv")["alarm"].sum() == 1
    status, output, _ = run(50, "--json")
    assert (status, json.loads(output)["new_periods"]) == (3, 0)
    assert "begun with --horizon 120.0" in run(50, "--horizon", "30")[2]
    assert "would overwrite" in run(50, "--export", tmp_path / "state")[2]
    assert len(update(until(50)).plot("pump").axes) == 2
