"""The exact posterior of a step hazard by recursion: several changes, ordered rates, or any prior on the rates.

A rough first walk shows where the change points lie, and those cells get more panels. The error of the second is
estimated from a walk with fewer nodes in time and other nodes in the rate.
"""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ....data._risk import peak_rate
from ....kernels._batches import map_in_order
from ....kernels._gamma import log_gamma
from ....kernels._select import choose_many, point_in_cell
from ....kernels._special import log_or_nothing, log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import TRACED, Fixed, Stages
from ..._parts import Params, Stats
from ...changepoint._places import Setup
from ...changepoint._tau import split_total
from .._posterior import log_admitted
from .._spec import Spec
from . import _conjugate_recursion as conjugate_walk, _general_recursion as general_walk
from ._nodes import ORDER, Line, Support, log_volumes, own_share, packed, slip, support
from ._rate_rule import RateRule, Stretches, distinct_priors, rate_rule, rule_size, stretches, whole_stretch
from ._rates import draw_log_rates, log_marginal
from ._recursion_input import Course
from ._segments import log_segment, segment_prior, whole_totals

EXTRA_PANELS = 512
_PAIR_ROWS = 512  # on so few observed times the closed form of every pair costs less than a rule for the rates
_PILOT_DRAWS = 256


class Setting(NamedTuple):
    """What tells one walk from another."""

    order: Any = np.int64(ORDER)
    offset: Any = np.float64(0.5)
    factor: Any = np.float64(1.0)


class Layout(NamedTuple):
    support: Support
    panels: Array
    seen: Stretches | None
    slip: Array | None = None


class Walked(NamedTuple):
    course: Course
    walk: Any
    log_joint: Array  # the evidence of each number of changes, times its prior probability
    log_none: Array


def _engine(setup: Setup) -> ModuleType:
    return conjugate_walk if setup.spec.closed_form else general_walk


