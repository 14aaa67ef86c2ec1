"""Any number of steps under covariates, by importance sampling from the exact posterior at fixed coefficients.

With the coefficients fixed, each row has a known risk, and the exact method gives the evidence and draws of the change
points. Each draw then gets coefficients from a t distribution, and a weight with the rates integrated out. The weights
are even because the coefficients hardly depend on the change points. On periods the rates do not integrate out, and
those of the exact method are carried over. See docs/analyse.md.

The method ``importance`` of ``Regression`` has the same idea for any exact family. That one is compiled. This one
runs on the host, so that ``analyse`` compiles nothing.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._compact import compact
from ..data._lifetimes import Lifetimes
from ..data._periods import recorded
from ..inference._host import estimate_on_host, run_on_host
from ..inference._sample import Run, in_chains, make_plan, prepared
from ..inference.laplace._modes import modes
from ..inference.laplace._weights import resampled, student
from ..models._model import Model, parts, sized
from ..models._parts import Params, Setup, Stats
from ..models._priors import GammaPrior
from ..models.piecewise import _posterior as posterior
from ..models.piecewise._parts import target
from ..runtime.interpreter._function import InBatches, interpreted

_NUMBERS_AT_ONCE = 2**13  # for each segment
_COUNT_PROBABILITIES = ("changes_probability", "changes_probability_wider_prior", "changes_probability_narrower_prior")


class StepsWithCovariates:
    """The posterior of ``StepHazard("auto")`` with its default prior of the rates, on exact times or on periods."""

    def __init__(self, model: Model, rows: Lifetimes, seed: int) -> None:
        self._seed = seed
        self._setup = setup = interpreted(prepared, model, rows)
        self._fixed = interpreted(_fixed, model, setup)
        self._collapsed = InBatches(_collapsed, max(_NUMBERS_AT_ONCE // rows.time.size, 1), setup)
        self._carried = InBatches(_carried, max(_NUMBERS_AT_ONCE // rows.time.size, 1), setup)

        # Under changes at even shares of the events, the coefficients are close to Cox's.
        table = setup.track.table
        shares = np.arange(1, setup.spec.segments) / setup.spec.segments
        even_tau = np.interp(shares * table.events[-1], table.events, table.knots)[None]
        start = np.zeros((1, len(rows.covariate_names)))
        with np.errstate(all="ignore"):
            found = modes(lambda tau, z: np.add(*self._collapsed(tau, z)[:2]), even_tau, start)
        self._mode = found.z[0]
        self._root = found.root[0]
        self._log_spread = found.log_integral[0] - self._collapsed(even_tau, found.z)[0][0]

        log_risk = setup.context.design.x @ interpreted(_coefficients, setup, self._mode)
        log_risk += 0.0 if rows.log_risk is None else rows.log_risk
        self._rows = compact(rows._replace(covariates=None)._labelled(covariates=()).with_log_risk(log_risk))
        rate_prior = GammaPrior(setup.context.shape[0], setup.context.rate[0])
        self._model = sized(model._with(replace(model._spec, rate_priors=(rate_prior,))), self._rows)

    def rough_log_evidence(self, count: int) -> float:
        given_mode = estimate_on_host(self._model, self._rows, "exact", count)
        assert given_mode is not None
        return given_mode + float(self._log_spread)

    def run(self, chains: int, draws: int) -> Run:
        rng = np.random.default_rng(self._seed)
        count = chains * draws
        plan = make_plan(self._model, self._rows, "exact", 1, count, 0, 1)
        given_mode = run_on_host(self._seed, self._model, self._rows, plan, compiled=False)
        tau = given_mode.draws["tau"][0]
        changes = given_mode.draws["changes"][0]

        standard, log_standard = student(rng, count, self._mode.size)
        z = self._mode + standard @ self._root.T
        log_likelihood, log_prior, shape, log_rate = self._collapsed(tau, z)
        log_proposal = log_standard - np.linalg.slogdet(self._root)[1]
        modes_again = np.tile(self._mode, (count, 1))
        if is_on_periods := recorded(self._setup.rows):
            given = np.log(np.maximum(given_mode.draws["rate"][0], np.finfo(float).tiny))
            log_likelihood, carried = self._carried(tau, changes, given, z, modes_again)
            at_mode = self._carried(tau, changes, given, modes_again, modes_again)[0]
        else:
            at_mode = self._collapsed(tau, modes_again)[0]
        log_weight = given_mode.stats["log_evidence"] + log_likelihood - at_mode + log_prior - log_proposal

        chosen, stats = resampled(rng, log_weight, count)
        log_rates = carried[chosen] if is_on_periods else np.log(rng.gamma(shape[chosen])) - log_rate[chosen]
        found = interpreted(_parameters, self._setup, tau[chosen], changes[chosen], log_rates, z[chosen])
        stats["log_evidence_error"] += given_mode.stats.get("quadrature_error", 0.0)
        stats.update(self._fixed, **_count_statistics(given_mode.stats, changes, log_weight))
        return Run(in_chains(found, chains, draws), stats)


def _count_statistics(given_mode: Stats, changes: np.ndarray, log_weight: np.ndarray) -> Stats:
    """The exact method's probabilities of each number of changes, times the mean weight of that number's draws."""
    size = given_mode["changes_prior"].size
    weight = np.exp(log_weight - log_weight.max())
    # One more draw of the mean weight stands in for a number that was seldom drawn.
    by_count = (np.bincount(changes, weight, size) + weight.mean()) / (np.bincount(changes, minlength=size) + 1)
    weighted = {name: given_mode[name] * by_count / (given_mode[name] @ by_count) for name in _COUNT_PROBABILITIES}
    return {**weighted, "changes_prior": given_mode["changes_prior"]}


def _fixed(model: Model, setup: Setup) -> Stats:
    return parts(model).fixed(setup)


def _coefficients(setup: Setup, z: Array) -> Array:
    """The scaled coefficients, from coordinates in which their posterior's scale is near 1."""
    return z * posterior.rest_scale(setup)


