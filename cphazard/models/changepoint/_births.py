"""An unknown number of change points under any likelihood, by births and deaths (Green 1995).

``tau`` has room for the most changes, and is inf past their number. ``theta`` has a value for every segment; those past
the number follow their prior and touch no data, as in the product space of Carlin and Chib (1995). A move keeps the
standardised coordinates of the segments, so a new segment arrives with a rate that suits its data.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ...data._pytree import record
from ...kernels._select import choose
from ._change_points import ChangePoints
from ._target import Target


@record
class CountedChangePoints(ChangePoints):
    """Change points that are uniform on a range given their number. Each track has a number of its own."""

    count_prior: Array

    def prior_draw(self, key: Array) -> Array:
        def on_track(key: Array, window: Array) -> Array:
            u = jax.random.uniform(key, self.count_prior.shape)
            in_use = np.arange(u.size - 1) < choose(u[0], self.count_prior)
            return jnp.sort(jnp.where(in_use, window[0] + u[1:] * (window[1] - window[0]), jnp.inf))

        return jax.vmap(on_track)(jax.random.split(key, len(self.tracks)), self.ranges).ravel()

    def start(self, key: Array, needs_events: bool) -> tuple[Array, Array]:
        return self.prior_draw(key), jnp.bool_(True)

    def log_prior(self, tau: Array) -> Array:
        tau = tau.reshape(len(self.tracks), -1)
        low, high = self.ranges[:, :1], self.ranges[:, 1:]
        is_placed = (tau >= low) & (tau <= high) & (tau > jnp.pad(tau[:, :-1], ((0, 0), (1, 0)), constant_values=-1.0))
        count = jnp.sum(tau < jnp.inf, axis=1)
        value = jnp.log(self.count_prior)[count] + gammaln(count + 1.0) - count * jnp.log(high - low)[:, 0]
        return jnp.where(jnp.all(is_placed | (tau == jnp.inf)), value.sum(), -jnp.inf)

    @property
    def ranges(self) -> Array:
        """The ends of the range, with axes (track, end)."""
        return jnp.stack([track.window[0] for track in self.tracks])


def births_and_deaths(
    key: Array, target: Target, tau: Array, theta: Array, blocks: np.ndarray, proposals: int
) -> tuple[Array, Array]:
    """``tau`` and ``theta`` after so many Metropolis steps: births, deaths, shifts, and a death with a birth.

    ``blocks`` are the places in ``theta`` at which the values of the segments begin: one for each track, or several
    that all follow the only one.
    """
    change_points = target.change_points
    assert isinstance(change_points, CountedChangePoints)
    tracks = len(change_points.tracks)
    room = tau.size // tracks
    slots = np.arange(room + 1)

    def log_density(tau: Array, z: Array) -> Array:
        theta, log_jacobian = target.theta_at(tau, z)
        return jnp.nan_to_num(target.log_posterior(tau, theta) + log_jacobian, nan=-jnp.inf, neginf=-jnp.inf)

    def step(state: tuple[Array, Array, Array], u: Array) -> tuple[tuple[Array, Array, Array], None]:
        tau, z, value = state
        u_track, u_kind, u_change, u_time, u_side, u_decade, u_accept = u
        track = (u_track * tracks).astype(int)
        times = tau.reshape(tracks, room)[track]
        low, high = change_points.ranges[track]
        count = jnp.sum(times < jnp.inf)
        kind = (u_kind * 5).astype(int)
        is_birth, is_death, is_jump = (kind == number for number in range(3))
        chosen = jnp.where(is_birth, room - 1, (u_change * count).astype(int))
        anywhere = low + u_time * (high - low)
        nearby = times[chosen] + (2 * u_time - 1) * (high - low) * 10 ** (-0.5 - 3 * u_decade)
        new_time = jnp.where(is_death, jnp.inf, jnp.where(is_birth | is_jump, anywhere, nearby))
        moved = tau.reshape(tracks, room).at[track].set(jnp.sort(times.at[chosen].set(new_time))).ravel()

        # A birth takes the last slot's coordinate for one side of the new change, and a death puts one back.
        slot = jnp.where(is_birth, jnp.sum(times < new_time), chosen) + (u_side < 0.5)
        after_birth = jnp.where(slots == slot, room, slots - (slots > slot))
        after_death = jnp.where(slots == room, slot, slots + (slots >= slot))
        source = jnp.where(is_birth, after_birth, jnp.where(is_death, after_death, slots))
        starts = jnp.asarray(blocks)[:, None] if tracks == 1 else jnp.asarray(blocks)[track][None, None]
        moved_z = z.at[starts + slots[None]].set(z[starts + source[None]])

        log_ratio = jnp.where(is_birth, jnp.log((high - low) / (count + 1)), 0.0)
        log_ratio = jnp.where(is_death, jnp.log(count / (high - low)), log_ratio)
        proposed = log_density(moved, moved_z)
        is_possible = jnp.where(is_birth, count < room, count > 0)
        accepted = is_possible & (jnp.log(u_accept) < proposed - value + log_ratio)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (moved, moved_z, proposed), state), None

    z = target.coordinates(tau, theta)[0]
    tau, z, _ = lax.scan(step, (tau, z, log_density(tau, z)), jax.random.uniform(key, (proposals, 7)))[0]
    return tau, target.theta_at(tau, z)[0]
