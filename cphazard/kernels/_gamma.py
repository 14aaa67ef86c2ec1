"""Truncated gamma and beta draws, in logs, that stay right far in the tails.

The log of a gamma variable and the logit of a beta variable have log-concave densities for every shape. One
rejection sampler serves both: its envelope is flat at the truncated mode and follows a tangent on each side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._keys import typed, uniforms

_Curve = Callable[[Array], Array]


def log_gamma(key: Array, shape: Any, low: Any = -jnp.inf, high: Any = jnp.inf) -> Array:
    """The log of a Gamma(shape, 1) draw, held between ``low`` and ``high`` on the log scale."""
    shape, low, high = jnp.broadcast_arrays(shape, low, high)
    mode = jnp.clip(jnp.log(shape), low, high)
    size = jnp.exp(mode)
    offset = _draw_offset(
        key,
        lambda s: shape * s - size * jnp.expm1(s),
        lambda s: shape - size * jnp.exp(s),
        (_reach(size) + 1 / size, _reach(size)),
        (mode - low, high - mode),
    )
    return mode + offset


def logit_beta(key: Array, a: Any, b: Any, low: Any = -jnp.inf, high: Any = jnp.inf) -> Array:
    """The logit of a Beta(a, b) draw, held between ``low`` and ``high`` on the logit scale."""
    a, b, low, high = jnp.broadcast_arrays(a, b, low, high)
    mode = jnp.clip(jnp.log(a / b), low, high)
    p = jax.nn.sigmoid(mode)
    q = jax.nn.sigmoid(-mode)
    total = a + b

    def height(s: Array) -> Array:
        shrink = jnp.exp(-jnp.abs(s))
        return jnp.where(s > 0, -b, a) * s - total * jnp.log(jnp.where(s > 0, p + q * shrink, q + p * shrink))

    reach = _reach(total * p * q)
    offset = _draw_offset(
        key,
        height,
        lambda s: a * jax.nn.sigmoid(-mode - s) - b * jax.nn.sigmoid(mode + s),
        (reach + 1 / (total * p), reach + 1 / (total * q)),
        (mode - low, high - mode),
    )
    return mode + offset


def ordered_log_pair(key: Array, shape: Array, log_rate: Array, sign: int) -> Array:
    """Logs of two gamma variables (last axis) given that the first is larger (sign 1) or smaller (-1).

    Their scaled sum is gamma and independent of their share, a truncated beta, so the draw is exact.
    """
    share_key, sum_key = jax.random.split(key)
    edge = log_rate[..., 0] - log_rate[..., 1]
    bounds = (edge, jnp.inf) if sign > 0 else (-jnp.inf, edge)
    logit = logit_beta(share_key, shape[..., 0], shape[..., 1], *bounds)
    shares = jax.nn.log_sigmoid(jnp.stack([logit, -logit], axis=-1))
    return log_gamma(sum_key, shape.sum(axis=-1))[..., None] + shares - log_rate


def log_gammas(key: Array, shape: Array, log_rate: Array, sign: int) -> Array:
    """Logs of independent gamma variables along the last axis, or with a ``sign`` of an ordered pair."""
    return ordered_log_pair(key, shape, log_rate, sign) if sign else log_gamma(key, shape) - log_rate


def ordered_log_sweep(key: Array, log_value: Array, shape: Array, log_rate: Array, sign: int) -> Array:
    """One Gibbs sweep over ordered gamma variables, in logs: even places, odd places, then a common factor.

    The common factor keeps the chain moving when the data contradict the order and press the values together.
    """
    parity = jnp.arange(log_value.size) % 2

    def half(x: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        before = jnp.append(sign * jnp.inf, x[:-1])
        after = jnp.append(x[1:], -sign * jnp.inf)
        low, high = (after, before) if sign > 0 else (before, after)
        fresh = log_gamma(turn[0], shape, low + log_rate, high + log_rate) - log_rate
        return jnp.where(parity == turn[1], jnp.clip(fresh, low, high), x), None

    keys = jax.random.split(key, 3)
    x, _ = lax.scan(half, log_value, (keys[:2], jnp.arange(2)))
    return rescale(keys[2], x, shape.sum(), log_rate)


def rescale(key: Array, log_value: Array, total_shape: Array, log_rate: Array) -> Array:
    """Redraw the common factor of gamma variables, given their ratios."""
    return log_value + log_gamma(key, total_shape) - jax.nn.logsumexp(log_value + log_rate)


class _Rejection(NamedTuple):
    rounds: Array
    key: Array
    offset: Array
    done: Array


def _reach(curvature: Array) -> Array:
    """About how far from the mode the log density has dropped by 1, where it falls as an exponential does."""
    return jnp.log1p(1 / curvature + jnp.sqrt(2 / curvature))


def _draw_offset(
    key: Array, height: _Curve, slope: _Curve, reach: tuple[Array, Array], room: tuple[Array, Array]
) -> Array:
    """Draw the distance from the mode. ``height`` is the concave log density, 0 at the mode."""
    tilt = jnp.abs(slope(jnp.zeros_like(room[0])))

    def side(sign: int, guess: Array, limit: Array) -> tuple[Array, Array, Array]:
        touch = jnp.minimum(1 / (tilt + 1 / guess), limit)
        decay = jnp.maximum(-sign * slope(sign * touch), 1e-300)
        flat = jnp.where(touch < limit, jnp.clip(touch + height(sign * touch) / decay, 0.0, touch), limit)
        return flat, decay, -jnp.expm1(-decay * (limit - flat)) / decay

    left, left_decay, left_tail = side(-1, reach[0], room[0])
    right, right_decay, right_tail = side(1, reach[1], room[1])

    # About 6 tries in 7 succeed. For a few values a round's overhead dominates, so each round makes several.
    tries = 3 if left.size <= 16 else 1

    def propose(place: Array, height_share: Array) -> tuple[Array, Array]:
        area = place * (left_tail + left + right + right_tail) - left_tail - left
        over = jnp.maximum(area - right, 0.0) - jnp.maximum(-left - area, 0.0)
        decay = jnp.where(over > 0, right_decay, left_decay)
        envelope = jnp.log(1 - decay * jnp.abs(over))
        s = jnp.clip(area, -left, right) - jnp.sign(over) * envelope / decay
        # A NaN is accepted at once, so that bad input surfaces as a status and never as a long loop.
        return s, ~(height_share > jnp.exp(height(s) - envelope))

    def attempt(state: _Rejection) -> _Rejection:
        count, key, offset, done = state
        u, key = uniforms(key, (2, tries, *offset.shape))
        tried, accept = jax.vmap(propose)(*u)
        for k in range(tries):
            offset = jnp.where(done, offset, tried[k])
            done = done | accept[k]
        return _Rejection(count + 1, key, offset, done)

    start = _Rejection(jnp.int32(0), typed(key), jnp.zeros_like(left), jnp.zeros_like(left, bool))
    return lax.while_loop(lambda state: ~state.done.all() & (state.rounds < 1000), attempt, start).offset
