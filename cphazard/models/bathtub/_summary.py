"""The columns and findings of a bathtub fit, and its posterior mean hazard."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ...data._lifetimes import Lifetimes
from ...data._padding import compact
from ...kernels._compile import host_jit
from .. import _findings as said
from .._parts import Params, Stats, Summary, indexed
from . import _exact as exact
from ._importance import path_means
from ._posterior import Spec, prepare

Sized = Callable[[Lifetimes, np.ndarray], Spec]


def summary(spec: Spec, sized: Sized) -> Summary:
    mean = partial(_mean_hazard, sized)
    return Summary(_columns, partial(_findings, spec), partial(_extras, spec), nonparametric=True, mean_hazard=mean)


def _columns(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    coefs = {f"coef[{name}]": draws["coef"][..., k] for k, name in enumerate(rows.covariate_names)}
    return {**indexed("tau", draws["tau"]), **coefs}


def _extras(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    extras: dict[str, Any] = {}
    for shape in ("increasing", "decreasing"):
        value = stats.get(f"log_bayes_factor_{shape}") if spec.order == "any" else None
        extras[f"log_bayes_factor_{shape}"] = None if value is None else float(value)
        extras[f"prob_{shape}"] = None if value is None else float(np.exp(-np.logaddexp(0.0, -value)))
    return extras


def _findings(spec: Spec, rows: Lifetimes) -> said.Findings:
    notes: list[said.Note] = [*spec.tau.notes()] if spec.order == "any" else []
    notes.append(said.ProcessNote("paper" if spec.paper else "default" if spec.process is None else "given"))
    notes += [said.CoefNote(spec.coef_prior)] if rows.covariate_names else []
    return said.Findings([said.TurningPoint(spec.order)], notes, () if spec.known else (0,))


def _mean_hazard(
    sized: Sized, draws: Params, rows: Lifetimes, stats: Stats, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The exact mean, or Ho's estimate from paths; with its error."""
    if "mean_hazard" in stats:
        t = np.minimum(t, stats["mean_time"][-1])
        if not np.isin(t, stats["mean_time"]).all():
            stats = jax.device_get(_exact_mean(sized(rows, t), compact(rows)))
        return stats["mean_hazard"][np.searchsorted(stats["mean_time"], t)], np.zeros(t.size)
    paths = stats if "path_size" in stats else {**draws, "path_tau": draws["tau"][..., 0]}
    if "path_size" not in paths:
        return None
    flat = (paths[name].reshape(-1, *paths[name].shape[-2:]) for name in ("path_index", "path_size"))
    values = np.asarray(_path_means(sized(rows, t[:0]), compact(rows), paths["path_tau"].ravel(), *flat, t))
    if "log_weight" in stats:
        weight = np.exp(stats["log_weight"] - stats["log_weight"].max())[:, None]
        mean = (weight * values).sum(axis=0) / weight.sum()
        return mean, np.sqrt(((weight * (values - mean)) ** 2).sum(axis=0)) / weight.sum()
    batches = np.array([part.mean(axis=0) for part in np.array_split(values, min(20, len(values)))])
    return values.mean(axis=0), batches.std(axis=0) / np.sqrt(max(len(batches) - 1, 1))


@host_jit
def _exact_mean(spec: Spec, rows: Lifetimes) -> Stats:
    stats = exact.draws(jax.random.key(0), prepare(spec, rows), 1)[1]
    return {name: stats[name] for name in ("mean_time", "mean_hazard")}


@host_jit
def _path_means(spec: Spec, rows: Lifetimes, theta: Array, index: Array, size: Array, t: Array) -> Array:
    return path_means(prepare(spec, rows), theta, index, size, t)
