"""The exact posterior of a step hazard by recursion: several changes, ordered rates, or any prior on the rates.

A rough pilot pass shows where the change points lie, and those cells get more panels. The error of the main pass is
estimated from one with fewer nodes in time and other nodes in the rate. With an unknown number of changes, two more
passes show how the answer depends on the scale of the rates' prior. The recursions themselves are in
``_conjugate_recursion`` and ``_general_recursion``.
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
from ....kernels._special import log_sum_exp
from ....runtime._compile import Effort
from ....runtime._stages import TRACED, Fixed, Stages
from ..._parts import Params, Stats
from ...changepoint._change_points import Setup
from ...changepoint._ordered_sums import log_spaced_volumes
from ...changepoint._tau import split_total
from .._counts import PRIOR_FACTORS, count_stats, log_joint_by_count
from .._posterior import log_admitted
from .._spec import Spec
from . import _conjugate_recursion as conjugate_recursion, _general_recursion as general_recursion
from ._nodes import ORDER, Support, TimeRule, log_volumes, packed, same_node_share_of, slip, support
from ._rate_rule import RateRule, Stretches, distinct_priors, rate_rule, rule_size, stretches, whole_stretch
from ._rates import draw_log_rates, log_marginal
from ._recursion_input import RecursionInput
from ._segments import log_segment, segment_prior, whole_totals

EXTRA_PANELS = 512
_PAIR_ROWS = 512  # on so few observed times the closed form of every pair costs less than a rule for the rates
_PILOT_DRAWS = 256


class Setting(NamedTuple):
    """What tells one pass from another: the Gauss nodes in a panel, the offset of the rates' rule, and the divisor of
    their prior's scale.
    """

    order: Any = np.int64(ORDER)
    offset: Any = np.float64(0.5)
    factor: Any = np.float64(1.0)


class Layout(NamedTuple):
    """The panels in time, how many of them are in use, and the extreme totals from which the rule for the rates is
    made.
    """

    support: Support
    panels: Array
    extremes: Stretches | None
    slip: Array | None = None


class Pass(NamedTuple):
    """The result of one forward pass."""

    given: RecursionInput
    forward: Any
    log_joint: Array  # the evidence of each number of changes, times its prior probability
    log_none: Array


def _recursion(setup: Setup) -> ModuleType:
    """The module of the recursion that suits the priors."""
    return conjugate_recursion if setup.spec.closed_form else general_recursion


def rate_nodes(spec: Spec, rows: int) -> int:
    """The number of nodes in the rule for the rates."""
    return spec.rate_nodes or rule_size(rows, spec.rate_priors or (), bool(spec.order))


def draws(stages: Stages, key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` independent draws, and the evidence."""
    spec = setup.spec
    room = _room_for(count)
    layout = stages.call(_layout, setup, _likely(stages, setup, room))
    finest = _finest(setup)
    rough = finest._replace(order=np.int64(max(finest.order - 1, 1)))
    settings = [finest, rough._replace(offset=np.float64(0.0))]
    settings += [rough._replace(factor=np.float64(factor)) for factor in PRIOR_FACTORS[1:]] if spec.auto else []
    best, *others = stages.each("summing over the change points", partial(_forward_pass, setup, layout), settings)
    others = [other.log_joint for other in others]  # which frees their tables
    changes, chosen = _sampled_backwards(stages, key, setup, best, np.int64(count), room)
    return stages.call(
        _finished,
        key,
        setup,
        layout,
        best._replace(forward=None),
        others,
        changes,
        chosen,
        effort=Effort.USUAL if spec.closed_form else Effort.GREAT,
    )


