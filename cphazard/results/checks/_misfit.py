"""Whether a fit explains its data: observed against expected events, over time and over covariates.

Each test is the score for a factor on the hazard, in a run of time bins and a group of rows. Its variance under the
model, less the posterior variance of the expected events, is what is left after fitting. The p-value is that of the
largest residual, under the joint normal law of all of them. See docs/analyse.md.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._binning import binned, can_bin
from ...data._labels import POPULATION
from ...data._lifetimes import Lifetimes
from ...data._periods import Span, counted, entries, exits, recorded
from ...models._likelihood import for_rows
from ...models._parts import Likelihood, Params
from .._axis import first_time, follow_up
from .._posterior import Posterior
from .._precision import in_x64

LEVEL = 0.005
_LEAST_LOG_RATIO = 0.05  # a smaller miss does not matter, however surely it is there
_DRAWS = 128
_ROWS_AT_ONCE = 1024
_SIMULATIONS = 4000
_MOST_BINS = 12
_EVENTS_A_BIN = 10
_MOST_GROUPS = 64
_FEWEST_EVENTS = 5.0  # observed or expected, for a residual to be near normal
_ABSORBED = 0.9  # the posterior variance comes from few draws, so it is taken a standard error low
_LEAST_LEFT = 0.4  # of a test's variance: what the posterior absorbs is known too roughly to go lower


class Group(NamedTuple):
    """The rows whose covariate, or else whose arm or log risk, lies from ``low`` to ``high``."""

    covariate: int | None
    low: float
    high: float
    by_risk: bool = False

    def values(self, rows: Lifetimes) -> np.ndarray:
        """What puts each row in the group or not."""
        if self.covariate is not None:
            return rows.covariates[:, self.covariate]
        return rows.log_risk if self.by_risk else rows.group


class Test(NamedTuple):
    """The observed and the expected events of one group of rows, over one run of time bins."""

    group: Group | None
    start: float
    stop: float
    observed: float
    expected: float
    residual: float
    shown: bool  # one bin of all rows, or all bins of a group


class Misfit(NamedTuple):
    """The outcome of all the tests."""

    p_value: float
    tests: list[Test]
    worst: Test | None  # the largest residual among the misses that are sure and matter


def misfit(fit: Posterior) -> Misfit:
    if "misfit" not in fit.cache:
        fit.cache["misfit"] = _misfit(fit)
    return fit.cache["misfit"]


def _inner_edges(rows: Lifetimes) -> np.ndarray:
    """The edges between the time bins.

    Bins hold about equal numbers of events, and end between two of them or where a period does.
    """
    events = rows.weight * rows.event
    times, index = np.unique(rows.time[events > 0], return_inverse=True)
    running = np.cumsum(np.bincount(index, events[events > 0]))
    bins = int(np.clip(events.sum() // _EVENTS_A_BIN, 1, _MOST_BINS))
    last = np.unique(np.searchsorted(running, events.sum() * np.arange(1, bins) / bins))
    last = last[last < times.size - 1]
    return times[last] if recorded(rows) else (times[last] + times[last + 1]) / 2


def _groups(rows: Lifetimes) -> list[Group]:
    """The groups of rows: each value of a covariate or of the risk that has few, and otherwise its quarters."""
    found = [Group(None, arm, arm) for arm in (0.0, 1.0) if rows.group is not None]
    real = rows.weight > 0
    wholes = [Group(column, -np.inf, np.inf) for column in range(len(rows.covariate_names))]
    wholes = [
        whole
        for whole in wholes
        if whole.covariate not in rows._labels.places(*POPULATION) or np.ptp(whole.values(rows)[real])
    ]
    if rows.log_risk is not None and np.ptp(rows.log_risk[real]) > 0:
        wholes.insert(0, Group(None, -np.inf, np.inf, by_risk=True))
    for whole in wholes:
        values, index = np.unique(whole.values(rows)[real], return_inverse=True)
        weight = np.bincount(index, rows.weight[real])
        part = np.arange(values.size) if values.size <= 4 else (4 * (weight.cumsum() - weight / 2) // weight.sum())
        for number in np.unique(part):
            low, high = values[part == number][[0, -1]]
            found.append(whole._replace(low=low, high=high))
    return found[:_MOST_GROUPS]


def _members(rows: Lifetimes, groups: list[Group]) -> np.ndarray:
    """Whether each row is in each group, with axes (row, group). The first group holds every row."""
    inside = [(group.values(rows) >= group.low) & (group.values(rows) <= group.high) for group in groups]
    return np.column_stack([np.ones(rows.time.size), *inside])


def _risks(curve: Likelihood, params: Params, x: Any, rows: Lifetimes, edges: Array) -> Array:
    """For each row, the cumulative hazard at both ends of its exit and of its entry, and at the edges."""
    curve, x = for_rows(curve, rows)

    def cumulative(t: Array) -> Array:
        return curve.cumulative(params, t, None if x is None else x[:, None])

    if recorded(rows):
        at_ends = cumulative(rows._ends)
    else:
        exact_times = [rows.time] if rows.entry is None else [rows.time, rows.entry]
        at_ends = cumulative(jnp.stack(exact_times, axis=1)).repeat(2, axis=1)  # both ends are the same
    at_ends = jnp.pad(at_ends, ((0, 0), (0, 4 - at_ends.shape[1])))  # without late entry, both its ends are 0
    return jnp.concatenate([at_ends, jnp.broadcast_to(cumulative(edges[None]), (len(at_ends), edges.size))], axis=1)


def _events(rows: Lifetimes, risks: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one unit of each row, with axes (draw, row, bin): its events, and those that its time at risk should bring.

    An unseen failure counts where it is likely to lie, given its interval.
    """
    low, high, entry_low, entry_high = np.moveaxis(risks[..., :4, None], 2, 0)
    marks = np.pad(risks[..., 4 : 4 + edges.size], ((0, 0), (0, 0), (1, 1)), constant_values=(0.0, np.inf))
    seen = rows.event[:, None] * (np.searchsorted(edges, rows.time)[:, None] == np.arange(edges.size + 1))

    def mass(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.diff(np.clip(marks, first, np.maximum(first, last)))

    def at(span: Span | None, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return first if span is None else first + span.share[:, None] * (last - first)

    if not recorded(rows):
        expected = mass(entry_low, high)
        return np.broadcast_to(seen, expected.shape), expected
    if counted(rows):
        expected = rows._exposure[:, None] * mass(low, high)
        return np.broadcast_to(seen, expected.shape), expected
    unseen = (rows.event > 0)[:, None] & (high > low)
    width = np.maximum(high - low, 1e-300)
    observed = np.where(unseen, np.diff(np.expm1(low - np.clip(marks, low, low + width))) / np.expm1(-width), seen)
    score = np.where(unseen, mass(low, high) / np.expm1(np.minimum(width, 700.0)), seen)
    return observed, observed - score + mass(at(entries(rows), entry_low, entry_high), at(exits(rows), low, high))


def _runs(bins: int, groups: int) -> list[tuple[int, int, int]]:
    """The group, the first bin and the bin after the last, of each test."""
    runs = {(0, first, first + length) for length in (1, 2, 4, bins) for first in range(bins - length + 1)}
    thirds = np.linspace(0, bins, 4).round().astype(int).tolist()
    spans = {(0, bins), *((start, stop) for start, stop in zip(thirds, thirds[1:], strict=False) if stop > start)}
    return sorted(runs | {(group, *span) for group in range(1, groups + 1) for span in spans})


@in_x64
def _misfit(fit: Posterior) -> Misfit:
    edges = _inner_edges(fit.compact)
    groups = _groups(fit.compact)
    estimate = fit.estimate
    rows = binned(fit.compact, edges) if can_bin(fit.compact, _ROWS_AT_ONCE) else fit.unlabelled[1]
    runs = _runs(edges.size + 1, len(groups))
    group, first, stop = np.array(runs).T
    inside = 1.0 * ((first[:, None] <= np.arange(edges.size + 1)) & (np.arange(edges.size + 1) < stop[:, None]))
    draws = fit.some_draws(_DRAWS)
    # A point estimate takes the place of the first draw.
    sets = [draws] if estimate is None else [estimate, draws]

    def centre(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0) if estimate is None else values[0]

    totals = np.zeros((2, _DRAWS, len(runs)))
    variance = np.zeros((len(runs), len(runs)))
    size = min(rows.time.size, _ROWS_AT_ONCE)
    intervals = recorded(rows) and not counted(rows)
    padded_edges = np.pad(edges, (0, _MOST_BINS - edges.size))
    for start in range(0, int(np.sum(rows.weight > 0)), size):
        block = jax.tree.map(lambda column, start=start: column[start : start + size], rows).pad(size)
        risks_by_set = [fit.evaluate(_risks, draw_set, None, block, padded_edges) for draw_set in sets]
        risks = np.concatenate(risks_by_set)[:_DRAWS]
        observed, expected = _events(block, np.where(block.weight[:, None] > 0, np.minimum(risks, 1e100), 0.0), edges)
        members = _members(block, groups)
        for total, events in zip(totals, (observed, expected), strict=True):
            total += ((members.T * block.weight @ events)[:, group] * inside).sum(axis=2)
        if intervals:  # they hold less information than exact times, by an amount that their scores show
            scores = members[:, group] * (centre(observed - expected) @ inside.T)
            variance += scores.T * block.weight @ scores
        else:
            by_row = centre(expected)
            by_row = block.weight[:, None] * by_row * (1 + fit.rate_variance * by_row.sum(axis=1, keepdims=True))
            shared = np.einsum("rb,rg,rh->bgh", by_row, members, members, optimize=True)
            variance += np.einsum("sb,tb,bst->st", inside, inside, shared[:, group][:, :, group])

    observed = np.maximum(centre(totals[0]), 0.0)
    expected = np.maximum(centre(totals[1]), 1e-300)
    absorbed = _ABSORBED * np.cov((totals[0] - totals[1]).T)
    residual, chances = _residuals(observed, expected, variance, absorbed, intervals, fit.rate_variance > 0)
    bounds = [first_time(fit.compact), *edges, follow_up(fit.compact)]
    named = [None, *groups]
    tests = [
        Test(
            group=named[number],
            start=bounds[first_bin],
            stop=bounds[stop_bin],
            observed=observed[test],
            expected=expected[test],
            residual=residual[test],
            shown=stop_bin - first_bin == (len(bounds) - 1 if number else 1),
        )
        for test, (number, first_bin, stop_bin) in enumerate(runs)
    ]
    failed = (chances < LEVEL) & (np.abs(np.log(observed + 1e-300) - np.log(expected)) > _LEAST_LOG_RATIO)
    return Misfit(float(chances.min()), tests, tests[np.argmax(failed * np.abs(residual))] if failed.any() else None)


def _residuals(
    observed: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
    absorbed: np.ndarray,
    intervals: bool,
    is_dispersed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each test's residual, and the chance that a model which fits has a larger one anywhere."""
    whole = np.maximum(np.diag(variance), 1e-300)
    information = np.clip(whole / np.maximum(observed, 1.0), 0.05, 1.0) if intervals else 1.0
    noise = whole / expected if is_dispersed else 1.0  # the variance, over that of Poisson counts
    if intervals:  # a sum of squared scores is low by chance where the events are few
        more = np.sqrt(np.clip(expected / np.maximum(observed, 1.0), 1.0, 4.0))
        variance = variance * np.outer(more, more)
        whole = whole * more**2
    left = np.maximum(1 - np.diag(np.atleast_2d(absorbed)) / whole, _LEAST_LEFT)
    deviance = 2 * (observed * (np.log(observed + 1e-300) - np.log(expected)) - observed + expected)
    residual = np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0.0) / left / information / noise)
    used = np.maximum(observed, expected) * information / noise >= _FEWEST_EVENTS
    if not used.any():
        return residual, np.ones(used.size)
    scale = np.sqrt(whole * left)[used]
    values, vectors = np.linalg.eigh(np.atleast_2d(variance - absorbed)[used][:, used] / np.outer(scale, scale))
    normal = np.random.default_rng(0).standard_normal((_SIMULATIONS, values.size)) * np.sqrt(np.maximum(values, 0.0))
    largest = np.sort(np.abs(normal @ vectors.T).max(axis=1))
    larger = _SIMULATIONS - np.searchsorted(largest, np.abs(residual))
    # Past the reach of the simulation, the sum of the tests' own tails is close.
    tails = used.sum() * np.array([math.erfc(abs(z) / math.sqrt(2)) for z in residual])
    chances = np.where(larger >= 10, larger / _SIMULATIONS, np.minimum(tails, 10 / _SIMULATIONS))
    return residual, np.where(used, chances, 1.0)
