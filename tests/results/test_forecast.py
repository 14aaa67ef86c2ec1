"""Forecasts against their closed forms, and event logs of several units."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from hypothesis import given, strategies as st
from scipy import integrate, stats

import cphazard as cph
from cphazard.results.answers._count_paths import binomial_paths

A, B = 2.0, 10.0
TIME, EVENT, WEIGHT = [1.0, 2.0, 4.0, 5.0, 6.0], [1, 1, 1, 0, 0], [3, 4, 5, 20, 40]
RATE = stats.gamma(A + 12, scale=1 / (B + np.dot(TIME, WEIGHT)))


@pytest.fixture(scope="module")
def flat():
    data = cph.Lifetimes(TIME, EVENT, weight=WEIGHT, resolution="exact", unit="days")
    return cph.fit(cph.StepHazard(0, rate_prior=(A, B)), data)


def assert_law(draws, cdf, points):
    for point in points:
        assert_mean(draws.reshape(4, -1) <= point, cdf(point), 1e-4)


def mixed(function):
    return integrate.quad(lambda rate: function(rate) * RATE.pdf(rate), 0, 0.3)[0]


def test_lifetimes_give_a_binomial_mixture(flat):
    draws, table = flat.forecast_draws([3.0, 10.0]), flat.forecast(10.0)
    assert_law(draws[:, 1], lambda k: mixed(lambda r: stats.binom.cdf(k, 60, -np.expm1(-10 * r))), [9, 14, 18, 26])
    assert (draws[:, 0] <= draws[:, 1]).all() and table.attrs["at_risk"] == 60
    assert abs(table["mean"][0] - mixed(lambda r: -60 * np.expm1(-10 * r))) < 4 * table["sd"][0] / np.sqrt(4000)
    assert table["sd"][0] == pytest.approx(draws[:, 1].std(), rel=0.05)
    wait = flat.forecast_draws(target=12 + 10)
    assert_law(wait, lambda t: mixed(lambda r: stats.binom.sf(9, 60, -np.expm1(-t * r))), [2.5, 4.0, 6.0, 10.0])
    with pytest.warns(cph.FitWarning, match="extrapolation"):
        flat.forecast(100)


def test_entries_dropout_and_units_that_have_left(flat):
    def chance(rate, t):
        return rate / (rate + 0.2) * -np.expm1(-(rate + 0.2) * t)

    def expected(rate):
        return 40 * chance(rate, 10) + 7 * chance(rate, 7) + 30 * np.mean(chance(rate, np.linspace(4, 10, 601)))

    plan = {"running": [0, 0, 0, 0, 1], "entries": {3: 7, (0, 6): 30, 12: 50}, "dropout": 0.2}
    assert flat.forecast(10, **plan)["mean"][0] == pytest.approx(
        np.mean(list(map(expected, flat.draws["rate"].ravel()))), rel=1e-3
    )
    never = flat.time_to_events(12 + 9, dropout=0.2)
    share = mixed(lambda r: stats.binom.sf(8, 60, r / (r + 0.2)))
    assert never["prob_reached"][0] == pytest.approx(share, abs=0.03) and np.isinf(never["q975"][0])
    learnt = flat.forecast(1000, running=plan["running"], dropout="observed")["mean"][0]
    assert learnt == pytest.approx(40 * 14 / (14 + 20.5), rel=0.03)


def test_a_process_gives_a_negative_binomial():
    fit = cph.fit(cph.EventRate(0, rate_prior=(A, B)), cph.Events.from_counts([9, 14, 7], [0, 2, 5, 6], [1, 2, 3]))
    spent = B + 2 + 6 + 3
    assert_law(fit.forecast_draws(4), stats.nbinom(A + 30, spent / (spent + 3 * 4)).cdf, [10, 15, 19, 28])
    assert_law(fit.forecast_draws(4, in_service=1), stats.nbinom(A + 30, spent / (spent + 4)).cdf, [2, 6, 10])
    assert_law(fit.forecast_draws(target=35), stats.betaprime(5, A + 30, scale=spent / 3).cdf, [0.5, 1.0, 2.0])


def test_many_different_units_are_pooled_with_no_loss_that_matters():
    rng = np.random.default_rng(0)
    age, x = rng.uniform(0, 10, 5000), rng.normal(size=(5000, 2))
    draws = {"tau": [[[3.0]] * 4], "rate": [[[0.05, 0.01]] * 4], "coef": [[[0.8, -0.4]] * 4]}
    data = cph.Lifetimes(age, np.arange(5000) < 50, covariates=x)
    fit = cph.Fit.from_run(cph.StepHazard(), data, cph.Run({n: np.array(a) for n, a in draws.items()}, {}))
    table = fit.forecast([1.0, 4.0])
    for horizon, mean in zip(table["horizon"], table["mean"], strict=True):
        early = np.clip(3 - age, 0, horizon)
        chance = -np.expm1(-np.exp(x @ [0.8, -0.4]) * (0.05 * early + 0.01 * (horizon - early)))[50:]
        assert mean == pytest.approx(chance.sum(), rel=0.005)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.forecast(5, running=[0] * 5), "No unit is at risk.*`entries`"),
        (lambda fit: fit.forecast(-1), "not negative"),
        (lambda fit: fit.forecast("2030-01-01"), "data have none.*`today`"),
        (lambda fit: fit.forecast("2020-01-01", today="2024-01-01"), "later date"),
        (lambda fit: fit.forecast(5, dropout="observed"), "`running`"),
        (lambda fit: fit.forecast(5, entries=7), "mapping"),
        (lambda fit: fit.forecast(5, drop_out=0.1), "no option 'drop_out'"),
        (lambda fit: fit.time_to_events(10), "12 events already"),
        (lambda fit: fit.time_to_events(100), "cannot be reached"),
        (lambda fit: fit.text(dropout=0.1), "are for a forecast"),
    ],
)
def test_a_forecast_that_cannot_be_made(flat, ask, message):
    with pytest.raises(cph.InputError, match=message):
        ask(flat)


def test_the_command_forecasts_by_date_from_the_units_that_reach_the_cut_off(command, tmp_path):
    stop = ["2024-03-01", "2024-05-11", "2024-04-01", "", "", "2025-02-01"]
    frame = pd.DataFrame(
        {"start": "2024-01-01", "stop": stop, "event": [1, 1, 0, 0, 0, 1], "count": [1, 1, 1, 9, 9, 2]}
    )
    frame.to_csv(file := tmp_path / "units.csv", index=False)
    asked = ["--forecast", "2025-01-30,100", "--target", "5", "--entries", "2025-01-10..2025-01-20=5", "--json"]
    outputs = ["--report", tmp_path / "page.html", "--save", tmp_path / "fit.nc"]
    status, out, _ = command(
        file, "--start", "start", "--stop", "stop", "--cut-off", "2024-12-31", "--changes", 0, *asked, *outputs
    )
    first, wait = json.loads(out)["forecast"][0], json.loads(out)["time_to_events"][0]
    assert not status and (first["horizon"], first["date"], first["at_risk"], first["planned"]) == (
        30,
        "2025-01-30",
        20,
        5,
    )
    assert wait["date_median"] == str((pd.Timestamp("2024-12-31") + pd.Timedelta(days=wait["median"])).date())
    page = (tmp_path / "page.html").read_text()
    assert "<td>2025-01-30</td>" in page and "events in all, from now on" in page and "1 censored" in page
    again = cph.load(tmp_path / "fit.nc").forecast("2025-01-30", entries={(10, 20): 5})
    assert again["mean"][0] == pytest.approx(first["mean"])


EPOCHS, OWNERS, WINDOWS = [2.0, 7.0, 5.0], list("aab"), {"a": 9.0, "b": (3.0, 6.0), "c": (1.0, 4.0)}
LAYOUTS = {
    "windows": {"time": [2, 7, 5, None], "id": list("aabc"), "start": [0, 0, 3, 1], "stop": [9, 9, 6, 4]},
    "last rows": {
        "time": [2, 7, 9, 5, 6, 4],
        "id": list("aaabbc"),
        "start": [0, 0, 0, 3, 3, 1],
        "event": [1, 1, 0, 1, 0, 0],
    },
    "spells": {
        "start": [0, 2, 7, 3, 5, 1],
        "stop": [2, 7, 9, 5, 6, 4],
        "id": list("aaabbc"),
        "event": [1, 1, 0, 1, 0, 0],
    },
}
RATES = {"tau": [4.5], "rate": [0.3, 0.1]}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_fleet_is_read_in_each_layout(layout):
    by_hand = np.log(0.3 * 0.1**2) - 0.3 * (4.5 + 1.5 + 3) - 0.1 * (4.5 + 1.5)
    for data in (cph.read_events(LAYOUTS[layout], id="id"), cph.Events.from_units(EPOCHS, OWNERS, WINDOWS).pad(8)):
        assert cph.EventRate().log_likelihood(RATES, data) == pytest.approx(by_hand)


@given(
    st.lists(
        st.tuples(st.floats(0, 5), st.floats(0.1, 5), st.lists(st.floats(0, 1), max_size=3)), min_size=1, max_size=4
    )
)
def test_a_fleet_keeps_its_events_and_its_time_watched(units):
    events = [(start + share * length, k) for k, (start, length, shares) in enumerate(units) for share in shares]
    windows = {k: (start, start + length) for k, (start, length, _) in enumerate(units)}
    rows = cph.Events.from_units([t for t, _ in events], [k for _, k in events], windows)._as_lifetimes()
    assert rows.weight @ rows.event == len(events)
    assert rows.weight @ (rows.time - rows.entry) == pytest.approx(sum(length for _, length, _ in units))


def fleet(rng, frailty=1.0):
    """A constant rate, while more and more units join."""
    start = rng.uniform(0, 80, 60)
    unit = np.repeat(np.arange(60), rng.poisson(0.1 * frailty * (100 - start)))
    return rng.uniform(start[unit], 100), unit, {k: (first, 100.0) for k, first in enumerate(start)}


@pytest.mark.long
def test_a_growing_fleet_is_no_change_and_unlike_units_are_named(tmp_path):
    rng = np.random.default_rng(0)
    epochs, unit, windows = fleet(rng)
    fit = cph.fit(cph.EventRate(), cph.Events.from_units(epochs, unit, windows, running=range(50)))
    assert (
        fit.change_evidence().value < 0 < cph.fit(cph.EventRate(), cph.Events(epochs, end=100)).change_evidence().value
    )
    assert not any("vary" in text or "not fit" in text for text in fit.warnings) and fit.loo().pointwise.size == 60
    fit.save(tmp_path / "fit.nc")
    assert cph.load(tmp_path / "fit.nc").forecast(10).equals(fit.forecast(10)) and "60 units" in repr(fit)
    assert fit.forecast(10)["mean"][0] == pytest.approx(500 * fit.hazard_draws(100.0).mean(), rel=1e-6)
    assert fit.plot("cumulative").get_ylabel() == "Cumulative events per unit at risk"

    rounded = cph.fit(cph.EventRate(), cph.Events.from_units(np.ceil(epochs / 5) * 5, unit, windows))
    assert rounded.data.edges is not None and rounded.change_evidence().value < 0
    assert (
        rounded.hazard(50)["median"][0] == pytest.approx(0.1, rel=0.15) and rounded.forecast(1).attrs["at_risk"] == 60
    )
    point = cph.fit(cph.EventRate(0), fit.data, "mle", bootstrap=20).summary()["mean"]["rate[0]"]
    assert point == pytest.approx(epochs.size / sum(stop - start for start, stop in windows.values()))
    unlike = cph.fit(cph.EventRate(), cph.Events.from_units(*fleet(rng, rng.gamma(1.0, size=60))))
    assert any("units' counts vary" in text for text in unlike.warnings)


def test_a_dated_fleet_by_calendar_and_by_age():
    log = {
        "date": ["2024-01-11", "2024-03-01", ""],
        "truck": list("abc"),
        "from": ["2024-01-01", "2024-02-20", "2024-01-01"],
    }
    log["to"] = ["", "", "2024-02-01"]
    for clock, epochs in ((None, [10, 60]), ("age", [10, 10])):
        data = cph.read_events(log, id="truck", start="from", stop="to", cut_off="2024-03-31", clock=clock)
        assert data.epochs[data.weight > 0].tolist() == epochs and data._spells[:, -1].sum() == 2


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: cph.read_events({"time": [1, 2, 3], "id": list("aab")}), "Give it as `id`"),
        (lambda: cph.read_events({"time": [1, 2, 3], "id": list("aab")}, id="id"), "How long was each unit watched"),
        (
            lambda: cph.read_events({**LAYOUTS["windows"], "time": [2, 7, 8, None]}, id="id"),
            "outside its unit's window",
        ),
        (lambda: cph.read_events({**LAYOUTS["windows"], "stop": [9, 8, 6, 4]}, id="id"), "two windows at once"),
        (lambda: cph.Events.from_units([1.0], ["z"], WINDOWS), "'z' has no window"),
        (lambda: cph.Events.from_units([1.0], ["b"], WINDOWS), "outside its window"),
    ],
)
def test_a_fleet_that_cannot_be_read(read, message):
    with pytest.raises(cph.InputError, match=message):
        read()


def test_dealing_failures_out_to_the_times_keeps_their_means_and_covariances():
    """Against units that each fail by themselves, at paces that differ a hundredfold."""
    times = np.array([0.1, 0.5, 1.0, 3.0])
    chance = -np.expm1(-np.geomspace(0.05, 5, 200)[:, None] * times)
    units = 1 + np.arange(200) % 4
    paths = binomial_paths(np.random.default_rng(0), units, np.tile(chance, (10, 1, 1)), 4000)
    earlier = chance[:, np.minimum.outer(np.arange(4), np.arange(4))]
    covariance = np.einsum("u,ust->st", units, earlier - chance[:, :, None] * chance[:, None])
    variance = np.diag(covariance)
    count = len(paths.events)
    np.testing.assert_allclose(paths.variance[0], variance)
    assert np.all(np.abs(paths.events.mean(axis=0) - units @ chance) < 4 * np.sqrt(variance / count))
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.all(np.abs(np.cov(paths.events.T) - covariance) < 4 * error)
