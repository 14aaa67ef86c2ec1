"""What a fit holds, and its tables of parameters and curves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from ..data._errors import InputError
from ..data._lifetimes import Events, Lifetimes
from ..data._padding import compact
from ..inference._diagnostics import ess, mcse, rhat
from ..inference._sample import CHAIN_METHODS
from ..models._base import Model, Params, Stats
from ..models._words import Words
from ..readers._covariates import new_rows
from . import _curves as curves

_P = ParamSpec("_P")
_R = TypeVar("_R")
_TIMES_AT_ONCE = 256


def in_x64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """The analyst's layer computes in 64 bits, whatever JAX's own setting is, and leaves that setting alone."""

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    model: Model
    data: Lifetimes | Events
    method: str
    _draws: Params
    _stats: Stats
    _settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    _cache: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("_draws", "_stats"):
            object.__setattr__(self, name, jax.tree.map(_read_only, getattr(self, name)))

    @property
    def draws(self) -> Params:
        """Read-only arrays by parameter name, with axes (chain, draw, ...)."""
        return dict(self._draws)

    @property
    def stats(self) -> Stats:
        """What the method reported, as in ``Run.stats``."""
        return jax.tree.map(lambda values: values, self._stats)

    @property
    def settings(self) -> dict[str, Any]:
        """The seed, the sizes of the run, and the versions of the software."""
        return jax.tree.map(lambda value: value, self._settings)

    @property
    def log_evidence(self) -> float | None:
        """The log evidence where the method gave it, else None. ``evidence()`` finds it in more cases."""
        return float(self._stats["log_evidence"]) if "log_evidence" in self._stats else None

    @property
    def extras(self) -> dict[str, Any]:
        """The model's further results, such as ``changes_probability``, ``tau_epsilon`` or ``p_value``."""
        names = ("log_likelihood", "aic", "aic_no_change", "lr_statistic", "p_value", "importance_ess")
        reported = {name: float(self._stats[name]) for name in names if name in self._stats}
        return {**self.model._extras(self._draws, self._stats, self._rows), **reported}

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, quantiles, Monte Carlo error, effective sizes and R-hat.

        Under ``mle`` the mean is the estimate and the rest comes from the bootstrap. Independent draws have
        their number as effective size. A diagnostic that does not apply is NaN.
        """
        return self._summary.copy()

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(coef) for each covariate: the factor on the hazard for one unit more of it."""
        if not self._rows.covariate_names:
            raise InputError("This fit has no covariates, so it has no hazard ratios. Fit with covariates.")
        means = np.exp(self._summary["mean"].filter(like="coef[")) if "estimate" in self._stats else {}
        rows = {
            name[5:-1]: curves.summarise(np.exp(values.ravel()), level, means.get(name))
            for name, values in self._columns.items()
            if name.startswith("coef[")
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("covariate")

    def hazard(self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The hazard at times ``t`` with a pointwise band.

        ``covariates`` holds new rows, by name or as numbers; the default is the baseline, x = 0. A two-arm fit
        gives both arms unless ``group`` names one.
        """
        t = self._times(t)
        return self._for_each_row(covariates, group, lambda x: {"t": t, **self._hazard_columns(t, x, level)})

    def survival(
        self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The probability of outliving each time ``t``, with a pointwise band."""
        self._need_lifetimes("Survival")
        t = self._times(t)
        return self._for_each_row(
            covariates,
            group,
            lambda x: {"t": t, **self._band(curves.cumulative_hazard, x, level, t, after=lambda h: np.exp(-h))},
        )

    def cumulative_hazard(
        self, t: Any = None, covariates: Any = None, *, group: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The cumulative hazard, which for an event process is the expected number of events, with a band."""
        t = self._times(t)
        return self._for_each_row(
            covariates, group, lambda x: {"t": t, **self._band(curves.cumulative_hazard, x, level, t)}
        )

    def hazard_draws(self, t: Any, covariates: Any = None, *, group: Any = None) -> np.ndarray:
        """Each draw's hazard for one row of covariates or one arm, with axes (chain, draw, time)."""
        values = self._evaluate(curves.hazard, self._flat, self._one_row(covariates, group), self._times(t))
        return values.reshape(*self._shape, -1)

    @cached_property
    def _rows(self) -> Lifetimes:
        return self.data._as_lifetimes()

    @cached_property
    def _compact(self) -> Lifetimes:
        return compact(self._rows)

    @property
    def _shape(self) -> tuple[int, int]:
        return next(iter(self._draws.values())).shape[:2]

    @property
    def _flat(self) -> Params:
        return {name: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for name, a in self._draws.items()}

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            return self.model._columns(self._draws, self._rows, self._stats)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        estimate, table = self._stats.get("estimate"), {}
        with np.errstate(all="ignore"):
            points = {} if estimate is None else self.model._columns(estimate, self._rows, self._stats)
        for name, values in self._columns.items():
            known = values[~np.isnan(values)]
            row = curves.summarise(known if known.size else np.full(1, np.nan), 0.95, points.get(name))
            row["q025"], row["q975"] = self._stats.get(f"interval_{name}", (row["q025"], row["q975"]))
            if self.method in CHAIN_METHODS:
                checks = mcse(values), ess(values), ess(values, "tail"), rhat(values)
            else:
                size = (
                    float(self._stats.get("importance_ess", known.size))
                    if estimate is None and row["sd"] > 0
                    else np.nan
                )
                checks = (row["sd"] / np.sqrt(size), size, size, 1.0 if self.method == "exact" and size > 0 else np.nan)
            table[name] = {**row, **dict(zip(("mcse", "ess", "ess_tail", "rhat"), checks, strict=True))}
        return pd.DataFrame.from_dict(table, orient="index").astype(float).rename_axis("parameter")

    @cached_property
    def _words(self) -> Words:
        table = self._summary[["mean" if "estimate" in self._stats else "median", "q025", "q975"]]
        points = {str(name): tuple(row) for name, row in zip(table.index, table.to_numpy(), strict=True)}
        return Words(self._rows, self.method, points, self._columns, self._stats, self.extras)

    def _times(self, t: Any) -> np.ndarray:
        return curves.default_times(self._rows) if t is None else curves.check_times("t", t)

    def _need_lifetimes(self, what: str) -> None:
        if not isinstance(self.data, Lifetimes):
            raise InputError(f"{what} is for lifetimes. For an event process use hazard or cumulative_hazard.")

    def _inputs(self, covariates: Any, group: Any) -> Iterator[tuple[dict[str, Any], Any]]:
        """The ``x`` of each row asked for, with the columns that label it in a table."""
        labels = self._rows._labels
        if covariates is not None and not labels.covariates:
            raise InputError("This fit has no covariates. Leave them out.")
        if self._rows.group is not None:
            arms = labels.groups or ("0", "1")
            if group is not None and str(group) not in arms:
                raise InputError(f"There is no arm {group!r}. Give group one of: {', '.join(arms)}.")
            yield from (({"group": arm}, float(x)) for x, arm in enumerate(arms) if group is None or str(group) == arm)
        elif group is not None:
            raise InputError("This fit has no groups. Leave group out.")
        elif covariates is None:
            yield {}, None
        else:
            yield from (({"row": number}, x) for number, x in enumerate(new_rows(labels, covariates)))

    def _one_row(self, covariates: Any, group: Any) -> Any:
        inputs = list(self._inputs(covariates, group))
        if len(inputs) > 1:
            raise InputError("This is for one row of covariates, or one arm, at a time. Give one, or name the group.")
        return inputs[0][1]

    def _for_each_row(self, covariates: Any, group: Any, columns: Callable[[Any], dict[str, Any]]) -> pd.DataFrame:
        parts = [pd.DataFrame({**label, **columns(x)}) for label, x in self._inputs(covariates, group)]
        return pd.concat(parts, ignore_index=True)

    @in_x64
    def _evaluate(self, quantity: Callable[..., Any], draws: Params, x: Any, *arguments: Any) -> np.ndarray:
        return np.asarray(curves.over_draws(quantity, self.model, draws, x, *arguments))

    def _band(
        self,
        quantity: Callable[..., Any],
        x: Any,
        level: float,
        *arguments: Any,
        after: Callable[[Any], Any] = np.asarray,
    ) -> dict[str, np.ndarray]:
        """The summary of a quantity of the draws. Long arguments are cut into pieces, which bounds the memory."""
        if np.size(arguments[0]) > _TIMES_AT_ONCE:
            pieces = zip(*(np.array_split(a, -(-a.size // _TIMES_AT_ONCE)) for a in arguments), strict=True)
            parts = [self._band(quantity, x, level, *piece, after=after) for piece in pieces]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        estimate = self._stats.get("estimate")
        if estimate is not None:
            estimate = after(self._evaluate(quantity, {n: a[None] for n, a in estimate.items()}, x, *arguments))[0]
        return curves.summarise(after(self._evaluate(quantity, self._flat, x, *arguments)), level, estimate)

    @in_x64
    def _hazard_columns(self, t: np.ndarray, x: Any, level: float) -> dict[str, np.ndarray]:
        band = self._band(curves.hazard, x, level, t)
        if (limits := self.model._hazard_band(self._rows, t, level)) is not None:
            low, high = (name for name in band if name.startswith("q"))
            band.update({low: limits[:, 0], high: limits[:, 1]})
        if (better := self.model._mean_hazard(self._rows, self._draws, self._stats, t)) is not None:
            band["mean"], band["mcse"] = better
        return band


def _read_only(values: Any) -> np.ndarray:
    values = np.asarray(values).view()
    values.flags.writeable = False
    return values
