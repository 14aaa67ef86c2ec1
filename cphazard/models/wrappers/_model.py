"""The wrappers. Each takes any model, wrapped or not, and they apply in a fixed order however they are nested."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import InputError, one_of
from ...data._events import Events
from ...data._lifetimes import Lifetimes, masked
from ...data._structure import structure_of
from ...runtime._transforms import on_any_mesh
from .._guards import guarded_tau
from .._model import Model, one_set, parts
from .._parts import Likelihood, Params, Parts
from .._priors import argument, positive_prior, real_prior, share_prior
from .._simulation import simulate
from . import _frailty as frailty
from ._curves import likelihood
from ._layers import ACCELERATED, BACKGROUND, CURE, FRAILTY, REGRESSION, STRATIFIED, Chosen, Layers
from ._needs import for_data, with_layer
from ._parts import parts_of
from ._posterior import curves_of, with_x
from ._terms import CURE_PRIOR, FRAILTY_PRIOR


class Wrapped(Model):
    """A family under one or more wrappers. Its class is that of the outermost one."""

    _spec: Layers

    def _wrap(self, wrapper: str, model: Model, is_hidden: bool = False, **settings: Any) -> None:
        layers = layers_of(model)
        given = {name: value for name, value in settings.items() if value is not None}
        self._set(_spec=with_layer(layers, wrapper, hidden=(*layers.hidden, *[wrapper] * is_hidden), **given))

    def _for(self, data: Lifetimes | Events) -> tuple[Self, Any]:
        layers, data = for_data(self._spec, data)
        return self._with(layers), data

    def _settings(self) -> dict[str, Any]:
        """The arguments of the outermost wrapper, after the model."""
        return {}

    def _likelihood(self) -> Likelihood:
        return likelihood(self._spec)

    def _parts(self) -> Parts:
        return parts_of(self._spec, self._with, self._arguments)

    def _arguments(self) -> dict[str, Any]:
        return {"model": unwrapped(self, self._spec.present[-1]), **self._settings()}

    def _with_snapshots(self) -> Self:
        return self._with(replace(self._spec, base=self._spec.base._with_snapshots()))

    def _with_names(self, old: tuple[str, ...], new: tuple[str, ...]) -> Self:
        layers = self._spec
        if layers.layout is None:
            return self
        by_place = {"speeding": layers.columns.speeds, "cure_by": layers.columns.cures}
        return self._with(replace(layers, base=layers.base._with_names(old, new), **by_place))  # type: ignore[arg-type]

    def log_likelihood(self, params: Params, data: Lifetimes | Events) -> Array:
        """The log likelihood of the ``data``. With clusters it is given ``params["frailty"]``, if that is there.

        Otherwise the frailties are summed out.
        """
        model, data = self._for(data)
        curves = model._likelihood()
        x = np.zeros(model._spec.columns.width)
        if "frailty" in params or not model._spec.has(FRAILTY):
            return model._log_likelihood(params, data, x)

        def total(params: Params, data: Lifetimes | Events) -> Array:
            return frailty.log_likelihood(curves_of(model._spec), params, with_x(masked(data._as_lifetimes())[0]))

        return on_any_mesh(total)(guarded_tau(curves, one_set(model, params, x), data), data)

    def simulate(
        self,
        key: Array,
        params: Params,
        n: int,
        censor_at: Any = None,
        entry: Any = None,
        covariates: Any = None,
        *,
        group: Any = None,
        strata: Any = None,
        cluster: Any = None,
        **recording: Any,
    ) -> Lifetimes:
        """Draw ``n`` lifetimes, with each one's ``covariates``, ``group``, ``strata`` and ``cluster``.

        The clusters' frailties are ``params["frailty"]`` in the order of their sorted labels, or else are drawn anew.
        ``censor_at``, ``entry``, ``log_risk``, ``resolution``, ``rounded`` and ``inspections`` are as for a family.
        """
        if parts(self._spec.base).data_type is Events:
            raise InputError(
                "This draws lifetimes. For events, call the family's simulate with each unit's `log_risk`."
            )
        given = None if covariates is None else jnp.asarray(covariates, float).reshape(n, -1)
        columns = {"covariates": given, "group": group, "strata": strata, "cluster": cluster}
        model, units = self._for(Lifetimes(np.ones(n), **columns))
        x = with_x(units._as_lifetimes()).covariates
        curves = model._likelihood()
        params = one_set(model, params, x)
        hidden = None
        if cluster is not None:
            key, frailty_key = jax.random.split(key)
            leaves, labels = structure_of((n,), None, None, None, cluster)
            new = frailty.draw_new_log_frailties(frailty_key, params["frailty_sd"], (len(labels["clusters"]),))
            hidden = (jnp.log(params["frailty"]) if "frailty" in params else new)[leaves["cluster"].astype(int)]
        return simulate(curves, key, params, n, censor_at, entry, x, columns, hidden_log_risk=hidden, **recording)


class Regression(Wrapped):
    """Covariates that multiply any model's hazard by exp(``coef`` . x). ``fit`` adds it where a model has none.

    If 0 lies outside a covariate's values and the model's priors are the default ones, the model's own parameters are
    those at the covariate's mean. A draw holds that point as ``centre``.

    Args:
        model: Any model.
        coef_prior: A normal (mean, sd) for each coefficient, or a NumPyro distribution. Default: normal about 0, with a
            standard deviation of 2.5 for one standard deviation of the covariate.

    >>> model = Regression(ParametricHazard("gompertz"))
    >>> model.hazard({"rate": 0.1, "growth": 0.0, "coef": [np.log(3.0)]}, 5.0, x=[1.0]).round(6).item()
    0.3
    """

    def __init__(self, model: Model, coef_prior: Any = None) -> None:
        self._wrap(REGRESSION, model, coef_prior=_coef_prior(coef_prior))

    def _settings(self) -> dict[str, Any]:
        return {"coef_prior": argument(self._spec.coef_prior)}


class Accelerated(Wrapped):
    """Covariates that speed the clock: a unit ages exp(``coef`` . x) times as fast, so ``tau`` comes earlier.

    Stresses made by ``arrhenius`` or ``inverse_power`` in a formula always do. The model's own parameters are then
    those at use conditions. See docs/acceleration.md.

    Args:
        model: Any model.
        covariates: The names or the places of those that speed the clock. The others multiply the hazard. Default: all.
        coef_prior: As for ``Regression``.

    >>> params = {"tau": [100.0], "rate": [0.5, 0.125], "coef": [np.log(2.0)]}
    >>> Accelerated(StepHazard()).hazard(params, [45.0, 55.0], x=[1.0]).tolist()
    [1.0, 0.25]
    """

    def __init__(self, model: Model, covariates: Sequence[str | int] | None = None, coef_prior: Any = None) -> None:
        speeding = True if covariates is None else _chosen("covariates", covariates)
        self._wrap(ACCELERATED, model, speeding=speeding, coef_prior=_coef_prior(coef_prior))

    def _settings(self) -> dict[str, Any]:
        speeding = self._spec.speeding
        names = None if isinstance(speeding, bool) else list(speeding)
        return {"covariates": names, "coef_prior": argument(self._spec.coef_prior)}


class Stratified(Wrapped):
    """A baseline for each stratum, with coefficients that they share. ``fit`` adds it to data that have ``strata``.

    Each of the model's parameters gains a first axis for the stratum. ``tau`` holds each stratum's in turn. In ``x``,
    an indicator for each stratum but the first follows the covariates.

    Args:
        model: Any model.
        shared_tau: Whether all strata change at the same times.

    >>> params = {"tau": [5.0], "rate": [[0.4, 0.1], [0.8, 0.3]]}
    >>> Stratified(StepHazard(), shared_tau=True).hazard(params, [1.0, 9.0], x=[1.0]).tolist()
    [0.8, 0.3]
    """

    def __init__(self, model: Model, shared_tau: bool = False) -> None:
        self._wrap(STRATIFIED, model, shared_tau=bool(shared_tau))

    def _settings(self) -> dict[str, Any]:
        return {"shared_tau": self._spec.shared_tau}


class Frailty(Wrapped):
    """A factor on the hazard of each cluster: gamma with mean 1 and an unknown standard deviation, ``frailty_sd``.

    ``fit`` adds it to data that have a ``cluster``. A draw holds each cluster's ``frailty``, and a ``new_frailty``.

    Args:
        model: Any model.
        sd_prior: A gamma (shape, rate) for ``frailty_sd``, or a NumPyro distribution. Default: exponential, mean 0.5.
        curves: Whose hazard the model gives: ``"typical"``, a cluster whose frailty is 1; ``"new"``, one whose frailty
            is ``new_frailty``; or ``"population"``, units from all clusters together. The fit is the same for each.

    >>> params = {"rate": [0.5], "frailty_sd": 1.0}
    >>> Frailty(StepHazard(0), curves="population").hazard(params, [0.0, 2.0]).tolist()
    [0.5, 0.25]
    """

    def __init__(self, model: Model, sd_prior: Any = None, curves: str = "typical") -> None:
        prior = positive_prior("sd_prior", FRAILTY_PRIOR if sd_prior is None else sd_prior)
        if not prior.proper:
            raise InputError("`sd_prior` must be proper. Give a positive gamma shape and rate.")
        self._wrap(
            FRAILTY, model, frailty_prior=prior, curves=one_of("curves", curves, ("typical", "new", "population"))
        )

    def _settings(self) -> dict[str, Any]:
        return {"sd_prior": argument(self._spec.frailty_prior), "curves": self._spec.curves}


class Cure(Wrapped):
    """A share, ``cured``, never has the event. The others, who among parts are the defective, follow the model.

    Args:
        model: Any model of lifetimes.
        cured_prior: The two shapes of a beta for ``cured``, or a NumPyro distribution. Default: uniform.
        by: Covariates, by name or place, that also shift the log odds of cure, by ``cure_coef``. True stands for all.
        curves: Whose hazard the model gives: that of ``"all"``, or of the ``"uncured"``. The fit is the same for both.

    >>> risk = Cure(StepHazard(0)).cumulative_hazard({"rate": [1.0], "cured": 0.4}, 1e3)
    >>> np.exp(-risk).round(6).item()
    0.4
    """

    def __init__(
        self, model: Model, cured_prior: Any = None, by: bool | Sequence[str | int] = False, curves: str = "all"
    ) -> None:
        prior = share_prior("cured_prior", CURE_PRIOR if cured_prior is None else cured_prior)
        is_hidden = one_of("curves", curves, ("all", "uncured")) == "uncured"
        self._wrap(CURE, model, is_hidden, cure_prior=prior, cure_by=by if isinstance(by, bool) else _chosen("by", by))

    def _settings(self) -> dict[str, Any]:
        by = self._spec.cure_by
        return {
            "cured_prior": argument(self._spec.cure_prior),
            "by": (by if isinstance(by, bool) else list(by)) or None,
            "curves": None if self._spec.shows(CURE) else "uncured",
        }


class Background(Wrapped):
    """The population's death rate, added to the model's hazard, which becomes the excess hazard.

    ``fit`` adds it to data that were read with a ``life_table``. Its curves need that table, so take them from a fit.

    Args:
        model: Any model of lifetimes.
        curves: ``"all"`` for the whole hazard, or ``"excess"``, whose survival is the relative survival.
    """

    def __init__(self, model: Model, curves: str = "all") -> None:
        self._wrap(BACKGROUND, model, one_of("curves", curves, ("all", "excess")) == "excess")

    def _settings(self) -> dict[str, Any]:
        return {"curves": None if self._spec.shows(BACKGROUND) else "excess"}


_CLASSES = {kind.__name__: kind for kind in (Regression, Accelerated, Stratified, Frailty, Cure, Background)}


def layers_of(model: Model) -> Layers:
    """The layers of any model. A plain family has none present."""
    return model._spec if isinstance(model, Wrapped) else Layers(model)


def from_layers(layers: Layers) -> Model:
    """The model that has these layers."""
    return _CLASSES[layers.present[-1]]._of(_spec=layers) if layers.present else layers.base


def unwrapped(model: Wrapped, wrapper: str) -> Model:
    """The model without one of its wrappers."""
    layers = replace(model._spec, curves="typical") if wrapper == FRAILTY else model._spec
    layers = replace(layers, hidden=tuple(name for name in layers.hidden if name != wrapper))
    return from_layers(replace(layers, present=tuple(name for name in layers.present if name != wrapper), layout=None))


def with_curves(model: Model, curves: str | None = None, hidden: tuple[str, ...] = ()) -> Model:
    """The model, or each of its members, with another frailty in its curves or with wrappers left out of them."""
    if (members := model._with_members(lambda member: with_curves(member, curves, hidden))) is not None:
        return members
    if not isinstance(model, Wrapped):
        return model
    layers = model._spec
    left_out = tuple(name for name in layers.present if name in (*layers.hidden, *hidden))
    return model._with(replace(layers, curves=curves or layers.curves, hidden=left_out))


def without_strata(model: Model) -> Model:
    """The model, or each of its members, for one stratum alone."""
    members = model._with_members(without_strata)
    return members or (unwrapped(model, STRATIFIED) if isinstance(model, Wrapped) else model)


def _coef_prior(given: Any) -> Any:
    prior = None if given is None else real_prior("coef_prior", given)
    if prior is not None and not prior.proper:
        raise InputError("A wrapper needs a proper `coef_prior`. Give a normal mean and standard deviation.")
    return prior


def _chosen(name: str, given: Any) -> Chosen:
    chosen = (given,) if isinstance(given, str | int) else given
    if not isinstance(chosen, Sequence) or not all(isinstance(one, str | int) for one in chosen):
        raise InputError(f"`{name}` is {given!r}. Give a list of the covariates' names or places.")
    return tuple(chosen)
