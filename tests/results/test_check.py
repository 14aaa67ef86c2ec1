"""The check of fit, on models that are right and on models that are wrong; and answers outside the data."""

import numpy as np
import pytest
from helpers import DATA
from hypothesis import given, strategies as st
from scipy import stats

import cphazard as cph
from cphazard.data._binning import binned
from cphazard.data._compact import compact
from experiments.checks import RIGHT, WRONG, checked


@pytest.mark.long
@pytest.mark.parametrize("name", ["one change, 200 rows", "rounded up", "counts"])
def test_the_p_value_is_calibrated(name):
    found = checked(RIGHT[name], 100)
    assert found["warned"].sum() <= stats.binom.ppf(0.999, 100, 0.005)
    assert stats.binomtest(int(np.sum(found["p"] < 0.5)), 100).pvalue > 0.001


@pytest.mark.parametrize("name", ["one change on 1,000 of Weibull(3)", "one change on a plateau"])
def test_a_wrong_model_is_told_where_it_misses(name):
    model, method, make, _ = WRONG[name]
    with pytest.warns(cph.FitWarning, match=r"does not fit .*from .* to .* events where it expects .*Try `analyse`"):
        fit = cph.fit(model, make(np.random.default_rng(0)), method)
    found = fit.check()
    assert not found.passed and found.p_value < 1e-4 and found.table["residual"].abs().max() > 4
    assert "do not rely on" in fit.text() and fit.to_dict()["check"]["passed"] is False


def test_a_covariate_that_is_not_linear_is_named_and_one_that_is_passes():
    wrong, right = (
        cph.fit(case[0], case[2](np.random.default_rng(1)), "gibbs", chains=2, draws=128, warmup=100).check()
        for case in (WRONG["a straight line for a square"], RIGHT["covariates"])
    )
    assert "does not fit" in wrong.message and "for x0 " in wrong.message and "`formula`" in wrong.message
    assert right.passed and right.table.query("rows == 'x1 1'")["observed"].sum() > 100


@pytest.mark.parametrize("path", sorted(DATA.glob("format_2/*.nc")), ids=lambda path: path.stem)
def test_every_model_and_kind_of_data_can_be_checked(path):
    fit = cph.load(path)
    found, rows = fit.check(), fit.data._as_lifetimes()
    whole = found.table.query("rows == 'all rows'")
    assert 0 <= found.p_value <= 1 and np.isfinite(found.table[["observed", "expected", "residual"]]).all(axis=None)
    assert whole["observed"].sum() >= rows.weight @ rows.event - 1e-9


@given(st.integers(0, 2**32 - 1), st.floats(0.5, 3.0), st.booleans())
def test_binning_keeps_a_smooth_likelihood(seed, shape, late):
    rng = np.random.default_rng(seed)
    life, entry = rng.weibull(shape, 6000), late * rng.uniform(0, 0.3, 6000)
    rows = compact(cph.Lifetimes(np.minimum(life, 2)[life > entry], life[life > entry] < 2, entry[life > entry]))

    def log_likelihood(own):
        start, time = 0 if own.entry is None else own.entry, np.where(own.weight > 0, own.time, 1.0)
        return own.weight @ (own.event * np.log(shape * time ** (shape - 1)) - time**shape + start**shape)

    few = binned(rows)
    assert few.time.size <= 640 and few.weight @ few.event == rows.weight @ rows.event
    assert log_likelihood(few) == pytest.approx(log_likelihood(rows), abs=1.0)


def test_an_answer_past_the_data_says_so(step_fit, recwarn):
    step_fit.quantile(0.3), step_fit.survival(2057), step_fit.rmst(365)
    assert not [own for own in recwarn if own.category is cph.FitWarning]
    for ask in (lambda: step_fit.quantile(0.95), lambda: step_fit.survival([10, 3000]), lambda: step_fit.rmst(5000)):
        with pytest.warns(cph.FitWarning, match="extrapolation: the data end at 2,057 days"):
            ask()
    assert "extrapolation" in step_fit.text(quantiles=0.95) and "extrapolation" not in step_fit.text(quantiles=0.3)
    assert [row["extrapolated"] for row in step_fit.to_dict([10, 3000])["survival"]] == [False, True]
