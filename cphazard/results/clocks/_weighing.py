"""The evidence for a change with the cohort, on the calendar, or both: if age plays any part, and if it plays none."""

from typing import Any, NamedTuple

import numpy as np

from ...data._labels import STRESS
from ...data._lifetimes import Lifetimes
from ...data.field._clocks import CALENDAR, COHORT, Steps, cohort_of
from . import _lexis as lexis
from ._lexis import Lexis, Units
from ._steps import Drawn, Pattern, StepPosterior, step_posterior

CLOCKS = (COHORT, CALENDAR)
PRIOR_OF_CHANGE = 0.15  # on each of the two
_OTHER = {COHORT: CALENDAR, CALENDAR: COHORT}
_FEWEST_EVENTS = 10
_COARSE_CUTS = 64
_FINE_CUTS = 48
_REFINEMENTS = 2
_WORTH_REFINING = 0.2  # the probability of a change
_ROUNDS = 2  # of fitting each clock in turn, given the other
_LEVEL_OF_DISPERSION = 0.01
Factors = dict[str, Steps]


class Explanation(NamedTuple):
    """One set of clocks that change."""

    log_weight: float  # its prior times its Bayes factor
    posteriors: dict[str, StepPosterior]


class Explanations(NamedTuple):
    """All of them, under one assumption about age. The first is that neither clock changes."""

    table: Lexis
    each: list[Explanation]

    @property
    def log_bayes_factor(self) -> float:
        """Of their mixture, against the first."""
        return float(np.logaddexp.reduce([one.log_weight for one in self.each]))

    @property
    def shares(self) -> np.ndarray:
        return np.exp([one.log_weight - self.log_bayes_factor for one in self.each])

    def probability(self, clock: str) -> float:
        return float(min(self.shares @ [clock in one.posteriors for one in self.each], 1.0))

    def likeliest(self) -> Factors:
        """The likeliest explanation's steps. They leave the total exposure as it is."""
        found = {clock: one.likeliest() for clock, one in self.each[self.shares.argmax()].posteriors.items()}
        if found:
            clock, steps = next(iter(found.items()))
            scale = self.table.exposure.sum() / _at_each_age(self.table, found).sum()
            found[clock] = steps._replace(levels=[float(level * scale) for level in steps.levels])
        return found

    def log_gain(self, factors: Factors) -> float:
        """What turns a log evidence that takes these factors as known into one with the factors integrated out."""
        return self.log_bayes_factor - _log_likelihood_ratio(self.table, factors)

    def draw(self, rng: np.random.Generator, count: int, factors: Factors) -> dict[str, Drawn]:
        """Draws for a baseline that was fitted under ``factors``. Each expects as many events in all as those do."""
        drawn = {clock: Drawn.level(count) for clock in CLOCKS}
        chosen = rng.choice(len(self.each), count, p=self.shares / self.shares.sum())
        for number, explanation in enumerate(self.each):
            is_own = chosen == number
            for clock, posterior in explanation.posteriors.items():
                own = posterior.draw(rng, is_own.sum())
                drawn[clock].cuts[is_own] = own.cuts
                drawn[clock].levels[is_own] = own.levels
        expected = _expected_by_cell(self.table, factors)
        by_cohort, by_date = (drawn[clock].at(_first_values(self.table, clock)) for clock in CLOCKS)
        scale = self.table.events_by_age.sum() / np.sum(by_cohort @ expected * by_date, axis=1)
        on_calendar_alone = (drawn[COHORT].pattern == Pattern.NONE) & (drawn[CALENDAR].pattern != Pattern.NONE)
        drawn[COHORT].levels[~on_calendar_alone] *= scale[~on_calendar_alone, None]
        drawn[CALENDAR].levels[on_calendar_alone] *= scale[on_calendar_alone, None]
        return drawn


class Weighed(NamedTuple):
    any_ageing: Explanations
    no_ageing: Explanations
    dispersion: float  # by which the events were divided
    started_together: bool


def why_not_weighed(data: Any) -> str | None:
    """Why the other clocks cannot be weighed for data that have a cohort."""
    labels = data._labels
    if labels.recorded == "intervals":
        return "the rows have intervals of their own"
    if labels.life_table is not None:
        return "the life table has a calendar of its own"
    if labels.highest_acceleration is not None or labels.places(STRESS):
        return "the units age at different speeds"
    if data.weight @ data.event < _FEWEST_EVENTS:
        return f"there are fewer than {_FEWEST_EVENTS} events"
    return None


