"""Covariates over a family with an exact evidence: the baseline is summed out, and the coefficients are sampled.

At the pilot's coefficients the rows have known risks, so the exact method gives the evidence and draws of the baseline.
Each draw then gets coefficients from a t distribution. Its rates keep their standardised coordinates, whose law does
not depend on the coefficients, so its weight is the one with the rates integrated out. The weights are even because the
change points hardly depend on the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._lifetimes import Lifetimes
from ...data._periods import log_risk_factor
from ...data._pytree import first_failure
from ...kernels._weights import PROPOSALS, resampled, student
from ...runtime._compile import Effort
from ...runtime._stages import Fixed, Stages
from .._model import parts
from .._parts import Method, Params, Stats
from ..changepoint._change_points import Setup, retabulated
from . import _terms as terms
from ._layers import REGRESSION, Layers
from ._pilot import family_rows, with_effects

_DRAWS_FOR_THE_MODE = 8
_NEWTON_STEPS = 6
_LONGEST_STEP = 5.0  # in the pilot's standard deviations
_WIDENING = 1.1  # of those


class _Proposals(NamedTuple):
    tau: Array
    z: Array  # the baseline's coordinates
    phi: Array
    log_density: Array  # of all three, times the evidence at the pilot's coefficients


class _Weighed(NamedTuple):
    theta: Array
    log_density: Array


def method(layers: Layers, rows: Lifetimes) -> Method:
    """The method ``importance``, or the reason why it cannot run."""
    if set(layers.present) != {REGRESSION} or not layers.columns.risks:
        return Method("it is for covariates that multiply the hazard, with no other wrapper")
    if layers.base._likelihood().dispersion is not None:
        return Method("with `dispersion` the rates cannot be summed out for each row")
    shapes_alone = jax.tree.map(lambda leaf: np.broadcast_to(0.0, leaf.shape), rows)
    exact = parts(layers.base).methods(family_rows(layers, shapes_alone)).get("exact")
    if exact is None:
        return Method("the family has no exact evidence")
    if exact.refusal is not None:
        return Method(f"the family's exact method cannot run, as {exact.refusal}")
    return Method(slow=exact.slow, staged=_draws)


def _exact(setup: Setup) -> Method:
    return parts(setup.spec.base).methods(setup.context.family.rows)["exact"]


def _weighed(setup: Setup, tau: Array, z: Array, phi: Array) -> _Weighed:
    """The baseline's theta under these coefficients, and the log of likelihood times prior in the coordinates."""
    layers = setup.spec
    family, scales, _ = setup.context
    log_risk = with_effects(layers, terms.to_params(layers, scales, phi), setup.rows).log_risk
    target = layers.target(retabulated(family, family.rows._replace(log_risk=log_risk)))
    theta, log_jacobian = target.theta_at(tau, z)
    value = target.log_posterior(tau, theta) + log_jacobian + terms.log_prior(layers, scales, phi)
    return _Weighed(theta, jnp.nan_to_num(value, nan=-jnp.inf, neginf=-jnp.inf))


def _direct(key: Array, setup: Setup, count: Fixed) -> tuple[Params, Stats]:
    direct = _exact(setup).direct
    assert direct is not None
    return direct(key, setup.context.family, count.value)


def _at_the_pilot(number: Array, setup: Setup, baselines: Params) -> tuple[Array, Array, Array]:
    """One exact draw's tau and coordinates, and the log of likelihood times prior there."""
    target = setup.spec.target(setup.context.family)
    tau, theta = target.state({name: values[number] for name, values in baselines.items()})
    z, rebuild = target.coordinates(tau, theta)
    return tau, z, target.log_posterior(tau, theta) + rebuild(z)[1]


def _proposed(key: Array, setup: Setup, tau: Array, z: Array, log_density: Array) -> _Proposals:
    """The draws with coefficients, from about the mode that a few of them have on average."""
    pilot = setup.context.pilot

    def mean_log_density(phi: Array) -> Array:
        few = (values[:_DRAWS_FOR_THE_MODE] for values in (tau, z))
        return jax.vmap(lambda tau, z: _weighed(setup, tau, z, phi).log_density)(*few).mean()

    def climb(_: Array, phi: Array) -> Array:
        """Newton's step, with the pilot's covariance in place of the inverse curvature."""
        slope = jnp.nan_to_num(jax.grad(mean_log_density)(phi) @ pilot.root)
        return phi + pilot.root @ jnp.clip(slope, -_LONGEST_STEP, _LONGEST_STEP)

    mode = lax.fori_loop(0, _NEWTON_STEPS, climb, pilot.phi)
    root = _WIDENING * pilot.root
    standard, log_standard = student(key, len(tau), mode.size)
    phi = mode[None] + standard @ root.T
    return _Proposals(tau, z, phi, log_density + log_standard - jnp.linalg.slogdet(root)[1])


def _scored(number: Array, setup: Setup, proposals: _Proposals) -> _Weighed:
    return _weighed(setup, proposals.tau[number], proposals.z[number], proposals.phi[number])


def _chosen(
    key: Array, setup: Setup, of_exact: Stats, proposals: _Proposals, weighed: _Weighed
) -> tuple[Params, Stats]:
    """The draws and the evidence."""
    layers = setup.spec
    family, scales, _ = setup.context
    at_the_pilot = of_exact["log_evidence"] + (log_risk_factor(family.rows) if _exact(setup).tabulated else 0.0)
    log_weight = at_the_pilot + weighed.log_density - proposals.log_density
    chosen, stats = resampled(key, jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf))

    def to_params(tau: Array, theta: Array, phi: Array) -> Params:
        return {**layers.target(family).to_params(tau, theta), **terms.to_params(layers, scales, phi)}

    draws = jax.vmap(to_params)(proposals.tau[chosen], weighed.theta[chosen], proposals.phi[chosen])
    if layers.baseline.tally is not None:
        stats |= layers.baseline.tally(family, jax.tree.map(lambda values: values[None], draws))
    status = of_exact.get("status", 0)
    stats["status"] = first_failure((status != 0, status), (stats["status"] != 0, stats["status"]))
    return draws, {**stats, "quadrature_error": of_exact.get("quadrature_error", 0.0)}


def _keys(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key, 3))


def _draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    exact_key, proposal_key, choice_key = stages.call(_keys, key)
    total = PROPOSALS * count
    if (staged := _exact(setup).staged) is not None:
        baselines, of_exact = staged(stages, exact_key, setup.context.family, total)
    else:
        baselines, of_exact = stages.call(_direct, exact_key, setup, Fixed(total), effort=Effort.USUAL)
    batch = int(np.clip(2**15 // setup.rows.time.size, 1, 64))
    at_the_pilot = stages.map("drawing", _at_the_pilot, total, batch, setup, baselines, effort=Effort.USUAL)
    proposals = stages.call(_proposed, proposal_key, setup, *at_the_pilot, effort=Effort.USUAL)
    weighed = stages.map("weighing", _scored, total, batch, setup, proposals)
    return stages.call(_chosen, choice_key, setup, of_exact, proposals, weighed)
