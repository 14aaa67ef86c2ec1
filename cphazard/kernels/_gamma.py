"""Truncated gamma and beta draws, in logs, that stay right far in the tails.

The log of a gamma variable and the logit of a beta variable have log-concave densities for every shape. One
rejection sampler serves both: its envelope is flat at the truncated mode and follows a tangent on each side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data._floats import tiny
from ._keys import typed, uniforms

_Curve = Callable[[Array], Array]


def log_gamma(key: Array, shape: Any, low: Any = -jnp.inf, high: Any = jnp.inf) -> Array:
    """The log of a Gamma(shape, 1) draw, held between ``low`` and ``high`` on the log scale."""
    shape, low, high = jnp.broadcast_arrays(shape, low, high)
    mode = jnp.clip(jnp.log(shape), low, high)
    value_at_mode = jnp.exp(mode)
    offset = _draw_offset(
        key,
        lambda distance: shape * distance - value_at_mode * jnp.expm1(distance),
        lambda distance: shape - value_at_mode * jnp.exp(distance),
        (_reach(value_at_mode) + 1 / value_at_mode, _reach(value_at_mode)),
        (mode - low, high - mode),
    )
    return mode + offset


def logit_beta(key: Array, a: Any, b: Any, low: Any = -jnp.inf, high: Any = jnp.inf) -> Array:
    """The logit of a Beta(a, b) draw, held between ``low`` and ``high`` on the logit scale."""
    a, b, low, high = jnp.broadcast_arrays(a, b, low, high)
    mode = jnp.clip(jnp.log(a / b), low, high)
    share_at_mode = jax.nn.sigmoid(mode)
    complement = jax.nn.sigmoid(-mode)
    total = a + b

    def height(distance: Array) -> Array:
        """The log density at this distance from the mode, less that at the mode."""
        shrink = jnp.exp(-jnp.abs(distance))
        return jnp.where(distance > 0, -b, a) * distance - total * jnp.log(
            jnp.where(distance > 0, share_at_mode + complement * shrink, complement + share_at_mode * shrink)
        )

    reach = _reach(total * share_at_mode * complement)
    offset = _draw_offset(
        key,
        height,
        lambda distance: a * jax.nn.sigmoid(-mode - distance) - b * jax.nn.sigmoid(mode + distance),
        (reach + 1 / (total * share_at_mode), reach + 1 / (total * complement)),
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


def ordered_log_sweep(key: Array, log_value: Array, shape: Array, log_rate: Array, signs: tuple[int, ...]) -> Array:
    """One Gibbs sweep over ordered gamma variables, in logs: even places, odd places, then a common factor.

    Each pair of neighbours has a sign: 1 if the first is larger, -1 if it is smaller, and 0 for either. The common
    factor keeps the chain moving when the data contradict the order and press the values together.
    """
    parity = jnp.arange(log_value.size) % 2
    side = np.array([[0, *signs], [*(-sign for sign in signs), 0]])  # 1 where the neighbour before, or after, is above

    def update_half(swept: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        turn_key, turn_parity = turn
        neighbours = jnp.stack([jnp.roll(swept, 1), jnp.roll(swept, -1)])
        low = jnp.where(side < 0, neighbours, -jnp.inf).max(axis=0)
        high = jnp.where(side > 0, neighbours, jnp.inf).min(axis=0)
        redrawn = log_gamma(turn_key, shape, low + log_rate, high + log_rate) - log_rate
        return jnp.where(parity == turn_parity, jnp.clip(redrawn, low, high), swept), None

    keys = jax.random.split(key, 3)
    swept, _ = lax.scan(update_half, log_value, (keys[:2], jnp.arange(2)))
    return rescale(keys[2], swept, shape.sum(), log_rate)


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
    """A draw of the distance from the mode, by rejection.

    ``height`` is the concave log density, 0 at the mode, and ``slope`` its derivative. ``reach`` says about where it
    has dropped by 1, and ``room`` how far the truncation lies, each as (left, right).
    """
    slope_at_mode = jnp.abs(slope(jnp.zeros_like(room[0])))

    def envelope_side(sign: int, guess: Array, limit: Array) -> tuple[Array, Array, Array]:
        """The envelope on one side: the length of its flat part, and the decay and the area of its tail."""
        tangent_point = jnp.minimum(1 / (slope_at_mode + 1 / guess), limit)
        decay = jnp.maximum(-sign * slope(sign * tangent_point), tiny())
        flat = jnp.where(
            tangent_point < limit,
            jnp.clip(tangent_point + height(sign * tangent_point) / decay, 0.0, tangent_point),
            limit,
        )
        return flat, decay, -jnp.expm1(-decay * (limit - flat)) / decay

    left, left_decay, left_tail = envelope_side(-1, reach[0], room[0])
    right, right_decay, right_tail = envelope_side(1, reach[1], room[1])

    # About 6 tries in 7 succeed. For a few values a round's overhead dominates, so each round makes several.
    tries = 3 if left.size <= 16 else 1

    def propose(u_area: Array, u_height: Array) -> tuple[Array, Array]:
        """A distance drawn from the envelope by two uniform numbers, and whether it is accepted."""
        area = u_area * (left_tail + left + right + right_tail) - left_tail - left
        tail_area = jnp.maximum(area - right, 0.0) - jnp.maximum(-left - area, 0.0)
        decay = jnp.where(tail_area > 0, right_decay, left_decay)
        envelope = jnp.log(1 - decay * jnp.abs(tail_area))
        distance = jnp.clip(area, -left, right) - jnp.sign(tail_area) * envelope / decay
        # A NaN is accepted at once, so that bad input surfaces as a status and never as a long loop.
        return distance, ~(u_height > jnp.exp(height(distance) - envelope))

    def attempt(state: _Rejection) -> _Rejection:
        count, key, offset, done = state
        u, key = uniforms(key, (2, tries, *offset.shape))
        tried, accept = jax.vmap(propose)(*u)
        for number in range(tries):
            offset = jnp.where(done, offset, tried[number])
            done = done | accept[number]
        return _Rejection(count + 1, key, offset, done)

    start = _Rejection(jnp.int32(0), typed(key), jnp.zeros_like(left), jnp.zeros_like(left, bool))
    return lax.while_loop(lambda state: ~state.done.all() & (state.rounds < 1000), attempt, start).offset
