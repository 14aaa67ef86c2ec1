"""The Markov chain for a family that has no density, as a gamma process has none.

A sweep moves the wrappers' parameters given the baseline. Then it draws what they hide: the frailties, who is cured,
and which deaths were the population's. That leaves plain rows with known risks, on which the family's own chain takes a
step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...kernels._hamiltonian import Hamiltonian, Tuning, hamiltonian_move, start_tuning
from .._model import parts
from .._parts import Chain, Params, Stats
from ..changepoint._change_points import Setup
from . import _frailty as frailty, _posterior as posterior, _terms as terms
from ._curves import composed, cured_logit, memberships
from ._layers import BACKGROUND, CURE, STRATIFIED, Layers
from ._pilot import with_effects


class State(NamedTuple):
    family: Any  # the state of its chain; under strata, one for each
    baseline: Params  # a draw from that state
    phi: Array
    tuning: Tuning | None


def chain(setup: Setup, hamiltonian: Hamiltonian) -> Chain:
    layers: Layers = setup.spec
    _, scales, pilot = setup.context
    own = layers.baseline.chain
    assert own is not None

    def to_params(baseline: Params, phi: Array) -> Params:
        return {**baseline, "tau": baseline["tau"].ravel(), **terms.to_params(layers, scales, phi)}

    def init(key: Array, params: Params | None) -> tuple[State, Array]:
        if params is not None and layers.has(STRATIFIED):
            raise InputError("The strata of this model start from dispersed states. Leave out `init`.")
        family_key, phi_key = jax.random.split(key)
        given = params and {name: params[name] for name in layers.base._likelihood().ranks if name in params}

        def start(key: Array, family: Any, _: None, weight: Array) -> tuple[Any, Params, Array]:
            init_key, draw_key = jax.random.split(key)
            steps = own(family, family.rows, hamiltonian)
            state, possible = steps.init(init_key, given)
            return state, steps.draw(draw_key, state), possible

        family, baseline, possible = _in_each_stratum(setup, start, family_key, None)
        phi = pilot.phi + pilot.scale * jax.random.normal(phi_key, pilot.phi.shape)
        phi = phi if params is None or len(params) == 1 else terms.to_phi(layers, scales, params)
        tuning = start_tuning(key, phi.size, hamiltonian) if phi.size else None
        return State(family, baseline, phi, tuning), jnp.all(possible)

    def step(key: Array, state: State) -> tuple[State, Stats]:
        hidden_key, family_key, nuts_key = jax.random.split(key, 3)
        rows = _plain_rows(hidden_key, setup, to_params(state.baseline, state.phi))

        def advance(key: Array, family: Any, old: Any, weight: Array) -> tuple[Any, Params, Array]:
            step_key, draw_key = jax.random.split(key)
            in_stratum = jnp.resize(weight, rows.weight.shape)
            steps = own(family, rows._replace(weight=rows.weight * in_stratum), hamiltonian)
            new, flags = steps.step(step_key, old)
            return new, steps.draw(draw_key, new), flags["overflow"]

        family, baseline, overflow = _in_each_stratum(setup, advance, family_key, state.family)
        if state.tuning is None:
            return State(family, baseline, state.phi, None), {"overflow": jnp.any(overflow)}

        def log_density(z: Array) -> Array:
            phi = pilot.phi + pilot.scale * z
            log_likelihood = frailty.log_likelihood(posterior.curves_of(layers), to_params(baseline, phi), setup.rows)
            return log_likelihood + terms.log_prior(layers, scales, phi)

        z = (state.phi - pilot.phi) / pilot.scale
        z, tuning, diverged = hamiltonian_move(nuts_key, z, log_density, state.tuning, hamiltonian)
        flags = {"overflow": jnp.any(overflow), "diverging": diverged}
        return State(family, baseline, pilot.phi + pilot.scale * z, tuning), flags

    return Chain(init, step, lambda key, state: posterior.completed(key, setup, to_params(state.baseline, state.phi)))


def flags(layers: Layers) -> tuple[str, ...]:
    return ("overflow", "diverging") if sum(terms.sizes(layers)) else ("overflow",)


def _in_each_stratum(setup: Setup, work: Any, key: Array, states: Any) -> Any:
    """``work(key, the family's setup, its state, each row's membership)``, for each stratum if there are any."""
    layers = setup.spec
    family = setup.context.family
    if not layers.has(STRATIFIED):
        return work(key, family, states, jnp.ones(1))
    members = memberships(layers.columns, setup.rows.covariates).T
    return jax.vmap(work)(jax.random.split(key, layers.strata), family.setups, states, members)


def _plain_rows(key: Array, setup: Setup, params: Params) -> Lifetimes:
    """The rows that the baseline alone explains, given a draw of what the wrappers hide.

    Under cure or a life table each row becomes two: its units that failed of the baseline's hazard, and the others that
    were exposed to it.
    """
    layers = setup.spec
    rows = setup.rows
    x = rows.covariates
    frailty_key, failed_key, exposed_key = jax.random.split(key, 3)
    curves = posterior.curves_of(layers)
    plain = with_effects(layers, params, rows)
    log_factor = jnp.zeros(rows.time.size) if rows.log_risk is None else rows.log_risk
    if rows.cluster is not None:
        log_frailty = frailty.draw_log_frailties(frailty_key, curves, params, rows)[rows.cluster.astype(int)]
        plain = plain._replace(log_risk=plain.log_risk + log_frailty)
        log_factor += log_frailty
    if not (layers.has(CURE) or layers.has(BACKGROUND)):
        return plain
    failed = rows.weight * rows.event
    if curves.background is not None and curves.excess is not None:
        excess = curves.excess.hazard(params, rows.time, x) * jnp.exp(log_factor)
        share = jnp.nan_to_num(excess / (excess + curves.background(rows.time, x)[0]), nan=1.0)
        failed = jax.random.binomial(failed_key, failed, share)
    exposed = rows.weight - failed
    if layers.has(CURE):
        uncured = composed(layers.base._likelihood(), replace(layers, hidden=(CURE, BACKGROUND)), layers.columns)
        chance = jax.nn.sigmoid(-cured_logit(layers.columns, params, x) - uncured.cumulative(params, rows.time, x))
        exposed = jax.random.binomial(exposed_key, exposed, chance)
    halves = plain._replace(weight=failed), plain._replace(weight=exposed, event=0 * rows.event)
    return jax.tree.map(lambda *both: jnp.concatenate(both), *halves)


def refusal(layers: Layers, rows: Lifetimes) -> str | None:
    """Why what the wrappers hide cannot be drawn for these rows, if so."""
    if layers.shared_tau and layers.has(STRATIFIED):
        return "strata that share tau"
    if layers.has(CURE) and not (rows.cluster is None and rows.log_risk is None and rows.entry is None):
        return "cure together with clusters, known risks or late entry"
    return "a life table on interval data" if layers.has(BACKGROUND) and recorded(rows) else None


def check(layers: Layers, rows: Lifetimes) -> None:
    if layers.has(CURE) and np.any(rows.weight % 1):
        raise InputError("Under cure this model counts units, so the weights must be whole. Use StepHazard('auto').")


def prior_draw(key: Array, setup: Setup) -> tuple[Params, Array]:
    """One draw from the prior, and whether it met the constraints."""
    layers = setup.spec
    family_key, phi_key, frailty_key = jax.random.split(key, 3)
    of_family = parts(layers.base).prior_draw
    assert of_family is not None
    baseline, is_found = _in_each_stratum(setup, lambda key, family, *_: of_family(key, family), family_key, None)
    own = terms.to_params(layers, setup.context.scales, terms.prior_draw(layers, setup.context.scales, phi_key))
    params = {**baseline, "tau": baseline["tau"].ravel(), **own}
    return posterior.with_prior_frailties(frailty_key, setup, params), jnp.all(is_found)
