"""The forms that an accelerator takes, run on a CPU: against enumeration, and against the CPU's own forms."""

import collections

import jax
import numpy as np
import pytest
from helpers import BathtubByHand, assert_mean
from scipy import stats

import cphazard as cph
from cphazard.data import _depth
from cphazard.data._risk import count_below
from cphazard.kernels._bisect import bisect, bisect_index
from cphazard.models.bathtub.samplers import _paths

SMALL = cph.Lifetimes(
    [0.1, 0.3, 0.7, 1.0, 1.4, 2.2, 3.1, 4.0], [1, 1, 1, 1, 0, 1, 1, 0], weight=[1, 2, 1, 1, 2, 1, 2, 2]
)


@pytest.fixture
def shallow(monkeypatch):
    """A function after which everything is traced anew, in the accelerator's form."""

    def switch():
        monkeypatch.setenv("CPHAZARD_DEPTH", "shallow")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


def test_the_backend_chooses_unless_the_environment_does(monkeypatch):
    monkeypatch.delenv("CPHAZARD_DEPTH", raising=False)
    assert not _depth.is_shallow()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert _depth.is_shallow()
    monkeypatch.setenv("CPHAZARD_DEPTH", "deep")
    assert not _depth.is_shallow()
    monkeypatch.setenv("CPHAZARD_DEPTH", "wide")
    with pytest.raises(cph.InputError, match="auto, shallow, deep"):
        _depth.is_shallow()


def test_searches_find_the_same_places(shallow):
    shallow()
    rng = np.random.default_rng(0)
    ascending = np.sort(rng.integers(0, 300, 1000)).astype(float)
    for t in (ascending[:5], ascending):
        np.testing.assert_array_equal(count_below(ascending, t, True), np.searchsorted(ascending, t, "right"))
    squares = rng.uniform(0, 9, 5)
    np.testing.assert_allclose(bisect(lambda x: x * x > squares, np.zeros(5), np.full(5, 3.0)), np.sqrt(squares), 1e-14)
    for first in (0, 17, 40):
        assert bisect_index(lambda index, first=first: index >= first, np.int64(40), 64) == first


@pytest.mark.optimised
@pytest.mark.parametrize("run", [1024, pytest.param(3, marks=pytest.mark.long)])
def test_the_paths_have_the_law_of_enumeration(shallow, monkeypatch, run):
    shallow()
    monkeypatch.setattr(_paths, "_LONG_RUN", run)
    by_hand = BathtubByHand(SMALL, 1.75, 2.0, 3.0)
    model = cph.Bathtub(1.75, (2.0, 3.0), max_events=8, max_mass=8)
    draws = jax.jit(lambda key: cph.sample(key, model, SMALL, "gibbs", 4, 1000, 20, 3).draws)(jax.random.key(0))
    for side, events in enumerate(by_hand.sides):
        weights = by_hand.weights(events)
        jumps = np.zeros((4000, len(events) + 1), int)
        index, size = (np.concatenate(draws[name])[:, side] for name in ("path_index", "path_size"))
        np.add.at(jumps, (np.arange(4000)[:, None], index), size)
        seen = collections.Counter(map(tuple, jumps.cumsum(axis=1).tolist()))
        expected = 4000 * np.array(list(weights.values())) / sum(weights.values())
        assert stats.chisquare([seen[path] for path in weights], expected).pvalue > 1e-3


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("model", "rows"), [(cph.StepHazard(2), 300), (cph.Bathtub(), 150)], ids=["steps", "bathtub"])
def test_exact_posteriors_are_those_of_the_cpus_form(shallow, model, rows):
    data = cph.simulate_hazard(jax.random.key(0), cph.ho_smooth_hazard, rows, 8.0)

    def run():
        return jax.device_get(jax.jit(lambda key: cph.sample(key, model, data, "exact", 1, 600))(jax.random.key(1)))

    expected = run()
    shallow()
    found = run()
    assert found.stats["status"] == cph.Status.OK
    for name in {"log_evidence", "mean_hazard"} & set(expected.stats):
        np.testing.assert_allclose(found.stats[name], expected.stats[name], rtol=1e-8, atol=1e-12)
    for summary in (lambda draws: draws["tau"][..., -1], lambda draws: model.cumulative_hazard(draws, 2.0)):
        assert_mean(summary(found.draws), summary(expected.draws).mean(), cph.mcse(summary(expected.draws)))
