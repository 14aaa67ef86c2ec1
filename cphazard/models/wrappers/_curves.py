"""Each wrapper's hazard, as a function from one ``Likelihood`` to another. All of them read the whole of ``x``.

Whatever order the wrappers were written in, they apply in this one:

    stratum s    h0_s(t)
    speed v      v * h(v * t), with v = exp(coef . x)
    risk r       r * h(t), with r = exp(coef . x)
    cure         S(t) = cured + (1 - cured) * S(t)
    frailty u    u * h(t)
    background   h(t) + the life table's rate
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import InputError
from ...data._life_table import COHORT_AVERAGE
from ...kernels._axes import aligned
from .._likelihood import at_risk, check_coef, check_size, checked, cluster_in_last_column, time_at, with_background
from .._parts import Curve, Likelihood, Params
from ._layers import ACCELERATED, BACKGROUND, CURE, FRAILTY, STRATIFIED, Layers, Layout, layout_at

OWN_NAMES = ("centre", "cured", "cure_coef", "frailty", "frailty_sd", "new_frailty")


def likelihood(layers: Layers) -> Likelihood:
    """The wrapped model's likelihood. The default ``x`` is 0, with the data's own mix of ages."""
    shown = _shown(layers)
    if layers.has(FRAILTY):
        return shown._replace(of_units=cluster_in_last_column(_shown(layers.as_fitted)))
    return shown._replace(of_units=_shown(layers.as_fitted)) if layers.hidden else shown


def _shown(layers: Layers) -> Likelihood:
    base = layers.base._likelihood()
    is_stratified = layers.has(STRATIFIED)
    ranks = {name: rank + (is_stratified and name != "tau") for name, rank in base.ranks.items()}
    own = {"cured": layers.has(CURE), "frailty_sd": layers.has(FRAILTY), "new_frailty": layers.curves == "new"}
    own_ranks = {name: 0 for name, is_needed in own.items() if is_needed}

    def curve(pick: Callable[[Likelihood], Curve]) -> Curve:
        def evaluated(params: Params, t: Array, x: Any) -> Array:
            layout = layout_at(layers, params, x)
            return pick(composed(base, layers, layout))(params, t, _or_default(layout, x))

        return evaluated

    def breaks_at(params: Params, x: Any) -> Array:
        layout = layout_at(layers, params, x)
        breaks = jax.vmap(base.breaks)(by_stratum(base, layers, params)) if is_stratified else base.breaks(params)
        return jnp.ravel(breaks) / jnp.exp(score(params, "coef", layout.speeds, _or_default(layout, x)))

    is_curved = layers.shows(CURE) or layers.shows(BACKGROUND) or layers.curves == "population"
    shared = Likelihood(
        ranks={**ranks, **own_ranks},
        hazard=curve(lambda wrapped: wrapped.hazard),
        cumulative=curve(lambda wrapped: wrapped.cumulative),
        check=partial(_check, base, layers),
        positive=(*base.positive, *own_ranks),
        optional=(*base.optional, "coef", *OWN_NAMES),
        fixed=base.fixed,
        time_at=curve(lambda wrapped: partial(time_at, wrapped)),
        breaks=lambda params: breaks_at(params, None),
        breaks_at=breaks_at if layers.has(ACCELERATED) else None,
        stepped=base.stepped and not is_curved,
        jumps_at_tau=base.jumps_at_tau,
        has_ascending_tau=base.has_ascending_tau and not layers.has_own_taus,
        dispersion=base.dispersion,
    )
    if not layers.shows(BACKGROUND):
        return shared
    excess = shared._replace(
        hazard=curve(lambda wrapped: (wrapped.excess or wrapped).hazard),
        cumulative=curve(lambda wrapped: (wrapped.excess or wrapped).cumulative),
        time_at=None,
    )
    return with_background(excess, lambda t, x: _background(layers.columns, t, _or_default(layers.columns, x)))


def composed(base: Likelihood, layers: Layers, layout: Layout) -> Likelihood:
    """The curves of ``base`` under all the layers. They need an ``x``."""
    curves = _reading_own_columns(base, layout)
    if layers.has(STRATIFIED):
        curves = _stratified(curves, layers, layout)
    if layout.speeds:
        curves = _accelerated(curves, lambda params, x: jnp.exp(score(params, "coef", layout.speeds, x)))
    if layout.risks:
        curves = at_risk(curves, lambda params, x: score(params, "coef", layout.risks, x))
    if layers.shows(CURE):
        curves = _with_cure(curves, partial(cured_logit, layout))
    if layers.curves == "new":
        curves = at_risk(curves, lambda params, x: jnp.log(params["new_frailty"]))
    if layers.curves == "population":
        curves = _over_frailties(curves)
    return with_background(curves, partial(_background, layout)) if layers.shows(BACKGROUND) else curves


def score(params: Params, name: str, places: tuple[int, ...], x: Array) -> Array:
    """The sum, over these columns, of each one's distance from its centre times its coefficient in ``params[name]``."""
    if not places:
        return jnp.zeros(x.shape[:-1])
    columns = np.array(places)
    coefficients = jnp.ravel(params[name])[columns] if name == "coef" else jnp.ravel(params[name])
    centre = jnp.ravel(params["centre"])[columns] if "centre" in params else jnp.zeros(columns.size)
    return jnp.subtract(*aligned(x[..., columns], centre)) @ coefficients


