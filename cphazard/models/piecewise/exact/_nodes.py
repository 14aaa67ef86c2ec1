"""Where the change points of a step hazard can lie: panels with no event inside, and quadrature nodes on them.

Axes: ``panel`` is a cell of the risk table or a part of one, ``slot`` a Gauss node inside a panel, and ``node`` any
such node, in the order of time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....kernels._panels import subdivide
from ....kernels._special import gauss_legendre, log_or_nothing
from ...changepoint._change_points import Setup

ORDER = 3  # the most nodes in a panel
_PLACES, _WEIGHTS = (
    np.array([np.pad(gauss_legendre(n)[part], (0, ORDER - n)) for n in range(1, ORDER + 1)]) for part in (0, 1)
)


class Support(NamedTuple):
    """Ordered panels. A point has ``low == high`` and measure 1. Changes that share a prior share one row."""

    low: Float[Array, " panel"]
    high: Float[Array, " panel"]
    events: Float[Array, " panel"]
    exposure: Float[Array, " panel"]
    inside: Float[Array, " panel"]  # the exposure within the panel
    log_measure: Float[Array, "change panel"]


class Nodes(NamedTuple):
    """D(t) and E(t), the events and the exposure up to each node; and its quadrature weight for each change."""

    events: Float[Array, " node"]
    exposure: Float[Array, " node"]
    log_weight: Float[Array, "change node"]


class TimeRule(NamedTuple):
    """The quadrature over time: ``order`` Gauss nodes on each of the first ``panels`` panels."""

    support: Support
    panels: Array
    order: Array
    slip: Float[Array, "change panel slot"] | None = None

    @property
    def size(self) -> Array:
        return self.panels * self.order

    def nodes(self, index: Int[Array, " node"]) -> Nodes:
        """The nodes with these numbers. Node -1 is the origin. Nodes past the last lie on it, and have no weight."""
        panel, slot = jnp.divmod(jnp.clip(index, 0, jnp.maximum(self.size - 1, 0)), self.order)
        place, weight = (jnp.asarray(table)[self.order - 1, slot] for table in (_PLACES, _WEIGHTS))
        log_weight = self.support.log_measure[:, panel] + jnp.log(weight)[None]
        log_weight += 0.0 if self.slip is None else self.slip[:, panel, slot]
        return Nodes(
            jnp.where(index < 0, 0.0, self.support.events[panel]),
            jnp.where(index < 0, 0.0, self.support.exposure[panel] + place * self.support.inside[panel]),
            jnp.where(((index >= 0) & (index < self.size))[None], log_weight, -jnp.inf),
        )


def same_node_share_of(setup: Setup) -> float:
    """Of the pairs of places that one node stands for, the share that is in order."""
    return 0.0 if setup.spec.tau.discrete else 0.5


def support(setup: Setup, steepness: Array, need: Array, extra: int) -> Support:
    """The panels.

    In continuous time ``extra`` panels go to the cells by their ``need``, graded by their ``steepness``.
    """
    track = setup.track
    tau = setup.spec.tau
    table = track.table
    free = (track.allowed & ~tau.known[:, None])[: 1 if tau.shared else None]
    if tau.discrete:
        points = table.knots, table.knots, track.events, table.exposure, track.cell_exposure
        panels = Support(
            *points, jnp.where(free, 0.0 if track.log_weight is None else track.log_weight[: len(free)], -jnp.inf)
        )
    else:
        cell, start, stop = subdivide(*lax.stop_gradient((steepness, need)), extra)
        low = table.knots[cell]
        width = (track.high - table.knots)[cell]
        inside = track.cell_exposure[cell]
        panels = Support(
            low + start * width,
            jnp.where(stop == 1, track.high[cell], low + stop * width),
            track.events[cell],
            table.exposure[cell] + start * inside,
            (stop - start) * inside,
            jnp.where(free[:, cell], jnp.log((stop - start) * width)[None], -jnp.inf),
        )
    if not tau.known.any():
        return panels
    known_times = track.window[:, 0]
    log_measure = jnp.where(np.diag(tau.known), 0.0, -jnp.inf)
    points = (
        known_times,
        known_times,
        table.events_to(known_times, tau.boundary == "before"),
        table.exposure_to(known_times),
        0 * known_times,
    )
    merged = Support(*(jnp.concatenate(pair, axis=-1) for pair in zip((*points, log_measure), panels, strict=True)))
    order = jnp.argsort(merged.low)
    return Support(*(values[..., order] for values in merged))


def packed(panels: Support) -> tuple[Support, Array]:
    """The panels with those first that some change can take, and the number of those."""
    live = (panels.log_measure > -jnp.inf).any(axis=0)
    chosen = jnp.nonzero(live, size=live.size)[0]
    count = live.sum()
    moved = Support(*(values[..., chosen] for values in panels))
    log_measure = jnp.where(jnp.arange(live.size)[None] < count, moved.log_measure, -jnp.inf)
    return moved._replace(log_measure=log_measure), count


def slip(setup: Setup, panels: Support) -> Float[Array, "change panel slot"]:
    """Zeros whose derivative follows Leibniz's rule: moving an end of a range adds the integrand there.

    The end panel's nodes extrapolate the integrand to that end. A known change point ends its neighbours' ranges.
    """
    window = setup.change_points.window
    known = setup.spec.tau.known
    nodes, weight = gauss_legendre(ORDER)
    lows = jnp.maximum(window[:, 0], lax.cummax(jnp.where(known, window[:, 0], -jnp.inf)))
    highs = jnp.minimum(window[:, 1], lax.cummin(jnp.where(known, window[:, 0], jnp.inf), reverse=True))
    at_ends = np.vander([0.0, 1.0], ORDER) @ np.linalg.inv(np.vander(nodes)) / weight[None]  # (end, slot)

    def of_change(low: Array, high: Array, log_measure: Array) -> Array:
        live = (log_measure > -jnp.inf) & (panels.low >= low) & (panels.high <= high) & (panels.high > panels.low)
        rank = jnp.cumsum(live)
        widths = jnp.where(live, jnp.exp(log_measure), jnp.inf)
        moves = jnp.array([-low, high]) - lax.stop_gradient(jnp.array([-low, high]))
        return jnp.stack([rank == 1, rank == rank[-1]], axis=1) * moves[None] / widths[:, None] @ at_ends

    rows = len(panels.log_measure)
    return jax.vmap(of_change)(lows[:rows], highs[:rows], panels.log_measure)


def log_volumes(
    log_weight: Float[Array, "change node"], changes: int, same_node_share: float
) -> Float[Array, " count"]:
    """The log of the total weight of the ordered placings of 0, 1, ... changes."""
    weight = jnp.exp(log_weight)

    def add_change(earlier: Array, change: Array) -> tuple[Array, Array]:
        placed = earlier * weight[jnp.minimum(change, len(weight) - 1)]
        total = placed.sum()
        placed /= jnp.where(total > 0, total, 1.0)
        return jnp.append(0.0, jnp.cumsum(placed[:-1])) + same_node_share * placed, log_or_nothing(total)

    return jnp.append(0.0, jnp.cumsum(lax.scan(add_change, jnp.ones(weight.shape[1]), jnp.arange(changes))[1]))
