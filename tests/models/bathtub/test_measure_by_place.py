"""A Levy measure whose c and b change at given times, against path-by-path enumeration."""

import jax
import numpy as np
import pytest
from helpers import BathtubByHand, assert_mean
from scipy import special

import cphazard as cph

SMALL = cph.Lifetimes(
    [0.1, 0.3, 0.7, 1.4, 2.2, 3.1, 3.5, 4.0], [1, 1, 1, 0, 1, 1, 1, 0], weight=[1, 2, 1, 2, 1, 1, 1, 2]
)
BREAKS = [0.5, 1.2, 3.3]
C = [0.4, 3.0, 1.0, 2.0]
B = [30.0, 1.0, 4.0, 12.0]  # G falls at a break on each side
TAU = 1.75
TIMES = np.array([0.2, 0.9, 2.5, 3.7])
FLOOR = (2.0, 8.0)
PROCESS = {"process_prior": (C, B), "process_breaks": BREAKS}


def by_hand(tau=TAU, sigma=0.0):
    return BathtubByHand(SMALL, tau, C, B, sigma, BREAKS)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("method", "sigma"),
    [
        ("exact", 0.4),
        ("gibbs", 0.0),
        pytest.param("sis", 0.0, marks=pytest.mark.exhaustive),
        pytest.param("hmc-gibbs", 0.0, marks=pytest.mark.exhaustive),
    ],
)
def test_every_method_matches_enumeration(method, sigma):
    expected = by_hand(sigma=sigma)
    means = np.array([expected.mean_hazard(t) for t in TIMES])
    fit = cph.fit(cph.Bathtub(TAU, process_index=sigma, **PROCESS), SMALL, method, draws=2000, warmup=50, at=TIMES)
    if method in ("exact", "sis"):
        assert fit.log_evidence == pytest.approx(expected.log_evidence(), abs=1e-8 + 4 * fit.evidence().error)
    if method != "hmc-gibbs":
        curve = fit.hazard(TIMES)
        assert (np.abs(curve["mean"] - means) <= 4 * curve["mcse"] + 1e-8).all()
    draws = fit.hazard_draws(TIMES)
    for index, mean in enumerate(means):
        assert_mean(
            draws[..., index], mean, draws[..., index].std() / np.sqrt(fit.extras.get("importance_ess", np.inf))
        )


def test_an_unknown_turning_point_is_integrated_across_the_breaks():
    nodes, weights = np.polynomial.legendre.leggauss(8)
    ends = np.array([0.8, 1.2, 1.4, 2.0])
    taus = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
    values = [by_hand(tau).log_evidence() for tau in taus.ravel()]
    expected = special.logsumexp(values, b=np.outer(np.diff(ends), weights / 2).ravel() / 1.2)
    model = cph.Bathtub((0.8, 2.0), max_mass=14, **PROCESS)
    assert jax.jit(cph.log_evidence)(model, SMALL) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_the_shapes_on_a_floor_match_enumeration(method):
    expected = by_hand()
    sides = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    evidence = np.array([expected.with_floor(on, FLOOR) for on in sides])
    fit = cph.fit(cph.ShapeHazard("auto", FLOOR, tau=TAU, **PROCESS), SMALL, method, draws=3000)
    if method == "exact":
        assert fit.log_evidence == pytest.approx(np.log(evidence.mean()), abs=1e-7)
    for side in (0, 1):
        assert_mean(fit.draws["sides"][..., side], evidence @ sides[:, side] / evidence.sum())
    for t in TIMES[1:3]:
        assert_mean(
            fit.hazard_draws(t)[..., 0], sum(expected.with_floor(on, FLOOR, t) for on in sides) / evidence.sum()
        )


def test_prior_draws_have_the_mean_of_each_piece():
    model = cph.Bathtub(TAU, max_mass=14, **PROCESS)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.jit(jax.vmap(lambda key: cph.sample_prior(key, model, SMALL)))(keys)
    piece = np.searchsorted(BREAKS, draws["atom_time"])
    for index, width in enumerate(np.diff([0, *BREAKS])):
        assert_mean(np.sum(draws["atom_mass"] * (piece == index), axis=1)[None], C[index] / B[index] * width)


def test_the_command_takes_the_pieces_and_a_saved_fit_keeps_them(tmp_path, command):
    path = tmp_path / "fit.nc"
    process = "--process-prior", "0.001:0.002,900", "--process-breaks", 300
    status, out, _ = command(
        "leukemia", "--model", "bathtub", "--tau", 500, *process, "--draws", 50, "--save", path, "--details"
    )
    assert status == 0
    assert "c = 0.001 then 0.002, b = 900 then 900, with breaks at 300" in " ".join(out.split())
    assert "process_breaks=[300.0]" in repr(cph.load(path).model)


@pytest.mark.parametrize(
    ("prior", "breaks", "message"),
    [
        ((1.0, 1.0), [2.0, 1.0], "positive and ascending"),
        (None, [1.0], "makes 2 pieces"),
        (([1.0, 2.0, 3.0], 1.0), [1.0], "makes 2 pieces"),
        (([1.0, 0.0], 1.0), 1.0, "must be positive"),
        (([1.0, 2.0], 1.0), None, "process_breaks"),
    ],
)
def test_pieces_that_do_not_match_are_refused(prior, breaks, message):
    with pytest.raises(cph.InputError, match=message):
        cph.Bathtub(process_prior=prior, process_breaks=breaks)
