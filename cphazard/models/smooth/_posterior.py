"""The posterior of a smooth hazard: a Laplace approximation for each roughness, corrected by importance sampling.

``theta`` holds the log hazard at the knots, at the mean covariates and less the overall log rate; then the scaled
coefficients.

The prior is Gaussian given the roughness. Each proposal is a t distribution about the mode for one roughness, and the
draws are resampled from the proposals by their weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...data._errors import Status
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import as_points
from ...data._pytree import first_failure, record, static
from ...data._risk import risk_table
from ...kernels._select import choose_many
from ...kernels._special import log_sum_exp
from ...runtime._compile import Effort
from ...runtime._stages import Fixed, Stages
from .._likelihood import pointwise
from .._parts import Params, Stats
from .._regression import DEFAULT_SD, Design, standardise
from ._likelihood import LIKELIHOOD

KNOTS = 20
ROUGHNESS = np.array([0.02, 0.05, 0.1, 0.2, 0.4])  # the sd of the log hazard's second difference; equally likely
LEVEL_SD = 1.5
TREND_SD = 3.0  # of the mean log hazard about the overall rate, and of its change from end to end
HUMP_SD = 2.0  # of the height of its middle above its ends
_FREEDOM = 30  # of the proposal's t distribution
_PROPOSALS = 2  # for each draw
_ENOUGH = 100.0


@record
class Spec:
    axis: str = static()


class Setup(NamedTuple):
    rows: Lifetimes
    design: Design
    knots: Array
    offset: Array
    log_overall: Array
    status: Array


class _Laplace(NamedTuple):
    """The Laplace approximation for each roughness, and the share of the proposals that it gets."""

    mode: Float[Array, "roughness theta"]
    root: Float[Array, "roughness theta theta"]  # of the covariance
    log_volume: Float[Array, " roughness"]  # the log of its determinant
    log_share: Float[Array, " roughness"]
    log_evidence: Array  # as the approximations have it


class _Newton(NamedTuple):
    steps: Any
    theta: Array
    root: Array
    log_density: Array
    rise: Array  # of the log density in the last step


def prepare(spec: Spec, rows: Lifetimes) -> Setup:
    """The setup. Its knots are spread partly by events, partly by time, and partly along the axis."""
    rows, invalid = masked(rows)
    table = risk_table(as_points(rows))
    start = jnp.min(jnp.where(table.at_risk > 0, table.knots, table.end))
    end = table.end
    first = jnp.min(jnp.where((table.jumps > 0) & (table.knots > 0), table.knots, end))
    offset = jnp.maximum(first / 2, 1e-9 * end) if spec.axis == "log" else 1e4 * end
    t = jnp.clip(table.knots, start, end)
    on_axis = jnp.log1p(t / offset)
    even = np.linspace(0.0, 1.0, KNOTS)
    share = sum((scale - scale[0]) / jnp.maximum(scale[-1] - scale[0], 1e-300) for scale in (table.events, t, on_axis))
    placed = 0.95 * jnp.interp(even * jnp.max(share), jnp.asarray(share), on_axis) + 0.05 * (
        on_axis[0] + even * (on_axis[-1] - on_axis[0])
    )
    overall = jnp.log(table.overall_rate)
    status = first_failure((invalid, Status.INVALID_DATA))
    return Setup(rows, standardise(rows), offset * jnp.expm1(placed), offset, overall, status)


def to_params(setup: Setup, theta: Array) -> Params:
    """The user's parameters from theta."""
    log_hazard = theta[:KNOTS] + setup.log_overall - theta[KNOTS:] @ setup.design.lever
    params = {"knots": setup.knots, "log_hazard": log_hazard, "offset": setup.offset}
    return {**params, "coef": theta[KNOTS:] / setup.design.spread} if theta.size > KNOTS else params


def log_likelihood_of(setup: Setup, theta: Array) -> Array:
    by_row = pointwise(LIKELIHOOD, to_params(setup, theta), setup.rows)
    value = setup.rows.weight @ jnp.where(setup.rows.weight > 0, by_row, 0.0)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def whitening_of(setup: Setup, roughness: Any) -> Float[Array, "theta theta"]:
    """What takes theta to independent standard normals under the prior.

    A Weibull has no second differences. Those of one even hump or dip, as a log-normal nearly has, come cheap.
    """
    on_axis = jnp.log1p(setup.knots / setup.offset)
    identity = np.eye(KNOTS)
    widths = jnp.diff(on_axis)
    bends = jnp.diff(np.diff(identity, axis=0) / widths[:, None], axis=0) * (widths[1:] + widths[:-1])[:, None] / 2
    hump = HUMP_SD * bends @ (2 * (on_axis - on_axis[0]) / (on_axis[-1] - on_axis[0]) - 1) ** 2
    bends -= jnp.outer(hump, hump @ bends) / (hump @ hump) * (1 - roughness / jnp.sqrt(roughness**2 + hump @ hump))
    ends = np.stack([identity.mean(axis=0) / LEVEL_SD, (identity[-1] - identity[0]) / TREND_SD])
    coefficients = np.eye(setup.design.spread.size) / DEFAULT_SD
    return jax.scipy.linalg.block_diag(jnp.concatenate([ends, bends / roughness]), coefficients)