def _collapsed(tau: Array, z: Array, setup: Setup) -> tuple[Any, ...]:
    """The log likelihood with the rates integrated out, less what z does not touch; and the log prior of z.

    Then come the shapes and the log rates of the rates' gamma posteriors.
    """
    theta = jnp.append(jnp.zeros(setup.spec.segments), _coefficients(setup, z))
    totals = posterior.totals(setup, tau, theta)
    shape = setup.context.shape + totals.events
    log_rate = totals.log_rate(setup.context.rate)
    log_prior = posterior.rest_log_prior(setup, theta) + jnp.log(posterior.rest_scale(setup)).sum()
    return totals.rest - shape @ log_rate, log_prior, shape, log_rate


def _carried(tau: Array, changes: Array, log_rates: Array, z: Array, mode: Array, setup: Setup) -> tuple[Array, Array]:
    """The log of the likelihood times the rates' prior at z, and the log rates there.

    Those move against the coefficients from their values at the ``mode``, so that about as many events are expected.
    """
    rows = setup.rows
    context = setup.context
    failed = rows.weight * rows.event
    log_rates -= failed @ context.design.x @ _coefficients(setup, z - mode) / jnp.maximum(failed.sum(), 1.0)
    segment = np.arange(log_rates.size)
    log_prior = jnp.where(segment <= changes, context.shape * log_rates - context.rate * jnp.exp(log_rates), 0.0).sum()
    theta = jnp.append(log_rates[jnp.minimum(segment, changes)], _coefficients(setup, z))
    return target(setup).log_likelihood(tau, theta) + log_prior, log_rates


def _parameters(setup: Setup, tau: Array, changes: Array, log_rates: Array, z: Array) -> Params:
    """The draws as the model has them: past its number of changes, a draw's last rate repeats."""

    def of_draw(tau: Array, changes: Array, log_rates: Array, z: Array) -> Params:
        in_use = log_rates[jnp.minimum(np.arange(log_rates.size), changes)]
        return {**posterior.to_params(setup, tau, jnp.append(in_use, _coefficients(setup, z))), "changes": changes}

    return jax.vmap(of_draw)(tau, changes, log_rates, z)
