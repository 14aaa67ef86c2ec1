"""All the change points of a model, over its tracks: their start, their step and their prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import Status
from ...data._lifetimes import Lifetimes
from ...data._periods import as_points, recorded, whole_totals
from ...data._pytree import first_failure, record, static
from ...data._risk import tabulate
from .._findings import Claim, Findings, Note
from .._parts import Params, Stats
from . import _moves as moves
from ._tau import TauPrior, Track

SIGNS = {"any": 0, "decreasing": 1, "increasing": -1}
ORDERS = {sign: name for name, sign in SIGNS.items()}
TauLikelihoodOf: TypeAlias = Callable[[int, Any], moves.TauLikelihood]  # of a track and one of its change points


@record
class ChangePoints:
    """The change points of a model. ``tau`` holds those of each track in turn."""

    priors: tuple[TauPrior, ...]
    tracks: tuple[Track, ...]
    needs_events: bool = static()  # every segment needs events and exposure for the posterior to exist

    @property
    def window(self) -> Array:
        """The ends of each change point's range, with axes (change, end)."""
        return jnp.concatenate([track.window for track in self.tracks])

    @property
    def known(self) -> np.ndarray:
        return np.concatenate([prior.known for prior in self.priors])

    def each(self, tau: Array) -> list[tuple[TauPrior, Track, Array]]:
        """The prior, the track and the change points of each track."""
        by_track = jnp.split(tau, np.cumsum([prior.count for prior in self.priors])[:-1])
        return list(zip(self.priors, self.tracks, by_track, strict=True))

    def _keys(self, key: Array) -> Any:
        return [key] if len(self.priors) == 1 else jax.random.split(key, len(self.priors))

    def start(self, key: Array, needs_events: bool) -> tuple[Array, Array]:
        """Dispersed change points, and whether any placing exists."""
        by_track = zip(self._keys(key), self.priors, self.tracks, strict=True)
        starts = [moves.start(track_key, prior, track, needs_events) for track_key, prior, track in by_track]
        return jnp.concatenate([tau for tau, _ in starts]), jnp.stack([fits for _, fits in starts]).all()

    def step(self, key: Array, tau: Array, tau_likelihood: TauLikelihoodOf) -> Array:
        """``tau`` after one Gibbs step of each change point."""
        keys = self._keys(key)
        moved = [
            moves.step(keys[number], prior, track, on_track, _on_track(tau_likelihood, number), self.needs_events)
            for number, (prior, track, on_track) in enumerate(self.each(tau))
        ]
        return jnp.concatenate(moved)

    def climb(self, tau: Array, tau_likelihood: Callable[[Array, int, int], moves.TauLikelihood]) -> Array:
        """``tau`` with each unknown change point in turn at its best place.

        ``tau_likelihood`` takes tau, a track and one of its changes.
        """
        first = 0
        for number, (prior, track) in enumerate(zip(self.priors, self.tracks, strict=True)):
            for change in np.flatnonzero(~prior.known).tolist():
                on_track = tau[first : first + prior.count]
                tau = tau.at[first + change].set(
                    moves.best_place(prior, track, on_track, change, tau_likelihood(tau, number, change))
                )
            first += prior.count
        return tau

    def prior_draw(self, key: Array) -> Array:
        """Each change point from its own prior, with no regard to their order."""
        return jnp.concatenate(list(map(moves.prior_draw, self._keys(key), self.priors, self.tracks)))

    def log_prior(self, tau: Array) -> Array:
        """The log density of ``prior_draw``, or -inf out of order."""
        return jnp.stack([moves.log_prior(prior, track, on_track) for prior, track, on_track in self.each(tau)]).sum()

    def filled(self, tau: Array, events: float, exposure: Callable[[Track], Array]) -> Array:
        """Whether each segment has that many events, or any where tau is known, and more than that exposure."""
        enough = jnp.bool_(True)
        for prior, track, on_track in self.each(tau):
            seen, exposed = (
                prior.totals(track.table, on_track)
                if track.recorded is None
                else whole_totals(track.recorded, on_track)
            )
            least = 1e-9 if prior.known.all() else max(events, prior.least_events)
            enough &= jnp.all((seen >= least) & (exposed > exposure(track)))
        return enough

    def status(self, invalid: Array, has_room: Array | None = None) -> Array:
        """The status of the setup.

        ``has_room`` says whether any placing exists, where the usual test does not apply.
        """
        by_track = [track.status for track in self.tracks]
        has_room = self.start(jax.random.key(0), needs_events=False)[1] if has_room is None else has_room
        status = first_failure(
            (invalid, Status.INVALID_DATA),
            (~has_room, Status.EMPTY_RANGE),
            *((status_of_track != 0, status_of_track) for status_of_track in by_track),
        )
        if not self.needs_events:
            return status
        if any(prior.min_events for prior in self.priors):  # then no room is no fault of the rates' prior
            invalid |= ~has_room
        stuck = ~self.start(jax.random.key(0), needs_events=True)[1] | jnp.any(jnp.stack(by_track) == Status.IMPROPER)
        return jnp.where(stuck & ~invalid, Status.IMPROPER, status).astype(jnp.int32)


class Setup(NamedTuple):
    """A change-point model with its data: all that its methods share."""

    spec: Any
    rows: Lifetimes
    change_points: ChangePoints
    context: Any  # the family's own: resolved priors, scales
    status: Array

    @property
    def track(self) -> Track:
        """The first track, which is the only one of most models."""
        return self.change_points.tracks[0]


def retabulated(setup: Setup, rows: Lifetimes) -> Setup:
    """The same priors and places, for the same rows under other weights or risks. Arms have a track each."""

    def for_rows(prior: TauPrior, track: Track, own: Lifetimes) -> Track:
        table = tabulate(track.grid, as_points(own))
        return track._replace(
            table=table,
            events=prior.place_events(table),
            cell_exposure=table.at_risk * (track.high - table.knots),
            recorded=own if recorded(own) else None,
        )

    placed = setup.change_points
    arms = () if rows.group is None else range(len(placed.tracks))
    by_track = [rows._replace(weight=rows.weight * (rows.group == arm)) for arm in arms] or [rows]
    tracks = tuple(map(for_rows, placed.priors, placed.tracks, by_track))
    return setup._replace(rows=rows, change_points=replace(placed, tracks=tracks))


def _on_track(tau_likelihood: TauLikelihoodOf, track: int) -> Callable[[Any], moves.TauLikelihood]:
    return lambda change: tau_likelihood(track, change)


def past_last(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    """The probability that each change point lies past the data, where its prior reaches there."""
    last = float(np.max(np.where(rows.weight > 0, rows.time, 0.0)))
    if "changes" in draws or "estimate" in stats or not np.any(stats["tau_range"][:, 1] > last):
        return {}
    return {"prob_tau_past_last": np.mean(draws["tau"] > last, axis=(0, 1)).tolist()}


def tau_findings(
    priors: tuple[TauPrior, ...], claims: list[Claim], notes: list[Note], leading_notes: tuple[Note, ...] = ()
) -> Findings:
    """A model's findings, with the notes on its change points put in their place."""
    starts = np.cumsum([0, *(prior.count for prior in priors)]).tolist()
    tau_notes = [note for prior, start in zip(priors, starts, strict=False) for note in prior.notes(start)]
    kinds = [kind for prior in priors for kind in prior.kinds]
    return Findings(
        claims,
        [*leading_notes, *tau_notes, *notes],
        tuple(change for change, kind in enumerate(kinds) if kind in ("range", "default", "between")),
    )
