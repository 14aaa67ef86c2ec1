"""Samplers that the user steps through, starts from given values, and fits made from runs."""

import jax
import numpy as np
import pytest
from helpers import assert_mean, integrate_cells, log_marginal

import cphazard as cph

DATA = cph.Lifetimes([0.2, 0.5, 0.9, 1.1, 2.0, 3.0, 3.5], [1, 1, 1, 0, 1, 1, 0])
WITH_X = cph.Lifetimes(DATA.time, DATA.event, covariates=np.arange(7.0) % 3)
ARMS = cph.Lifetimes(DATA.time, DATA.event, group=np.arange(7) % 2)
KEY, STEP = jax.random.key(0), cph.StepHazard(rate_prior=(1, 1))


@jax.jit
def sweeps(chain, state, key, numbers):
    """With the keys that ``sample`` gives to one chain."""

    def sweep(state, i):
        state, info = chain.step(jax.random.fold_in(key, 2 * i), state)
        return state, (chain.draw(jax.random.fold_in(key, 2 * i + 1), state), info["status"])

    return jax.lax.scan(sweep, state, numbers)


@pytest.mark.parametrize(("model", "method"), [(STEP, "hmc-gibbs"), (cph.Bathtub(1.5), "gibbs")])
def test_a_continued_chain_equals_the_unbroken_one_of_sample(model, method):
    start_key, key = (jax.random.fold_in(half, 0) for half in jax.random.split(KEY))
    state, pieces = cph.sampler(model, DATA, method, 15).init(start_key), []
    for numbers in np.arange(30).reshape(3, 10):  # one break falls inside the warm-up
        state, (draws, status) = sweeps(cph.sampler(model, DATA, method, 15), jax.device_get(state), key, numbers)
        pieces.append(draws)
        assert not status.any()
    for name, whole in cph.sample(KEY, model, DATA, method, 1, 15, 15).draws.items():
        np.testing.assert_allclose(np.concatenate([piece[name] for piece in pieces])[15:], whole[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "data", "params"),
    [
        (cph.WeibullHazard(), WITH_X, {"tau": [1.5], "rate": [1.0, 0.2], "shape": 1.3, "coef": [0.4]}),
        (cph.TwoArm(), ARMS, {"tau": [1.0, 2.0], "rate": [2.0], "ratio": 0.5, "effect": 0.1}),
        (cph.Bathtub(), WITH_X, {"tau": [1.5], "coef": [0.4]}),
    ],
)
def test_a_state_made_from_parameters_gives_them_back(model, data, params):
    chain, atoms = cph.sampler(model, data, "gibbs"), {"atom_time": [1.0, 1.9], "atom_mass": [1.0, 1.0]}
    found = chain.draw(KEY, chain.init(KEY, {**params, **atoms}))
    for name, value in params.items():
        np.testing.assert_allclose(found[name], value)


@pytest.mark.parametrize("method", ["gibbs", "hmc-gibbs"])
@pytest.mark.long
def test_a_bathtub_chain_started_at_exact_draws_is_already_stationary(method):
    model = cph.Bathtub(1.5)
    exact, chain = cph.sample(KEY, model, DATA, "exact", 1, 2000), cph.sampler(model, DATA, method)

    def risk(params):
        return model.hazard(params, np.array([0.1, 0.7, 3.2]))

    def restarted(key, params):
        return risk(chain.draw(jax.random.fold_in(key, 1), chain.init(key, params)))

    draws = jax.tree.map(lambda a: a[0], exact.draws)
    change = jax.jit(jax.vmap(lambda key, p: restarted(key, p) - risk(p)))(
        jax.random.split(jax.random.key(1), 2000), draws
    )
    for column in change.T:
        assert_mean(column[None], 0.0)


