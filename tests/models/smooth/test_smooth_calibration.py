"""The smooth hazard is calibrated, with covariates too; and so is found by analyse."""

import jax
import numpy as np
import pytest
from helpers import LEAST_P

import cphazard as cph
from cphazard.data._lifetimes import masked
from cphazard.models._model import parts
from cphazard.models._regression import DEFAULT_SD
from cphazard.models.smooth import _posterior as smooth
from cphazard.runtime._stages import TRACED
from experiments.calibration import DRAWS, check

ROWS = 60
END = 3.0
X = np.column_stack([np.linspace(-1, 2, ROWS), np.arange(ROWS) % 2])
TIMES = np.array([0.2, 1.0, 2.5])


def draw_from_prior(rng, setup):
    """As docs/analyse.md describes the prior, by code that shares nothing with the model's own."""
    axis = np.log1p(np.asarray(setup.knots / setup.offset))
    bends = rng.choice(smooth.ROUGHNESS) * rng.normal(size=axis.size - 2) / ((axis[2:] - axis[:-2]) / 2)
    slopes = np.append(0.0, np.cumsum(bends))
    curve = np.append(0.0, np.cumsum(slopes * np.diff(axis)))
    curve += smooth.HUMP_SD * rng.normal() * ((2 * axis / axis[-1] - 1) ** 2 - 1)
    curve += (smooth.TREND_SD * rng.normal() - curve[-1]) * axis / axis[-1]
    curve += float(setup.log_overall) + smooth.LEVEL_SD * rng.normal() - curve.mean()
    coef = DEFAULT_SD * rng.normal(size=2) / X.std(axis=0)
    return {"log_hazard": curve - coef @ X.mean(axis=0), "coef": coef}


@pytest.mark.long
@pytest.mark.optimised
def test_the_smooth_hazard_is_calibrated():
    """The knots and the centre of the prior come from the data. Here they are those of one fixed data set."""
    model = cph.SmoothHazard()
    setup = smooth.prepare(model._spec, cph.Lifetimes(np.linspace(0.05, END, ROWS), covariates=X))
    method = parts(model).methods(setup.rows)["importance"]
    fixed = {"knots": setup.knots, "offset": setup.offset}
    rng = np.random.default_rng(0)
    truths = jax.tree.map(lambda *values: np.array(values), *(draw_from_prior(rng, setup) for _ in range(200)))

    def quantities(params):
        return {"coef": params["coef"], "hazard": model.hazard(params, TIMES, X.mean(axis=0))}

    def ranks(key, truth):
        data_key, fit_key = jax.random.split(key)
        truth = {**truth, **fixed}
        rows, _ = masked(model.simulate(data_key, truth, ROWS, END, covariates=X))
        # Importance draws repeat, so many more are made than are ranked.
        draws, _ = method.staged(TRACED, fit_key, setup._replace(rows=rows), 10 * DRAWS)
        drawn = jax.vmap(quantities)({name: draws[name][:DRAWS] for name in truth})
        return {name: (drawn[name] < true[None]).sum(axis=0) for name, true in quantities(truth).items()}

    keys = jax.random.split(jax.random.key(0), 200)
    found = jax.lax.map(lambda pair: ranks(*pair), (keys, truths))
    for name, values in found.items():
        for column in np.asarray(values).T:
            assert check(column)["p"] > LEAST_P, (name, check(column))


@pytest.fixture(scope="module")
def regression():
    """A constant hazard of 0.5, which the first covariate doubles and the second leaves alone."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(240) % 2, rng.normal(size=240)])
    time = rng.exponential(1 / (0.5 * 2.0 ** x[:, 0]))
    return cph.Lifetimes(np.minimum(time, END), time < END, covariates=x, covariate_names=["treated", "noise"])


def assert_near_the_exponential_regression(fit, data):
    import statsmodels.api as sm

    design = sm.add_constant(data.covariates)
    poisson = sm.GLM(data.event, design, sm.families.Poisson(), exposure=data.time).fit()
    found = fit.summary().loc[["coef[treated]", "coef[noise]"]]
    # A baseline that is learnt moves a coefficient by a fraction of its standard error.
    np.testing.assert_array_less(np.abs(found["mean"] - poisson.params[1:]), 0.5 * poisson.bse[1:])
    np.testing.assert_allclose(found["sd"], poisson.bse[1:], rtol=0.15)
    hazard = fit.hazard(1.0, {"treated": 1, "noise": 0}).iloc[0]
    assert hazard["q025"] < 1.0 < hazard["q975"]


def test_the_smooth_hazard_with_covariates(regression):
    assert_near_the_exponential_regression(cph.fit(cph.SmoothHazard(), regression), regression)


@pytest.mark.long
def test_analyse_with_covariates_finds_their_effects_and_no_change(regression):
    best = cph.analyse(regression, draws=500, warmup=200)
    assert_near_the_exponential_regression(best, regression)
    assert best.to_dict()["verdict"] == "constant" and not best.warnings
    assert best.candidates.query("kind != 'effect'")["log_evidence"].notna().sum() == 5
    assert "The hazard ratio of treated 1 against treated 0" in best.text()
