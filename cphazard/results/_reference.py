"""One row of covariates inside the data, at which words, tables and plots show the hazard."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data._compact import compact
from ..data._labels import ARM, EFFECT, POPULATION, STRATUM, STRESS
from ..data._lifetimes import Labels, Lifetimes
from ..data._structure import bare
from ..models._regression import is_named
from ..readers._covariates import coding_of, variables_of
from ..readers._further_columns import default_columns, population_names
from ._posterior import Posterior

_MOST_SHOWN = 8  # strata, side by side
_DUMMY = re.compile(r"([^\[\]]+)\[T\.([^\[\]]*)\]")


class Factor(NamedTuple):
    """A category, coded as one column for each level but the first; or a column of ``first`` and that plus 1."""

    name: str
    levels: tuple[str, ...]
    columns: tuple[int, ...]
    first: float = 0.0

    def level_of(self, x: np.ndarray) -> np.ndarray:
        """The number of each row's level."""
        return ((x[..., self.columns] - self.first) @ np.arange(1, len(self.levels))).astype(int)

    def set(self, x: np.ndarray, level: int) -> np.ndarray:
        """The row with this factor at one level."""
        x = x.copy()
        x[list(self.columns)] = self.first + (np.arange(1, len(self.levels)) == level)
        return x


def factors(labels: Labels) -> list[Factor]:
    """The categories among the covariates."""
    known = variables_of(labels)
    found: dict[str, dict[str, int]] = {}
    for index, column in enumerate(labels.covariates):
        if dummy := _DUMMY.fullmatch(column):
            found.setdefault(re.sub(r"^C\((\w+).*\)$", r"\1", dummy[1]), {})[dummy[2]] = index
    first = {
        name: next((level for level in known.get(name) or () if level not in columns), "its first level")
        for name, columns in found.items()
    }
    return [Factor(name, (first[name], *columns), tuple(columns.values())) for name, columns in found.items()]


def flags(fit: Posterior) -> list[Factor]:
    """The columns of numbers that hold two successive whole ones, as arms coded 0 and 1, or 1 and 2, do."""
    coded = {column for factor in factors(fit.labels) for column in factor.columns}
    found = []
    for column, name in enumerate(fit.labels.effects):
        x = fit.compact.covariates[fit.compact.weight > 0, column]
        if (
            column not in coded | set(fit.labels.places(STRESS))
            and (first := x.min()) % 1 == 0
            and np.isin(x, (first, first + 1)).all()
        ):
            found.append(Factor(name, (f"{first:.0f}", f"{first + 1:.0f}"), (column,), first))
    return found


def _independent(labels: Labels) -> bool:
    """Whether any value of one column can go with any value of another, as it cannot for a product or a spline."""
    formula = coding_of(labels)["formula"]
    return formula is None or not re.search(
        r"[:*/^({]", re.sub(r"\b(C\(\w+\)|(arrhenius|inverse_power)\([^()]*\))", "", formula)
    )


def reference(fit: Posterior) -> np.ndarray | None:
    """The median of each number and the commonest level of each category; or the row nearest to those.

    Where an analysis judges the baseline by the control arm, that is the arm. Stresses are at use conditions.
    In a life table it has the data's mix of ages, unless age is a covariate too.
    """
    labels = fit.labels
    if not labels.described:
        return None
    if "reference" not in fit.cache:
        x, weight = (values[fit.compact.weight > 0] for values in (fit.compact.covariates, fit.compact.weight))
        middle = np.quantile(x, 0.5, axis=0, weights=weight, method="inverted_cdf")
        for factor in factors(fit.labels):
            middle = factor.set(middle, int(np.bincount(factor.level_of(x), weight).argmax()))
        if "prob_change_in_control" in fit.stats:
            is_arm = [is_named((fit.settings["effect_of"],), name) for name in labels.covariates]
            has_levels = np.all(np.ptp(x[:, is_arm], axis=0) == 1) and np.all(x[:, is_arm] % 1 == 0)
            middle = np.where(is_arm, x.min(axis=0), middle) if has_levels else middle
        nearest = np.abs((x - middle) / np.maximum(x.std(axis=0), 1e-300)).sum(axis=1).argmin()
        row = np.array(middle if _independent(labels) else x[nearest])
        row[list(labels.places(STRESS))] = 0.0
        if (names := population_names(labels)) and names[0] not in coding_of(labels)["levels"]:
            row[-len(POPULATION) :] = default_columns(labels)[-len(POPULATION) :]
        fit.cache["reference"] = row
    return fit.cache["reference"]


