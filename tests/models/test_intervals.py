"""Interval data and counts in every model, against sums by hand, draws from the prior and SciPy's optimisers."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_mean
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import cphazard as cph

# Left, right and interval censoring, exact times, late entry and weights.
LOWER, UPPER = np.array([np.nan, 0.5, 1.0, 1.2, 2.5, 0.7, 2.0]), np.array([1.0, 2.0, 1.0, 3.0, np.inf, 1.5, np.nan])
ENTRY, WEIGHT = np.array([0, 0, 0.2, 0, 1.0, 0.7, 0]), np.array([4, 2, 1, 3, 2, 2, 5])
MIXED = cph.Lifetimes.from_intervals(LOWER, UPPER, ENTRY, WEIGHT)
EDGES, FAILED, LEFT = np.array([0, 1, 2, 3.5, 4.0]), np.array([6, 1, 0, 2]), np.array([0, 1, 0, 4])
GRID = cph.Lifetimes.from_intervals(
    [*EDGES[:-1], *EDGES[1:]], [*EDGES[1:], *[np.inf] * 4], weight=[*FAILED, *LEFT + 1e-300]
)
STEP = {"tau": [1.3], "rate": [0.8, 0.3]}
RATE = cph.Family.exponential((1, 1))
MODELS = [
    (cph.StepHazard(), STEP),
    (cph.WeibullHazard(), {**STEP, "shape": 0.7}),
    (cph.ChangePointHazard(RATE, RATE), {"tau": [1.3], "before.rate": 0.8, "after.rate": 0.3}),
    (cph.Bathtub(), {"tau": [1.3], "atom_time": [1.1, 1.4], "atom_mass": [0.5, 0.25]}),
    (cph.Isotonic(), {"knots": [1.3, 5.0], "rate": [0.8, 0.3]}),
    (cph.ExponentialMixture(), {"alpha": 0.5, "beta": 3.0, "p": 0.7}),
]


def by_hand(hazard, cumulative):
    lower, upper = np.nan_to_num(LOWER), np.nan_to_num(UPPER, nan=1e9, posinf=1e9)
    first, last = np.exp(-cumulative(lower)), np.exp(-cumulative(upper))
    return WEIGHT @ (np.log(np.where(lower == upper, hazard(upper) * first, first - last)) + cumulative(ENTRY))


def step_cumulative(t, tau, rate):
    """Parameters run along the last axis."""
    bounds = np.concatenate([0 * rate[..., :1], tau, np.inf + rate[..., :1]], axis=-1)
    return np.sum(rate[..., None] * np.diff(np.minimum(t, bounds[..., None]), axis=-2), axis=-2)


@pytest.mark.parametrize(("model", "params"), MODELS, ids=lambda value: type(value).__name__)
def test_the_likelihood_is_the_probability_of_each_interval(model, params):
    value, slope = jax.jit(jax.value_and_grad(model.log_likelihood))(
        jax.tree.map(np.array, params, is_leaf=lambda v: isinstance(v, list)), MIXED.pad(9)
    )
    curves = [jax.jit(lambda t, curve=curve: curve(params, t)) for curve in (model.hazard, model.cumulative_hazard)]
    assert value == pytest.approx(float(by_hand(*curves)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slope))


def test_roundings_and_counts_mean_what_they_say():
    time, event = [0, 2, 6, 6], [1, 1, 1, 0]
    for way, lower, upper in (("down", [0, 2, 6, 6], [2, 4, 8]), ("nearest", [0, 1, 5, 6], [1, 3, 6])):
        data = cph.Lifetimes(time, event, resolution=2, rounded=way)
        assert (data.time.tolist(), data.lower.tolist(), data.upper.tolist()) == (time, lower, [*upper, np.inf])
    assert cph.Lifetimes([2, 4], resolution=2).lower.tolist() == [0, 2]
    counts = cph.Events.from_counts([3, 0, 2], [0.5, 1, 2, 4], [10, 0, 2])
    expected = stats.poisson.logpmf([3, 2], [10 * 0.4, 2 * 0.6]).sum()
    assert cph.EventRate().log_likelihood(STEP, counts.pad(5)) == pytest.approx(expected)


@pytest.mark.parametrize("recording", [{"rounded": way, "resolution": 0.5} for way in ("up", "down", "nearest")] + [{}])
def test_simulated_records_hold_the_lifetimes_behind_them(recording):
    key, model = jax.random.key(0), cph.StepHazard()
    data = model.simulate(key, STEP, 200, **(recording or {"inspections": [0.5, 2.0, 3.0]}))
    life = model.simulate(key, STEP, 200).time
    assert np.all((data.lower < life) & (life <= data.upper))
    assert set(np.round(data.upper - data.lower, 9).tolist()) <= ({0.25, 0.5} if recording else {0.5, 1.5, 1.0, np.inf})


@pytest.mark.long
@pytest.mark.parametrize("counts", [False, True])
def test_the_number_of_changes_equals_an_average_over_the_prior(counts):
    rng, size, exposure = np.random.default_rng(0), 400_000, np.array([9.0, 5.0, 2.0, 6.0])
    edges = np.arange(5.0)
    data = (
        cph.Events.from_counts(FAILED, edges, exposure)
        if counts
        else cph.Lifetimes([1, 2, 3, 4, 1.5, 3, 4], [1, 1, 1, 1, 0, 0, 0], weight=[6, 1, 1, 2, 2, 1, 4], resolution=1)
    )
    model = (cph.EventRate if counts else cph.StepHazard)("auto", rate_prior=(2, 4), max_changes=2)
    run, joint, errors = cph.sample(jax.random.key(0), model, data, draws=5000), [], []
    for k, prior in enumerate(np.array([4, 2, 1]) / 7):
        tau, rate = np.sort(rng.uniform(0, 4, (size, k))), rng.gamma(2, 1 / 4, (size, k + 1))
        apart = (np.diff(tau // 1) > 0).all(axis=1)  # a period holds one change at most
        tau, rate = tau[apart], rate[apart]
        mass = np.diff(step_cumulative(edges, tau, rate))
        if counts:
            likelihood = stats.poisson.pmf(FAILED, exposure * mass).prod(axis=1)
        else:  # the two units censored at 1.5 count for half of their period
            likelihood = np.exp(np.log(-np.expm1(-mass)) @ [6, 1, 1, 2] - mass @ [11, 9, 7, 4])
        joint.append(prior * likelihood.mean())
        errors.append(likelihood.std() / likelihood.mean() / np.sqrt(likelihood.size))
        share, given = likelihood / likelihood.sum(), np.asarray(run.draws["changes"]) == k
        ours = np.column_stack([run.draws["tau"][given][:, :k], run.draws["rate"][given][:, : k + 1]])
        for drawn, theirs in zip(np.hstack([ours, ours**2]).T, np.hstack([tau, rate, tau**2, rate**2]).T, strict=True):
            assert_mean(drawn[None], share @ theirs, np.sqrt(share**2 @ (theirs - share @ theirs) ** 2))
    found = run.stats["log_evidence"] + np.log(run.stats["changes_probability"])
    assert np.all(np.abs(found - np.log(joint)) < 4 * np.array(errors))


@pytest.mark.optimised
@pytest.mark.long
def test_a_million_units_give_the_evidence_of_laplaces_method():
    edges, truth = np.arange(13.0), np.array([5.5, 0.15, 0.05])
    survival = np.exp(-step_cumulative(edges, truth[:1], truth[1:]))
    counts = np.round(1e6 * np.append(-np.diff(survival), survival[-1]))
    data = cph.Lifetimes([*edges[1:], 12], [1] * 12 + [0], weight=counts, resolution=1, rounded="up")
    model = cph.StepHazard(rate_prior=(1, 10))
    fit = cph.fit(model, data)

    def density(p):
        return model.log_likelihood({"tau": p[:1], "rate": p[1:]}, data) + np.log(100 / 12) - 10 * p[1:].sum()

    covariance = np.linalg.inv(-jax.jit(jax.hessian(density))(truth))
    laplace = float(density(truth)) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    assert fit.log_evidence == pytest.approx(laplace, abs=2e-3) and not fit.warnings  # Laplace's error is 1 / events
    draws = np.concatenate([fit.draws["tau"], fit.draws["rate"]], axis=-1)
    for j in range(3):
        assert_mean((draws[..., j] - truth[j]) ** 2, covariance[j, j])


def test_exact_refuses_what_it_cannot_do_and_names_a_method_that_can():
    for model, data in ((cph.StepHazard(), MIXED), (cph.StepHazard(tau=0.4), GRID), (cph.Bathtub(), GRID)):
        with pytest.raises(cph.InputError, match="cannot run here.*`method='gibbs'`"):
            cph.fit(model, data, "exact")
    status = jax.jit(lambda data: cph.sample(jax.random.key(0), cph.StepHazard(0), data, "exact", 1, 1).stats["status"])
    assert status(MIXED) == cph.Status.NO_GRID


@pytest.mark.long
def test_maximum_likelihood_equals_a_direct_search():
    data = cph.read_lifetimes(DATA / "cracks.csv", weight="count")
    upper = np.where(data.event > 0, data.upper, 1e9)

    def profile(tau):
        def loss(z):
            first, last = (np.exp(-step_cumulative(t, np.array([tau]), np.exp(z))) for t in (data.lower, upper))
            return -data.weight @ np.log(first - last)

        return -optimize.minimize(loss, np.log([2e-4, 5e-4]), method="Nelder-Mead", options={"fatol": 1e-9}).fun

    best = -optimize.minimize_scalar(lambda tau: -profile(tau), bounds=(606, 902), method="bounded").fun
    assert best >= max(map(profile, np.linspace(190, 1590, 15)))
    fit = cph.fit(cph.StepHazard(), data, "mle", bootstrap=19)
    assert fit.extras["log_likelihood"] == pytest.approx(best, abs=1e-5) and fit.extras["p_value"] == 0.05


def test_the_isotonic_estimate_maximises_the_likelihood_of_overlapping_intervals():
    knots = np.unique([0.2, 0.5, 0.7, 1.0, 1.2, 1.5, 2.0, 2.5, 3.0])

    def loss(drops):
        rate = np.cumsum(drops[::-1])[::-1]
        return -by_hand(lambda t: rate[np.searchsorted(knots[:-1], t)], lambda t: step_cumulative(t, knots[:-1], rate))

    best = optimize.minimize(loss, np.full(knots.size, 0.05), bounds=[(0, 5)] * 8 + [(1e-6, 5)], tol=1e-13)
    model = cph.Isotonic(flat_from=np.inf)
    found = jax.jit(model.estimate)(MIXED)
    assert found["status"] == 0 and model.log_likelihood(found, MIXED) == pytest.approx(-best.fun, abs=1e-5)


def test_turnbulls_estimate_is_drawn_and_is_self_consistent():
    lower, upper = np.array([0, 0, 1, 2, 1, 3.0]), np.array([2, 1, 3, 4, np.inf, np.inf])
    holds = (lower[:, None] <= np.arange(5)) & (np.arange(5) + 1 <= upper[:, None])
    mass = special.softmax(
        optimize.minimize(lambda z: -np.log(holds @ special.softmax(z)).sum(), np.zeros(5), tol=1e-12).x
    )
    fit = cph.fit(cph.Isotonic(), cph.Lifetimes.from_intervals(lower, upper), bootstrap=5)
    line = next(line for line in fit.plot("survival", Figure().subplots()).lines if line.get_label() == "Turnbull")
    np.testing.assert_allclose(np.interp([1, 2, 3], *line.get_data()), 1 - np.cumsum(mass)[:3], atol=5e-3)
    assert "intervals overlap" in fit.warnings[0]


@pytest.mark.parametrize("name", ["months_change", "returns_by_month"])
def test_scores_storage_and_the_report(name, tmp_path):
    frame, counts = pd.read_csv(DATA / f"{name}.csv"), name == "returns_by_month"
    data = cph.read_events(frame, count="returns", exposure="in_service") if counts else cph.read_lifetimes(frame)
    fit = cph.fit(cph.EventRate() if counts else cph.StepHazard(), data, draws=250)
    first = {name: values[0, 0] for name, values in fit.draws.items()}
    assert fit.pointwise_log_likelihood()[0, 0].sum() == pytest.approx(float(fit.model.log_likelihood(first, fit.data)))
    assert fit.loo().elpd == pytest.approx(fit.waic().elpd, abs=0.5)  # they differ in the second order
    fit.save(tmp_path / "fit.nc")
    assert cph.load(tmp_path / "fit.nc").to_dict() == fit.to_dict()
    fit.report(tmp_path / "fit.html")
    assert ("30 periods" if counts else "look rounded up") in (tmp_path / "fit.html").read_text()
    assert len(fit.plot("hazard", Figure().subplots()).containers) == counts
