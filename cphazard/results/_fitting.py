"""``fit``: validate, choose a method, run it, and warn about whatever should not be trusted."""

import platform
import warnings
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import jax
import numpy as np

from ..data._checks import check_covariates
from ..data._errors import FitWarning, InputError, whole_number
from ..data._lifetimes import Events, Lifetimes
from ..data._padding import compact
from ..inference._diagnostics import ess, rhat
from ..inference._host import run_on_host
from ..inference._sample import CHAIN_METHODS, check_model, choose_method, make_plan
from ..models._base import Model
from ..models._words import percent
from . import _curves as curves
from ._fit import Fit
from ._posterior import in_x64

MAX_RHAT = 1.01
MIN_ESS = 400


@in_x64
def fit(
    model: Model,
    data: Lifetimes | Events,
    method: str = "auto",
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    bootstrap: int = 199,
    at: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to data. Bad input raises ``InputError``; a doubtful result gives a ``FitWarning``.

    Args:
        model: A model, such as ``StepHazard()``.
        data: ``Lifetimes``, or ``Events`` for ``EventRate``.
        method: ``auto``, ``exact``, ``gibbs``, ``hmc-gibbs``, ``sis`` or ``mle``.
        seed: The same seed gives the same fit.
        chains, draws, warmup, thin: As for ``sample``. Methods without chains make chains * draws draws.
        bootstrap: Replicates behind the intervals and the test of ``mle``.
        at: Times at which curves will be wanted. An exact bathtub fit then needs no second pass for them.
        devices: Devices to spread the chains over. The default is all local ones.
        progress: Whether to show a bar on long runs. The default is yes on a terminal and in a notebook.

    >>> result = fit(cph.StepHazard(order="decreasing", rate_prior=(1, 500)), cph.datasets.leukemia())
    >>> result.method, round(result.log_evidence, 3)
    ('exact', -375.392)
    """
    check_model(model)._rows(data)
    data = jax.tree.map(lambda a: np.array(a, float), data)
    rows, seed = data._as_lifetimes(), whole_number("seed", seed, 0, 2**63 - 1)
    if isinstance(data, Lifetimes):
        rows._check()
    if not np.any((rows.weight > 0) & (rows.time > (0 if rows.entry is None else rows.entry))):
        raise InputError("The data hold no time at risk: every row has weight 0 or no length. Check the columns.")
    model._check(rows)
    if rows.covariates is not None:
        check_covariates(rows.covariates, rows.weight, rows.covariate_names)
    times = np.append(curves.default_times(rows), [] if at is None else curves.check_times("at", at))
    sized, packed = model._sized(rows, times), compact(rows)
    method = choose_method(sized, packed, method)
    plan = make_plan(method, chains, draws, warmup, thin, jax.local_devices() if devices is None else devices)
    if method == "mle":
        plan = plan._replace(chains=1, draws=whole_number("bootstrap", bootstrap, 1))
        packed = model._bootstrap_rows(rows)
    run = run_on_host(seed, sized, packed, plan, progress)
    settings = {"seed": seed, **{name: getattr(plan, name) for name in ("chains", "draws", "warmup", "thin")}}
    result = Fit(model, data, method, run.draws, run.stats, {**settings, "versions": _versions()})
    found = (*_data_warnings(result), *_method_warnings(result), *model._warnings(result._words))
    for message in found:
        warnings.warn(message, FitWarning, stacklevel=3)
    object.__setattr__(result, "warnings", found)
    return result


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("cphazard", "jax", "numpyro", "numpy"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found


def _data_warnings(result: Fit) -> list[str]:
    found, rows, draws = [], result._rows, result._draws
    if not np.any(rows.weight * rows.event > 0):
        found.append(
            "The data hold no events, so the fit only bounds the hazard from above and the rest comes from the "
            "prior. Check the event column (--event-value), or give a prior that you trust."
        )
    if np.any(np.abs(np.asarray(draws.get("log_rate", draws.get("log_scale", 0.0)))) > 200) and rows.covariate_names:
        found.append(
            "x = 0 lies so far from the data that the baseline there is beyond any useful range. Hazard ratios,"
            " and curves for new rows, are not affected. Centre the covariates to get a baseline that means"
            " something."
        )
    return found


def _method_warnings(result: Fit) -> list[str]:
    stats, found = result._stats, []
    if result.method in CHAIN_METHODS:
        found += _chain_warnings(result)
    if (share := np.mean(stats.get("diverging", 0.0))) > 0.005:
        found.append(
            f"{percent(share)} of the NUTS moves diverged. Raise --warmup, use tighter priors, or try --method gibbs."
        )
    if stats.get("quadrature_error", 0.0) > 0.01:
        found.append(
            f"The quadrature over tau may be off by {float(stats['quadrature_error']):.2g} in the log evidence,"
            " as happens with heavy ties under a vague prior. Use --tau-on observed, or --method gibbs."
        )
    if "importance_ess" in stats:
        total, effective = stats["log_weight"].size, float(stats["importance_ess"])
        if effective < min(MIN_ESS, total / 10):
            found.append(
                f"The importance weights collapsed: {total:,} paths are worth {effective:.1f}, so the"
                " estimates, the evidence and their errors are unreliable. Use --method exact or gibbs."
            )
        elif np.min(stats["monotone_ess"]) < 25 and result.extras["log_bayes_factor_increasing"] is not None:
            found.append(
                "The importance weights of a monotone hypothesis collapsed, so its Bayes factor is unreliable."
                " Use --method exact."
            )
    if stats.get("gradient", 0.0) > 0.01:
        found.append(
            "The likelihood is still rising at the estimate: its maximum lies on a constraint or at infinity. "
            "Use a simpler model, or a Bayesian method."
        )
    if (failed := int(stats.get("bootstrap_failed", 0))) > 0.05 * result._shape[1]:
        found.append(
            f"{failed} of {result._shape[1]} bootstrap samples had too few events for an estimate, so the"
            " intervals are too narrow. Use a Bayesian method."
        )
    return found


def _chain_warnings(result: Fit) -> list[str]:
    checks = {name: (row["rhat"], row["ess"]) for name, row in result._summary.iterrows()}
    if result.model._nonparametric:
        rows = result._rows
        t = np.quantile(curves.default_times(rows), [0.1, 0.3, 0.5, 0.7, 0.9])
        x = (
            None
            if rows.covariates is None
            else np.average(rows.covariates[rows.weight > 0], 0, rows.weight[rows.weight > 0])
        )
        values = result._evaluate(curves.hazard, result._flat, x, t).reshape(*result._shape, -1)
        checks.update(
            {
                f"the hazard at {result._words.when(u)}": (rhat(values[..., k]), ess(values[..., k]))
                for k, u in enumerate(t)
            }
        )
    remedy = "Raise --warmup and --draws" + (
        ", or use --method exact." if result.model._methods(result._compact).get("exact", "") is None else "."
    )
    if result._shape[1] < 4:
        return [f"There are too few draws to check convergence. {remedy}"]
    checks = {name: check for name, check in checks.items() if not np.isnan(check[1])}
    if apart := [name for name, check in checks.items() if not check[0] <= MAX_RHAT]:
        worst = max(apart, key=lambda name: checks[name][0])
        return [
            f"The chains disagree: R-hat is {checks[worst][0]:.3f} for {worst}, and should be below {MAX_RHAT}."
            f" {remedy}"
        ]
    if few := [name for name, check in checks.items() if check[1] < MIN_ESS]:
        worst = min(few, key=lambda name: checks[name][1])
        return [
            f"There are only {checks[worst][1]:.0f} effective draws of {worst}, and {MIN_ESS} are advised. {remedy}"
        ]
    return []
