"""Running totals from which the evidence of any segment follows roughly, with covariates and on intervals too.

They rest on the partial likelihood of Cox (1972), expanded to second order about its maximum. With u the standardised
effects of a segment, its log is score . u - information . u^2 / 2, and both the score and the information add up over
time. They guide proposals and coordinates only, so their error costs time and never biases a draw.

Axes: ``knot`` is a time of the risk table, ``total`` one of the running sums, ``varying`` a covariate whose effect
differs by segment, and ``fixed`` any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...data._lifetimes import Lifetimes, risk_weight
from ...data._periods import exits, recorded
from ...data._risk import Grid, at_exits, at_risk
from ._tau import Track

_NEWTON_STEPS = 10


class RunningTotals(NamedTuple):
    """Totals over time: their values just after each knot, and their slopes inside the cell that follows."""

    value: Float[Array, "knot total"]
    slope: Float[Array, "knot total"]

    def at(self, track: Track, t: Float[Array, " time"]) -> Float[Array, "time total"]:
        """The totals at any times."""
        t = jnp.clip(t, 0.0, track.table.knots[-1])
        cell = track.table.cell(t)
        return self.value[cell] + self.slope[cell] * (t - track.table.knots[cell])[:, None]


def running(track: Track, jump: Float[Array, "knot total"], slope: Float[Array, "knot total"]) -> RunningTotals:
    """The running totals that jump by ``jump`` at each knot, and then grow by ``slope`` up to the next."""
    inside = slope * track.table.widths[:, None]
    return RunningTotals(jnp.cumsum(jump + inside, axis=0) - inside, slope)


class RowsOnKnots(NamedTuple):
    """The rows on the knots. A failure that was not seen is spread evenly over its interval."""

    rows: Lifetimes
    alive: Grid  # up to the last time known alive
    unseen: Grid | None

    def risk(self, values: Float[Array, " row"]) -> Float[Array, " knot"]:
        """Their sum over the units at risk in each cell."""
        exposed = risk_weight(self.rows) * values
        known = at_risk(self.alive, exposed)
        return known if self.unseen is None else known + at_risk(self.unseen, exposed / 2)

    def events(self, values: Float[Array, " row"]) -> tuple[Array, Array]:
        """Their sum over the failures at each knot, and over those in each cell for a unit of time."""
        failed = self.rows.weight * self.rows.event * values
        knots = self.alive.knots
        if self.unseen is None:
            return at_exits(self.alive, failed), jnp.zeros(knots.size)
        width = knots[self.unseen.exit] - knots[self.alive.exit]
        density = jnp.where(width > 0, failed / jnp.where(width > 0, width, 1.0), 0.0)
        return at_exits(self.alive, failed * (width <= 0)), at_risk(self.unseen, density)


def rows_on_knots(rows: Lifetimes, track: Track) -> RowsOnKnots:
    """The rows placed on the track's knots."""
    if not recorded(rows):
        return RowsOnKnots(rows, track.grid, None)
    knots = track.table.knots
    last = jnp.where(rows.event > 0, exits(rows).low, rows.time)
    low = jnp.searchsorted(knots, last)
    high = jnp.searchsorted(knots, rows.time)
    entry = None if rows.entry is None else jnp.minimum(jnp.searchsorted(knots, rows.entry), low)
    return RowsOnKnots(rows, Grid(knots, low, entry), Grid(knots, high, low))


class Cox(NamedTuple):
    """Proportional hazards. Where effects vary, their coefficients in a segment are ``mean + basis @ u``."""

    coef: Float[Array, " covariate"]
    root: Float[Array, "fixed fixed"]  # of the covariance of the coefficients that do not vary
    mean: Float[Array, " varying"]
    basis: Float[Array, "varying varying"]  # in which the prior is standard and the information near diagonal
    totals: RunningTotals  # for each u, its score at 0; then for each its information


