"""The kinds of Matplotlib plot, which of them suit a fit, and the overview."""

from collections.abc import Callable
from typing import Any

from ...data._errors import one_of
from ...inference._methods import CHAIN_METHODS
from ...results._causes import has_rivals
from ...results._posterior import Posterior
from ...results.answers._change_points import free_taus
from ...results.answers._incidence import has_incidence
from ...results.clocks._changes import has_picture
from ...results.evidence._effects import changing
from .._words import Words
from ..text._weighed_effect import leads
from ._answers import difference, forecast, has_difference, has_ratio, ratio
from ._causes import incidence
from ._curves import cumulative, hazard, survival, ttt
from ._draws import changes, clusters, rank, tau, trace
from ._field import cohorts, weibull
from ._style import new_axes

KINDS: dict[str, Callable[..., None]] = {
    f.__name__: f
    for f in (
        *(hazard, survival, incidence, cumulative, clusters, cohorts, ratio, difference, forecast),
        *(tau, changes, weibull, ttt, trace, rank),
    )
}
TAKE_COVARIATES = ("hazard", "survival", "incidence", "cumulative", "weibull")


def kinds_for(fit: Posterior) -> list[str]:
    """The kinds of plot that suit this fit."""
    lifetimes = fit.lifetimes
    chains = fit.method in CHAIN_METHODS
    wanted = {
        "survival": lifetimes and not has_rivals(fit),
        "incidence": has_incidence(fit),
        "clusters": fit.rows.cluster is not None,
        "cohorts": has_picture(fit),
        "weibull": lifetimes and fit.events > 0 and not has_rivals(fit),
        "ratio": has_ratio(fit),
        "difference": has_difference(fit),
        "forecast": False,
        "tau": bool(free_taus(fit)),
        "changes": fit.reported.count is not None,
        "trace": chains,
        "rank": chains,
    }
    return [kind for kind in KINDS if wanted.get(kind, True)]


def plot(words: Words, kind: str | None, ax: Any, **options: Any) -> Any:
    """One plot on the axes, which are made if there are none; or with no kind and no axes, the overview."""
    if kind is not None:
        one_of("kind", kind, tuple(KINDS))
    if ax is None:
        from matplotlib import pyplot

        if kind is None:
            figure, axes = pyplot.subplots(1, 3, figsize=(13.5, 3.8), layout="constrained")
            first: tuple[str, ...] = (
                "ratio" if changing(words.fit) else "hazard",
                "cohorts",
                "incidence",
                "survival",
                "tau",
            )
            first = ("survival", "ratio", "difference", *first) if leads(words.fit) else first
            order = sorted(kinds_for(words.fit), key=lambda name: (*first, name).index(name))
            for name, panel in zip(order, axes, strict=False):
                KINDS[name](words, panel, **(options if name in TAKE_COVARIATES else {}))
            return figure
        ax = new_axes()
    KINDS[kind or "hazard"](words, ax, **options)
    return ax
