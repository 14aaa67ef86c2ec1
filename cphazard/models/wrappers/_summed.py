"""Covariates over a family with an exact evidence: the baseline is summed out, and the coefficients are sampled.

Each proposal of the coefficients gives the rows known risks, and its weight is the family's evidence for those rows.
Each proposal that is chosen then gets an exact draw of the baseline.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._lifetimes import Lifetimes
from ...data._periods import log_risk_factor
from ...kernels._weights import PROPOSALS, resampled, student
from ...runtime._compile import Effort
from ...runtime._stages import TRACED, Fixed, Stages
from .._model import parts
from .._parts import Method, Params, Stats
from ..changepoint._change_points import Setup, retabulated
from . import _terms as terms
from ._layers import REGRESSION, Layers
from ._pilot import family_rows, with_effects

_NEWTON_STEPS = 6
_WIDENING = 1.1  # of the pilot's standard deviations


def method(layers: Layers, rows: Lifetimes) -> Method:
    """The method ``importance``, or the reason why it cannot run."""
    if set(layers.present) != {REGRESSION} or not layers.columns.risks:
        return Method("it is for covariates that multiply the hazard, with no other wrapper")
    exact = _exact(layers, family_rows(layers, jax.tree.map(_blank, rows)))
    if exact is None or exact.log_evidence is None:
        return Method("the family has no exact evidence")
    if exact.refusal is not None:
        return Method(f"the family's exact method cannot run, as {exact.refusal}")
    return Method(slow=exact.slow or exact.direct is None, staged=_draws)


def _blank(leaf: Array) -> np.ndarray:
    """An array of the same shape, which is all that the choice of a method reads."""
    return np.broadcast_to(0.0, leaf.shape)


def _exact(layers: Layers, rows: Lifetimes) -> Method | None:
    return parts(layers.base).methods(rows).get("exact")


def _given(setup: Setup, phi: Array) -> tuple[Setup, Method, Params]:
    """The family's setup and its exact method under these coefficients, and the coefficients as parameters."""
    layers = setup.spec
    family = setup.context.family
    params = terms.to_params(layers, setup.context.scales, phi)
    rows = family.rows._replace(log_risk=with_effects(layers, params, setup.rows).log_risk)
    exact = _exact(layers, rows)
    assert exact is not None
    return retabulated(family, rows), exact, params


def _log_marginal(setup: Setup, phi: Array) -> Array:
    """The log of the family's evidence times the prior of the coefficients."""
    family, exact, _ = _given(setup, phi)
    assert exact.log_evidence is not None
    value = exact.log_evidence(family) + (log_risk_factor(family.rows) if exact.tabulated else 0.0)
    return value + terms.log_prior(setup.spec, setup.context.scales, phi)


def _proposed(key: Array, setup: Setup, count: Fixed) -> tuple[Array, Array]:
    """Proposals about the mode, and their log density. The pilot's covariance stands in for the curvature."""
    pilot = setup.context.pilot
    root = _WIDENING * pilot.root

    def climb(_: Array, phi: Array) -> Array:
        slope = jax.jacfwd(partial(_log_marginal, setup))(phi)
        return phi + jnp.nan_to_num(pilot.root @ jnp.clip(slope @ pilot.root, -5.0, 5.0))

    mode = lax.fori_loop(0, _NEWTON_STEPS, climb, pilot.phi)
    z, log_standard = student(jax.random.split(key, 3)[0], count.value, mode.size)
    return mode[None] + z @ root.T, log_standard - jnp.linalg.slogdet(root)[1]


def _scored(number: Array, setup: Setup, phi: Array) -> Array:
    return jnp.nan_to_num(_log_marginal(setup, phi[number]), nan=-jnp.inf, neginf=-jnp.inf)


def _chosen(key: Array, phi: Array, log_proposal: Array, log_marginal: Array) -> tuple[Array, Stats]:
    chosen, stats = resampled(jax.random.split(key, 3)[1], log_marginal - log_proposal)
    return phi[chosen], stats


def _drawn(number: Array, key: Array, setup: Setup, phi: Array) -> Params:
    """One exact draw of the baseline, with its coefficients."""
    family, exact, params = _given(setup, phi[number])
    draw: Any = exact.direct if exact.staged is None else partial(exact.staged, TRACED)
    baseline, _ = draw(jax.random.fold_in(jax.random.split(key, 3)[2], number), family, 1)
    return {**{name: values[0] for name, values in baseline.items()}, **params}


def _tallied(setup: Setup, draws: Params) -> Stats:
    return setup.spec.baseline.tally(setup.context.family, jax.tree.map(lambda values: values[None], draws))


def _draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    batch = int(np.clip(2**13 // setup.rows.time.size, 1, 32))
    phi, log_proposal = stages.call(_proposed, key, setup, Fixed(PROPOSALS * count), effort=Effort.USUAL)
    log_marginal = stages.map("weighing", _scored, PROPOSALS * count, batch, setup, phi)
    phi, stats = stages.call(_chosen, key, phi, log_proposal, log_marginal)
    draws = stages.map("drawing", _drawn, count, batch, key, setup, phi)
    if setup.spec.baseline.tally is None:
        return draws, stats
    return draws, {**stats, **stages.call(_tallied, setup, draws)}
