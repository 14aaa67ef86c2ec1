"""The diagnostics give one value for each element of the draws."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cphazard as cph

DIAGNOSTICS = {
    "rhat": cph.rhat,
    "bulk ess": cph.ess,
    "tail ess": partial(cph.ess, kind="tail"),
    "mcse": cph.mcse,
    "nested rhat": partial(cph.nested_rhat, superchains=2),
}


def test_only_the_element_whose_chains_disagree_has_a_large_rhat():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 5))
    draws[0, :, 3] += 1.0
    found = cph.rhat(draws)
    assert found[3] > 1.05
    assert np.all(np.delete(found, 3) < 1.01)


@pytest.mark.parametrize("name", DIAGNOSTICS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(shape=st.lists(st.integers(0, 3), min_size=1, max_size=3), seed=st.integers(0, 1000))
def test_each_element_has_the_value_that_it_has_alone(name, shape, seed):
    diagnostic = DIAGNOSTICS[name]
    draws = np.random.default_rng(seed).normal(size=(4, 30, *shape)).cumsum(axis=1)
    found = diagnostic(draws)
    assert found.shape == tuple(shape)
    for element in np.ndindex(*shape):
        assert found[element] == pytest.approx(diagnostic(draws[(..., *element)]))


@pytest.mark.parametrize("name", DIAGNOSTICS)
def test_a_dict_gives_a_dict_and_the_same_under_jit(name):
    diagnostic = DIAGNOSTICS[name]
    rng = np.random.default_rng(1)
    draws = {"shape": rng.normal(size=(4, 50)), "rate": rng.normal(size=(4, 50, 3)), "tau": np.zeros((4, 50, 0))}
    draws["rate"][..., 0] = 1.0
    found = diagnostic(draws)
    assert isinstance(found["shape"], float)
    assert np.isnan(found["rate"]).tolist() == [True, False, False]
    assert found["tau"].shape == (0,)
    with jax.enable_x64(True):
        traced = jax.jit(diagnostic)(draws)
    for parameter in draws:
        np.testing.assert_allclose(traced[parameter], found[parameter], rtol=1e-9)