def fit_cox(data: RowsOnKnots, track: Track, x: Array, mean: Array, sd: Array, varies: np.ndarray) -> Cox:
    """Cox's model at its posterior mode, under independent normal priors.

    ``varies`` marks the covariates whose effect differs by segment.
    """
    events_at_knots, event_density = data.events(jnp.ones(len(x)))
    widths = track.table.widths
    # Knots repeat, and failures sit on the first copy, so those at risk for them are in the cell before.
    counts = event_density * widths + jnp.append(events_at_knots[1:], 0.0)
    failed_x = (data.rows.weight * data.rows.event) @ x

    def log_density(coef: Array) -> Array:
        risk = data.risk(jnp.exp(x @ coef))
        return (
            failed_x @ coef - counts @ jnp.log(jnp.where(risk > 0, risk, 1.0)) - jnp.sum(((coef - mean) / sd) ** 2) / 2
        )

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, _precision = state
        gradient, hessian_times = jax.linearize(jax.grad(log_density), coef)
        precision = -jax.vmap(hessian_times)(jnp.eye(mean.size))
        step = jnp.linalg.solve(precision, gradient)
        moved = coef + step / jnp.maximum(jnp.abs(step).max(), 1.0)
        is_finite = jnp.isfinite(moved).all()
        return jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), (moved, precision), state)

    start = jnp.zeros(mean.size), jnp.diag(sd**-2)
    coef, precision = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton, start)) if mean.size else start
    eigenvalues, eigenvectors = jnp.linalg.eigh(precision[np.ix_(~varies, ~varies)])
    scale = sd[varies]
    rotation = jnp.linalg.eigh(precision[np.ix_(varies, varies)] * jnp.outer(scale, scale))[1]
    basis = scale[:, None] * rotation
    relative_risk = jnp.exp(x @ coef)

    def totals(column: Array, estimate: Array) -> tuple[Array, Array]:
        """The jumps and the slopes of the score and the information of one standardised effect."""
        risk_total, first, second = (data.risk(relative_risk * column**power) for power in range(3))
        divisor = jnp.where(risk_total > 0, risk_total, 1.0)
        average = jnp.where(risk_total > 0, first / divisor, 0.0)
        square = jnp.where(risk_total > 0, second / divisor, 0.0)
        variance = jnp.maximum(square - average**2, 0.0)
        per_event = jnp.stack([estimate * variance - average, variance])  # (score or information, knot)
        at_knots, in_cells = data.events(column)
        score_only = np.array([[1.0], [0.0]])
        jumps = score_only * at_knots[None] + events_at_knots[None] * jnp.roll(per_event, 1, axis=1)
        slopes = score_only * in_cells[None] + event_density[None] * per_event
        return jumps, slopes

    estimate = ((coef - mean) / sd)[varies] @ rotation
    parts = jax.vmap(totals, (1, 0), 1)(x[:, varies] @ basis, estimate)
    running_totals = running(track, *(part.reshape(-1, widths.size).T for part in parts))
    return Cox(coef, eigenvectors / jnp.sqrt(jnp.maximum(eigenvalues, 1e-6))[None], mean[varies], basis, running_totals)


def conditional(totals: Float[Array, "... total"]) -> tuple[Array, Array]:
    """The mean and the standard deviation of u, from a segment's share of ``Cox.totals``."""
    score, information = jnp.split(totals, 2, axis=-1)
    precision = 1 + jnp.maximum(information, 0.0)
    return score / precision, lax.rsqrt(precision)


def log_free(totals: Float[Array, "... total"]) -> Array:
    """The log evidence of a segment whose effects are its own."""
    mean, sd = conditional(totals)
    return jnp.sum((mean / sd) ** 2 / 2 + jnp.log(sd), axis=-1)


def log_none(cox: Cox, totals: Float[Array, "... total"]) -> Array:
    """The log evidence of a segment in which the varying effects are 0."""
    score, information = jnp.split(totals, 2, axis=-1)
    u = jnp.linalg.solve(cox.basis, -cox.mean)
    return score @ u - information @ u**2 / 2


def by_segment(totals: RunningTotals, track: Track, tau: Array) -> Float[Array, "segment total"]:
    """Each segment's share of the totals."""
    reached = totals.at(track, jnp.append(tau, jnp.inf))
    return jnp.diff(reached, axis=0, prepend=jnp.zeros_like(reached[:1]))
