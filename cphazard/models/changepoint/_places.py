"""All the change points of a model, over its tracks: their start, their step and their prior."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import Status
from ...data._lifetimes import Lifetimes
from ...data._periods import whole_totals
from ...data._pytree import first_failure, record, static
from .._findings import Claim, Findings, Note
from .._parts import Params, Stats
from . import _moves as moves
from ._tau import TauPrior, Track

SIGNS = {"any": 0, "decreasing": 1, "increasing": -1}
ORDERS = {sign: name for name, sign in SIGNS.items()}
GainOf: TypeAlias = Callable[[int, Any], moves.Gain]  # of a track and one of its change points


@record
class Places:
    """``tau`` holds the change points of each track in turn."""

    priors: tuple[TauPrior, ...]
    tracks: tuple[Track, ...]
    strict: bool = static()  # every segment needs events and exposure for the posterior to exist

    @property
    def window(self) -> Array:
        return jnp.concatenate([track.window for track in self.tracks])

    @property
    def known(self) -> np.ndarray:
        return np.concatenate([prior.known for prior in self.priors])

    def each(self, tau: Array) -> list[tuple[TauPrior, Track, Array]]:
        own = jnp.split(tau, np.cumsum([prior.count for prior in self.priors])[:-1])
        return list(zip(self.priors, self.tracks, own, strict=True))

    def _keys(self, key: Array) -> Any:
        return [key] if len(self.priors) == 1 else jax.random.split(key, len(self.priors))

    def start(self, key: Array, strict: bool) -> tuple[Array, Array]:
        """Dispersed change points, and whether any placing exists."""
        starts = [moves.start(*own, strict) for own in zip(self._keys(key), self.priors, self.tracks, strict=True)]
        return jnp.concatenate([tau for tau, _ in starts]), jnp.stack([fits for _, fits in starts]).all()

    def step(self, key: Array, tau: Array, gain: GainOf) -> Array:
        keys = self._keys(key)
        each = enumerate(self.each(tau))
        return jnp.concatenate([moves.step(keys[n], *own, _on_track(gain, n), self.strict) for n, own in each])

    def climb(self, tau: Array, gain: Callable[[Array, int, int], moves.Gain]) -> Array:
        """Each unknown change point in turn to its best place. ``gain`` takes tau, a track and one of its changes."""
        first = 0
        for n, (prior, track) in enumerate(zip(self.priors, self.tracks, strict=True)):
            for j in np.flatnonzero(~prior.known).tolist():
                own = tau[first : first + prior.count]
                tau = tau.at[first + j].set(moves.best_place(prior, track, own, j, gain(tau, n, j)))
            first += prior.count
        return tau

    def prior_draw(self, key: Array) -> Array:
        """Each change point from its own prior, with no regard to their order."""
        return jnp.concatenate(list(map(moves.prior_draw, self._keys(key), self.priors, self.tracks)))

    def log_prior(self, tau: Array) -> Array:
        """The log density of ``prior_draw``, or -inf out of order."""
        return jnp.stack([moves.log_prior(*own) for own in self.each(tau)]).sum()

    def filled(self, tau: Array, events: float, exposure: Callable[[Track], Array]) -> Array:
        """Whether each segment has that many events, or any where tau is known, and more than that exposure."""
        enough = jnp.bool_(True)
        for prior, track, own in self.each(tau):
            seen, exposed = (
                prior.totals(track.table, own) if track.recorded is None else whole_totals(track.recorded, own)
            )
            enough &= jnp.all((seen >= (1e-9 if prior.known.all() else events)) & (exposed > exposure(track)))
        return enough

    def status(self, invalid: Array, room: Array | None = None) -> Array:
        """``room`` says whether any placing exists, where the usual test does not apply."""
        own = [track.status for track in self.tracks]
        room = self.start(jax.random.key(0), strict=False)[1] if room is None else room
        status = first_failure((invalid, Status.INVALID_DATA), (~room, Status.EMPTY_RANGE), *((s != 0, s) for s in own))
        if not self.strict:
            return status
        stuck = ~self.start(jax.random.key(0), strict=True)[1] | jnp.stack(own).any()
        return jnp.where(stuck & ~invalid, Status.IMPROPER, status).astype(jnp.int32)


class Setup(NamedTuple):
    spec: Any
    rows: Lifetimes
    places: Places
    context: Any  # the family's own: resolved priors, scales
    status: Array


def _on_track(gain: GainOf, track: int) -> Callable[[Any], moves.Gain]:
    return lambda j: gain(track, j)


def past_last(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    """The probability that each change point lies past the data, where its prior reaches there."""
    last = float(np.max(np.where(rows.weight > 0, rows.time, 0.0)))
    if "changes" in draws or "estimate" in stats or not np.any(stats["tau_range"][:, 1] > last):
        return {}
    return {"prob_tau_past_last": np.mean(draws["tau"] > last, axis=(0, 1)).tolist()}


def findings(
    priors: tuple[TauPrior, ...], claims: list[Claim], notes: list[Note], first: tuple[Note, ...] = ()
) -> Findings:
    starts = np.cumsum([0, *(prior.count for prior in priors)]).tolist()
    own = [note for prior, start in zip(priors, starts, strict=False) for note in prior.notes(start)]
    kinds = [kind for prior in priors for kind in prior.kinds]
    return Findings(claims, [*first, *own, *notes], tuple(j for j, k in enumerate(kinds) if k in ("range", "default")))
