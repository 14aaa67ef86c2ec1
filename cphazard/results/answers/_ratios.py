"""The hazard ratios that a reader can act on: for a step of a sensible size, and for each subgroup that has its own.

A column of the design is a product of *terms*, such as ``arm[T.new]:age``. A hazard ratio compares two settings of the
terms, and its logarithm is the sum of the coefficients, each times the change in its column.
"""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...readers._covariates import coding_of
from ...readers._stresses import is_stress
from .._bands import summarise
from .._posterior import Posterior
from .._reference import Factor, at_reference, factors, flags, reference

_USUAL_SPREAD = (0.1, 20.0)  # standard deviations for which one unit is a sensible step
_MOST_SUBGROUPS = 6  # past it, only the first is given
_LEVEL = re.compile(r"([^\[\]]+)\[(?:T\.)?([^\[\]]*)\]")

Setting = dict[str, str | float]  # the level of each category, and the value of each number


class Term(NamedTuple):
    variable: str
    level: str | None = None  # for the indicator of one level of a category

    def value(self, setting: Setting) -> float:
        return float(setting[self.variable] if self.level is None else setting[self.variable] == self.level)


class Ratio(NamedTuple):
    """The effect of moving one variable from ``before`` to ``after``, among the units of ``subgroup``."""

    variable: str
    before: str | float
    after: str | float
    is_category: bool
    subgroup: Setting
    segment: int | None  # where the effect differs by segment
    log_ratio: tuple[float, float, float]  # the median or the estimate, and the interval


class Interaction(NamedTuple):
    """The factor by which the hazard ratio of one term changes with the others."""

    terms: tuple[Term, ...]
    steps: dict[str, float]  # of those that are numbers
    segment: int | None
    log_ratio: tuple[float, float, float]


class Curved(NamedTuple):
    """A variable that enters through several transforms, as in a spline. No single ratio describes it."""

    variable: str


class RateRatio(NamedTuple):
    """The rate after a change point over the one before it."""

    quantiles: np.ndarray  # the median and the interval
    prob_fall: float


def rate_ratio(fit: Posterior, change: int) -> RateRatio | None:
    """That ratio at one change point; None where no draw has it."""
    columns = at_reference(fit).columns
    with np.errstate(all="ignore"):
        ratio = columns[f"rate[{change + 1}]"] / columns[f"rate[{change}]"]
    ratio = ratio[~np.isnan(ratio)]
    if not ratio.size:
        return None
    return RateRatio(np.quantile(ratio, fit.shares, method="nearest"), float(np.mean(ratio < 1)))


def round_step(values: np.ndarray) -> float:
    """1, or for values in very large or very small units, the power of ten nearest to their spread."""
    spread = float(np.std(values))
    is_usual = _USUAL_SPREAD[0] <= spread < _USUAL_SPREAD[1]
    if is_usual or spread == 0 or (spread < 1 and np.all(values % 1 == 0)):
        return 1.0
    return 10.0 ** round(math.log10(spread))


def _split_product(column: str) -> list[str]:
    """The factors of a column's name, split at the colons that stand outside all brackets."""
    parts = [""]
    depth = 0
    for character in column:
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