def rate_nodes(spec: Spec, rows: int) -> int:
    return spec.rate_nodes or rule_size(rows, spec.rate_priors or (), bool(spec.sign))


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    spec = setup.spec
    room = -(-max(count, _PILOT_DRAWS) // conjugate_walk.BATCH) * conjugate_walk.BATCH
    layout = stages.call(_layout, setup, _likely(stages, setup, room))
    finest = Setting(np.int64(1 if spec.tau.discrete else ORDER))
    rough = finest._replace(order=np.int64(max(finest.order - 1, 1)))
    settings = [finest, rough._replace(offset=np.float64(0.0))]
    settings += [rough._replace(factor=np.float64(factor)) for factor in (0.1, 10.0)] if spec.auto else []
    best, *others = stages.each("summing over the change points", partial(_walked, setup, layout), settings)
    others = [other.log_joint for other in others]  # which frees their tables
    changes, chosen = _traced(stages, key, setup, best, np.int64(count), room)
    return stages.call(
        _finished,
        key,
        setup,
        layout,
        best._replace(walk=None),
        others,
        changes,
        chosen,
        effort=Effort.USUAL if spec.closed_form else Effort.GREAT,
    )


def log_evidence(setup: Setup, focused: bool = True) -> Array:
    layout = _layout(setup, _likely(TRACED, lax.stop_gradient(setup), _PILOT_DRAWS) if focused else np.zeros(0))
    layout = layout if setup.spec.tau.discrete else layout._replace(slip=slip(setup, layout.support))
    return log_sum_exp(
        _walked(setup, layout, TRACED, Setting(np.int64(1 if setup.spec.tau.discrete else ORDER))).log_joint
    )


def _likely(stages: Stages, setup: Setup, room: int) -> Any:
    """Times at which change points are likely. Its own layout is made from none, so that one program serves both."""
    none = np.full((_PILOT_DRAWS, setup.spec.tau.count), np.inf)
    if setup.spec.tau.discrete:
        return none
    pilot = _walked(setup, stages.call(_layout, setup, none), stages, Setting(np.int64(1)))
    found = _traced(stages, stages.call(_pilot_key), setup, pilot, np.int64(_PILOT_DRAWS), room)
    return stages.call(_pilot_times, pilot.course.line, *found)


def _pilot_key() -> Array:
    return jax.random.key(0)


def _pilot_times(line: Line, changes: Array, chosen: Array) -> Array:
    active = np.arange(chosen.shape[1])[None] < changes[:_PILOT_DRAWS, None]
    return jnp.where(active, line.support.low[chosen[:_PILOT_DRAWS] // line.order], jnp.inf)


def _layout(setup: Setup, likely: Any) -> Layout:
    """Half the extra panels go to the cells that are steep or wide, and half to those that hold ``likely`` times."""
    spec = setup.spec
    track = setup.places.tracks[0]
    context = setup.context
    table = track.table
    used = track.allowed.any(axis=0)
    # A short segment around the events at either end of the cell changes fastest.
    tied = table.events[table.cell(track.high)] - table.events_to(table.knots, inclusive=False)
    rate = (context.shape.max() + tied) / (context.rate.min() + 1e-9 * table.exposure[-1])
    steepness = track.cell_exposure * jnp.maximum(0.0 if spec.strict else rate, peak_rate(table, setup.rows))
    hits = jnp.zeros(used.size).at[table.cell(likely)].add(1.0 * jnp.isfinite(likely))
    near = sum(weight * jnp.roll(hits, shift) for shift, weight in enumerate((0.03, 0.2, 1.0, 0.2, 0.03), -2))
    bent = jnp.log1p(steepness) ** 2
    claims = jnp.where(used[None], jnp.stack([bent, track.high - table.knots, near * bent]), 0.0)
    need = np.array([0.4, 0.1, 0.5]) @ (claims / (claims.sum(axis=1, keepdims=True) + 1e-300))
    panels = packed(support(setup, steepness, need, EXTRA_PANELS * spec.resolution))
    few = spec.strict or spec.tau.count == 1 or (spec.tau.discrete and setup.rows.time.size <= _PAIR_ROWS)
    return Layout(*panels, None if few and spec.closed_form else stretches(table))


def _walked(setup: Setup, layout: Layout, stages: Stages, setting: Setting) -> Walked:
    course, walk, turns = stages.call(_started, setup, layout, setting, effort=Effort.USUAL)
    walk = stages.loop("summing over the change points", _engine(setup).turn, turns, walk, setup, course)
    return Walked(course, walk, *stages.call(_weighed, walk, setup, course))


def _started(setup: Setup, layout: Layout, setting: Setting) -> tuple[Any, ...]:
    rule = (
        None
        if layout.seen is None
        else rate_rule(setup, layout.seen, rate_nodes(setup.spec, setup.rows.time.size), setting.factor, setting.offset)
    )
    course = Course(
        Line(layout.support, layout.panels, jnp.asarray(setting.order), layout.slip), rule, jnp.asarray(setting.factor)
    )
    return course, *_engine(setup).start(setup, course)


def _weighed(walk: Any, setup: Setup, course: Course) -> tuple[Array, Array]:
    spec = setup.spec
    none = _log_unchanged(setup, course.factor)
    count = np.arange(setup.spec.segments)
    volume = log_volumes(course.line.nodes(jnp.arange(course.room)).log_weight, spec.tau.count, own_share(setup))
    value = jnp.where(
        volume > -jnp.inf, jnp.append(none, _engine(setup).log_totals(walk, setup, course)) - volume, -jnp.inf
    )
    if not spec.auto:
        return jnp.where(count == spec.tau.count, value - log_admitted(setup), -jnp.inf), none
    weights = jnp.where(volume > -jnp.inf, spec.changes_prior, 0.0)
    return value + abs(spec.sign) * gammaln(count + 2.0) + log_or_nothing(weights / weights.sum()), none


def _log_unchanged(setup: Setup, factor: Any = 1.0) -> Array:
    events, exposure = whole_totals(setup)
    if setup.spec.conjugate:
        return log_segment(segment_prior(setup, factor).pick(0), events, exposure, None)
    size = 2 * rule_size(0, distinct_priors(setup), False)
    rule = rate_rule(setup, whole_stretch(setup.places.tracks[0].table), size, factor)
    return log_marginal(setup, rule, events[None], exposure[None])


def _traced(stages: Stages, key: Array, setup: Setup, walked: Walked, count: Any, room: int) -> tuple[Array, Array]:
    """The number of changes and their nodes, for ``count`` draws; the rest of ``room`` have none."""
    changes, key, trace, turns = stages.call(_trace_started, key, setup, walked, count, Fixed(room))
    return changes, stages.loop(
        "drawing", _engine(setup).trace_turn, turns, trace, key, walked.walk, setup, walked.course
    ).chosen


def _trace_started(key: Array, setup: Setup, walked: Walked, count: Array, room: Fixed) -> tuple[Array, ...]:
    count_key, place_key, _ = jax.random.split(key, 3)
    changes = choose_many(jax.random.uniform(count_key, (room.value,)), walked.log_joint)
    changes = jnp.where(jnp.arange(room.value) < count, changes, 0).astype(int)
    return changes, place_key, *_engine(setup).start_trace(place_key, changes, walked.walk, setup, walked.course)


def _finished(
    key: Array, setup: Setup, layout: Layout, best: Walked, others: list[Array], changes: Array, chosen: Array
) -> tuple[Params, Stats]:
    """The rates given the nodes; then tau given the rates and its panel, where its density is exactly exponential."""
    spec = setup.spec
    line = best.course.line
    rate_key, tau_key = jax.random.split(jax.random.split(key, 3)[2])
    active = np.arange(spec.tau.count)[None] < changes[:, None]
    nodes = line.nodes(chosen.ravel())
    panel = chosen // line.order
    events, exposure = (
        split_total(jnp.where(active, running.reshape(chosen.shape), total), total)
        for running, total in zip(nodes[:2], whole_totals(setup), strict=True)
    )
    if spec.closed_form:
        prior = segment_prior(setup)
        log_rate = log_gamma(rate_key, prior.shape[None] + events) - jnp.log(prior.rate[None] + exposure)
    else:
        log_rate = _drawn_rates(rate_key, setup, _fine_rule(setup, layout.seen), events, exposure, changes)
    rate = jnp.take_along_axis(jnp.exp(log_rate), jnp.minimum(np.arange(spec.segments)[None], changes[:, None]), axis=1)
    rise = jnp.diff(rate, axis=-1) * line.support.inside[panel]
    tau = point_in_cell(
        jax.random.uniform(tau_key, panel.shape), line.support.low[panel], line.support.high[panel], rise
    )
    found = {"tau": jnp.sort(jnp.where(active, tau, jnp.inf), axis=-1), "rate": rate}

    stats = {"log_evidence": log_sum_exp(best.log_joint), "log_evidence_no_change": best.log_none}
    if best.course.rule is not None or not spec.tau.discrete:
        stats["quadrature_error"] = jnp.abs(log_sum_exp(others[0]) - stats["log_evidence"])
    if best.course.rule is not None:
        stats["rate_step"] = best.course.rule.step
    if spec.auto:
        possible = jnp.where(best.log_joint > -jnp.inf, spec.changes_prior, 0.0)
        stats.update(changes_prior=possible / possible.sum(), changes_probability=jax.nn.softmax(best.log_joint))
        stats["changes_probability_wider_prior"], stats["changes_probability_narrower_prior"] = map(
            jax.nn.softmax, others[1:]
        )
    return {**found, "changes": changes} if spec.auto else found, setup.spec.defined(stats)


def _fine_rule(setup: Setup, seen: Any, offset: float = 0.5) -> RateRule:
    return rate_rule(
        setup, seen, rate_nodes(setup.spec, setup.rows.time.size) * (1 if setup.spec.sign else 2), offset=offset
    )


def _drawn_rates(key: Array, setup: Setup, rule: RateRule, events: Array, exposure: Array, changes: Array) -> Array:
    return map_in_order(
        lambda key, *own: draw_log_rates(key, setup, rule, *own), key, (events, exposure, changes), changes, 64
    )


def _known_segments(setup: Setup) -> tuple[Any, ...]:
    table = setup.places.tracks[0].table
    return stretches(table) if setup.spec.tau.count else whole_stretch(table), *setup.spec.tau.totals(
        table, setup.places.window[:, 0]
    )


def log_evidence_given_tau(setup: Setup, offset: float = 0.5) -> Array:
    seen, *totals = _known_segments(setup)
    return log_marginal(setup, _fine_rule(setup, seen, offset), *totals) - log_admitted(setup)


def draws_given_tau(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """Where every change point is known, and the rates have no closed form."""
    seen, *totals = _known_segments(setup)
    changes = jnp.full(count, setup.spec.tau.count)
    rule = _fine_rule(setup, seen)
    value, other = lax.map(partial(log_evidence_given_tau, setup), np.array([0.5, 0.0]))
    log_rate = _drawn_rates(key, setup, rule, jnp.tile(totals[0], (count, 1)), jnp.tile(totals[1], (count, 1)), changes)
    stats = {"log_evidence": value, "log_evidence_no_change": _log_unchanged(setup)}
    stats.update(quadrature_error=jnp.abs(other - value), rate_step=rule.step)
    return {"tau": jnp.tile(setup.places.window[:, 0], (count, 1)), "rate": jnp.exp(log_rate)}, stats
