"""The gradient of the exact evidence in the rows' risks."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import assert_mean

import cphazard as cph

RNG = np.random.default_rng(0)
RISK = RNG.normal(0.0, 0.7, 30)
DIRECTION = RNG.normal(size=30)
TIME = RNG.weibull(0.7, 30) * np.exp(-RISK)
EXACT = cph.Lifetimes(np.minimum(TIME, 2.0), TIME < 2, np.where(TIME > 1, 0.3, 0.0), np.arange(30) % 3)
ROUNDED = cph.Lifetimes(np.ceil(EXACT.time * 2) / 2, EXACT.event, resolution=0.5)
COUNTS = cph.Events.from_counts(RNG.poisson(3.0, 30))
long = pytest.mark.long


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cph.StepHazard(order="decreasing"), EXACT),
        (cph.EventRate(), cph.Events(TIME)),
        pytest.param(cph.StepHazard("auto", max_changes=3), EXACT, marks=long),
        pytest.param(cph.StepHazard(2, "decreasing", dist.LogNormal(0.0, 1.0)), EXACT, marks=long),
        pytest.param(cph.EventRate("auto", max_changes=2), COUNTS, marks=long),
        pytest.param(cph.StepHazard(), ROUNDED, marks=long),
        pytest.param(cph.Bathtub(), EXACT, marks=long),
        pytest.param(cph.ShapeHazard(), EXACT, marks=long),
    ],
)
def test_the_gradient_is_that_of_finite_differences(model, data):
    """Under a default prior that includes the prior's own move with the risks."""
    value_and_gradient = jax.jit(jax.value_and_grad(lambda risk: cph.log_evidence(model, data.with_log_risk(risk))))
    above, below = (float(value_and_gradient(RISK + step * DIRECTION)[0]) for step in (1e-4, -1e-4))
    value, gradient = value_and_gradient(RISK)
    assert gradient @ DIRECTION == pytest.approx((above - below) / 2e-4, abs=2e-5)
    assert value == pytest.approx(float(cph.log_evidence(model, data.with_log_risk(RISK))), abs=1e-6)


def test_under_a_given_prior_it_is_each_rows_events_less_those_expected():
    def evidence(risk, prior_rate):
        return cph.log_evidence(cph.StepHazard(rate_prior=(1.0, prior_rate)), EXACT.with_log_risk(risk))

    in_risk, in_prior = jax.grad(evidence, (0, 1))(RISK, 2.0)
    model = cph.StepHazard(rate_prior=(1.0, 2.0))
    draws = cph.sample(jax.random.key(0), model, EXACT.with_log_risk(RISK), draws=5000).draws
    draws = {name: values.reshape(-1, 1, values.shape[-1]) for name, values in draws.items()}
    met = np.asarray(model.cumulative_hazard(draws, EXACT.time) - model.cumulative_hazard(draws, EXACT.entry))
    assert_mean((EXACT.weight * (EXACT.event - np.exp(RISK) * met)) @ DIRECTION, in_risk @ DIRECTION)
    assert_mean(2 / 2.0 - draws["rate"].sum(axis=-1).ravel(), in_prior)


def test_a_gradient_in_any_other_part_of_the_data_is_refused():
    model = cph.StepHazard()
    for words, data_of in {
        "times": lambda values: cph.Lifetimes(values),
        "weights": lambda values: cph.Lifetimes(TIME, weight=values),
    }.items():
        with pytest.raises(cph.InputError, match=f"log_evidence has no gradient in the data's {words}"):
            jax.grad(jax.jit(lambda values, data_of=data_of: cph.log_evidence(model, data_of(values))))(TIME)
    with pytest.raises(cph.InputError, match="exposures"):
        jax.grad(lambda values: cph.log_evidence(cph.EventRate(), cph.Events.from_counts(TIME, exposure=values)))(TIME)
    with pytest.raises(cph.InputError, match="Use log_evidence"):
        jax.grad(lambda risk: cph.log_posterior(cph.Bathtub(), {"tau": [1.0]}, EXACT.with_log_risk(risk)))(RISK)
    # Data that are traced, and not differentiated, are no such case.
    traced = jax.grad(jax.jit(lambda risk, data: cph.log_evidence(model, data.with_log_risk(risk))))
    assert jax.eval_shape(traced, RISK, EXACT).shape == RISK.shape
