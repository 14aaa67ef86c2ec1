"""How many sweeps a sampler needs: many short chains from spread starts, followed sweep by sweep."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data._errors import InputError, whole_number
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..inference._devices import dividing_devices
from ..inference._diagnostics import nested_rhat, rhat
from ..inference._driver import Plan
from ..inference._host import run_on_host
from ..inference._methods import method_of
from ..inference._sample import make_plan
from ..kernels._hamiltonian import HMC, NUTS
from ..models._model import Model, as_of_now, parts, sized
from ..models._parts import Params
from ..models.wrappers._adapt import adapted
from ..report.plots._convergence import convergence_plot
from ..results._checked_data import arms_as_covariate, checked_data
from ..results._posterior import Posterior
from ..results._precision import in_x64
from ..results.answers._tables import hazard_draws

_EXACT_DRAWS = 20_000
_FALSE_ALARM = 0.05  # that some quantity of converged chains passes a limit at one sweep
_STAYING = 0.75  # of the later sweeps, the share that must be within the limits too


@dataclass(frozen=True, eq=False)
class Convergence:
    """What ``convergence_study`` returns.

    Attributes:
        table: One row for each ``quantity`` and ``sweep``: the ``nested_rhat`` of that sweep's draws, and their
            Kolmogorov ``distance`` to the exact posterior, which is NaN where there is none. At sweeps 8, 16, 32, ...
            ``rhat`` is the usual one of the later half so far, which on short chains stays above 1.
        limits: For those two, what converged chains stay below for all quantities, 19 times in 20.
        settled: The first sweep from which the chains are within the limits; or None.
        method: The sampler.
        message: The answer in words.
    """

    table: pd.DataFrame
    limits: dict[str, float]
    settled: int | None
    method: str
    message: str

    def plot(self, ax: Any = None) -> Any:
        """Draw both measures against the sweep, and return the figure. ``ax`` is a pair of axes."""
        return convergence_plot(self.table, self.limits, ax)

    def __str__(self) -> str:
        return self.message


@in_x64
def convergence_study(
    model: Model,
    data: Lifetimes | Events,
    method: str = "auto",
    *,
    chains: int = 512,
    superchains: int = 32,
    sweeps: int = 64,
    warmup: int = 0,
    quantities: Callable[[Params], Mapping[str, Any]] | None = None,
    exact: Mapping[str, Any] | None = None,
    seed: int = 0,
    devices: Sequence[Any] | None = None,
    kernel: NUTS | HMC | None = None,
    progress: bool | None = None,
) -> Convergence:
    """Run many short chains, and follow nested R-hat and the distance to the exact posterior, sweep by sweep.

    The chains of a superchain share one dispersed start. Nested R-hat shows when they have forgotten it, and needs no
    exact posterior. It cannot show a mode that no start reaches, as the distance does. The data are read as by ``fit``.

    Args:
        method: ``gibbs`` or ``hmc-gibbs``; ``auto`` takes the better one.
        chains, superchains: The number of chains, and of their distinct starts.
        sweeps: How many each chain makes. All are followed.
        warmup: During so many of the first, NUTS tunes itself.
        quantities: A JAX function of one draw, which gives numbers by name. The default is the parameters of a fit's
            summary, and the hazard at five times where those do not fix it.
        exact: Draws from the exact posterior, by the name of a quantity. The default is 20,000 draws of the method
            ``exact``, where that can run.
        devices, kernel, progress: As for ``fit``.

    >>> study = convergence_study(cph.StepHazard(), cph.datasets.leukemia(), chains=256, superchains=16)
    >>> study.method, study.settled < 40, list(study.table)
    ('gibbs', True, ['quantity', 'sweep', 'rhat', 'nested_rhat', 'distance'])
    """
    model, data = adapted(model, arms_as_covariate(data) if parts(model).about_covariates else data)
    data, rows = checked_data(model, data, interpret=True)
    seed = whole_number("seed", seed, 0, 2**63 - 2)
    sized_model = sized(as_of_now(model), rows)
    plan = make_plan(sized_model, rows, method, chains, whole_number("sweeps", sweeps, 1), 0, 1, devices, True, kernel)
    if method_of(sized_model, rows, plan.method).chain is None:
        raise InputError(
            f"The method {plan.method!r} is no Markov chain, so it has nothing to converge. Name a sampler."
        )
    if chains % whole_number("superchains", superchains, 2) or chains < 2 * superchains:
        raise InputError(
            f"{chains} chains do not make {superchains} superchains of two or more. Use a larger multiple."
        )
    plan = plan._replace(
        per_start=chains // superchains,
        tuning=whole_number("warmup", warmup, 0),
        devices=plan.devices or dividing_devices(chains),
    )

    def followed(plan: Plan, seed: int) -> dict[str, np.ndarray]:
        run = run_on_host(seed, sized_model, rows, plan)
        return _quantities(Posterior(model, data, plan.method, run.draws, run.stats, {}, {"compact": rows}), quantities)

    values = {name: draws for name, draws in followed(plan, seed).items() if np.isfinite(draws).all() and np.ptp(draws)}
    if not values:
        raise InputError("No quantity is both finite and varying, so there is nothing to follow. Give `quantities`.")
    exact_method = parts(sized_model).methods(rows).get("exact")
    if exact is None and exact_method is not None and exact_method.refusal is None:
        exact = followed(make_plan(sized_model, rows, "exact", 1, _EXACT_DRAWS, 0, 1), seed + 1)
    elif unknown := [name for name in exact or () if name not in values]:
        raise InputError(f"`exact` names {unknown[0]!r}, which is not followed. Use any of: {', '.join(values)}.")
    return _judged(values, {name: draws for name, draws in (exact or {}).items() if name in values}, plan, superchains)


def _quantities(fit: Posterior, quantities: Callable[[Params], Mapping[str, Any]] | None) -> dict[str, np.ndarray]:
    """The draws of each quantity, with axes (chain, draw)."""
    if quantities is not None:
        found = jax.device_get(jax.vmap(jax.vmap(quantities))(fit.draws))
        if not isinstance(found, Mapping) or any(values.shape != fit.shape for values in found.values()):
            raise InputError("`quantities` must give a dict with one number for each name.")
        return dict(found)
    found = dict(fit.columns)
    if (times := fit.probes) is not None:
        hazards = hazard_draws(fit, times, fit.mean_covariates)
        found.update({f"hazard at {t:.3g}": hazards[..., index] for index, t in enumerate(times)})
    return found


def _distances(values: np.ndarray, exact: Any) -> np.ndarray:
    """For each sweep, the Kolmogorov distance between the chains' values and the exact draws. Either may have ties."""
    exact = np.sort(np.ravel(exact))
    found = []
    for across_chains in np.sort(values, axis=0).T:
        gaps = [
            np.searchsorted(across_chains, across_chains, side) / across_chains.size
            - np.searchsorted(exact, across_chains, side) / exact.size
            for side in ("left", "right")
        ]
        found.append(np.abs(gaps).max())
    return np.array(found)