def test_init_starts_each_chain_and_a_bad_one_is_a_status():
    model = cph.StepHazard(rate_prior=(1, 1), tau=(0.0, 3.0))
    # Rates this far apart hold tau before the first event, or after the last one in its range, for a sweep.
    starts = {"tau": np.ones((2, 1)), "rate": np.array([[1e-40, 1.0], [1.0, 1e-40]])}
    tau = cph.sample(KEY, model, DATA, "gibbs", 2, 1, 0, init=starts).draws["tau"].ravel()
    assert tau[0] < 0.2 and tau[1] > 2.0
    run = cph.sample(KEY, model, DATA, "gibbs", 2, 1, 0, init={"tau": [3.2], "rate": [1.0, 1.0]})
    assert run.stats["status"] == cph.Status.BAD_START and np.isnan(run.draws["tau"]).all()
    with pytest.raises(cph.InputError, match="start is impossible"):
        cph.fit(model, DATA, "gibbs", init={"tau": 3.2})
    for method, init, message in (
        ("exact", {"tau": [1.0]}, "no chain to start"),
        ("gibbs", starts, "each of the 4 chains"),
        ("gibbs", {"tau": [1.0, 2.0], "rate": [1.0, 1.0, 1.0]}, "'tau' has length 2"),
        ("gibbs", {"rate": [1.0, 1.0]}, "lack 'tau'"),
    ):
        with pytest.raises(cph.InputError, match=message):
            cph.sample(KEY, model, DATA, method, init=init)
    for model, method in ((STEP, "exact"), (cph.Isotonic(), "auto"), (cph.StepHazard("auto"), "auto")):
        with pytest.raises(cph.InputError, match="no Markov chain|cannot run"):
            cph.sampler(model, DATA, method)


def test_a_fit_from_a_run_answers_as_that_of_fit(tmp_path):
    padded = DATA.pad(16)  # as fit pads them
    for method in ("exact", "gibbs"):
        ours = cph.Fit.from_run(STEP, padded, cph.sample(KEY, STEP, padded, method, 4, 40, 10))
        theirs = cph.fit(STEP, padded, method, draws=40, warmup=10)
        np.testing.assert_allclose(ours.summary(), theirs.summary(), rtol=1e-6)
        assert (ours.method, ours.warnings) == (method, theirs.warnings)
        assert {**ours.settings, "seed": 0} == theirs.settings
    own = cph.Fit.from_run(STEP, DATA, cph.Run(ours.draws, {}))
    own.save(tmp_path / "own.nc")
    assert cph.load(tmp_path / "own.nc").to_dict() == own.to_dict() and own.warnings == ours.warnings
    for model, run, message in (
        (STEP, cph.Run({name: a[0, :, 0] for name, a in own.draws.items()}, {}), "axes"),
        (STEP, cph.Run(own.draws, {"status": np.int32(cph.Status.NOT_FINITE)}), "floating point"),
        (cph.WeibullHazard(), cph.Run(own.draws, {}), "lack 'shape'"),
        (cph.StepHazard(2), cph.Run(own.draws, {}), "another number of change points"),
    ):
        with pytest.raises(cph.InputError, match=message):
            cph.Fit.from_run(model, DATA, run)


def test_a_custom_hazard_with_a_jump_matches_quadrature():
    model = cph.CustomHazard(
        lambda t, tau, early, late: jax.numpy.where(t <= tau[0], early, late),
        lambda t, tau, early, late: late * t + (early - late) * jax.numpy.minimum(t, tau[0]),
        {"early": (1, 1), "late": (1, 1)},
        changes=1,
    )
    mass, moment = (
        integrate_cells(lambda t, k=k: t**k * np.exp(log_marginal(DATA, [t], 1.0, 1.0)), [0, *DATA.time])
        for k in (0, 1)
    )
    fit = cph.fit(model, DATA, "gibbs", draws=2000)
    assert_mean(fit.draws["tau"][..., 0], moment / mass)
    assert fit.evidence().value == pytest.approx(np.log(mass / 3.5), abs=4 * fit.evidence().error)
    with pytest.raises(cph.InputError, match="cannot be called 'tau'"):
        cph.CustomHazard(max, max, {"tau": (1, 1)})


def test_a_seed_in_place_of_a_key_is_refused_with_the_remedy():
    with pytest.raises(cph.InputError, match=r"Give jax.random.key\(7\)"):
        cph.sample(7, cph.StepHazard(), cph.datasets.leukemia())