def reference_rows(fit: Posterior) -> np.ndarray:
    """The reference in each stratum and arm, where those are few; or else alone."""
    rows = [np.asarray(reference(fit))]
    for factor in factors(fit.labels):
        if factor.columns[0] in fit.labels.places(ARM, STRATUM) and len(factor.levels) <= _MOST_SHOWN:
            rows = [factor.set(row, level) for row in rows for level in range(len(factor.levels))]
    return np.array(rows)


def is_named_like_an_arm(name: str) -> bool:
    return bool(re.search("arm|tre?at|trt|group|therapy", name, re.IGNORECASE))


def arms(fit: Posterior) -> Factor | None:
    """The first category of a few levels, or else column of two numbers, that a plot should set side by side."""
    if fit.rows.covariates is None or not _independent(fit.labels):
        return None
    found = [*factors(fit.labels), *flags(fit)]
    found.sort(key=lambda factor: not is_named_like_an_arm(factor.name))
    return next((factor for factor in found if len(factor.levels) <= 4), None)


def zero_is_outside(fit: Posterior) -> bool:
    """Whether x = 0 lies further from the data's range than a tenth of it."""
    places = list(fit.labels.places(EFFECT))
    x = fit.compact.covariates[fit.compact.weight > 0][:, places] if places else np.zeros((1, 0))
    return bool(np.any(np.maximum(x.min(axis=0), -x.max(axis=0)) > 0.1 * np.ptp(x, axis=0)))


def at_reference(fit: Posterior) -> Posterior:
    """The fit with its rates, or its floor, at the reference and not at x = 0.

    It serves for the table of parameters alone.
    """
    if fit.causes:
        return replace(fit, causes={cause: at_reference(one) for cause, one in fit.causes.items()})
    x = reference(fit)
    moved = fit.parts.summary.at_covariates
    if x is None or moved is None:
        return fit
    if "at reference" not in fit.cache:
        stats = dict(fit.stats)
        if fit.reported.estimate is not None:
            stats["estimate"] = moved(fit.reported.estimate, x)
        fit.cache["at reference"] = replace(fit, draws=moved(fit.draws, x), stats=stats, cache={"compact": fit.compact})
    return fit.cache["at reference"]


def arm_weights(fit: Posterior, rows: Lifetimes | None = None) -> list[tuple[str, np.ndarray]]:
    """The name of each arm, and the weights of the compact rows with all other arms at 0; none without arms."""
    rows = fit.compact if rows is None else rows
    factor = arms(fit)
    if rows.group is not None:
        names = [f"arm {name}" for name in fit.labels.arms]
        arm_of_row = rows.group
    elif factor is not None:
        names = [f"{factor.name} {level}" for level in factor.levels]
        arm_of_row = factor.level_of(rows.covariates)
    else:
        return []
    return [(name, rows.weight * (arm_of_row == arm)) for arm, name in enumerate(names)]


def strata(fit: Posterior, rows: Lifetimes | None = None) -> list[tuple[str, Lifetimes]]:
    """The name and the compact rows of each arm; or, with no name, of all. ``rows`` may stand in for the fit's own."""
    pooled = bare(fit.compact if rows is None else rows)
    found = [(name, compact(pooled._replace(weight=weight))) for name, weight in arm_weights(fit)]
    return found or [("", fit.compact if rows is None else rows)]
