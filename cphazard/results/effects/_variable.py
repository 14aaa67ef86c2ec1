"""The covariate whose effect an analysis weighs, and the rows that show that effect."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...data._errors import InputError
from ...data._labels import EFFECT
from ...models._regression import is_named
from .._posterior import Posterior
from .._reference import factors, flags, is_named_like_an_arm, reference
from ..answers._ratios import round_step

_FEWEST_EVENTS = 10
_MOST_LEVELS = 4


class Comparison(NamedTuple):
    """Two rows that differ only in the variable. A number has no ``levels``, and differs by its ``step``."""

    variable: str
    first: np.ndarray
    second: np.ndarray  # the control
    levels: tuple[str, str] | None
    step: float = 1.0


def plain_name(stem: str) -> str:
    """That of a column in the table, for one that a formula has made a category."""
    return re.sub(r"^C\((\w+).*\)$", r"\1", stem)


def _stems(fit: Posterior) -> list[str]:
    """The covariates that multiply the hazard. A category has one name for all its columns."""
    names = (fit.labels.covariates[place] for place in fit.labels.places(EFFECT))
    return list(dict.fromkeys(name.split("[")[0] for name in names))


def _stands_alone(fit: Posterior, stem: str) -> bool:
    """Whether no product and no other transform holds it."""
    columns = [
        name for name in fit.labels.effects if re.search(rf"(?<![\w.]){re.escape(plain_name(stem))}(?!\w)", name)
    ]
    return all(re.fullmatch(rf"{re.escape(stem)}(\[T\.[^\[\]]*\])?", name) for name in columns)


def is_arm(fit: Posterior, stem: str) -> bool:
    """Whether it is a few levels that were given as the ``group``, or are named like the arms of a trial."""
    name = plain_name(stem)
    is_few = any(one.name == name and len(one.levels) <= _MOST_LEVELS for one in (*factors(fit.labels), *flags(fit)))
    return is_few and (is_named_like_an_arm(name) or name == fit.labels.column_of("group"))


def variable_of_interest(fit: Posterior, asked: Any) -> str | None:
    """The covariate that ``effect_of`` names; by default the arm, or the only one. The fit needs no draws."""
    if asked is False or (isinstance(asked, str) and asked == "none"):
        return None
    stems = _stems(fit)
    if isinstance(asked, str):
        stem = next((stem for stem in stems if asked in (stem, plain_name(stem))), None)
        if stem is None:
            raise InputError(f"`effect_of` is {asked!r}. Name one of the covariates: {', '.join(stems) or 'none'}.")
    elif asked is None:
        usual = [stem for stem in stems if is_arm(fit, stem)] or stems * (len(stems) == 1)
        stem = next(iter(usual), None)
        if stem is None or sum(is_named((stem,), name) for name in fit.labels.effects) >= _MOST_LEVELS:
            return None
    else:
        raise InputError(f"`effect_of` is {asked!r}. Give the name of a covariate, or 'none'.")
    obstacle = obstacle_to_weighing(fit, stem)
    if obstacle and asked:
        raise InputError(f"The effect of {asked!r} cannot be weighed: {obstacle}. Leave out `effect_of`.")
    return None if obstacle else stem


def obstacle_to_weighing(fit: Posterior, stem: str) -> str | None:
    rows = fit.compact
    if not fit.lifetimes:
        return "that is for lifetimes, and these data are an event process"
    if fit.speed_places:
        return "covariates speed the clock"
    if not _stands_alone(fit, stem):
        return "it enters through several terms of the formula"
    if fit.events < _FEWEST_EVENTS or np.unique(rows.time[rows.weight * rows.event > 0]).size < 3:
        return f"that takes at least {_FEWEST_EVENTS} events, at three times or more"
    return None


def comparisons(fit: Posterior) -> list[Comparison]:
    """Each level against the first, or one step up from the median; all at the reference of the other covariates."""
    stem = fit.settings["effect_of"]
    name = plain_name(stem)
    row = np.asarray(reference(fit))
    for factor in (*factors(fit.labels), *flags(fit)):
        if factor.name == name:
            control = factor.set(row, 0)
            return [
                Comparison(name, factor.set(row, level), control, (factor.levels[level], factor.levels[0]))
                for level in range(1, len(factor.levels))
            ]
    place = fit.labels.covariates.index(stem)
    step = round_step(fit.compact.covariates[fit.compact.weight > 0, place])
    return [Comparison(name, row + step * (np.arange(row.size) == place), row, None, step)]
