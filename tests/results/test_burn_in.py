"""Burn-in is advised only where the data show an early fall, and then for no longer than it pays."""

import json

import numpy as np
import pytest
from helpers import DATA
from matplotlib.figure import Figure
from scipy import optimize

import cphazard as cph
from cphazard.results.evidence._trend import early_fall, late_rise


def sample(seed, early=0.3, late=0.06, rows=300, end=30.0):
    mass = np.random.default_rng(seed).exponential(size=rows)
    life = np.where(mass < early, mass / early, 1 + (mass - early) / late)
    return cph.Lifetimes(np.minimum(life, end), life <= end)


def fixed(data, model=None, **params):
    """A fit whose draws are all the same parameters."""
    params = params or {"tau": [1.0], "rate": [0.3, 0.06]}
    draws = {name: np.broadcast_to(value, (1, 4, *np.shape(value))) for name, value in params.items()}
    return cph.Fit(model or cph.StepHazard(), data, "exact", draws, {"tau_range": np.array([[0.0, 1.0]])}, {"seed": 0})


@pytest.mark.parametrize(("early", "late", "falls"), [(0.1, 0.1, False), (0.02, 0.2, False), (0.3, 0.06, True)])
def test_the_data_are_asked_first(early, late, falls):
    fits = [fixed(sample(seed, early, late))._posterior for seed in range(200)]
    shown = np.mean([early_fall(fit).verdict == "shown" for fit in fits])
    assert shown >= 0.9 if falls else shown <= 0.05
    assert early < late or np.mean([late_rise(fit).verdict == "shown" for fit in fits]) <= 0.05


@pytest.mark.parametrize("model", [cph.StepHazard(order="decreasing"), cph.Isotonic()], ids=["step", "isotonic"])
def test_a_model_that_assumes_a_fall_advises_none_without_one(model):
    none, real = (cph.fit(model, data).burn_in() for data in (sample(0, 0.1, 0.1), sample(0)))
    assert not none.helps and none.time == 0 and none.table.loc["gain", "q975"] == 0
    assert "no burn-in helps" in none.message or "cannot tell" in none.message
    assert real.helps and real.early_fall == "shown" and 0.7 < real.time < 1.4


def test_frail_units_and_rounding_feign_no_fall():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    life = rng.exponential(10 * np.exp(-x))
    assert early_fall(fixed(cph.Lifetimes(life))._posterior).verdict == "shown"
    assert (
        early_fall(fixed(cph.Lifetimes(life, covariates=x), tau=[1.0], rate=[0.1, 0.1], coef=[1.0])._posterior).verdict
        != "shown"
    )
    months = cph.Lifetimes(np.floor(rng.exponential(10, 3000)), resolution=1, rounded="down")
    assert early_fall(fixed(months)._posterior).verdict != "shown"


def test_a_step_is_waited_for_and_a_slow_tail_is_not():
    step = fixed(sample(0)).burn_in(mission=5)
    expected = [1, 1 - np.exp(-0.3), np.exp(-0.54), np.exp(-0.3), np.exp(-0.3) - np.exp(-0.54)]
    np.testing.assert_allclose(step.table["mean"], expected)
    curve = {"floor": 0.06, "tau": [9.0], "atom_time": [0.5, 1.0], "atom_mass": [0.4, 0.004]}
    gain = lambda t: np.exp(-0.4 * max(0.5 - t, 0) - 0.004 * (1 - t)) - np.exp(-0.204)  # noqa: E731
    fit = fixed(sample(0), cph.ShapeHazard("decreasing"), **curve)
    assert fit.burn_in(0.05, 5).time == pytest.approx(
        optimize.brentq(lambda t: gain(t) - gain(1) / 1.05, 0, 1), rel=1e-3
    )


def test_the_cheapest_time_and_its_curve(command):
    def cost(t, on_test, lost, field):
        risk = 0.3 * min(t, 1) + 0.06 * max(t - 1, 0)
        tested = -np.expm1(-0.3 * min(t, 1)) / 0.3 + np.exp(-0.3) * -np.expm1(-0.06 * max(t - 1, 0)) / 0.06
        return (on_test * tested + lost * -np.expm1(-risk)) * np.exp(risk) - field * np.expm1(
            risk - 0.3 - 0.06 * (t + 4)
        )

    fit = fixed(sample(0))
    for costs, best in (((0.1, 1, 100), 1.0), ((50, 1, 100), 0.0)):
        answer = fit.burn_in(mission=5, costs=costs)
        np.testing.assert_allclose(answer.costs["mean"], [cost(t, *costs) for t in answer.costs["t"]], rtol=1e-3)
        assert answer.time == pytest.approx(best, abs=0.02) and answer.helps == (best > 0)
    assert "none is cheapest" in answer.message and answer.plot(Figure().subplots()).has_data()
    assert fixed(sample(0, 0.1, 0.1)).burn_in(costs=(0, 0, 1)).time == 0
    with pytest.raises(cph.InputError, match="`costs`"):
        fit.burn_in(costs=(1, -1))
    options = (DATA / "inputs" / "early_only.csv", "--costs", "0.001,1,1000")
    found = json.loads(command(*options, "--json")[1])["burn_in"][0]
    assert found["helps"] and len(found["costs"]) > 100 and "Expected cost" in command(*options)[1]


def test_advice_that_stops_with_the_evidence_does_not_claim_to_be_the_best():
    """The data fall until 1. One model agrees, and the other goes on to 20."""
    for tau, stopped in ((1.0, False), (20.0, True)):
        fit = fixed(sample(0), tau=[tau], rate=[0.3, 0.06] if tau == 1 else [0.1, 0.001])
        plain, cheapest = fit.burn_in(mission=20), fit.burn_in(mission=20, costs=(1e-4, 0.01, 100))
        for answer in (plain, cheapest):
            assert answer.helps and ("a longer one would do better" in answer.message) == stopped
        assert ("is least" in cheapest.message) == (
            cheapest.costs["t"][cheapest.costs["mean"].idxmin()] == cheapest.time
        )
