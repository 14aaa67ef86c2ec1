"""Small inputs that break survival tools, in every model that they apply to."""

import numpy as np
import pytest

import cphazard as cph

RATE = cph.Family.exponential((1, 1))
MODELS = {
    "step": cph.StepHazard(),
    "weibull": cph.WeibullHazard(),
    "general": cph.ChangePointHazard(RATE, RATE),
    "two-arm": cph.TwoArm(),
    "bathtub": cph.Bathtub(),
    "isotonic": cph.Isotonic(),
    "smooth": cph.SmoothHazard(),
}
BASE = np.array([0.3, 0.5, 0.5, 0.9, 1.4, 2.0, 2.0, 5.0, 7.5, 11.0])
FLAGS = np.array([1, 1, 1, 1, 0, 1, 1, 1, 0, 1])


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


def fit(name, time, event=None, weight=None, resolution="exact"):
    """Every data set here has at most 16 distinct rows, so each model compiles once."""
    time, event = np.array(time, float), np.ones(len(time)) if event is None else np.array(event)
    weight, group = np.ones(time.size) if weight is None else np.array(weight), None
    if name == "two-arm":  # the last row moves to the second arm
        group = time == time.max()
    method = "gibbs" if name == "general" else "auto"
    return cph.fit(
        MODELS[name],
        cph.Lifetimes(time, event, weight=weight, group=group, resolution=resolution),
        method,
        chains=2,
        draws=500,
        warmup=200,
    )


def curve(result, t):
    return result.hazard(t)[["mean", "q025", "q975"]].to_numpy()


def assert_finite(result):
    assert np.isfinite(result.summary()[["mean", "q025", "q975"]]).all(axis=None)
    assert np.isfinite(curve(result, [0.4, 1.5, 2.5])).all()


def test_no_events_gives_a_warning_or_a_clear_error(name):
    for event, weight in ((0 * FLAGS, None), (FLAGS * (BASE < 11), 1 - FLAGS * (BASE < 11))):
        if name == "isotonic":
            with pytest.raises(cph.InputError, match="too few events"):
                fit(name, BASE, event, weight)
        else:
            result = fit(name, BASE, event, weight)
            assert_finite(result)
            assert "no events" in result.warnings[0]


def test_times_rounded_down_to_zero(name):
    if name in ("weibull", "isotonic"):
        with pytest.raises(cph.InputError, match="event at time 0.*`resolution`"):
            fit(name, [0, 0, 1, 3, 8])
    else:
        assert_finite(fit(name, [0, 0, 1, 3, 8]))


def test_one_event_at_the_largest_time(name):
    assert_finite(fit(name, [1, 2, 3, 4], [0, 0, 0, 1]))


def test_heavy_ties(name):
    assert_finite(fit(name, [1, 2, 3, 3], [1, 1, 1, 0], [15, 15, 10, 60]))


def test_counts_and_rows_written_out_give_the_same_draws(name):
    counts = np.array([1, 3, 1, 2, 1, 1, 1, 2, 1, 1])
    order = np.random.default_rng(0).permutation(counts.sum())
    first, second = (
        fit(name, BASE, FLAGS, counts),
        fit(name, np.repeat(BASE, counts)[order], np.repeat(FLAGS, counts)[order]),
    )
    np.testing.assert_allclose(first.summary()["mean"], second.summary()["mean"], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e9, 1e-3])
def test_default_priors_do_not_depend_on_the_unit(name, unit):
    if name == "general":
        pytest.skip("its priors are always the user's")
    first, second, t = fit(name, BASE, FLAGS), fit(name, unit * BASE, FLAGS), np.array([0.4, 1.5, 6.0])
    np.testing.assert_allclose(unit * curve(second, unit * t), curve(first, t), rtol=1e-4, atol=1e-9)


def test_times_that_differ_by_rounding_error(name):
    tied, apart = fit(name, BASE, FLAGS), fit(name, BASE + 1e-12 * np.arange(10), FLAGS)
    first, second = (result.hazard([0.4, 1.5, 6.0]) for result in (tied, apart))
    # The draws differ, and there are at least 100 effective ones.
    assert (np.abs(first["mean"] - second["mean"]) <= 4 * np.sqrt(2 / 100) * first["sd"]).all()
    if tied.log_evidence is not None:
        error = np.hypot(*(own.stats.get("log_evidence_error", 0.0) for own in (tied, apart)))  # 0 where it is exact
        assert apart.log_evidence == pytest.approx(tied.log_evidence, abs=1e-5 + 4 * error)


