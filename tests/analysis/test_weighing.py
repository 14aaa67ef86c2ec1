"""The quick ways of analyse, against quadrature and the exact methods; and what it screens out and compiles."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from scipy import special, stats

import cphazard as cph
from cphazard.analysis import _weighing
from cphazard.analysis._candidates import candidates_for
from cphazard.data._compact import compact
from cphazard.inference.laplace._sampler import LaplaceSampler
from cphazard.runtime import _compile, _disk_cache

RARER = ("late entry", "inspections", "events")


def stepped(rows, late=0.25, seed=0):
    """Lifetimes whose hazard goes from 1 to ``late`` at 0.5, followed up to 6."""
    mass = np.random.default_rng(seed).exponential(size=rows)
    life = np.where(mass < 0.5, mass, 0.5 + (mass - 0.5) / late)
    return pd.DataFrame({"time": life.clip(max=6.0), "event": 1 * (life < 6.0)})


def lifetimes(*arguments, **options):
    return cph.read_lifetimes(stepped(*arguments, **options))


@pytest.mark.parametrize("late", [0.1, 1.0])
def test_importance_sampling_of_a_weibull_with_a_change_equals_quadrature(late):
    """The rates integrate out in closed form, which leaves a grid over tau and the shape."""
    data = lifetimes(40, late)
    model = cph.WeibullHazard(1, rate_prior=(1.0, 2.0), shape_prior=(4.0, 4.0))
    run = LaplaceSampler(model, compact(data), 0).run(4, 1000)

    edges = np.union1d(np.linspace(0, data.time.max(), 1500), data.time)
    tau = (edges[1:] + edges[:-1]) / 2
    shape = np.linspace(0.05, 3, 300)
    early_events = (data.time <= tau[:, None]) @ data.event
    early_exposure = np.array([(np.minimum(data.time, tau[:, None]) ** power).sum(axis=1) for power in shape])
    exposure = (data.time ** shape[:, None]).sum(axis=1, keepdims=True)
    log_joint = sum(
        np.log(2.0) + special.gammaln(1 + events) - (1 + events) * np.log(2 + spent)
        for events, spent in (
            (early_events, early_exposure),
            (data.event.sum() - early_events, exposure - early_exposure),
        )
    )
    by_shape = data.event.sum() * np.log(shape) + (shape - 1) * (data.event @ np.log(data.time))
    log_joint += (by_shape + stats.gamma.logpdf(shape, 4, scale=0.25) + np.log(shape[1] - shape[0]))[:, None]
    log_joint += np.log(np.diff(edges) / edges[-1])

    assert run.stats["log_evidence_error"] < 0.02
    assert run.stats["log_evidence"] == pytest.approx(
        special.logsumexp(log_joint), abs=4 * run.stats["log_evidence_error"]
    )
    weight = special.softmax(log_joint)
    for draws, mean in ((run.draws["tau"], weight.sum(axis=0) @ tau), (run.draws["shape"], weight.sum(axis=1) @ shape)):
        assert draws.mean() == pytest.approx(mean, abs=4 * draws.std() * np.sqrt(2 / run.stats["importance_ess"]))


@pytest.mark.parametrize(("changes", "rows", "late"), [(0, 100, 1.0), (1, 1500, 0.05), (2, 100, 0.25), (2, 100, 1.0)])
def test_importance_sampling_of_steps_equals_their_exact_evidence(changes, rows, late):
    data = compact(lifetimes(rows, late))
    model = cph.StepHazard(changes)
    found = LaplaceSampler(model, data, 0).run(4, 1000).stats
    exact = _weighing.by_exact_or_laplace(model, data, 0, 10).run(1, 10).stats["log_evidence"]
    assert found["log_evidence_error"] < 0.03
    assert found["log_evidence"] == pytest.approx(exact, abs=4 * found["log_evidence_error"])


def test_a_change_that_fences_off_the_last_event_is_proposed_too():
    """Under a hazard that is very high at first, the prior lets a last short segment have such a rate as well."""
    for seed in range(3):
        data = compact(cph.Lifetimes(np.random.default_rng(seed).weibull(0.3, 250)))
        assert LaplaceSampler(cph.WeibullHazard(1), data, seed).run(4, 500).stats["log_evidence_error"] < 0.03


def test_a_sharp_change_gains_nothing_from_the_bins_of_large_data():
    data = lifetimes(6000, 0.3)
    rows = compact(data)
    candidate = next(own for own in candidates_for(data, rows) if own.name == "Weibull with a change")
    assert candidate.rows.time.size < rows.time.size / 4
    on_bins = candidate.way(candidate.model, candidate.rows, 0, 1000)
    assert on_bins.log_evidence == pytest.approx(LaplaceSampler(candidate.model, rows, 0).estimate.value, abs=1.0)


@pytest.mark.long
def test_importance_sampling_with_a_covariate_on_intervals_equals_bridge_sampling():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    life = (rng.exponential(size=100) / np.exp(0.7 * x)) ** (1 / 1.5)
    before = np.maximum(life - rng.uniform(0, 0.5, 100), 0.0)
    data = cph.Lifetimes.from_intervals(before, life + rng.uniform(0, 0.5, 100), covariates=x[:, None])
    run = LaplaceSampler(cph.WeibullHazard(0), compact(data), 0).run(4, 1000)
    fit = cph.fit(cph.WeibullHazard(0), data, "gibbs")
    value, error, _ = fit.evidence()
    assert run.stats["log_evidence"] == pytest.approx(value, abs=4 * np.hypot(error, run.stats["log_evidence_error"]))
    table = fit.summary().iloc[-1]
    error = np.hypot(table["mcse"], table["sd"] / np.sqrt(run.stats["importance_ess"]))
    assert run.draws["coef"].mean() == pytest.approx(table["mean"], abs=4 * error)


@pytest.mark.parametrize("late", [0.1, 1.0])
def test_reweighted_steps_with_a_covariate_equal_quadrature(late):
    """Up to one change, with the rates in closed form and a grid over tau and the coefficient."""
    table = stepped(40, late)
    x = np.arange(40) % 2 + (table["time"] < 0.3).to_numpy()
    data = cph.read_lifetimes(table.assign(x=x), covariates="x")
    run = _weighing.by_reweighting(cph.StepHazard("auto", changes_prior=[0.5, 0.5]), compact(data), 0, 4000).run(
        4, 1000
    )

    scaled = (x - x.mean()) / x.std()
    coef = np.linspace(-2, 4, 300)
    edges = np.union1d(np.linspace(0, data.time.max(), 1500), data.time)
    tau = (edges[1:] + edges[:-1]) / 2
    risk = np.exp(coef[:, None] * scaled)
    prior_rate = float(run.stats["prior_rate"])

    def log_segment(events, exposure):
        log_constant = 0.5 * np.log(prior_rate) - special.gammaln(0.5)
        return log_constant + special.gammaln(0.5 + events) - (0.5 + events) * np.log(prior_rate + exposure)

    by_coef = coef * (data.event @ scaled) + stats.norm.logpdf(coef, 0, 2.5) + np.log(0.5 * (coef[1] - coef[0]))
    early_events = (data.time <= tau[:, None]) @ data.event
    early_exposure = risk @ np.minimum(data.time[:, None], tau)
    late_totals = data.event.sum() - early_events, (risk @ data.time)[:, None] - early_exposure
    one = log_segment(early_events, early_exposure) + log_segment(*late_totals) + np.log(np.diff(edges) / edges[-1])
    log_joint = by_coef + np.stack([log_segment(data.event.sum(), risk @ data.time), special.logsumexp(one, axis=1)])

    error = run.stats["log_evidence_error"]
    assert run.stats["log_evidence"] == pytest.approx(special.logsumexp(log_joint), abs=4 * error)
    weight = special.softmax(log_joint)
    np.testing.assert_allclose(run.stats["changes_probability"], weight.sum(axis=1), atol=4 * error)
    spread = run.draws["coef"].std() * np.sqrt(2 / run.stats["importance_ess"])
    assert run.draws["coef"].mean() == pytest.approx(weight.sum(axis=0) @ coef / x.std(), abs=4 * spread)


@pytest.mark.long
@pytest.mark.parametrize("late", [0.2, 1.0, 4.0])
def test_the_shapes_on_a_grid_are_those_of_the_exact_method(late):
    """The grid is held to the 0.05 in a log evidence that the docs state, and its draws to their Monte Carlo error."""
    data = lifetimes(84, late)
    t = data.time.max() * np.array([0.03, 0.2, 0.6, 1.0, 1.5])
    exact = cph.fit(cph.ShapeHazard(), data, "exact", draws=250, at=t)
    run = _weighing.on_grid(cph.ShapeHazard(), compact(data), 0, 4000).run(4, 1000)
    assert run.stats["log_evidence"] == pytest.approx(exact.log_evidence, abs=0.05)
    grid = cph.Fit(cph.ShapeHazard(), data, "grid", run.draws, run.stats, exact.settings)
    for time, mean in zip(t, exact.hazard(t)["mean"], strict=True):
        assert_mean(grid.hazard_draws(time)[..., 0], mean)
    for name in ("tau", "floor"):
        assert stats.ks_2samp(run.draws[name].ravel(), exact.draws[name].ravel()).pvalue > 0.001


@pytest.fixture(scope="module")
def abrupt():
    return cph.analyse(lifetimes(500, 0.1))


def test_reweighted_steps_on_periods_agree_with_importance_sampling_of_one_step():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200) > 0
    mass = rng.exponential(size=200) / np.exp(0.7 * x)
    life = np.where(mass < 0.9, mass / 0.3, 3 + (mass - 0.9) / 0.1)
    data = cph.Lifetimes(np.ceil(np.minimum(life, 12)), life < 12, covariates=x, resolution=1, rounded="up")
    rows = compact(data._as_lifetimes())
    one, other = (
        way(model, rows, 0, 4000).run(1, 4000)
        for way, model in (
            (_weighing.by_reweighting, cph.StepHazard("auto", changes_prior=[0.0, 1.0])),
            (_weighing.by_laplace, cph.StepHazard(1)),
        )
    )
    error = np.hypot(one.stats["log_evidence_error"], other.stats["log_evidence_error"])
    assert abs(one.stats["log_evidence"] - other.stats["log_evidence"]) < 4 * error
    spread = np.sqrt(1 / one.stats["importance_ess"] + 1 / other.stats["importance_ess"])
    for name in ("coef", "rate", "tau"):
        first, second = one.draws[name][0], other.draws[name][0]
        assert np.all(np.abs(first.mean(axis=0) - second.mean(axis=0)) < 4 * spread * first.std(axis=0))


def test_candidates_far_behind_are_screened_out_and_can_still_be_fitted(abrupt, tmp_path):
    table = abrupt.candidates
    screened = table.index[table["note"].str.startswith("Screened out")].tolist()
    assert {"Weibull", "smooth"} <= set(screened)
    assert table.loc[screened, "weight"].max() < 0.001
    assert table["weight"].sum() == pytest.approx(1)
    assert abrupt.text().count("screened out") == len(screened)
    abrupt.save(tmp_path / "best.nc")
    again = cph.load(tmp_path / "best.nc")
    assert again.to_dict() == abrupt.to_dict()
    for name in screened:
        assert again.fits[name].log_evidence == pytest.approx(table.loc[name, "log_evidence"], abs=1.0)


@pytest.mark.parametrize("late", [1e-3, 1e3])
def test_the_first_estimates_hold_at_a_huge_change(late):
    mass = np.random.default_rng(0).exponential(size=500)
    data = cph.Lifetimes(np.where(mass < 0.5, mass, 0.5 + (mass - 0.5) / late))
    for candidate in candidates_for(data, compact(data)):
        if candidate.kind in ("abrupt", "shape"):
            weighing = candidate.way(candidate.model, candidate.rows, 0, 1000)
            found = weighing.run(1, 1000).stats
            error = found.get("log_evidence_error", 0.0)
            assert error <= weighing.largest_error
            assert weighing.log_evidence == pytest.approx(
                found["log_evidence"], abs=3 * np.hypot(weighing.error, error)
            )


def test_a_verdict_that_the_estimates_could_turn_gets_every_candidate_fitted(monkeypatch):
    monkeypatch.setattr("cphazard.analysis._members.LEAST_WEIGHT", 1e300)  # so that all but the likeliest are left
    best = cph.analyse(lifetimes(150, 0.25, seed=1))
    assert (best.candidates["note"] == "").all()


def test_nothing_is_screened_out_that_the_kind_of_change_rests_on():
    """No change has nearly all the weight, but abrupt against gradual is a ratio among the others."""
    best = cph.analyse(lifetimes(500, 1.0))
    table = best.candidates
    rivals = table[table["kind"].isin(["abrupt", "gradual"])]
    assert best.to_dict()["verdict"] == "constant"
    assert rivals["weight"][rivals["note"] != ""].sum() < 0.001 * rivals["weight"].sum()


@pytest.mark.exhaustive
def test_a_thorough_analysis_screens_nothing_and_finds_the_same(leukemia):
    quick = cph.analyse(leukemia)
    full = cph.analyse(leukemia, thorough=True)
    assert [fit.method for fit in full.fits.values()] == ["exact", "exact", "gibbs", "gibbs", "exact", "importance"]
    assert (full.candidates["note"] == "").all()
    assert quick.to_dict()["verdict"] == full.to_dict()["verdict"]
    gaps = (quick.candidates["log_evidence"] - full.candidates["log_evidence"]).abs()
    errors = np.hypot(quick.candidates["log_evidence_error"], full.candidates["log_evidence_error"])
    assert (gaps <= 4 * errors + 1e-9).all()


@pytest.mark.long
def test_draws_that_turn_out_rough_give_way_to_the_models_own_method(monkeypatch):
    monkeypatch.setattr(_weighing, "_LARGEST_GRID_ERROR", 0.0)
    monkeypatch.setattr("cphazard.analysis._members.LEAST_WEIGHT", 1e-300)
    assert cph.analyse(lifetimes(84), draws=250).fits["shapes"].method == "exact"


@pytest.fixture
def programs(monkeypatch):
    """The programs that XLA is asked for from now on: ours, and any that a single JAX operation needs."""
    asked = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            asked.append(fun_name)

    monkeypatch.setattr(_compile, "_programs", type(_compile._programs)())
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield asked
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "kind", ["exact", "whole numbers", "two arms", *(pytest.param(kind, marks=pytest.mark.long) for kind in RARER)]
)
def test_an_analysis_of_small_data_compiles_nothing(kind, programs):
    table = stepped(150)
    before = np.maximum(table["time"] - np.linspace(0.05, 0.4, 150), 0.0)
    data = {
        "exact": lambda: cph.read_lifetimes(table),
        "whole numbers": lambda: cph.read_lifetimes(table.assign(time=np.ceil(4 * table["time"]))),
        "late entry": lambda: cph.read_lifetimes(table.assign(entry=table["time"] * (np.arange(150) % 2) / 2)),
        "inspections": lambda: cph.Lifetimes.from_intervals(before, np.where(table["event"], before + 0.45, np.inf)),
        "two arms": lambda: cph.read_lifetimes(table.assign(arm=np.arange(150) % 2), group="arm"),
        "events": cph.datasets.mine_explosions,
    }[kind]()
    best = cph.analyse(data)
    assert not best.candidates["note"].str.contains("rror").any()
    best.text(at=[1.0], **({} if kind == "events" else {"rmst": 2.0, "quantiles": 0.3}))
    assert programs == []


@pytest.mark.parametrize(
    ("model_for", "samplers"),
    [
        (lambda name: cph.StepHazard(0), 1),
        # The evidence for the change takes a second sampler, of no change.
        pytest.param(lambda name: cph.StepHazard(segment_effects=[name]), 2, marks=pytest.mark.long),
    ],
)
def test_each_program_is_compiled_once_and_a_new_name_needs_none(model_for, samplers, programs):
    def report(name):
        data = cph.read_lifetimes(stepped(60).assign(**{name: np.arange(60) % 3}), covariates=name)
        fit = cph.fit(model_for(name), data, "gibbs", draws=200, warmup=100)
        return fit.text(at=[1.0]), fit.waic()

    report("dose")
    first = list(programs)
    assert "load" in report("load")[0]
    assert first.count("jit(advance)") == samplers
    assert programs == first


def test_the_cache_is_mentioned_once_after_slow_compiling(monkeypatch, caplog, step_fit):
    monkeypatch.delenv("CPHAZARD_CACHE")
    monkeypatch.setattr(_disk_cache, "_is_known", False)
    monkeypatch.setattr(_disk_cache, "_seconds_compiling", 0.0)
    monkeypatch.setitem(jax.config._value_holders, "jax_compilation_cache_dir", type("Unset", (), {"value": None}))
    step_fit.hazard(100.0)
    assert caplog.messages == []
    _disk_cache.count_compiling(60.0)
    step_fit.hazard(100.0)
    step_fit.hazard(100.0)
    assert len(caplog.messages) == 1
    assert "cphazard.use_cache()" in caplog.messages[0]
