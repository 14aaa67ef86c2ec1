"""The columns and findings of a bathtub fit, and its posterior mean hazard."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ...data._compact import compact
from ...data._few_events import ENOUGH_EVENTS
from ...data._lifetimes import Lifetimes
from ...runtime._compile import host_jit, host_key
from ...runtime._stages import Stages, on_host
from .. import _findings as findings
from .._parts import Params, Stats, Summary, indexed
from .._regression import coef_columns
from ._likelihood import floor_of
from ._posterior import prepare
from ._spec import SHAPES, SIDES_ON, Spec
from .exact import _bathtub as exact, _shape_draws as shape_draws
from .samplers._importance import path_means

Sized = Callable[[Lifetimes, np.ndarray], Spec]


def summary(spec: Spec, sized: Sized) -> Summary:
    return Summary(
        columns=partial(_columns, spec),
        findings=partial(_findings, spec),
        extras=partial(_extras, spec),
        nonparametric=True,
        log_level="log_scale",
        at_covariates=None if spec.shape is None else _with_floor_at,
        mean_hazard=partial(_mean_hazard, sized),
    )


def _with_floor_at(params: Params, x: np.ndarray) -> Params:
    """The draws with their floor at the covariates ``x``."""
    log_floor = params["log_floor"] if "log_floor" in params else np.log(params["floor"])
    return {**params, "floor": np.exp(log_floor + params["coef"] @ x)}


def _columns(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    columns = {} if spec.shape == "constant" else indexed("tau", draws["tau"])
    if spec.shape is not None:
        columns["floor"] = draws["floor"]
        lives = zip(("useful_from", "useful_to"), (1.0, -1.0), ("decreasing", "increasing"), strict=True)
        last = np.max(rows.time[rows.weight > 0])
        for name, sign, shape in lives:
            if spec.shape in ("auto", "bathtub", shape):
                columns[name] = np.clip(_leaves_floor(draws, sign), 0.0, last)
    if spec.shape == "auto":
        columns.update(falls=draws["sides"][..., 0], rises=draws["sides"][..., 1])
    return {**columns, **coef_columns(draws, rows.covariate_names)}


def _leaves_floor(draws: Params, sign: float) -> np.ndarray:
    """Going out from tau, to the left or with ``sign`` -1 to the right: where the hazard leaves its useful life."""
    shape = draws["floor"].shape
    found = []
    arrays = (draws["atom_time"], draws["atom_mass"], draws["tau"], floor_of(draws, np))
    flat = [values.reshape(draws["floor"].size, -1) for values in arrays]
    for first in range(0, len(flat[0]), 4096):
        time, mass, tau, floor = (values[first : first + 4096] for values in flat)
        order = np.argsort(-sign * time, axis=1)
        time, mass = (np.take_along_axis(values, order, axis=1) for values in (time, mass * (sign * time < sign * tau)))
        found.append(
            sign * np.where(mass.cumsum(axis=1) > findings.USEFUL_LIFE * floor, sign * time, -np.inf).max(axis=1)
        )
    return np.concatenate(found).reshape(shape)


def _shape_extras(spec: Spec, draws: Params, stats: Stats) -> dict[str, Any]:
    """The probability and the evidence of each shape."""
    extras = {}
    evidence = stats.get("log_evidence_by_shape")
    if evidence is not None:
        extras["log_evidence_by_shape"] = dict(zip(SHAPES, evidence.tolist(), strict=True))
    if spec.shape != "auto":
        return extras
    if evidence is None:
        shares = np.all(draws["sides"].reshape(-1, 1, 2) == SIDES_ON[None], axis=-1).mean(axis=0)
    else:
        shares = np.exp(evidence - np.logaddexp.reduce(evidence))
    falls, rises = (shares @ SIDES_ON).tolist()
    by_shape = dict(zip(SHAPES, shares.tolist(), strict=True))
    return {"shape_probability": by_shape, "prob_infant_mortality": falls, "prob_wear_out": rises, **extras}


def _extras(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    if spec.shape is not None:
        return _shape_extras(spec, draws, stats)
    extras: dict[str, Any] = {}
    for shape in ("increasing", "decreasing"):
        value = stats.get(f"log_bayes_factor_{shape}") if spec.order == "any" else None
        extras[f"log_bayes_factor_{shape}"] = None if value is None else float(value)
        extras[f"prob_{shape}"] = None if value is None else float(np.exp(-np.logaddexp(0.0, -value)))
    return extras


def _findings(spec: Spec, rows: Lifetimes) -> findings.Findings:
    notes: list[findings.Note] = [findings.FloorNote(spec.floor is None, spec.shape == "auto")] if spec.shape else []
    if spec.shape != "constant":
        notes += [*spec.tau.notes()] if spec.order == "any" else []
        source = "default" if spec.process is None else "given"
        notes.append(findings.ProcessNote("paper" if spec.paper else source, spec.index, spec.breaks))
    notes += [findings.CoefNote(spec.coef_prior)] if rows.covariate_names else []
    if spec.shape is not None:
        return findings.Findings([findings.Shape(spec.shape)], notes)
    return findings.Findings([findings.TurningPoint(spec.order)], notes, () if spec.known else (0,))


def _mean_hazard(
    sized: Sized, draws: Params, rows: Lifetimes, stats: Stats, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The exact mean, or Ho's estimate from paths; with its error."""
    if "mean_hazard" in stats:
        t = np.minimum(t, stats["mean_time"][-1])
        if not np.isin(t, stats["mean_time"]).all():
            spec = _as_fitted(sized(rows, t), rows, stats)
            stats = jax.device_get(on_host(_exact_stats, host_key(0), spec, compact(rows)))
        return stats["mean_hazard"][np.searchsorted(stats["mean_time"], t)], np.zeros(t.size)
    paths = stats if "path_size" in stats else {**draws, "path_tau": draws["tau"][..., 0]}
    if "path_size" not in paths:
        return None
    flat = (paths[name].reshape(-1, *paths[name].shape[-2:]) for name in ("path_index", "path_size"))
    spec = _as_fitted(sized(rows, t[:0]), rows, stats)
    values = np.asarray(_path_means(spec, compact(rows), paths["path_tau"].ravel(), *flat, t))
    if "log_weight" in stats:
        weight = np.exp(stats["log_weight"] - stats["log_weight"].max())[:, None]
        mean = (weight * values).sum(axis=0) / weight.sum()
        return mean, np.sqrt(((weight * (values - mean)) ** 2).sum(axis=0)) / weight.sum()
    batches = np.array([part.mean(axis=0) for part in np.array_split(values, min(20, len(values)))])
    return values.mean(axis=0), batches.std(axis=0) / np.sqrt(max(len(batches) - 1, 1))


def _as_fitted(spec: Spec, rows: Lifetimes, stats: Stats) -> Spec:
    """The spec with the priors that the fit had. On few events, fits saved before format 7 had other defaults."""
    if np.sum(rows.weight * rows.event) >= ENOUGH_EVENTS:
        return spec
    process = spec.process if spec.anchored else stats["process_prior"]
    return replace(spec, process=process, floor=stats.get("floor_prior"))


def _exact_stats(stages: Stages, key: Array, spec: Spec, rows: Lifetimes) -> Stats:
    """The statistics of the exact method, which hold the mean hazard at the spec's times."""
    draws = exact.draws if spec.shape is None else shape_draws.draws
    return draws(stages, key, stages.call(prepare, spec, rows), 1)[1]


@host_jit
def _path_means(spec: Spec, rows: Lifetimes, tau: Array, index: Array, size: Array, t: Array) -> Array:
    return path_means(prepare(spec, rows), tau, index, size, t)