@pytest.mark.parametrize("name", ["step", "bathtub", "isotonic"])
def test_the_default_prior_leaves_a_short_high_early_rate_alone(name):
    early = np.arange(1, 11) * 0.031
    result = fit(name, [*early, 1000.0], [1] * 10 + [0], [2] * 10 + [4980])
    rate = 20 / (4980 * 0.31 + 2 * early.sum())
    assert result.hazard(0.15)["mean"][0] == pytest.approx(rate, abs=rate / np.sqrt(20))  # one standard deviation
    assert not any("piles up" in message for message in result.warnings if name == "step")


def test_entry_at_an_event_time_is_not_at_risk_for_it():
    data = cph.Lifetimes([2.0, 5.0], [1, 0], [0.0, 2.0])
    found = cph.Isotonic(flat_quantile=0.9).estimate(data)  # Kaplan-Meier drops to 0 at 2 only if one is at risk
    assert found["flat_from"] == 2.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [-1, 2, 3]}, "Row 1, column 'time' holds -1"),
        ({"time": [1, np.inf]}, "Row 2, column 'time' holds inf"),
        ({"time": [1, np.nan]}, "Row 2, column 'time' is empty"),
        ({"time": [1, 2], "entry": [0, 3]}, "Row 2, column 'entry'"),
        ({"time": [1, 2], "event": [1, 2]}, "`event_value`"),
        ({"time": [1, 2], "weight": [1, -1]}, "column 'weight'"),
        ({"time": [1, 2], "event": [1]}, "one value for each row"),
        ({"time": []}, "no rows"),
        ({"time": ["a"]}, "numbers only"),
    ],
)
def test_bad_rows_are_named(arguments, message):
    with pytest.raises(cph.InputError, match=message):
        cph.Lifetimes(**arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cph.StepHazard(tau=(5, 2)), "is empty"),
        (lambda: cph.StepHazard(tau=(0, np.inf)), "finite"),
        (lambda: cph.StepHazard(2, tau=5), "one for each"),
        (lambda: cph.StepHazard(rate_prior=(-1, 1)), "negative"),
        (lambda: cph.StepHazard("auto", rate_prior=(0, 0)), "one proper prior"),
        (lambda: cph.StepHazard(order="down"), "one of"),
        (lambda: cph.StepHazard(rate_prior=(0, 0), tau=(0, 11)), "improper"),
        (lambda: cph.StepHazard(tau=(0.6, 0.8), tau_on="observed"), "no place"),
        (lambda: cph.EventRate(), "needs Events"),
        (lambda: cph.TwoArm(), "`group`"),
    ],
)
def test_bad_models_get_a_clear_error(build, message):
    with pytest.raises(cph.InputError, match=message):
        cph.fit(build(), cph.Lifetimes(BASE, FLAGS))


@pytest.mark.parametrize("group", [np.arange(10) % 3, np.zeros(10)])
def test_two_arms_need_exactly_two_values(group):
    with pytest.raises(cph.InputError, match="exactly two values"):
        cph.fit(cph.TwoArm(), cph.Lifetimes(BASE, group=group))


def test_a_plain_number_for_tau_and_a_segment_with_no_events():
    result = cph.fit(cph.StepHazard(tau=5, rate_prior=(2, 1)), cph.Lifetimes([1, 2, 9], [1, 1, 0]))
    assert result.summary()["mean"]["rate[1]"] == pytest.approx(2 / 5, abs=4 * result.summary()["mcse"]["rate[1]"])


def test_an_event_log_with_ties_and_out_of_order():
    first, second = (cph.fit(cph.EventRate(), cph.Events(epochs)) for epochs in ([5, 1, 1, 9, 3], [1, 1, 3, 5, 9]))
    assert np.isfinite(first.log_evidence) and first.log_evidence == second.log_evidence
