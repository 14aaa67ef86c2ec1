"""The cells in which change points can lie, and each one's prior on them.

A change point in continuous time lies inside a cell. One that is known, or on observed times, lies on the knot where a
cell starts: it is *on a knot*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ....data._floats import by_precision, copied
from ....data._lifetimes import Lifetimes
from ....data._periods import counted, exits, recorded
from ....data._risk import Grid, make_grid, sort_times
from .._tau import TauPrior, Track

NOTHING = -1e30  # the log weight of what cannot happen. It is finite, so that no gradient is NaN
_BENDS = np.append(np.geomspace(1e-9, 1 / 64, 64), np.arange(2, 65) / 64)  # shares of follow-up
_TAIL = np.geomspace(1.02, 1e6, 64) ** np.linspace(0.1, 1.0, 64)  # multiples of the last knot


class Cells(NamedTuple):
    """Cell ``c`` runs from knot ``c`` to the next. Tied knots repeat, so most rules meet cells of no width."""

    knots: Float[Array, " cell"]
    grid: Grid | None  # of rows with exact times
    low: Float[Array, "change cell"]  # the part of the cell that a change point can take
    high: Float[Array, "change cell"]
    allowed: Bool[Array, "change cell"]
    on_knot: np.ndarray  # for each change point
    log_density: Callable[[int, Array], Array]  # of a change point's own prior at some times, up to a constant

    @property
    def widths(self) -> Array:
        return jnp.diff(self.knots, append=self.knots[-1])


def cells_of(prior: TauPrior, track: Track, rows: Lifetimes, bends: Array | None) -> Cells:
    """The cells of one track. ``bends`` is None for a step hazard, and otherwise times at which a curve has a kink."""
    end = track.table.end
    extra = [track.window.ravel()]
    if not prior.uniform:
        laws = [prior.entries[change] for change, kind in enumerate(prior.kinds) if kind == "distribution"]
        extra += [
            *prior.knots(),
            track.table.knots[-1] * copied(_TAIL),
            *(jnp.array(law.bounds, float) for law in laws),
        ]
    if bends is not None or not prior.uniform:
        extra += [end * copied(_BENDS), *([] if bends is None else [bends])]
    times = jnp.nan_to_num(jnp.maximum(jnp.concatenate(extra), 0.0), posinf=0.0)

    window = track.window
    grid = None
    if recorded(rows):
        knots, window = _between_ends(prior, track, rows, times)
    else:
        grid = track.grid if len(extra) == 1 or prior.discrete else make_grid(rows, times)
        knots = grid.knots

    on_knot = prior.known | prior.discrete
    following = jnp.append(knots[1:], knots[-1])
    bounds = jnp.stack([_support(prior, change, window[change]) for change in range(prior.count)])
    low = jnp.clip(knots[None], bounds[:, :1], bounds[:, 1:])
    high = jnp.clip(following[None], bounds[:, :1], bounds[:, 1:])
    is_first_copy = jnp.diff(knots, prepend=-1.0) > 0

    def allowed(change: int) -> Array:
        if prior.known[change]:
            return is_first_copy & (knots == window[change, 0])
        if not prior.discrete:
            return high[change] > low[change]
        place = jnp.minimum(jnp.searchsorted(track.table.knots, knots), track.table.knots.size - 1)
        return is_first_copy & (track.table.knots[place] == knots) & track.allowed[change, place]

    def log_density(change: int, t: Array) -> Array:
        if prior.counts_ties and track.log_weight is not None:
            return jnp.maximum(track.log_weight[change, jnp.searchsorted(track.table.knots, t)], NOTHING)
        return jnp.maximum(prior.log_density(change, t), NOTHING)

    return Cells(knots, grid, low, high, jnp.stack(list(map(allowed, range(prior.count)))), on_knot, log_density)


def _support(prior: TauPrior, change: int, window: Array) -> Array:
    """The two ends between which a change point lies."""
    if prior.kinds[change] != "distribution":
        return window
    support = prior.entries[change].distribution.support
    return jnp.array([getattr(support, "lower_bound", 0.0), getattr(support, "upper_bound", jnp.inf)], float)


def _between_ends(prior: TauPrior, track: Track, rows: Lifetimes, extra: Array) -> tuple[Array, Array]:
    """For intervals and counts: the knots, and the windows with their ends moved onto a knot that they nearly meet.

    No extra time may cut a period, so those that would are left out. A known change point stays all the same.
    """
    low, high, _ = exits(rows)
    ends = sort_times(jnp.append(jnp.append(0.0, low), high.max()) if counted(rows) else jnp.append(0.0, rows._ends))
    nearest = ends[jnp.abs(track.window[..., None] - ends[None, None]).argmin(axis=-1)]
    window = jnp.where(jnp.abs(nearest - track.window) <= by_precision(1e-9, 1e-6) * ends[-1], nearest, track.window)
    holds_unseen = counted(rows) | (rows.event > 0)
    is_covered = jnp.any(holds_unseen[None] & (low[None] < extra[:, None]) & (extra[:, None] < high[None]), axis=1)
    kept = [ends, jnp.where(is_covered, 0.0, extra), window[prior.known, 0]]
    return sort_times(jnp.concatenate(kept)), window