def _judged(values: dict[str, np.ndarray], exact: Mapping[str, Any], plan: Plan, superchains: int) -> Convergence:
    from scipy.special import fdtri, kolmogi

    sweeps = range(1, plan.draws + 1)
    by_quantity = [
        pd.DataFrame(
            {
                "quantity": name,
                "sweep": sweeps,
                "rhat": [rhat(draws[:, sweep // 2 : sweep]) if sweep.bit_count() == 1 else np.nan for sweep in sweeps],
                "nested_rhat": nested_rhat(draws[:, None], superchains),
                "distance": _distances(draws, exact[name]) if name in exact else np.nan,
            }
        )
        for name, draws in values.items()
    ]
    table = pd.concat(by_quantity, ignore_index=True)
    level = _FALSE_ALARM / (len(values) + len(exact))
    variance_ratio = fdtri(superchains - 1, plan.chains - superchains, 1 - level)
    fewest_exact = min((np.size(draws) for draws in exact.values()), default=np.inf)
    limits = {
        "nested_rhat": float(np.sqrt(1 + variance_ratio / plan.per_start)),
        "distance": float(kolmogi(level) * np.sqrt(1 / plan.chains + 1 / fewest_exact)),
    }
    is_past = (table["nested_rhat"] > limits["nested_rhat"]) | (table["distance"] > limits["distance"])
    is_within = ~is_past.groupby(table["sweep"]).any().to_numpy()
    share_from_here = np.cumsum(is_within[::-1])[::-1] / np.arange(plan.draws, 0, -1)
    stays = is_within & (share_from_here >= _STAYING)
    # One sweep near the end can be within the limits by chance, so a later half must bear it out.
    settled = int(stays.argmax()) + 1 if stays[: (plan.draws + 1) // 2].any() else None
    worst = is_past.groupby(table["quantity"]).sum().idxmax()
    return Convergence(table, limits, settled, plan.method, _message(plan, settled, bool(exact), str(worst)))


def _message(plan: Plan, settled: int | None, has_exact: bool, worst: str) -> str:
    subject = f"{plan.chains:,} chains of {plan.method}"
    if settled is None:
        return (
            f"{subject} have not settled within the first half of their {plan.draws:,} sweeps. The slowest quantity is"
            f" {worst}. Raise `sweeps`."
        )
    if has_exact:
        return f"From sweep {settled:,} on, {subject} cannot be told from draws of the exact posterior."
    return (
        f"From sweep {settled:,} on, {subject} show no trace of their starts. There is no exact posterior to compare"
        " them with."
    )