def weighed(data: Any, refine: bool = True) -> Weighed | None:
    """The evidence for the two clocks; None for data that have neither, or on which they cannot be weighed."""
    if cohort_of(data) is None or why_not_weighed(data):
        return None
    plain_units = lexis.after_period_of_sale(data, lexis.units_of(data))
    edges = lexis.age_edges(data, plain_units)
    units = lexis.with_covariate_risks(plain_units, edges)
    places = lexis.places(data, units)
    chosen = {clock: _spread_evenly(places[clock].size) for clock in CLOCKS}

    def weighed_on(units: Units, chosen: dict[str, np.ndarray], dispersion: float) -> Weighed:
        table = lexis.tabulated(data, units, edges, {clock: places[clock][chosen[clock]] for clock in CLOCKS})
        table = table._replace(
            events_by_age=table.events_by_age / dispersion,
            events={clock: events / dispersion for clock, events in table.events.items()},
        )
        priors = {clock: np.diff(_reach(chosen[clock], places[clock].size)) for clock in CLOCKS}
        at_all_ages = table._replace(
            exposure=table.exposure.sum(axis=0, keepdims=True), events_by_age=table.events_by_age.sum(keepdims=True)
        )
        together = data.start is not None and lexis.started_together(units)
        return Weighed(_explanations(table, priors), _explanations(at_all_ages, priors), dispersion, together)

    found = weighed_on(units, chosen, 1.0)
    factors = found.any_ageing.likeliest()
    if COHORT in factors and units.x.size:  # a covariate may have taken up part of the cohort's effect
        units = lexis.with_covariate_risks(plain_units, edges, factors[COHORT].at(units.cohort))
        found = weighed_on(units, chosen, 1.0)
    if (dispersion := _dispersion(data, units, edges, found.any_ageing)) > 1:
        found = weighed_on(units, chosen, dispersion)
    for _ in range(_REFINEMENTS if refine else 0):
        finer = {clock: _refined(found, clock, places[clock], chosen[clock]) for clock in CLOCKS}
        if all(np.isin(finer[clock], chosen[clock]).all() for clock in CLOCKS):
            break
        chosen = finer
        found = weighed_on(units, chosen, dispersion)
    return found


