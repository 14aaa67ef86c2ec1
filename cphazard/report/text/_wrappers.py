"""What is said of acceleration, cure, clusters and background mortality."""

from functools import singledispatch

import numpy as np
import pandas as pd

from ...models import _findings as claims
from ...readers._covariates import stresses
from ...results._reference import reference
from ...results.answers._acceleration import harshest
from ...results.answers._clusters import cluster_table
from ...results.checks._structure import is_clearly_positive, uncured_still_waiting
from ...results.evidence._trend import early_fall
from .._labels import contrast, speeding_label
from .._words import Words, bayes_factor, number, percent
from ._lead import Finding

WRAPPER_CLAIMS = (claims.Speeds, claims.Cured, claims.Clusters, claims.Excess)
_NEW_FRAILTIES = 100_000
_EXTREME_CLUSTERS = 5  # shown at each end


@singledispatch
def wrapper_finding(claim: object, words: Words) -> Finding:
    raise TypeError(f"There are no words for {claim!r}.")


def _interval(words: Words, draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, words.fit.shares)


@wrapper_finding.register
def _speeds(claim: claims.Speeds, words: Words) -> Finding:
    """The laws of stress. Other covariates that speed the clock are among the ratios."""
    fit = words.fit
    laws = stresses(fit.labels)
    if not laws:
        return Finding([])
    use = np.asarray(reference(fit))
    harsh = harshest(fit, use)
    factor = words.spread(*_interval(words, np.exp(fit.log_speeds(harsh[None]) - fit.log_speeds(use[None]))))
    lead = f"At {speeding_label(fit, harsh)} a unit ages {factor} times as fast as at {speeding_label(fit, use)}."
    constants = []
    for law in laws:
        name = f"coef[{fit.labels.covariates[law.place]}]"
        what = f"The activation energy is {words.value(name, ' eV')}."
        constants.append(what if law.law == "arrhenius" else f"The exponent of {law.variable} is {words.value(name)}.")
    caveat = "The law of stress is assumed to hold down to use conditions, with the same ways to fail."
    return Finding([] if np.allclose(harsh, use) else [lead], [*constants, caveat])


@wrapper_finding.register
def _cured(claim: claims.Cured, words: Words) -> Finding:
    fit = words.fit
    logit = np.log(fit.flat["cured"]) - np.log1p(-fit.flat["cured"])
    places = [fit.labels.covariates.index(name) for name in claim.by]
    if places:
        logit = logit + fit.flat["cure_coef"] @ (np.asarray(reference(fit))[places] - fit.flat["centre"][0, places])
    cured = 1 / (1 + np.exp(-logit))
    middle, low, high = map(percent, _interval(words, cured))
    among = f" among those with {words.reference}" if places else ""
    if uncured_still_waiting(fit) is not None:
        lead = f"The data end too soon to show how many are cured{among}: the model allows {low} to {high}."
    elif is_clearly_positive(cured):
        lead = f"The cured share{among} is {middle} ({low} to {high})."
    else:
        lead = f"The data show no clear cured share{among}: it is below {high}."
    odds = [
        f"The odds ratio of cure for {contrast(fit, name)} is"
        f" {words.spread(*np.exp(words.points[f'cure_coef[{name}]']))}."
        for name in claim.by
    ]
    whose = (
        "Curves are those of all units, the cured included." if claim.is_shown else "Curves are those of the uncured."
    )
    return Finding([lead], [*odds, whose])


@wrapper_finding.register
def _clusters(claim: claims.Clusters, words: Words) -> Finding:
    fit = words.fit
    cluster = words.cluster
    if is_clearly_positive(fit.flat["frailty_sd"]):
        low, high = map(number, np.quantile(_new_frailties(fit.flat["frailty_sd"]), [0.025, 0.975]))
        lead = f"The {words.plain_noun} differs by {cluster}: 95% lie between {low} and {high} times the mean."
    else:
        high = number(words.points["frailty_sd"][2], 2)
        lead = (
            f"The data show no clear difference from {cluster} to {cluster}: the standard deviation of their levels is"
            f" below {high} of the mean."
        )
    whose = {
        "typical": f"Curves are those of a {cluster} of the mean level; see `population` and `new_cluster` for others.",
        "population": f"Curves are those of units from every {cluster} together.",
        "new": f"Curves are those of {cluster} {fit.settings['cluster']}."
        if "cluster" in fit.settings
        else f"Curves are those of a new {cluster}, and their bands allow for its unknown level.",
    }
    spread = f"The standard deviation of the levels is {words.value('frailty_sd')} of their mean."
    return _with_fall(words, lead).then(Finding([], [spread, words.reword(whose[claim.curves])]))


def _new_frailties(sd: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).gamma(np.resize(sd, _NEW_FRAILTIES) ** -2) * np.resize(sd, _NEW_FRAILTIES) ** 2


def _with_fall(words: Words, lead: str) -> Finding:
    """The sentence on the clusters, with whether a fall that the pooled data show is there within them."""
    fit = words.fit
    pooled = early_fall(fit, pooling_clusters=True)
    if pooled.verdict != "shown":
        return Finding([lead])
    within = early_fall(fit)
    cluster = words.cluster
    opening = f"Pooled, the {words.plain_noun} falls with age"
    factors = f"(Bayes factors {bayes_factor(pooled.log_bayes_factor)} and {bayes_factor(within.log_bayes_factor)})"
    if within.verdict == "shown":
        return Finding([lead], [f"{opening}, and it still does within each {cluster} {factors}."])
    if within.verdict == "absent":
        return Finding([f"{opening}, but not within each {cluster} {factors}: the fall comes from their mix.", lead])
    return Finding(
        [f"{opening}, but within each {cluster} no fall is shown {factors}: it may come from their mix.", lead]
    )


@wrapper_finding.register
def _excess(claim: claims.Excess, words: Words) -> Finding:
    if not claim.is_shown:
        return Finding([], ["Curves leave out the life table's deaths, so survival is relative to the population's."])
    return Finding([], ["Curves include the life table's deaths, so survival never exceeds the population's."])


def extreme_clusters(words: Words) -> pd.DataFrame | None:
    """The clusters with the highest and the lowest levels, or all of a few."""
    if words.fit.claim(claims.Clusters) is None:
        return None
    table = cluster_table(words.fit, words.fit.level).sort_values("median", ascending=False)
    name = words.cluster.capitalize()
    if len(table) > 2 * _EXTREME_CLUSTERS + 2:
        name += f" ({_EXTREME_CLUSTERS} highest and {_EXTREME_CLUSTERS} lowest of {len(table):,})"
        table = table.iloc[[*range(_EXTREME_CLUSTERS), *range(-_EXTREME_CLUSTERS, 0)]]
    levels = [words.spread(*row) for row in table[["median", *words.fit.limits]].to_numpy()]
    events = [f"{count:,.10g}" for count in table["events"]]
    return pd.DataFrame({name: table.index.to_list(), "Events": events, f"Level ({words.interval})": levels})
