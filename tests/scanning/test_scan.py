"""``scan``: its sums against quadrature, its flags on groups with and without changes, and what it says."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import cphazard as cph
from cphazard.data._groups import of_counts
from cphazard.models._dispersion import Dispersion
from cphazard.scanning import _priors as priors
from cphazard.scanning._decisions import flags
from cphazard.scanning._posterior import posteriors
from experiments.groups import Case, one_scan, simulated

pytestmark = pytest.mark.optimised


def as_groups(counts):
    return {f"P{number:03}": cph.Events.from_counts(row) for number, row in enumerate(counts)}


def words(found):
    return " ".join(found.text().split())


def test_a_groups_posterior_equals_quadrature():
    events = np.array([3.0, 1, 4, 2, 11, 19, 9])  # likely enough to have changed for all dispersions to count
    exposure = np.array([1.0, 0.5, 1, 1, 1, 2, 1])
    series = of_counts([cph.Events.from_counts(events, None, exposure)], np.zeros(1))
    found = posteriors(series, np.arange(7) < 6, Dispersion((0.0, 0.3), (0.5, 0.5)), 0, ())

    first = np.linspace(-5, 6, 551)[:, None]
    log_ratio = np.linspace(-7, 7, 701)
    rates = priors.rate_prior(events.sum(keepdims=True), exposure.sum(keepdims=True))
    first_prior = stats.norm.pdf(first, rates.centre, priors.RATE_WIDTHS) @ rates.weights
    ratio_prior = stats.norm.pdf(log_ratio[:, None], priors.RATIO_CENTRES, priors.RATIO_WIDTHS) @ found.prior.ratios

    def likelihood(log_rate, periods, dispersion):
        mean = np.exp(log_rate)[..., None] * exposure[periods]
        law = stats.nbinom(dispersion**-2, 1 / (1 + dispersion**2 * mean)) if dispersion else stats.poisson(mean)
        return law.pmf(events[periods]).prod(axis=-1)

    unchanged = 0.0
    changed = np.zeros((6, first.size, log_ratio.size))
    every_rate = np.linspace(-12, 13, 1251)
    place = np.arange(first.size)[:, None] + np.arange(log_ratio.size)
    for dispersion, chance in zip((0.0, 0.3), found.prior.dispersions, strict=True):
        unchanged += chance * (1 - found.prior.share) * first_prior @ likelihood(first[:, 0], slice(None), dispersion)
        for cut in range(6):
            before = first_prior[:, None] * likelihood(first, slice(cut + 1), dispersion)
            after = likelihood(every_rate, slice(cut + 1, None), dispersion)[place]
            changed[cut] += chance * found.prior.share / 6 * before * after * ratio_prior * 0.02

    assert found.prob_change[0] == pytest.approx(changed.sum() / (changed.sum() + unchanged), rel=2e-3)
    changed /= changed.sum()
    np.testing.assert_allclose(found.cut[:6], changed.sum(axis=(1, 2)), atol=1e-3)
    quantiles = np.interp([0.025, 0.5, 0.975], changed.sum(axis=(0, 1)).cumsum(), log_ratio + 0.01)
    np.testing.assert_allclose(np.log(found.ratio[0]), quantiles, atol=0.05)  # a third of the lattice's spacing
    later = np.triu(np.ones((6, 7)), 1)
    excess = (later @ events)[:, None] - (later @ exposure)[:, None] * np.exp(first[:, 0])
    assert found.excess[0] == pytest.approx(np.sum(changed.sum(axis=2) * excess), rel=5e-3)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.floats(0.01, 0.5))
def test_flags_are_the_surest_groups_and_keep_the_rate(chances, fdr):
    chances = np.array(chances)
    flagged = flags(chances, fdr)
    assert np.sum(1 - chances[flagged]) <= fdr * flagged.sum() + 1e-12
    assert chances[flagged].min(initial=1) >= chances[~flagged].max(initial=0)
    assert flagged[chances > 1 - fdr + 1e-12].all()


@pytest.mark.long
@pytest.mark.parametrize("changed", [0, 10])
def test_false_flags_keep_their_rate_and_no_fewer_changes_are_found(changed):
    case = Case(groups=100, changed=changed, periods=32, dispersion=0.0 if changed else 0.5)
    scans = pd.DataFrame([one_scan(case, [1, run]) for run in range(20)])
    assert scans["scan: false"].mean() <= 0.1 + 2 * scans["scan: false"].sem()
    assert not scans["a common date"].any()
    if changed:
        gain = scans["scan: found"] - scans["plain: found"]
        assert gain.mean() > -2 * gain.sem()
    else:
        assert scans["plain: false"].mean() > 0.1 + 4 * scans["plain: false"].sem()  # it takes the noise for changes


def test_groups_of_any_length_are_ranked_and_those_without_events_are_listed(tmp_path):
    counts = simulated(Case(groups=30, changed=0, periods=30, mean=5.0), np.random.default_rng(2))[0]
    counts[4, 20:] *= 4
    groups = as_groups(counts) | {
        "=short": cph.Events.from_counts([20, 22, 19, 21, 18, 2, 3, 1], np.arange(10, 19)),
        "quiet": cph.Events.from_counts([0, 0, 0]),
        "new": cph.Events.from_counts([4]),
    }
    found = cph.scan(cph.EventRate(), groups, 0.05)
    assert set(found.index[found["flagged"]]) == {"P004", "=short"} and set(found.index) == set(groups)
    assert found.loc["=short", "tau"] == 15 and found.loc["P004", "tau_q025"] <= 20 <= found.loc["P004", "tau_q975"]
    assert found.loc["P004", "ratio_q025"] < 4 < found.loc["P004", "ratio_q975"]
    assert found["prob_change"].dropna().round(9).is_monotonic_decreasing and found.common_date is None
    assert "2 are flagged: the rate rose in 1 and fell in 1" in words(found)
    assert "quiet: It has no events. new: It has no time at which" in words(found)
    assert type(found[found["flagged"]]) is pd.DataFrame

    found.report(tmp_path / "scan.html")
    assert (tmp_path / "scan.html").read_text("utf-8").count("<img") == 2
    found.export(tmp_path / "scan.csv")
    assert "\n'=short," in (tmp_path / "scan.csv").read_text("utf-8-sig")
    assert found.plot_group("P004").get_title() == "P004"

    on_one = cph.scan(cph.EventRate(), groups, 0.05, devices=jax.devices()[:1])
    pd.testing.assert_frame_equal(pd.DataFrame(on_one), pd.DataFrame(found), rtol=1e-6)


def test_an_order_and_a_range_limit_what_is_flagged():
    counts = np.random.default_rng(3).poisson(np.repeat([[10, 30], [30, 10], [20, 20]], 10, axis=1))
    rises = cph.scan(cph.EventRate(order="increasing", tau=(4, 16), dispersion=0), as_groups(counts))
    assert rises["flagged"].to_dict() == {"P000": True, "P001": False, "P002": False}
    assert rises["tau"].dropna().between(4, 16).all() and (rises["ratio"].dropna() > 1).all()


def test_a_common_date_is_told_and_no_flag_is_no_proof():
    counts, tau, _ = simulated(
        Case(groups=40, changed=12, periods=30, mean=8.0, on_one_date=True), np.random.default_rng(4)
    )
    found = cph.scan(cph.EventRate(), as_groups(counts))
    assert found.common_date == tau[0] and "groups changed together" in words(found)
    quiet = cph.scan(cph.EventRate(), as_groups(counts[12:]))
    assert quiet.common_date is None and "None of 28 groups" in words(quiet) and "does not show" in words(quiet)


@pytest.mark.parametrize("rounded", [False, True])
def test_lifetimes_with_early_failures_are_flagged_and_rounding_feigns_none(rounded):
    rng = np.random.default_rng(5)
    time = rng.exponential(30.0, (12, 300))
    early = rng.exponential(8.0, (2, 300))
    time[:2] = np.where(early < 4, early, 4 + time[:2])
    time = np.floor(time) if rounded else time
    frame = {"lot": np.repeat(np.arange(12), 300), "time": time.ravel().clip(0, 40), "event": time.ravel() < 40}
    found = cph.scan(cph.StepHazard(), cph.read_lifetimes(frame, by="lot"), 0.05)
    flagged = found[found["flagged"]]
    assert sorted(flagged.index) == ["0", "1"]
    assert np.allclose(flagged["tau"], 4, atol=1) and (flagged["ratio_q975"] < 0.5).all()


def test_the_command_dates_the_change_in_a_log(command, tmp_path):
    rng = np.random.default_rng(6)
    days = pd.date_range("2024-01-01", "2024-12-31")
    rates = np.full((6, days.size), 0.3)
    rates[2, days >= "2024-07-01"] = 1.5
    site, day = np.indices(rates.shape).reshape(2, -1).repeat(rng.poisson(rates).ravel(), axis=1)
    pd.DataFrame({"site": site, "date": days[day]}).to_csv(log := tmp_path / "log.csv", index=False)
    status, output, _ = command(log, "--by", "site", "--model", "events", "--json", name="scan")
    groups = json.loads(output)["groups"]
    assert status == 0 and [label for label, row in groups.items() if row["prob_change"] > 0.9] == ["2"]
    assert abs(pd.Timestamp(groups["2"]["date"]) - pd.Timestamp("2024-07-01")) <= pd.Timedelta(days=12)
    assert "--fdr is 2.0" in command(log, "--by", "site", "--model", "events", "--fdr", "2", name="scan")[2]
    assert "Give --by one of" in command(log, "--by", "lot", name="scan")[2]


def test_the_command_takes_bare_counts_for_events(command, tmp_path):
    counts = np.random.default_rng(7).poisson(5, 60)
    frame = pd.DataFrame({"part": np.repeat(list("abc"), 20), "month": np.tile(np.arange(20), 3), "count": counts})
    frame.to_csv(tmp_path / "parts.csv", index=False)
    output = command(tmp_path / "parts.csv", "--by", "part", name="scan")[1]
    assert output.startswith("None of 3 groups by part") and "read as counts of events" in output
    assert "the hazard rose" in command(tmp_path / "parts.csv", "--by", "part", "--model", "step", name="scan")[1]


COUNTS = {"a": cph.Events.from_counts([1, 2, 3])}


@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (cph.StepHazard(), COUNTS, r"Give EventRate\(\)"),
        (cph.EventRate(2), COUNTS, "Leave out `changes`"),
        (cph.EventRate(rate_prior=(1, 1)), COUNTS, "Leave out `rate_prior`"),
        (cph.EventRate(tau=2.0), COUNTS, "only as a range"),
        (cph.EventRate(), COUNTS["a"], "dict of data sets"),
        (cph.EventRate(), {**COUNTS, "b": cph.Lifetimes([1.0])}, "kind or its unit"),
        (cph.EventRate(), {"a": cph.Events.from_counts([0, 0])}, "No group has an event"),
        (cph.StepHazard(), {"a": cph.Lifetimes([1.0, 2.0], covariates=[[0.0], [1.0]])}, "one population"),
    ],
)
def test_what_cannot_be_scanned_is_refused(model, groups, message):
    with pytest.raises(cph.InputError, match=message):
        cph.scan(model, groups)