def _laplace(setup: Setup) -> _Laplace:
    """The approximations, by Newton's method. Each starts from the mode of the one before."""

    def fitted(theta: Array, roughness: Any) -> tuple[Array, tuple[Array, ...]]:
        whitening = whitening_of(setup, roughness)

        def log_density(theta: Array) -> Array:
            return log_likelihood_of(setup, theta) - jnp.sum((whitening @ theta) ** 2) / 2

        def newton(state: _Newton) -> _Newton:
            gradient, hessian_times = jax.linearize(jax.grad(log_density), state.theta)
            values, vectors = jnp.linalg.eigh(-jax.vmap(hessian_times)(jnp.eye(theta.size)))
            root = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-3))[None]  # intervals can bend the wrong way
            step_sizes = np.append(0.0, 3.0 ** -np.arange(7))
            trials = state.theta[None] + step_sizes[:, None] * (root @ (gradient @ root))[None]
            found = jax.vmap(log_density)(trials)
            return _Newton(state.steps + 1, trials[found.argmax()], root, found.max(), found.max() - found[0])

        start = _Newton(0, theta, jnp.eye(theta.size), jnp.zeros(()), jnp.ones(()))
        _, theta, root, value, _ = lax.while_loop(lambda state: (state.steps < 50) & (state.rise > 1e-3), newton, start)
        return theta, (
            theta,
            root,
            jnp.log(jnp.linalg.norm(root, axis=0)).sum(),
            value + jnp.linalg.slogdet(whitening)[1],
        )

    mode, root, volume, value = lax.scan(fitted, jnp.zeros(KNOTS + setup.design.spread.size), ROUGHNESS)[1]
    share = jax.nn.softmax(value + volume)
    log_share = jnp.log(0.97 * share + 0.03 / ROUGHNESS.size)
    return _Laplace(mode, root, volume, log_share, log_sum_exp(value + volume) - np.log(ROUGHNESS.size))


def _proposed(key: Array, setup: Setup, laplace: _Laplace, count: Fixed) -> tuple[Array, Array, Array]:
    """Each proposal's theta and roughness, and the log of its prior density over that of the proposal."""
    which_key, z_key, _ = jax.random.split(key, 3)
    which = choose_many(jax.random.uniform(which_key, (count.value,)), laplace.log_share)
    size = laplace.mode.shape[1]
    z = jax.random.normal(z_key, (count.value, size + _FREEDOM))
    z = z[:, :size] / jnp.sqrt(jnp.mean(z[:, size:] ** 2, axis=1, keepdims=True))
    log_t = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM / 2)
    log_t -= (_FREEDOM + size) / 2 * jnp.log1p(jnp.sum(z**2, axis=1) / _FREEDOM)
    theta = laplace.mode[which] + jnp.einsum("rij,nj->nri", laplace.root, z)[np.arange(count.value), which]
    whitening = jax.vmap(lambda roughness: whitening_of(setup, roughness))(ROUGHNESS)
    squares = jnp.sum(jnp.einsum("rij,nj->nri", whitening, theta) ** 2, axis=2)[np.arange(count.value), which]
    log_prior = jnp.linalg.slogdet(whitening)[1][which] - squares / 2 - np.log(ROUGHNESS.size)
    return (
        theta,
        jnp.asarray(ROUGHNESS)[which],
        log_prior - (log_t - laplace.log_volume[which] + laplace.log_share[which]),
    )


def _scored(number: Array, setup: Setup, theta: Array) -> Array:
    """The log likelihood of one proposal."""
    return log_likelihood_of(setup, theta[number])


def _resampled(key: Array, setup: Setup, proposed: tuple[Array, ...], log_likelihood: Array) -> tuple[Params, Stats]:
    """The draws, by systematic resampling of the proposals; and the evidence."""
    theta, roughness, log_ratio = proposed
    place_key, order_key = jax.random.split(jax.random.split(key, 3)[2])
    log_weight = log_likelihood + log_ratio
    count = log_ratio.size // _PROPOSALS
    evenly = (jax.random.permutation(order_key, count) + jax.random.uniform(place_key)) / count
    chosen = choose_many(evenly, log_weight)
    effective = 1 / jnp.sum(jax.nn.softmax(log_weight) ** 2)
    found = jax.vmap(lambda one_theta: to_params(setup, one_theta))(theta[chosen])
    return {**found, "tau": jnp.zeros((count, 0)), "roughness": roughness[chosen]}, {
        "log_evidence": log_sum_exp(log_weight) - np.log(log_weight.size),
        "log_evidence_error": jnp.sqrt(jnp.maximum(1 / effective - 1 / log_weight.size, 0.0)),
        "importance_ess": 1 / (1 / effective + 1 / count),
        "status": first_failure((effective < min(_ENOUGH, count / 10), Status.COLLAPSED)),
    }


def rough_log_evidence(stages: Stages, setup: Setup, count: int) -> Array:
    """The log evidence by Laplace's approximation."""
    return stages.call(_laplace, setup, effort=Effort.USUAL).log_evidence


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` draws, and the evidence."""
    laplace = stages.call(_laplace, setup, effort=Effort.USUAL)
    proposed = stages.call(_proposed, key, setup, laplace, Fixed(_PROPOSALS * count), effort=Effort.USUAL)
    batch = int(np.clip(2**16 // setup.rows.time.size, 1, 256))
    log_likelihood = stages.map("weighing", _scored, _PROPOSALS * count, batch, setup, proposed[0])
    return stages.call(_resampled, key, setup, proposed, log_likelihood)