def cured_logit(layout: Layout, params: Params, x: Array) -> Array:
    """The log odds of being cured."""
    return jnp.log(params["cured"]) - jnp.log1p(-params["cured"]) + score(params, "cure_coef", layout.cures, x)


def memberships(layout: Layout, x: Array) -> Array:
    """The indicator of each stratum, the first one included, on a last axis."""
    later = x[..., np.array(layout.strata, int)]
    return jnp.concatenate([1 - later.sum(axis=-1, keepdims=True), later], axis=-1)


def by_stratum(base: Likelihood, layers: Layers, params: Params) -> Params:
    """The family's parameters, each with the stratum as its first axis."""
    own = {name: params[name] for name in base.ranks if name != "tau"}
    strata = len(next(iter(own.values())))
    tau = params["tau"]
    if layers.has_own_taus:
        return {**own, "tau": tau.reshape(strata, tau.size // strata)}
    return {**own, "tau": jnp.broadcast_to(tau, (strata, tau.size))}


def _or_default(layout: Layout, x: Any) -> Array:
    if x is not None:
        return x
    default = np.zeros(layout.width)
    default[list(layout.population[:1])] = COHORT_AVERAGE
    return jnp.asarray(default)


def _each_curve(curves: Likelihood, change: Callable[[Curve], Curve]) -> Likelihood:
    return curves._replace(
        hazard=change(curves.hazard),
        cumulative=change(curves.cumulative),
        time_at=change(partial(time_at, curves)),
        draw_times=None,
    )


def _reading_own_columns(base: Likelihood, layout: Layout) -> Likelihood:
    """The family's curves, which are given only the arm, or only the covariates that the family keeps."""

    def reading(curve: Curve) -> Curve:
        def of_all_columns(params: Params, t: Array, x: Array) -> Array:
            t = jnp.broadcast_to(t, jnp.broadcast_shapes(jnp.shape(t), x.shape[:-1]))
            return curve(params, t, _own_columns(layout, x))

        return of_all_columns

    return _each_curve(base, reading)._replace(by_arm=False)


def _own_columns(layout: Layout, x: Any) -> Array | None:
    if layout.arm:
        return x[..., layout.arm[0]]
    return x[..., np.array(layout.kept)] if layout.kept else None


def _stratified(curves: Likelihood, layers: Layers, layout: Layout) -> Likelihood:
    def of_own_stratum(curve: Curve) -> Curve:
        def chosen(params: Params, t: Array, x: Array) -> Array:
            values = jax.vmap(lambda own: curve(own, t, x))(by_stratum(curves, layers, params))
            stratum = jnp.broadcast_to(memberships(layout, x).argmax(axis=-1), values.shape[1:])
            numbers = np.arange(len(values)).reshape(-1, *[1] * stratum.ndim)
            return jnp.where(stratum[None] == numbers, values, 0.0).sum(axis=0)

        return chosen

    return _each_curve(curves, of_own_stratum)


def _accelerated(curves: Likelihood, speed_of: Callable[[Params, Array], Array]) -> Likelihood:
    def hazard(params: Params, t: Array, x: Array) -> Array:
        t, speed = aligned(t, speed_of(params, x))
        return speed * curves.hazard(params, speed * t, x)

    def cumulative(params: Params, t: Array, x: Array) -> Array:
        return curves.cumulative(params, jnp.multiply(*aligned(t, speed_of(params, x))), x)

    def time_of(params: Params, cumulative: Array, x: Array) -> Array:
        return jnp.divide(*aligned(time_at(curves, params, cumulative, x), speed_of(params, x)))

    return curves._replace(hazard=hazard, cumulative=cumulative, time_at=time_of)


def _with_cure(curves: Likelihood, logit_of: Callable[[Params, Array], Array]) -> Likelihood:
    """The mixture of Boag (1949) and of Berkson and Gage (1952)."""

    def cumulative(params: Params, t: Array, x: Array) -> Array:
        uncured, logit = aligned(curves.cumulative(params, t, x), logit_of(params, x))
        # The first form keeps the digits of a small risk, and the second those of a small chance of survival.
        early = -jnp.log1p(jax.nn.sigmoid(-logit) * jnp.expm1(-jnp.minimum(uncured, 1.0)))
        late = -jnp.logaddexp(jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit) - uncured)
        return jnp.where(uncured < 1, early, late)

    def hazard(params: Params, t: Array, x: Array) -> Array:
        uncured, logit = aligned(curves.cumulative(params, t, x), logit_of(params, x))
        share_uncured = jax.nn.sigmoid(-logit - uncured)
        return jnp.where(share_uncured > 0, curves.hazard(params, t, x), 0.0) * share_uncured

    def time_of(params: Params, cumulative: Array, x: Array) -> Array:
        cumulative, logit = aligned(cumulative, logit_of(params, x))
        failed = -jnp.expm1(-cumulative) / jax.nn.sigmoid(-logit)  # as a share of the uncured
        time = time_at(curves, params, -jnp.log1p(-jnp.where(failed < 1, failed, 0.0)), x)
        return jnp.where(failed < 1, time, jnp.inf)

    return curves._replace(hazard=hazard, cumulative=cumulative, time_at=time_of)


def _over_frailties(curves: Likelihood) -> Likelihood:
    """The curves of units from all clusters together. The frail fail first, so this hazard falls below theirs."""

    def hazard(params: Params, t: Array, x: Array) -> Array:
        return curves.hazard(params, t, x) / (1 + params["frailty_sd"] ** 2 * curves.cumulative(params, t, x))

    def cumulative(params: Params, t: Array, x: Array) -> Array:
        variance = params["frailty_sd"] ** 2
        return jnp.log1p(variance * curves.cumulative(params, t, x)) / variance

    def time_of(params: Params, cumulative: Array, x: Array) -> Array:
        variance = params["frailty_sd"] ** 2
        return time_at(curves, params, jnp.expm1(variance * cumulative) / variance, x)

    return curves._replace(hazard=hazard, cumulative=cumulative, time_at=time_of)


def _background(layout: Layout, t: Array, x: Array) -> tuple[Array, Array]:
    assert layout.life_table is not None
    age, sex, year = (x[..., place] for place in layout.population)
    return layout.life_table.curves(age, sex, year, t)


def _check(base: Likelihood, layers: Layers, params: Params, x: Any) -> None:
    layout = layout_at(layers, params, x)
    if x is not None and jnp.shape(x)[-1:] != (layout.width,):
        raise InputError(
            f"`x` has shape {jnp.shape(x)}, and needs {layout.width} numbers on its last axis: the covariates, then"
            " any arm, an indicator for each stratum but the first, and the age, sex and year for a life table."
        )
    own_x = _own_columns(layout, np.zeros(layout.width)) if layout.arm or x is not None else None
    if layers.has(STRATIFIED):
        stacked = {name: params[name] for name in base.ranks if name != "tau"}
        strata = len(layout.strata) + 1
        if wrong := [name for name, values in stacked.items() if len(values) != strata]:
            raise InputError(f"The parameter {wrong[0]!r} needs a first axis with each of the {strata} strata.")
        if layers.has_own_taus and params["tau"].size % strata:
            raise InputError(f"The parameter 'tau' must hold the change points of each of the {strata} strata in turn.")
        first = {name: np.zeros(values.shape[1:]) for name, values in stacked.items()}
        changes = params["tau"].size // strata if layers.has_own_taus else params["tau"].size
        checked(base, {**first, "tau": np.zeros(changes)}, own_x, values=False)
    else:
        base.check(params, own_x)
    if layout.coefficients:
        check_coef(params, np.zeros(layout.coefficients))
    if layout.cures:
        if "cure_coef" not in params:
            raise InputError("The parameters lack 'cure_coef'. Give one for each covariate that `by` names.")
        check_size(params, "cure_coef", len(layout.cures), "one for each covariate that `by` names")
    if "centre" in params:
        check_size(params, "centre", layout.effects, "one for each covariate")
