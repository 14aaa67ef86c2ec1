"""Simulation-based calibration of the wrappers

Each case lays covariates, acceleration, strata, a frailty, cure or a life table over a family. The method is that of
the calibration of the families.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cphazard as cph
from cphazard.replication._page import Section

from . import calibration
from .calibration import Case

_UNITS = 48
_X = np.column_stack([np.linspace(-1.0, 2.0, _UNITS), np.arange(_UNITS) % 2])
_LOTS = np.arange(_UNITS) % 6
_STRATA = np.arange(_UNITS) // 3 % 2
_STEPS: dict[str, Any] = {"rate_prior": (2.0, 2.0), "tau": (0.0, 2.0)}
_COEF = (0.0, 0.5)
_SD = (3.0, 4.0)
_CURED = (2.0, 4.0)
_CHAIN = ("hmc-gibbs",)
Prior = Callable[[Any], dict[str, Any]]


def _of(family: str, *wrappers: Prior) -> Prior:
    """The prior of one of the families' cases, with the wrappers' parameters beside it."""
    parts = (calibration.CASES[family].prior if family else _one_change, *wrappers)
    return lambda rng: {name: value for part in parts for name, value in part(rng).items()}


def _one_change(rng: Any) -> dict[str, Any]:
    return {"tau": rng.uniform(0, 2, 1), "rate": rng.gamma(2, 1 / 2, 2)}


def _coef(rng: Any) -> dict[str, Any]:
    return {"coef": rng.normal(*_COEF, 2)}


def _frailties(rng: Any) -> dict[str, Any]:
    sd = rng.gamma(_SD[0], 1 / _SD[1])
    return {"frailty_sd": sd, "frailty": rng.gamma(sd**-2, sd**2, 6)}


def _cured(rng: Any) -> dict[str, Any]:
    return {"cured": rng.beta(*_CURED)}


def _in_strata(family: Prior, shared_tau: bool = False) -> Prior:
    def prior(rng: Any) -> dict[str, Any]:
        first, second = family(rng), family(rng)
        stacked = {name: np.stack([first[name], second[name]]) for name in first}
        return {**stacked, "tau": first["tau"] if shared_tau else stacked["tau"].ravel(), **_coef(rng)}

    return prior


def _any_number(rng: Any) -> dict[str, Any]:
    return {
        name: value for name, value in calibration.CASES["any number, regression"].prior(rng).items() if name != "coef"
    }


def _simulated(model: Any, key: Any, params: dict[str, Any], end: float | None = 3.0, **columns: Any) -> cph.Lifetimes:
    return model.simulate(key, params, _UNITS, end, **columns)


def _at_three_times(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    """For a baseline that no few numbers fix: its cumulative hazard, with the wrappers' own parameters."""
    kept: dict[str, Any] = {name: params[name] for name in ("coef", "cured", "frailty_sd", "frailty") if name in params}
    return {**kept, "cumulative hazard": model.cumulative_hazard(params, jnp.array([0.3, 1.0, 1.9]))}


def _with_life_table(model: Any, key: Any, params: dict[str, Any]) -> cph.Lifetimes:
    """Units aged 60 or 80, who also die at the population's yearly rate of 0.1 or 0.4."""
    age = np.where(np.arange(_UNITS) % 4, 60.0, 80.0)
    table = {"age": [0, 70], "rate": [0.1, 0.4]}
    columns = {"time": np.full(_UNITS, 3.0), "event": np.zeros(_UNITS), "age": age}
    is_clustered = "frailty" in params
    template = cph.read_lifetimes({**columns, "lot": _LOTS}, life_table=table, cluster="lot" if is_clustered else None)
    own_key, other_key = jax.random.split(key)
    own = _simulated(model, own_key, params, cluster=_LOTS if is_clustered else None)
    other = jax.random.exponential(other_key, (_UNITS,)) / np.where(age > 70, 0.4, 0.1)
    leaves, structure = jax.tree.flatten(template)
    drawn = {
        id(template.time): jnp.minimum(own.time, other),
        id(template.event): jnp.maximum(own.event, other < own.time),
    }
    return jax.tree.unflatten(structure, [drawn.get(id(leaf), leaf) for leaf in leaves])


