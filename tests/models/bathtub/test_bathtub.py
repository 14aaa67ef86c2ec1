"""The bathtub's recursion and samplers against path-by-path enumeration, and against each other."""

import collections
import math

import jax
import numpy as np
import pytest
from helpers import DATA, BathtubByHand, assert_mean, partitions_of, s_paths
from scipy import integrate, special, stats

import cphazard as cph
from cphazard.inference._methods import choose_method
from cphazard.models._model import sized

SMALL = cph.Lifetimes(
    [0.1, 0.3, 0.7, 1.0, 1.4, 2.2, 3.1, 3.5, 4.0],
    [1, 1, 1, 1, 0, 1, 1, 1, 0],
    [0, 0, 0.1, 0, 0.5, 0, 2.0, 0, 0],
    [1, 2, 1, 1, 1.5, 1, 2, 1, 2],
)
KNOWN, TIMES = cph.Bathtub(1.75, (2.0, 3.0)), np.array([0.2, 0.9, 2.5, 3.7])
BY_HAND = BathtubByHand(SMALL, 1.75, 2.0, 3.0)
MEANS = np.array([BY_HAND.mean_hazard(t) for t in TIMES])


def test_path_counts_add_up_to_the_bell_numbers():
    assert [sum(map(partitions_of, s_paths(n))) for n in range(1, 9)] == [1, 2, 5, 15, 52, 203, 877, 4140]


def test_the_samplers_own_weights_count_the_same_partitions():
    from cphazard.models.bathtub.samplers._paths import Weights

    weights = Weights(
        0.0, jax.numpy.tile(-special.gammaln(np.maximum(np.arange(8), 1)), (7, 1)), None
    )  # every psi is 1
    paths = np.array(s_paths(6))
    counts = np.exp(weights.jump(np.arange(1, 7), paths[:, :-1], paths[:, 1:]).sum(axis=1))
    np.testing.assert_allclose(counts, [partitions_of(path) for path in paths.tolist()])


def left_paths(index, size):
    jumps = np.zeros((len(index), 6), int)
    np.add.at(jumps, (np.arange(len(index))[:, None], index), size)
    return list(map(tuple, jumps.cumsum(axis=1).tolist()))


@pytest.mark.parametrize("method", ["exact", "gibbs", "sis", pytest.param("hmc-gibbs", marks=pytest.mark.long)])
@pytest.mark.optimised
def test_every_method_matches_enumeration(method):
    fit = cph.fit(KNOWN, SMALL, method, draws=2500, thin=2 if method == "gibbs" else 1, warmup=50)
    curve, weights = fit.hazard(TIMES), BY_HAND.weights(BY_HAND.sides[0])
    chance = np.array(list(weights.values())) / sum(weights.values())
    if method == "exact":
        assert fit.log_evidence == pytest.approx(BY_HAND.log_evidence(), abs=1e-8)
        np.testing.assert_allclose(curve["mean"], MEANS, rtol=1e-8)
        # The second moment is the evidence with two more events, so this checks the bands' spread as well.
        twice = np.sort([*BY_HAND.sides[0], 0.2, 0.2])
        assert_mean(fit.hazard_draws(0.2)[..., 0] ** 2, sum(BY_HAND.weights(twice).values()) / sum(weights.values()))
    elif method == "gibbs":
        seen = collections.Counter(
            left_paths(*(np.concatenate(fit.draws[name])[:, 0] for name in ("path_index", "path_size")))
        )
        assert stats.chisquare([seen[path] for path in weights], 10_000 * chance).pvalue > 1e-3
    elif method == "sis":
        assert fit.stats["status"] == cph.Status.OK
        assert fit.log_evidence == pytest.approx(BY_HAND.log_evidence(), abs=4 * fit.evidence().error)
        paths, share = (
            left_paths(fit.stats["path_index"][:, 0], fit.stats["path_size"][:, 0]),
            special.softmax(fit.stats["log_weight"]),
        )
        for path, expected in zip(weights, chance, strict=True):
            hit = np.array([own == path for own in paths])
            assert share @ hit == pytest.approx(expected, abs=4 * np.sqrt(share**2 @ (hit - expected) ** 2))
    if method != "hmc-gibbs":  # whose mean is that of the draws, which are checked below
        assert (np.abs(curve["mean"] - MEANS) <= 4 * curve["mcse"] + 1e-8).all()
    draws = fit.hazard_draws(TIMES)
    for k, mean in enumerate(MEANS):
        assert_mean(draws[..., k], mean, draws[..., k].std() / np.sqrt(fit.extras.get("importance_ess", np.inf)))
    assert (np.diff(draws[..., :2]) <= 0).all() and (np.diff(draws[..., 2:]) >= 0).all()


def test_monotone_hazards_are_the_ends_of_the_range():
    fit = cph.fit(KNOWN, SMALL, draws=2500)
    for shape, theta in (("increasing", 0.0), ("decreasing", 4.0)):
        rows = cph.Lifetimes(SMALL.time, SMALL.event, SMALL.entry, SMALL.weight)
        expected = BathtubByHand(rows, theta, 2.0, 3.0).log_evidence()
        assert fit.extras[f"log_bayes_factor_{shape}"] == pytest.approx(expected - fit.log_evidence, abs=1e-8)
        assert fit.extras[f"prob_{shape}"] == pytest.approx(special.expit(expected - fit.log_evidence))


