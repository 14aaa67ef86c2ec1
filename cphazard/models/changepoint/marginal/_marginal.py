"""A change-point model's likelihood with its change points summed out, over all its tracks. See docs/methods.md."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....data._errors import InputError, Status
from ....data._lifetimes import masked
from ....data._periods import recorded
from ....data._pytree import first_failure
from ..._likelihood import pointwise
from ..._parts import Likelihood, Params
from .._change_points import Setup
from .._tau import TauPrior
from . import _placings as placings, _runs as runs
from ._cells import NOTHING, Cells, cells_of
from ._gains import Gains, gains_of, gains_row_by_row


class _Summed(NamedTuple):
    """One track with its change points summed out."""

    cells: Cells
    gains: Gains
    sums: placings.Forward
    log_prior_total: Array


def log_marginal(setup: Setup, likelihood: Likelihood, params: Params) -> tuple[Array, Array]:
    """The log likelihood averaged over the prior of the change points, and a status."""
    if setup.change_points.known.all():
        rows = setup.rows
        return rows.weight @ pointwise(likelihood, {**params, "tau": _known_times(setup)}, rows), setup.status
    tracks = list(_tracks(setup, likelihood, params))
    value = sum(track.gains.base + (track.sums.log_total - track.log_prior_total) for track in tracks)
    return jnp.where(value < NOTHING / 1e6, -jnp.inf, value), _status(setup, tracks)


def draw_change_points(key: Array, setup: Setup, likelihood: Likelihood, params: Params) -> tuple[Array, Array]:
    """The change points drawn from their posterior given the other parameters, and a status."""
    if setup.change_points.known.all():
        return _known_times(setup), setup.status
    tracks = list(_tracks(setup, likelihood, params))
    drawn = [
        placings.draw(track_key, track.cells, track.gains, track.sums)
        for track_key, track in zip(jax.random.split(key, len(tracks)), tracks, strict=True)
    ]
    is_possible = sum(track.gains.base + track.sums.log_total for track in tracks) > NOTHING / 1e6
    status = _status(setup, tracks)
    tau = jnp.where(setup.change_points.known, _known_times(setup), jnp.concatenate(drawn))
    return tau, first_failure((status != 0, status), (~is_possible, Status.NOT_FINITE))


def _known_times(setup: Setup) -> Array:
    return setup.change_points.window[:, 0]


def _status(setup: Setup, tracks: list[_Summed]) -> Array:
    return first_failure(
        (setup.status != 0, setup.status),
        *((~jnp.asarray(track.gains.is_additive), Status.NO_GRID) for track in tracks),
        *((track.log_prior_total < NOTHING / 1e6, Status.EMPTY_RANGE) for track in tracks),
    )


def _tracks(setup: Setup, likelihood: Likelihood, params: Params) -> Iterator[_Summed]:
    change_points = setup.change_points
    # Kinks of the hazard that are not the change points', such as the knots of a baseline.
    kinks = likelihood.breaks({**params, "tau": jnp.zeros(0)})
    bends = None if likelihood.stepped and not kinks.size else kinks
    for arm, (prior, track) in enumerate(zip(change_points.priors, change_points.tracks, strict=True)):
        _check(prior, change_points.needs_events)
        rows = setup.rows
        if likelihood.by_arm:
            rows = masked(rows._replace(weight=rows.weight * (rows.group == arm)))[0]
        cells = cells_of(prior, track, rows, bends)
        if recorded(rows) and rows._labels.recorded == "intervals" and prior.count == 1:
            gains = gains_row_by_row(likelihood, params, rows, cells)
        else:
            gains = gains_of(likelihood, params, rows, cells, prior.boundary)

        log_run: Any = partial(runs.on_exact_times, cells, bent=bends is not None or not prior.uniform)
        longest = runs.LONGEST_ON_EXACT_TIMES
        if recorded(rows):
            log_run = partial(runs.in_periods, cells)
            longest = runs.LONGEST_IN_A_PERIOD
        prior_sums = placings.forward(cells, None, log_run, longest)
        yield _Summed(cells, gains, placings.forward(cells, gains, log_run, longest), prior_sums.log_total)


def _check(prior: TauPrior, needs_events: bool) -> None:
    """Refuse a prior that the cells cannot hold."""
    if not prior.discrete and any(map(prior.atomic, range(prior.count))):
        raise InputError(
            "A discrete distribution of `tau` cannot be summed out in continuous time. Give `tau_on='observed'`, or sum"
            " the model's log_likelihood over its values."
        )
    if prior.min_events and prior.count > 1:
        raise InputError(
            "With several changes this sum cannot ask for `min_events` between them. Leave it out, or give each change"
            " point a range of its own in `tau`."
        )
    if prior.discrete and needs_events:
        raise InputError(
            "Under an improper prior, change points on observed times must leave an event in every segment, which this"
            " sum cannot ask. Leave out the priors of the rates: they play no other part here."
        )
