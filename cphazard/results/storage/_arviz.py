"""A fit as an xarray tree in ArviZ's layout."""

from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data._errors import InputError
from .._posterior import MAX_TABLE_NUMBERS, Posterior
from ..answers._tables import hazard_draws
from ..evidence._scores import pointwise_log_likelihood, units_of

_SAMPLE = ("chain", "draw")
# Under ArviZ's names. The energy is left out: its target changes with every Gibbs step, so a check of it would mislead.
_SAMPLE_STATS = {
    "diverging": "diverging",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "step_size": "step_size",
}


def to_arviz(fit: Posterior, log_likelihood: bool) -> Any:
    """``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1 or with no ArviZ at all."""
    fit.need_posterior("ArviZ")
    groups = {"posterior": _posterior(fit)}
    if fit.reported.diverging is not None:
        reported = {theirs: fit.stats[ours] for ours, theirs in _SAMPLE_STATS.items() if ours in fit.stats}
        groups["sample_stats"] = xarray.Dataset({name: (_SAMPLE, values.copy()) for name, values in reported.items()})
    if log_likelihood and not fit.causes:
        # ArviZ takes each column as one observation, so whole counts are written out.
        rows = fit.rows
        weight = units_of(fit).weight
        whole = np.all(weight == np.round(weight))
        repeats = weight.astype(int) if whole else (weight > 0).astype(int)
        if repeats.sum() * fit.size > MAX_TABLE_NUMBERS:
            raise InputError("Draws times units come to over 2 GB. Take fewer draws, or give `log_likelihood=False`.")
        values = np.repeat(pointwise_log_likelihood(fit, by_unit=True) * (1.0 if whole else weight), repeats, axis=-1)
        groups["log_likelihood"] = xarray.Dataset({"time": ((*_SAMPLE, "unit"), values)})
        seen = pd.DataFrame({"time": rows.time, "event": rows.event}).groupby(units_of(fit).owner)
        seen = seen.agg({"time": "max", "event": "sum"})
        groups["observed_data"] = xarray.Dataset(
            {column: ("unit", np.repeat(seen[column].to_numpy(), repeats)) for column in seen}
        )
    numbered = {
        name: group.assign_coords(
            {dimension: np.arange(group.sizes[dimension]) for dimension in group.dims if dimension not in group.coords}
        )
        for name, group in groups.items()
    }
    tree = xarray.DataTree.from_dict(numbered)
    try:
        import arviz
    except ImportError:
        return tree
    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def _posterior(fit: Posterior) -> xarray.Dataset:
    """The summary's parameters that vary; and the hazard at some times, where those do not fix it."""
    parts: dict[str, dict[str, np.ndarray]] = {}
    for name, values in fit.columns.items():
        if not np.isnan(values).any() and values.min() < values.max():
            stem, _, index = name.partition("[")
            parts.setdefault(stem, {})[index[:-1]] = values
    if (t := fit.probes) is not None:
        parts["hazard"] = dict(
            zip((f"{time:.6g}" for time in t), np.moveaxis(hazard_draws(fit, t), -1, 0), strict=True)
        )
    variables = {}
    for stem, columns in parts.items():
        if "" in columns:
            variables[stem] = xarray.DataArray(columns[""].copy(), dims=_SAMPLE)
        else:
            labels = [int(label) for label in columns] if stem in ("tau", "rate") else list(columns)
            variables[stem] = xarray.DataArray(
                np.stack(list(columns.values()), -1), {f"{stem}_index": labels}, (*_SAMPLE, f"{stem}_index")
            )
    return xarray.Dataset(variables)