def _room_for(count: int) -> int:
    """Whole batches that hold so many draws, and those of the pilot."""
    batch = conjugate_recursion.draws_in_a_batch()
    return -(-max(count, _PILOT_DRAWS) // batch) * batch


def log_evidence(setup: Setup, focused: bool = True) -> Array:
    """The log evidence. If ``focused``, a pilot pass places the panels."""
    return log_sum_exp(_forward_pass(setup, _evidence_layout(setup, focused), TRACED, _finest(setup)).log_joint)


def reversible_log_evidence(setup: Setup) -> Array:
    """The same, with a gradient in reverse mode. That cannot pass the sum over all pairs, so it takes a rule."""
    layout = _evidence_layout(setup, focused=True)
    if setup.spec.tau.count > 1:
        layout = layout._replace(extremes=stretches(setup.track.table))
    given = _started(setup, layout, _finest(setup))[0]
    return log_sum_exp(_log_joint(_recursion(setup).reversible_log_totals(setup, given), setup, given)[0])


def rough_log_evidence(stages: Stages, setup: Setup, count: int) -> Array:
    """The log evidence by one pass with few nodes. The pilot alone can be far too low where a change is large."""
    layout = stages.call(_layout, setup, _likely(stages, setup, _room_for(count)))
    order = np.int64(max(_finest(setup).order - 1, 1))
    return stages.call(log_sum_exp, _forward_pass(setup, layout, stages, Setting(order)).log_joint)


def _evidence_layout(setup: Setup, focused: bool) -> Layout:
    layout = _layout(setup, _likely(TRACED, lax.stop_gradient(setup), _room_for(0)) if focused else np.zeros(0))
    return layout if setup.spec.tau.discrete else layout._replace(slip=slip(setup, layout.support))


def _finest(setup: Setup) -> Setting:
    """The setting of the main pass."""
    return Setting(np.int64(1 if setup.spec.tau.discrete else ORDER))


def _likely(stages: Stages, setup: Setup, room: int) -> Any:
    """Times at which change points are likely, from a pilot pass."""
    if setup.spec.tau.discrete:
        return _no_times(setup)
    pilot = _pilot_pass(stages, setup)
    found = _sampled_backwards(stages, stages.call(_pilot_key), setup, pilot, np.int64(_PILOT_DRAWS), room)
    return stages.call(_pilot_times, pilot.given.time_rule, *found)


def _no_times(setup: Setup) -> np.ndarray:
    """What the pilot's own layout is made from, in the shape of the likely times, so that one program serves both."""
    return np.full((_PILOT_DRAWS, setup.spec.tau.count), np.inf)


def _pilot_pass(stages: Stages, setup: Setup) -> Pass:
    return _forward_pass(setup, stages.call(_layout, setup, _no_times(setup)), stages, Setting(np.int64(1)))


def _pilot_key() -> Array:
    return jax.random.key(0)


def _pilot_times(time_rule: TimeRule, changes: Array, chosen: Array) -> Array:
    """The start of the panel of each change of the pilot's draws."""
    active = np.arange(chosen.shape[1])[None] < changes[:_PILOT_DRAWS, None]
    return jnp.where(active, time_rule.support.low[chosen[:_PILOT_DRAWS] // time_rule.order], jnp.inf)


def _layout(setup: Setup, likely: Any) -> Layout:
    """The layout.

    Half the extra panels go to the cells that are steep or wide, and half to those that hold ``likely`` times.
    """
    spec = setup.spec
    track = setup.track
    context = setup.context
    table = track.table
    used = track.allowed.any(axis=0)
    # A short segment around the events at either end of the cell changes fastest.
    tied = table.events[table.cell(track.high)] - table.events_to(table.knots, inclusive=False)
    rate = (context.shape.max() + tied) / (context.rate.min() + 1e-9 * table.exposure[-1])
    steepness = track.cell_exposure * jnp.maximum(0.0 if spec.needs_events else rate, peak_rate(table, setup.rows))
    hits = jnp.zeros(used.size).at[table.cell(likely)].add(1.0 * jnp.isfinite(likely))
    near = sum(weight * jnp.roll(hits, shift) for shift, weight in enumerate((0.03, 0.2, 1.0, 0.2, 0.03), -2))
    bent = jnp.log1p(steepness) ** 2
    claims = jnp.where(used[None], jnp.stack([bent, track.high - table.knots, near * bent]), 0.0)
    need = np.array([0.4, 0.1, 0.5]) @ (claims / (claims.sum(axis=1, keepdims=True) + 1e-300))
    panels = packed(support(setup, steepness, need, EXTRA_PANELS * spec.resolution))
    few = spec.needs_pairs or spec.tau.count == 1 or (spec.tau.discrete and setup.rows.time.size <= _PAIR_ROWS)
    return Layout(*panels, None if few and spec.closed_form else stretches(table))


def _forward_pass(setup: Setup, layout: Layout, stages: Stages, setting: Setting) -> Pass:
    """One forward pass."""
    given, forward, turns = stages.call(_started, setup, layout, setting, effort=Effort.USUAL)
    forward = stages.loop("summing over the change points", _recursion(setup).turn, turns, forward, setup, given)
    return Pass(given, forward, *stages.call(_weighed, forward, setup, given))


def _started(setup: Setup, layout: Layout, setting: Setting) -> tuple[Any, ...]:
    """The input of a pass, its first state, and its number of turns."""
    rule = None
    if layout.extremes is not None:
        size = rate_nodes(setup.spec, setup.rows.time.size)
        rule = rate_rule(setup, layout.extremes, size, setting.factor, setting.offset)
    time_rule = TimeRule(layout.support, layout.panels, jnp.asarray(setting.order), layout.slip)
    given = RecursionInput(time_rule, rule, jnp.asarray(setting.factor))
    return given, *_recursion(setup).start(setup, given)


def _weighed(forward: Any, setup: Setup, given: RecursionInput) -> tuple[Array, Array]:
    """Each number's log evidence plus its log prior, and the log evidence of no change."""
    return _log_joint(_recursion(setup).log_totals(forward, setup, given), setup, given)


def _log_joint(log_totals: Array, setup: Setup, given: RecursionInput) -> tuple[Array, Array]:
    """The same, from the recursion's sums for 1, 2, ... changes."""
    spec = setup.spec
    none = _log_unchanged(setup, given.factor)
    count = np.arange(setup.spec.segments)
    nodes = given.time_rule.nodes(jnp.arange(given.room))
    if spec.tau.min_events:
        volume = log_spaced_volumes(nodes.log_weight, nodes.events, spec.tau.least_events, spec.tau.count)
    else:
        volume = log_volumes(nodes.log_weight, spec.tau.count, same_node_share_of(setup))
    value = jnp.where(volume > -jnp.inf, jnp.append(none, log_totals) - volume, -jnp.inf)
    if spec.auto:  # of the orders of count + 1 rates, one is allowed
        value += bool(spec.order) * gammaln(count + 2.0)
    else:
        value -= log_admitted(setup)
    return log_joint_by_count(spec, value, volume), none


def _log_unchanged(setup: Setup, factor: Any = 1.0) -> Array:
    """The log evidence of a constant hazard."""
    events, exposure = whole_totals(setup)
    if setup.spec.conjugate:
        return log_segment(segment_prior(setup, factor).pick(0), events, exposure, None)
    size = 2 * rule_size(0, distinct_priors(setup), False)
    rule = rate_rule(setup, whole_stretch(setup.track.table), size, factor)
    return log_marginal(setup, rule, events[None], exposure[None])


def _sampled_backwards(
    stages: Stages, key: Array, setup: Setup, forward_pass: Pass, count: Any, room: int
) -> tuple[Array, Array]:
    """The number of changes and their nodes, for ``count`` draws; the rest of ``room`` have none."""
    changes, key, backward, turns = stages.call(_backward_started, key, setup, forward_pass, count, Fixed(room))
    return changes, stages.loop(
        "drawing",
        _recursion(setup).backward_turn,
        turns,
        backward,
        key,
        forward_pass.forward,
        setup,
        forward_pass.given,
    ).chosen


def _backward_started(key: Array, setup: Setup, forward_pass: Pass, count: Array, room: Fixed) -> tuple[Array, ...]:
    """Each draw's number of changes, and the key, the first state and the turns of backward sampling."""
    count_key, place_key, _ = jax.random.split(key, 3)
    changes = choose_many(jax.random.uniform(count_key, (room.value,)), forward_pass.log_joint)
    changes = jnp.where(jnp.arange(room.value) < count, changes, 0).astype(int)
    return (
        changes,
        place_key,
        *_recursion(setup).start_backward(place_key, changes, forward_pass.forward, setup, forward_pass.given),
    )


def _finished(
    key: Array, setup: Setup, layout: Layout, best: Pass, others: list[Array], changes: Array, chosen: Array
) -> tuple[Params, Stats]:
    """The draws and the statistics of the fit.

    The rates are drawn given the nodes. Then tau is drawn given the rates and its panel, where its density is exactly
    exponential.
    """
    spec = setup.spec
    time_rule = best.given.time_rule
    rate_key, tau_key = jax.random.split(jax.random.split(key, 3)[2])
    active = np.arange(spec.tau.count)[None] < changes[:, None]
    nodes = time_rule.nodes(chosen.ravel())
    panel = chosen // time_rule.order
    events, exposure = (
        split_total(jnp.where(active, running.reshape(chosen.shape), total), total)
        for running, total in zip(nodes[:2], whole_totals(setup), strict=True)
    )
    if spec.closed_form:
        prior = segment_prior(setup)
        log_rate = log_gamma(rate_key, prior.shape[None] + events) - jnp.log(prior.rate[None] + exposure)
    else:
        log_rate = _drawn_rates(rate_key, setup, _fine_rule(setup, layout.extremes), events, exposure, changes)
    rate = jnp.take_along_axis(jnp.exp(log_rate), jnp.minimum(np.arange(spec.segments)[None], changes[:, None]), axis=1)
    rise = jnp.diff(rate, axis=-1) * time_rule.support.inside[panel]
    tau = point_in_cell(
        jax.random.uniform(tau_key, panel.shape), time_rule.support.low[panel], time_rule.support.high[panel], rise
    )
    found = {"tau": jnp.sort(jnp.where(active, tau, jnp.inf), axis=-1), "rate": rate}

    stats = {"log_evidence": log_sum_exp(best.log_joint), "log_evidence_no_change": best.log_none}
    if best.given.rule is not None or not spec.tau.discrete:
        stats["quadrature_error"] = jnp.abs(log_sum_exp(others[0]) - stats["log_evidence"])
    if best.given.rule is not None:
        stats["rate_step"] = best.given.rule.step
    if spec.auto:
        probabilities = map(jax.nn.softmax, [best.log_joint, *others[1:]])
        stats.update(count_stats(spec, best.log_joint > -jnp.inf, probabilities))
    return {**found, "changes": changes} if spec.auto else found, setup.spec.defined(stats)


def _fine_rule(setup: Setup, extremes: Any, offset: float = 0.5) -> RateRule:
    """The rule from which rates are drawn, where they have no closed form."""
    return rate_rule(
        setup, extremes, rate_nodes(setup.spec, setup.rows.time.size) * (1 if setup.spec.order else 2), offset=offset
    )


def _drawn_rates(key: Array, setup: Setup, rule: RateRule, events: Array, exposure: Array, changes: Array) -> Array:
    """The log rates of each draw, given the totals of its segments."""

    def draw(key: Array, events: Array, exposure: Array, changes: Array) -> Array:
        return draw_log_rates(key, setup, rule, events, exposure, changes)

    return map_in_order(draw, key, (events, exposure, changes), changes, 64)


def _known_segments(setup: Setup) -> tuple[Any, ...]:
    """The extreme totals for the rule, and the events and the exposure of the known segments."""
    table = setup.track.table
    extremes = stretches(table) if setup.spec.tau.count else whole_stretch(table)
    events, exposure = setup.spec.tau.totals(table, setup.change_points.window[:, 0])
    return extremes, events, exposure


def log_evidence_given_tau(setup: Setup, offset: float = 0.5) -> Array:
    """The log evidence where every change point is known, and the rates have no closed form."""
    extremes, *totals = _known_segments(setup)
    return log_marginal(setup, _fine_rule(setup, extremes, offset), *totals) - log_admitted(setup)


def draws_given_tau(key: Array, setup: Setup, count: int) -> tuple[Params, Stats]:
    """``count`` draws in that case, and the evidence."""
    extremes, *totals = _known_segments(setup)
    changes = jnp.full(count, setup.spec.tau.count)
    rule = _fine_rule(setup, extremes)
    value, other = lax.map(partial(log_evidence_given_tau, setup), np.array([0.5, 0.0]))
    log_rate = _drawn_rates(key, setup, rule, jnp.tile(totals[0], (count, 1)), jnp.tile(totals[1], (count, 1)), changes)
    stats = {"log_evidence": value, "log_evidence_no_change": _log_unchanged(setup)}
    stats.update(quadrature_error=jnp.abs(other - value), rate_step=rule.step)
    return {"tau": jnp.tile(setup.change_points.window[:, 0], (count, 1)), "rate": jnp.exp(log_rate)}, stats