def _spread_evenly(places: int) -> np.ndarray:
    """The numbers of the places that the first pass takes as cuts."""
    return np.unique(((np.arange(_COARSE_CUTS) + 0.5) * places // _COARSE_CUTS).astype(int))[:places]


def _reach(chosen: np.ndarray, places: int) -> np.ndarray:
    """The edges of the runs of places that the chosen ones stand for."""
    return np.concatenate([[-0.5], (chosen[:-1] + chosen[1:]) / 2, [places - 0.5]])[: chosen.size + 1]


def _refined(found: Weighed, clock: str, places: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The coarse cuts, and further ones where a change is likely."""
    mass = np.zeros(chosen.size + 1)
    for explanations in (found.any_ageing, found.no_ageing):
        if explanations.probability(clock) < _WORTH_REFINING:
            continue
        for share, explanation in zip(explanations.shares, explanations.each, strict=True):
            if (posterior := explanation.posteriors.get(clock)) is not None:
                cut = np.searchsorted(places[chosen], posterior.cuts).ravel()
                mass += share * np.bincount(cut, posterior.probability.repeat(2), mass.size)
    if not mass[:-1].any():
        return chosen
    # The true change may lie up to the next cut on either side, and the square root keeps some cuts for the tails.
    spread = np.sqrt(np.convolve(mass[:-1], [0.25, 0.5, 0.25])[1:-1])
    shares = (np.arange(_FINE_CUTS) + 0.5) / _FINE_CUTS
    fine = np.interp(shares * spread.sum(), np.append(0.0, spread.cumsum()), _reach(chosen, places.size))
    return np.union1d(_spread_evenly(places.size), np.clip(np.round(fine), 0, places.size - 1).astype(int))


def _explanations(table: Lexis, priors: dict[str, np.ndarray]) -> Explanations:
    def given(clock: str, known: Factors) -> StepPosterior:
        other = _levels(table, known, _OTHER[clock])
        exposure = table.exposure @ other if clock == COHORT else other @ table.exposure
        return step_posterior(exposure, table.events_by_age, table.events[clock], table.cuts[clock], priors[clock])

    def known_from(posteriors: dict[str, StepPosterior]) -> Factors:
        return {clock: one.likeliest() for clock, one in posteriors.items() if one.log_bayes_factor > 0}

    alone = {clock: given(clock, {}) for clock in CLOCKS if table.cuts[clock].size}
    factors = [(0.0, {}), *((one.log_bayes_factor, {clock: one}) for clock, one in alone.items())]
    if len(alone) == 2:
        weaker, stronger = sorted(alone, key=lambda clock: alone[clock].log_bayes_factor)
        both = dict(alone)
        beside: dict[str, Factors] = {clock: {} for clock in CLOCKS}
        for clock in (weaker, stronger) * _ROUNDS:
            known = known_from({_OTHER[clock]: both[_OTHER[clock]]})
            if known == beside[clock]:
                break
            beside[clock] = known
            both[clock] = given(clock, known)
        # The double integral is taken as the product of those along two lines that cross near its mode.
        along_lines = sum(
            both[clock].log_bayes_factor + _log_likelihood_ratio(table, beside[clock]) for clock in CLOCKS
        )
        factors.append((along_lines - _log_likelihood_ratio(table, beside[COHORT] | beside[CALENDAR]), both))

    log_odds = np.log(PRIOR_OF_CHANGE) - np.log1p(-PRIOR_OF_CHANGE)
    log_prior_of_none = len(alone) * np.log1p(-PRIOR_OF_CHANGE)
    each = [Explanation(log_prior_of_none + len(own) * log_odds + factor, own) for factor, own in factors]
    return Explanations(table, each)


def _first_values(table: Lexis, clock: str) -> np.ndarray:
    return np.append(-np.inf, table.cuts[clock])


def _levels(table: Lexis, factors: Factors, clock: str) -> np.ndarray:
    """The factor in each bin of a clock."""
    return factors.get(clock, Steps()).at(_first_values(table, clock))


def _at_each_age(table: Lexis, factors: Factors) -> np.ndarray:
    """The exposure times the factors."""
    return table.exposure @ _levels(table, factors, CALENDAR) @ _levels(table, factors, COHORT)


def _expected_by_cell(table: Lexis, factors: Factors) -> np.ndarray:
    """With axes (cohort, date): the events at a factor of 1, under the baseline that goes with these factors."""
    exposure = _at_each_age(table, factors)
    rate = np.divide(table.events_by_age, exposure, out=np.zeros(exposure.size), where=exposure > 0)
    return np.tensordot(rate, table.exposure, 1)


def _log_likelihood_ratio(table: Lexis, factors: Factors) -> float:
    """That of the partial likelihood, against no factors."""
    with_factors = _at_each_age(table, factors)
    without = _at_each_age(table, {})
    is_seen = without > 0
    at_events = sum(table.events[clock] @ np.log(_levels(table, factors, clock)) for clock in CLOCKS)
    return float(at_events - table.events_by_age[is_seen] @ np.log(with_factors[is_seen] / without[is_seen]))


def _dispersion(data: Lifetimes, units: Units, edges: np.ndarray, found: Explanations) -> float:
    """How many times as much as a Poisson's the counts of cohorts, dates or clusters vary around the likeliest steps.

    Cohorts and dates count only where that is clearly over 1.
    """
    from scipy.special import chdtrc

    table = found.table
    factors = found.likeliest()
    levels = {clock: _levels(table, factors, clock) for clock in CLOCKS}
    expected = _expected_by_cell(table, factors) * np.outer(levels[COHORT], levels[CALENDAR])
    ratios = [1.0]
    for clock, by_bin in ((COHORT, expected.sum(axis=1)), (CALENDAR, expected.sum(axis=0))):
        fitted = 1 + 2 * len(factors.get(clock, Steps()).cuts)
        for run in (1, 3):
            starts = np.arange(0, by_bin.size, run)
            observed = np.add.reduceat(table.events[clock], starts)
            pearson, freedom = _pearson(observed, np.add.reduceat(by_bin, starts), fitted)
            if freedom >= 5 and chdtrc(freedom, pearson) < _LEVEL_OF_DISPERSION:
                ratios.append(pearson / freedom)
    if data.cluster is not None:
        by_cohort = factors.get(COHORT, Steps()).at(units.cohort)
        by_row = lexis.expected_events(units._replace(weight=units.weight * by_cohort), edges)
        observed, by_cluster = (np.bincount(units.cluster, values) for values in (units.events, by_row))
        fitted = 1 + len(factors.get(COHORT, Steps()).cuts)
        pearson, freedom = _pearson(observed, by_cluster, fitted, least_expected=0.0)
        ratios.append(pearson / max(freedom, 1))
    return float(max(ratios))


def _pearson(observed: np.ndarray, expected: np.ndarray, fitted: int, least_expected: float = 2.0) -> tuple[float, int]:
    """Pearson's statistic, and its degrees of freedom after so many numbers were ``fitted``."""
    counts = expected > least_expected
    return float(np.sum((observed[counts] - expected[counts]) ** 2 / expected[counts])), int(counts.sum()) - fitted