def _counts_by_site(model: Any, key: Any, params: dict[str, Any]) -> cph.Events:
    start = 0.5 * (np.arange(_UNITS) // 6)
    expected = cph.EventRate().cumulative_hazard(
        {"tau": params["tau"], "rate": params["rate"]}, start[:, None] + np.array([[0, 0.5]])
    )
    mean = jnp.diff(expected)[:, 0] * jnp.exp(_X @ params["coef"]) * params["frailty"][_LOTS] * 3
    edges = np.column_stack([start, start + 0.5])
    return cph.Events.from_counts(jax.random.poisson(key, mean), edges, 3.0, covariates=_X, cluster=_LOTS)


def _frail(model: Any) -> Any:
    return cph.Frailty(model, _SD)


_STEP = cph.StepHazard(coef_prior=_COEF, **_STEPS)
_ANY_NUMBER = cph.StepHazard("auto", max_changes=3, coef_prior=_COEF, **_STEPS)
_WITH_X = partial(_simulated, covariates=_X)
_IN_LOTS = partial(_WITH_X, cluster=_LOTS)
_IN_STRATA = partial(_WITH_X, strata=_STRATA)
_INSPECTED = partial(_IN_LOTS, end=None, inspections=np.array([0.4, 1.0, 1.8, 3.0]))
_FAMILIES = calibration.CASES["log-logistic to Gompertz"].model
_SHAPE = calibration.CASES["shape regression"].model
_BATHTUB = calibration.CASES["bathtub regression"].model
CASES = {
    "regression, summed out": Case(cph.Regression(_STEP), _of("", _coef), ("importance", "hmc-gibbs"), _WITH_X),
    "regression on two families": Case(
        cph.Regression(_FAMILIES, _COEF), _of("log-logistic to Gompertz", _coef), _CHAIN, _WITH_X, thin=5
    ),
    "regression on two arms": Case(
        cph.Regression(calibration.CASES["two arms"].model, _COEF),
        _of("two arms", _coef),
        _CHAIN,
        partial(_WITH_X, group=_STRATA),
    ),
    "frailty": Case(_frail(_STEP), _of("", _coef, _frailties), _CHAIN, _IN_LOTS),
    "frailty, intervals": Case(_frail(_STEP), _of("", _coef, _frailties), _CHAIN, _INSPECTED),
    "frailty, counts": Case(
        _frail(cph.EventRate(coef_prior=_COEF, **_STEPS)), _of("", _coef, _frailties), _CHAIN, _counts_by_site
    ),
    "frailty, any number": Case(
        _frail(_ANY_NUMBER), _of("any number, regression", _frailties), _CHAIN, _IN_LOTS, 3, _at_three_times
    ),
    "strata": Case(cph.Stratified(_STEP), _in_strata(_one_change), _CHAIN, _IN_STRATA),
    "strata, shared tau": Case(cph.Stratified(_STEP, True), _in_strata(_one_change, True), _CHAIN, _IN_STRATA),
    "strata, any number": Case(
        cph.Stratified(_ANY_NUMBER), _in_strata(_any_number), _CHAIN, _IN_STRATA, 3, _at_three_times
    ),
    "acceleration": Case(cph.Accelerated(_STEP), _of("", _coef), _CHAIN, _WITH_X, thin=5),
    "acceleration of a Weibull": Case(
        cph.Accelerated(calibration.CASES["Weibull regression"].model, [0]),
        _of("Weibull regression"),
        _CHAIN,
        _WITH_X,
        5,
    ),
    "cure": Case(cph.Cure(_STEP, _CURED), _of("", _coef, _cured), _CHAIN, _WITH_X),
    "cure, any number": Case(
        cph.Cure(_ANY_NUMBER, _CURED), _of("any number, regression", _cured), _CHAIN, _WITH_X, 3, _at_three_times
    ),
    "cure and a life table": Case(cph.Cure(_STEP, _CURED), _of("", _cured), _CHAIN, _with_life_table),
    "frailty and a life table": Case(_frail(_STEP), _of("", _frailties), _CHAIN, _with_life_table),
    "frailty of a shape": Case(
        _frail(_SHAPE), _of("shape regression", _frailties), _CHAIN, partial(_IN_LOTS, end=2.0), 5, _at_three_times
    ),
    "cure of a bathtub": Case(
        cph.Cure(_BATHTUB, _CURED),
        _of("bathtub regression", _cured),
        _CHAIN,
        partial(_WITH_X, end=2.0),
        8,
        _at_three_times,
    ),
}
QUICK = ("frailty", "cure")


def run(section: Section) -> None:
    calibration.report(section, CASES, QUICK)