class _Design:
    """The columns of a fit as products of terms, and what is known of their variables."""

    def __init__(self, fit: Posterior) -> None:
        self.fit = fit
        self.coding = coding_of(fit.labels)
        self.x = fit.compact.covariates[fit.compact.weight > 0]
        self.categories = {name: tuple(levels) for name, levels in self.coding["levels"].items() if levels}
        self.categories.update({factor.name: factor.levels for factor in factors(fit.labels)})
        self.columns = {name: self._terms_of(name) for name in fit.labels.effects if not is_stress(name)}
        self.flags: dict[str, Factor] = {flag.name: flag for flag in flags(fit)}
        self.variables = list(dict.fromkeys(term.variable for terms in self.columns.values() for term in terms))

    def _terms_of(self, column: str) -> tuple[Term, ...]:
        parts = _split_product(column)
        sources = self.coding["levels"]
        if any(":" in name and name in column for name in sources) and not all(part in sources for part in parts):
            parts = [column]  # the colon belongs to a name
        return tuple(map(self._term, parts))

    def _term(self, part: str) -> Term:
        if found := _LEVEL.fullmatch(part):
            variable = re.sub(r"^C\((\w+).*\)$", r"\1", found[1])
            if found[2] in self.categories.get(variable, ()):
                return Term(variable, found[2])
        return Term(part)

    def values(self, variable: str) -> np.ndarray | None:
        """Those of a number that has a column to itself."""
        names = self.fit.labels.covariates
        return self.x[:, names.index(variable)] if variable in names else None

    def step(self, variable: str) -> float:
        values = self.values(variable)
        if values is None:  # it stands only in products, which are 0 outside their subgroup
            first = next(name for name, terms in self.columns.items() if Term(variable) in terms)
            values = np.asarray(self.values(first))
            values = values[values != 0]
        return round_step(values)

    def choices(self, variable: str) -> tuple[str | float, ...]:
        """The settings in which a variable defines subgroups: its levels, or a number's reference value."""
        if variable in self.categories:
            return self.categories[variable]
        if variable in self.flags:
            return tuple(map(float, self.flags[variable].levels))
        names = self.fit.labels.covariates
        return (float(np.asarray(reference(self.fit))[names.index(variable)]) if variable in names else 0.0,)

    def sources(self, variable: str) -> set[str]:
        """The columns of the table that a variable is computed from."""
        known = self.coding["levels"]
        if variable in known or self.coding["formula"] is None:
            return {variable}
        return {name for name in known if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", variable)}

    def shared_sources(self, variable: str) -> set[str]:
        """Those that also move another variable. Thresholds of one number each keep a ratio of their own."""
        others = [other for other in self.variables if other != variable]
        if variable in self.flags:
            others = [other for other in others if other not in self.flags]
        return self.sources(variable) & set().union(*map(self.sources, others))


def ratios(fit: Posterior) -> Iterator[Ratio | Interaction | Curved]:
    """The ratios and the interactions of a fit's covariates."""
    if not any(name.startswith("coef[") for name in fit.columns):
        return
    design = _Design(fit)
    curved: set[str] = set()
    for variable in design.variables:
        shared = design.shared_sources(variable)
        yield from map(Curved, sorted(shared - curved))
        curved |= shared
        if not shared:
            yield from _ratios_of(design, variable)
    single_terms = {terms[0] for terms in design.columns.values() if len(terms) == 1}
    for column, terms in design.columns.items():
        if len(terms) > 1 and set(terms) <= single_terms and not any(design.shared_sources(t.variable) for t in terms):
            steps = {term.variable: design.step(term.variable) for term in terms if term.level is None}
            for segment, log_ratio in _combined(fit, {column: math.prod(steps.values())}):
                yield Interaction(terms, steps, segment, log_ratio)


def _ratios_of(design: _Design, variable: str) -> Iterator[Ratio]:
    columns = {
        name: terms for name, terms in design.columns.items() if any(term.variable == variable for term in terms)
    }
    partners = list(
        dict.fromkeys(term.variable for terms in columns.values() for term in terms if term.variable != variable)
    )
    choices = [design.choices(partner) for partner in partners]
    if math.prod(map(len, choices)) > _MOST_SUBGROUPS:
        choices = [settings[:1] for settings in choices]

    is_category = variable in design.categories or variable in design.flags
    before, *afters = design.choices(variable) if is_category else (0.0, design.step(variable))
    for after, chosen in itertools.product(afters, itertools.product(*choices)):
        subgroup: Setting = dict(zip(partners, chosen, strict=True))
        changes = {
            name: _column_value(terms, {**subgroup, variable: after})
            - _column_value(terms, {**subgroup, variable: before})
            for name, terms in columns.items()
        }
        for segment, log_ratio in _combined(design.fit, changes):
            yield Ratio(variable, before, after, is_category, subgroup, segment, log_ratio)


def _column_value(terms: tuple[Term, ...], setting: Setting) -> float:
    return math.prod(term.value(setting) for term in terms)


def _combined(fit: Posterior, changes: dict[str, float]) -> Iterator[tuple[int | None, tuple[float, float, float]]]:
    """The sum of the coefficients times these changes in their columns: once, or for each segment."""
    changes = {column: change for column, change in changes.items() if change != 0}
    differs_by_segment = any(f"coef[{column}]" not in fit.columns for column in changes)
    for segment in range(max(fit.changes, 1) + 1) if differs_by_segment else [None]:
        weights = {
            f"coef[{column}]" if f"coef[{column}]" in fit.columns else f"coef[{column},{segment}]": change
            for column, change in changes.items()
        }
        draws = sum((weight * fit.columns[name] for name, weight in weights.items()), np.zeros(fit.shape)).ravel()
        known = draws[~np.isnan(draws)]
        summary = summarise(known if known.size else np.full(1, np.nan), fit.level)
        estimate = sum(weight * fit.summary["mean"][name] for name, weight in weights.items())
        centre = summary["median"] if fit.estimate is None else estimate
        yield segment, (float(centre), float(summary[fit.limits[0]]), float(summary[fit.limits[1]]))
