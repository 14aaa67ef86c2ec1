"""Each guide runs, prints what it shows, draws its plots, and its prose is true of the numbers."""

import re
import shutil

import jax
import numpy as np
import pytest
from helpers import ROOT

from docs import examples

_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
_NETWORK_RESULTS = ("learnt_risk", "true_risk", "posteriors", "results", "true_tau")


def assert_covers(draws, truth):
    low, high = np.quantile(draws, [0.001, 0.999])
    assert low < truth < high


@pytest.fixture
def guide(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        page = ROOT / "docs" / "guides" / f"{name}.md"
        given = {shutil.copy(file, file.name) for file in page.parent.glob("*.csv")}
        shown, (printed, names) = page.read_text("utf-8"), examples.run(page)
        # Other builds of JAX can give other draws, so the numbers are held only to the prose below.
        assert _NUMBER.sub("#", printed).split() == _NUMBER.sub("#", shown).split()
        assert {file.name for file in tmp_path.iterdir() if file.suffix not in (".html", ".state")} - given == set(
            re.findall(r"\]\(([\w-]+\.png)\)", shown)
        )
        return names

    return run


@pytest.mark.long
def test_burn_in(guide):
    names = guide("burn-in")
    data, fit, cheapest = names["data"], names["fit"], names["cheapest"]
    failed = data.weight * data.event
    assert (data.weight.sum(), failed.sum(), failed[data.time <= 10].sum()) == (4156, 28, 14)
    early, late = fit.hazard([0.8, 720])["median"]
    assert 500 < early / late < 2000 and fit.candidates.loc["steps", "weight"] < 0.01
    assert cheapest.time < fit.burn_in(mission=720).time
    assert np.interp(48, cheapest.costs["t"], cheapest.costs["mean"]) < 1.02 * cheapest.costs["mean"].min()
    without, burnt = (draws.mean() for draws in names["returns"].values())
    assert 0.65 < 1 - burnt / without < 0.75
    assert without == pytest.approx(1e5 * (1 - fit.survival(720)["mean"][0]), rel=0.005)


@pytest.mark.long
def test_warranty_returns(guide):
    names = guide("warranty")
    best, claims = names["best"], names["claims"]
    bad = best.clocks.set_index("since")
    assert list(map(str, bad.index[1:].date)) == ["2024-03-01", "2024-07-01"]
    assert bad["q025"].iloc[1] < 2.5 < bad["q975"].iloc[1] and best.extras["clock_probability"]["calendar"] < 0.1
    assert names["along_age"].warning_codes[0] == "other_clock"
    assert claims["mean"][:4].sum() > 0.6 * claims["mean"].sum()
    assert 0.0015 < best.extras["dead_on_arrival"] < 0.0025


@pytest.mark.long
def test_a_trial(guide):
    names = guide("trial")
    data, best, gains = names["data"], names["best"], names["gains"]
    assert (data.time.size, data.covariates.sum(), data.event.sum()) == (90, 45, 82)
    early, late = best.contrast("hazard", [100, 1500], *names["arms"]).loc["ratio", "median"]
    assert early > 1.5 and late < 0.5 and 0.2 < best.extras["effect_probability"]["smooth"] < 0.8
    year, whole = names["gain"].iloc
    assert year["median"] < -14 and year["prob_benefit"] < 0.2 and whole["q025"] < 0 < whole["q975"]
    changes = best.sensitivity["prob_effect_changes"]
    assert changes.min() > 0.5 and changes["narrower"] < 0.95 and "prior_sensitive" in best.warning_codes
    assert gains["it wanes"]["median"] < gains["it lasts"]["median"]


@pytest.mark.long
def test_a_study(guide):
    names = guide("study")
    data, days, table, tau = names["data"], names["days"], names["table"].set_index("patients"), names["tau"]
    assert data.time.sum() / data.event.sum() == pytest.approx(600, abs=50)
    assert np.all(names["factors"][(days >= 60) & (days <= 6000)] > 3)
    error = np.hypot(names["cph"].mcse(tau), names["exact"]["tau"].std() / np.sqrt(20_000))
    assert abs(tau.mean() - names["exact"]["tau"].mean()) < 4 * error
    assert np.all(np.abs(table["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400))
    assert 90 < table.loc[84, "error"] < 200 and 20 < table.loc[300, "error"] < 45


@pytest.mark.long
@pytest.mark.optimised
def test_a_network_and_lots(guide):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):  # JAX's defaults
        names = jax.device_get({name: value for name, value in guide("network").items() if name in _NETWORK_RESULTS})
    assert np.corrcoef(names["learnt_risk"], names["true_risk"])[0, 1] > 0.97
    ratios = {name: np.divide(*draws["rate"].T[::-1]) for name, draws in names["posteriors"].items()}
    assert_covers(names["posteriors"]["learnt risks"]["tau"], 0.5)
    assert_covers(ratios["learnt risks"], 0.4)
    assert ratios["no risks"].max() < 0.4
    for sites in names["results"].values():
        assert_covers(sites["factor"], 0.25)
        for draws, truth in zip(sites["tau"].T, names["true_tau"], strict=True):
            assert_covers(draws, truth)
    by_nuts, by_svi = (sites["factor"] for sites in names["results"].values())
    assert abs(by_svi.mean() - by_nuts.mean()) < by_nuts.std() / 2 and 0.7 < by_svi.std() / by_nuts.std() < 1.3


@pytest.mark.long
def test_many_parts(guide):
    names = guide("parts")
    found, first, latest = names["found"], names["first"], names["latest"]
    assert sorted(found.index[found["flagged"]]) == ["P108", "P124"]
    errors = found.loc[["P108", "P124"], "date"].to_numpy() - np.array(["2023-09", "2023-03"], "datetime64")
    assert np.all(np.abs(errors) < np.timedelta64(100, "D"))
    assert list(first.table.index[first.table["alarm"]]) == ["P108"] and not names["cleared"].alarm
    assert list(latest.table.index[latest.table["alarm"]]) == ["P132"] and latest.to_dict()["new_periods"] == 6
