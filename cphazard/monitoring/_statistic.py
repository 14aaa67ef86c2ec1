"""The evidence that a rate has changed, updated one period at a time at a cost that does not grow.

It is the statistic of Shiryaev and Roberts: the sum, over all the periods with which a change may have
begun, of the Bayes factor for that change. Each factor comes from a likelihood ratio in which both rates are free, so
no base rate is needed. See docs/monitor.md.

Axes: ``slot`` is a period with which a change may have begun, oldest first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float, Int

from ._noise import RECENT, Noise, Residuals, estimated, residual

SLOTS = 32
_SHIFT = 1.6  # the scale of the half-normal prior of a change, in standard deviations of one period's count
_AGE = 0.42  # an onset counts less by this power of its age, so that old ones do not pile up
_OLD = 0.25  # of the periods before an onset: after so many more, those since it also count towards its noise
# Noise that is underestimated raises false alarms. So a factor is discounted by so much for each unit of the counts'
# variance beyond Poisson's, up to a most. One limit then suits quiet counts and noisy ones.
_DISCOUNT = 1.2
_MOST_DISCOUNT = 0.72
_FAR = 8.0  # standard deviations the wrong way, past which the normal tail would underflow in 32 bits
_LEAST_VARIANCE = 1e-12


class Totals(NamedTuple):
    """The sums over a run of periods."""

    events: Array
    exposure: Array
    squares: Array  # of the periods' exposures

    def plus(self, other: "Totals") -> "Totals":
        return jax.tree.map(jnp.add, self, other)

    @property
    def periods(self) -> Array:
        """Their effective number."""
        return self.exposure**2 / jnp.where(self.squares > 0, self.squares, 1.0)


class Onsets(NamedTuple):
    """The periods with which a change may have begun. The older they are, the more neighbours each stands for."""

    period: Int[Array, " slot"]
    stands_for: Float[Array, " slot"]  # 0 for a slot that is free
    before: Totals
    since: Totals
    residuals: Residuals  # by which its noise is judged


class Memory(NamedTuple):
    """All that is kept of the past."""

    whole: Totals
    recent: Totals  # of each of the last few periods
    residuals: Residuals
    onsets: Onsets


def _nothing(shape: tuple[int, ...] = ()) -> Totals:
    return Totals(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape))


def _no_residuals(shape: tuple[int, ...] = ()) -> Residuals:
    return Residuals(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape))


def blank() -> Memory:
    onsets = Onsets(
        period=jnp.zeros(SLOTS, jnp.int32),
        stands_for=jnp.zeros(SLOTS),
        before=_nothing((SLOTS,)),
        since=_nothing((SLOTS,)),
        residuals=_no_residuals((SLOTS,)),
    )
    return Memory(_nothing(), _nothing((RECENT,)), _no_residuals(), onsets)


def with_period(memory: Memory, period: Array, events: Array, exposure: Array) -> Memory:
    """The memory after one more period, whose exposure is positive."""
    new = Totals(events, exposure, exposure**2)
    recent = jax.tree.map(jnp.sum, memory.recent)
    has_past = recent.exposure > 0
    share = jnp.where(has_past, exposure / (exposure + recent.exposure), 0.5)
    own = residual(events, has_past * (events + recent.events), share, jnp.maximum(recent.periods, 1.0))

    onset = Onsets(period, 1.0 * has_past, memory.whole, _nothing(), memory.residuals)
    onsets = jax.tree.map(jnp.append, _with_a_free_slot(memory.onsets, period), onset)
    # A change must not pass for noise. So a young onset keeps the residuals from before it.
    is_old = onsets.since.periods > RECENT + _OLD * onsets.before.periods
    known = jax.tree.map(lambda now, then: jnp.where(is_old, now, then), memory.residuals, onsets.residuals)
    return Memory(
        whole=memory.whole.plus(new),
        recent=jax.tree.map(lambda old, value: jnp.append(old[1:], value), memory.recent, new),
        residuals=jax.tree.map(jnp.add, memory.residuals, own),
        onsets=onsets._replace(since=onsets.since.plus(new), residuals=known),
    )


def _with_a_free_slot(onsets: Onsets, now: Array) -> Onsets:
    """The onsets less one: a free one, or else the one that is nearest to the next, for its age."""
    together = onsets.stands_for[:-1] + onsets.stands_for[1:]
    cost = jnp.where(onsets.stands_for[:-1] > 0, together / (now - onsets.period[1:]), -1.0)
    first = jnp.argmin(cost)
    slots = np.arange(SLOTS - 1)
    is_first_kept = onsets.stands_for[first] > onsets.stands_for[first + 1]
    kept = jax.tree.map(lambda values: values[slots + (slots >= first + is_first_kept)], onsets)
    return kept._replace(stands_for=jnp.where(slots == first, together, kept.stands_for))


def sides(onsets: Onsets) -> tuple[Totals, Totals, Noise]:
    """The totals before each onset and since, with ones in a free slot; and the noise by which it is judged."""
    is_used = onsets.stands_for > 0
    before, since = (
        jax.tree.map(lambda values: jnp.where(is_used, values, 1.0), totals) for totals in (onsets.before, onsets.since)
    )
    mean_count = (before.events + since.events + 0.5) / (before.periods + since.periods)
    return before, since, estimated(onsets.residuals, mean_count)


def log_factors(onsets: Onsets, sign: int) -> Float[Array, " slot"]:
    """Each slot's term of the statistic. ``sign`` is 1 for a rise, -1 for a fall, and 0 for either."""
    before, since, noise = sides(onsets)
    deviance = jnp.maximum(deviance_of(before, since, noise.variance), 0.0) / noise.scale
    # As Student's t allows for a variance that is estimated. The root is then near to a standard normal.
    z = jnp.sqrt(noise.freedom * jnp.log1p(deviance / noise.freedom))
    z *= jnp.sign(since.events / since.exposure - before.events / before.exposure)

    signal = _SHIFT**2 / (1 / before.periods + 1 / since.periods)
    shrunk = z * jnp.sqrt(signal / (1 + signal))
    shrunk = jnp.where(sign * shrunk < -_FAR, -sign * _FAR, shrunk)
    on_its_side = jnp.log(erfc(-sign * shrunk / np.sqrt(2)))
    log_weight = jnp.log(onsets.stands_for) - _AGE * jnp.log(since.periods)
    discount = jnp.minimum(_DISCOUNT * noise.variance * (before.events + 0.5) / before.periods, _MOST_DISCOUNT)
    return log_weight + shrunk**2 / 2 - jnp.log1p(signal) / 2 + on_its_side - discount


def deviance_of(before: Totals, since: Totals, variance: Array) -> Array:
    """Twice the log likelihood ratio of two rates against one. Each run's total is taken as negative binomial."""
    runs = jax.tree.map(lambda *pair: jnp.stack(pair), before, since)
    of_total = jnp.maximum(variance[None] / runs.periods, _LEAST_VARIANCE)
    pooled = runs.events.sum(axis=0) / runs.exposure.sum(axis=0)
    weight = 1 / (1 + of_total * pooled[None] * runs.exposure)
    rate = jnp.sum(weight * runs.events, axis=0) / jnp.sum(weight * runs.exposure, axis=0)
    mean = jnp.maximum(rate[None] * runs.exposure, 1e-30)
    excess = runs.events - mean
    gain = runs.events * jnp.log1p(jnp.where(runs.events > 0, excess / mean, 0.0))
    loss = (runs.events + 1 / of_total) * jnp.log1p(of_total * excess / (1 + of_total * mean))
    return 2 * jnp.sum(gain - loss, axis=0)
