"""The same fit with other curves, as for one cluster, the uncured or one stratum; or with other intervals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..data._errors import InputError
from ..data._labels import STRATUM
from ..models._findings import Clusters, Cured, Excess
from ..models._members import prefixed
from ..models.average._model import Average
from ..models.wrappers._layers import BACKGROUND, CURE
from ..models.wrappers._model import with_curves, without_strata
from ..models.wrappers._summary import stratum_draws, stratum_stats
from ..readers._values import level_named
from ._bands import two_sided
from ._causes import of_causes
from ._posterior import Posterior
from ._reference import reference

_OF_THE_CURVES = (
    "sections",
    "with rivals",
    "all members",
    "baseline",
    "at level",
)  # cached results that a view must not inherit
_OF_A_VIEW = ("cluster", "level", "one_sided")  # settings
_NEEDS = {
    Clusters: "This fit has no clusters. Give the data a `cluster`.",
    Cured: "This fit has no cured share. Wrap the model in Cure.",
    Excess: "This fit has no background mortality. Give the data a `life_table`.",
}


def need(fit: Posterior, kind: type) -> None:
    """Refuse a fit that lacks the wrapper which makes this kind of claim."""
    if not any(one.claim(kind) is not None for one in fit.causes.values() or [fit]):
        raise InputError(_NEEDS[kind])


def for_population(fit: Posterior) -> Posterior:
    need(fit, Clusters)
    return _with_curves(fit, "population")


def for_new_cluster(fit: Posterior) -> Posterior:
    need(fit, Clusters)
    return _with_curves(fit, "new")


def for_cluster(fit: Posterior, label: Any) -> Posterior:
    """Its curves are those of a new cluster, whose frailty happens to be this one's."""
    need(fit, Clusters)
    labels = fit.labels.clusters
    if (name := level_named(label, labels)) is None:
        raise InputError(
            f"The fit has no cluster {label!r}. Give one of the labels in `clusters`, such as {labels[0]!r}."
        )

    def with_own_frailty(one: Posterior) -> Posterior:
        draws = {**one.draws, "new_frailty": one.draws["frailty"][..., labels.index(name)]}
        return replace(one, draws=draws, settings={**one.settings, "cluster": name})

    return _mapped(for_new_cluster(fit), with_own_frailty)


def for_uncured(fit: Posterior) -> Posterior:
    need(fit, Cured)
    return _with_curves(fit, hidden=(CURE,))


def for_excess(fit: Posterior) -> Posterior:
    need(fit, Excess)
    return _with_curves(fit, hidden=(BACKGROUND,))


def for_baseline(fit: Posterior) -> Posterior:
    """The curves that the family's own claims are about."""
    if all(fit.claim(kind) is None for kind in _NEEDS):
        return fit
    if "baseline" not in fit.cache:
        fit.cache["baseline"] = _with_curves(fit, "typical", (CURE, BACKGROUND))
    return fit.cache["baseline"]


def at_level(fit: Posterior, level: float | None, one_sided: bool) -> Posterior:
    """The fit with other intervals in its summary and its reports. A one-sided level is 0.9 unless it is given."""
    if level is None and not one_sided:
        return fit
    asked = {"level": 0.9 if level is None else level, "one_sided": bool(one_sided)}
    is_usual = two_sided(**asked) == 0.95  # type: ignore[arg-type]
    if not is_usual and any(name.rpartition(".")[2].startswith("interval_") for name in fit.stats):
        raise InputError("The isotonic model has 95% intervals only. Leave out `level`, or use `ShapeHazard`.")

    def changed(one: Posterior) -> Posterior:
        cache = {name: value for name, value in _inherited(one).items() if name != "at reference"}
        return replace(one, settings={**one.settings, **asked}, cache=cache)

    if fit.cache.get("at level", (None,))[0] != asked:
        fit.cache["at level"] = asked, _mapped(fit, changed)
    return fit.cache["at level"][1]


def for_stratum(fit: Posterior, stratum: int) -> Posterior:
    """The fit as that of one stratum alone, for words and plots."""
    data: Any = fit.data
    if fit.lifetimes:
        data = data._replace(weight=data.weight * (data.stratum == stratum))
    data = data._without("stratum")._labelled(strata=())
    x = np.delete(np.asarray(reference(fit)), fit.labels.places(STRATUM))

    def alone(one: Posterior) -> Posterior:
        layers = one.model._spec
        draws = stratum_draws(layers, one.draws, stratum)
        stats = stratum_stats(layers, one.stats, stratum)
        model = without_strata(one.model)
        return Posterior(
            model, data, one.method, draws, stats, one.settings, {"reference": x}, is_candidate=one.is_candidate
        )

    view = _mapped(fit, alone)
    return replace(view, cache={"reference": x})


def _with_curves(fit: Posterior, curves: str | None = None, hidden: tuple[str, ...] = ()) -> Posterior:
    def changed(one: Posterior) -> Posterior:
        model = with_curves(one.model, curves, hidden)
        given = with_curves(one.given_model or one.model, curves, hidden)
        return replace(one, model=model, given_model=given, cache=_inherited(one))

    return _mapped(fit, changed)


def _inherited(fit: Posterior) -> dict[str, Any]:
    return {name: value for name, value in fit.cache.items() if name not in _OF_THE_CURVES}


def _mapped(fit: Posterior, change: Callable[[Posterior], Posterior]) -> Posterior:
    """The fit with each of its causes or candidates changed; or, if it has none, itself."""
    if fit.causes:
        return of_causes({cause: _mapped(one, change) for cause, one in fit.causes.items()}, fit.data)  # type: ignore[arg-type]
    if not fit.members:
        return change(fit)
    members = tuple(member._replace(fit=member.fit and change(member.fit)) for member in fit.members)
    fits = {member.name: member.fit for member in members if member.fit is not None}
    first = next(iter(fits.values()))
    draws = {name: values for name, values in fit.draws.items() if "." not in name}
    for number, one in enumerate(fits.values()):
        draws |= prefixed(number, one.draws)
    settings = {**fit.settings, **{name: first.settings[name] for name in _OF_A_VIEW if name in first.settings}}
    model = Average({name: one.model for name, one in fits.items()})
    return Posterior(model, first.data, fit.method, draws, fit.stats, settings, _inherited(fit), members)