@pytest.fixture(scope="module")
def five_hundred():
    return cph.read_lifetimes(DATA / "bathtub_500.csv")


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_both_of_the_papers_samplers_at_500_rows(five_hundred):
    model, t = cph.Bathtub(3.0, "paper"), [0.25, 1.5, 4, 6, 7.5]
    exact = np.array([0.448609096512, 0.0718787355457, 0.0764765424691, 0.114195242059, 0.432865169013])
    curve = cph.fit(model, five_hundred, "gibbs", draws=1000, warmup=200).hazard(t)
    assert (np.abs(curve["mean"] - exact) <= 4 * curve["mcse"]).all()
    # The weights collapse at this size, so the error of a run is measured by repeating it.
    fits = [cph.fit(model, five_hundred, "sis", chains=1, draws=400, seed=seed) for seed in range(8)]
    runs = np.array([fit.hazard(t)["mean"] for fit in fits])
    assert (np.abs(runs.mean(axis=0) - exact) <= 3 * runs.std(axis=0, ddof=1)).all()
    assert all("weights collapsed" in fit.warnings[0] and fit.stats["status"] == cph.Status.COLLAPSED for fit in fits)


@pytest.mark.optimised
@pytest.mark.long
def test_tau_crosses_events_and_matches_the_exact_posterior_at_500_rows(five_hundred):
    fit = cph.fit(cph.Bathtub((0, 8), "paper"), five_hundred, "gibbs", draws=500, warmup=100)
    tau = fit.draws["tau"][..., 0]
    gaps = np.searchsorted(np.sort(five_hundred.time), tau)
    assert (np.count_nonzero(np.diff(gaps), axis=1) >= 2).all()  # one gap holds most of the mass; each chain leaves it
    assert cph.rhat(tau) < 1.01
    assert_mean(tau, 5.2245)
    for point, share in ((4.5816, 0.025), (5.2842, 0.5), (5.4227, 0.975)):  # the exact quantiles
        assert_mean(tau <= point, share)
    assert_mean(fit.hazard_draws(6.0)[..., 0], 0.140467642282)


def walk_in_logs(times, counts, c, b, top):
    """The log evidence of a decreasing hazard, with every number held as its logarithm."""
    state, g, at_risk, total = np.zeros(1), b, counts.sum(), 0.0
    for width, events in zip(np.diff([0, *times, top]), [*counts, 0], strict=True):
        m, end = np.arange(1, state.size), g + at_risk * width
        first = c * (
            np.log(end / g) * g / at_risk * special.exprel(-(m - 1) * np.log(end / g)) if at_risk else width + 0 * m
        )
        w = np.ones(state.size)
        for k in m:
            w[k] = first[:k] @ w[k - 1 :: -1] / k
        w = np.log(w) - np.arange(state.size) * np.log(g)
        state = np.array([np.logaddexp.reduce(w[: state.size - k] + state[k:]) for k in range(state.size)])
        total -= c * integrate.quad(lambda u, g=g, y=at_risk: math.log((g + y * u) / b), 0, width)[0]
        k = np.arange(state.size)
        state = np.append(np.full(events, -np.inf), state + special.gammaln(k + events + 1) - special.gammaln(k + 1))
        g, at_risk = end, at_risk - events
    return total + state[0]


def test_the_evidence_stays_right_when_3000_rows_contradict_the_shape():
    # An early burst and then a steep rise: the states that matter in the end are at first e^-2000 of the largest.
    times, counts = (
        np.array([0.001, 0.002, 0.003, 4.0, 4.5, 4.7, 4.8, 4.85]),
        np.array([200, 150, 50, 20, 180, 600, 900, 900]),
    )
    fit = cph.fit(
        cph.Bathtub(None, (0.05, 1.0), "decreasing"),
        cph.Lifetimes(times, weight=counts, resolution="exact"),
        chains=1,
        draws=16,
    )
    assert fit.log_evidence == pytest.approx(walk_in_logs(times, counts, 0.05, 1.0, 1.1 * 4.85), abs=1e-6)
    assert (np.diff(fit.hazard()["mean"]) <= 1e-9).all()


def test_limits_and_refusals():
    many = cph.Lifetimes(np.arange(1.0, 7001))
    with pytest.raises(cph.InputError, match="cubic.*6,142.*gibbs"):
        cph.fit(cph.Bathtub(), many, "exact")
    with pytest.raises(cph.InputError, match="event lies exactly there"):
        cph.fit(cph.Bathtub(2.2, (2.0, 3.0)), SMALL, draws=2500)
    with pytest.raises(cph.InputError, match="fractional weight"):
        cph.fit(cph.Bathtub(), cph.Lifetimes([1.0, 2.0], weight=[1, 0.5]))
    assert choose_method(sized(cph.Bathtub(), many), many, "auto") == "gibbs"


@pytest.mark.parametrize(
    ("hazard", "end"),
    [(cph.ho_step_hazard, 4.0), (cph.ho_smooth_hazard, 8.0), (lambda t: 0.5 / jax.numpy.sqrt(t), 3.0)],
)
def test_simulated_lifetimes_follow_their_hazard(hazard, end):
    data, grid = (cph.simulate_hazard(jax.random.key(0), hazard, 20_000, end), end * np.linspace(0, 1, 100_001) ** 3)
    cdf = 1 - np.exp(-np.cumsum(np.asarray(hazard((grid[1:] + grid[:-1]) / 2)) * np.diff(grid)))
    assert stats.binomtest(int(data.event.sum()), 20_000, cdf[-1]).pvalue > 1e-3
    assert stats.kstest(data.time[data.event > 0], lambda t: np.interp(t, grid[1:], cdf / cdf[-1])).pvalue > 1e-3
