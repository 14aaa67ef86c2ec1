"""From data and a run of the JAX layer to the numbers of a fit."""

import json
from functools import partial
from typing import Any

import jax
import numpy as np

from ..data._checks import check_covariates
from ..data._errors import InputError, raise_for_status
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._padding import compact
from ..data._pytree import is_traced
from ..data._recording import with_packed
from ..inference._methods import CHAIN_METHODS, METHODS, choose_method, point
from ..inference._sample import Run, conclude
from ..kernels._compile import host_jit
from ..models._model import Model, parts, rows_for, sized
from ..models._parts import Params, Stats
from ._posterior import Posterior, in_x64


def arms_as_covariate(data: Any) -> Any:
    if getattr(data, "group", None) is None:
        return data
    if data.covariates is not None:
        raise InputError("The data have both a `group` and covariates. Give the arm as one of the `covariates`.")
    levels = data._labels.groups or tuple(str(arm) for arm in range(int(np.max(data.group)) + 1))
    name = dict(data._labels.columns).get("group", "group")
    coding, names = json.dumps({"levels": {name: levels}, "formula": None}), tuple(f"{name}[T.{v}]" for v in levels[1:])
    columns = 1.0 * (np.asarray(data.group)[:, None] == np.arange(1, len(levels))) if names else None
    return data._replace(group=None, covariates=columns)._labelled(groups=(), covariates=names, coding=coding)


def checked_data(model: Model, data: Lifetimes | Events, interpret: bool) -> tuple[Lifetimes | Events, Lifetimes]:
    """The data as NumPy arrays, and their compact rows; refused if the model cannot fit them.

    With ``interpret``, ties are read as the intervals that they stand for.
    """
    if is_traced((model, data)):
        raise InputError("A Fit is made outside jit and vmap. Inside them, use sample.")
    rows_for(model, data)
    data = jax.tree.map(lambda a: np.array(a, float), data)
    if isinstance(data, Lifetimes):
        data._check()
    data, packed = with_packed(data) if interpret else (data, compact(data._as_lifetimes()))
    rows, check = data._as_lifetimes(), parts(model).check
    if not np.any((rows.weight > 0) & (rows.time > (0 if rows.entry is None else rows.entry))):
        raise InputError("The data hold no time at risk: every row has weight 0 or no length. Check the columns.")
    if check is not None:
        check(rows)
    if rows.covariates is not None:
        check_covariates(rows.covariates, rows.weight, rows.covariate_names)
    return data, packed


@in_x64
def from_run(model: Model, data: Lifetimes | Events, run: Run, method: str | None) -> Posterior:
    data, packed = checked_data(model, data, interpret=False)
    if not isinstance(run, tuple) or len(run) != 2 or is_traced(run):
        raise InputError("`run` must be what sample returned, or Run(draws, {}), outside jit and vmap.")
    rows, (draws, stats) = data._as_lifetimes(), jax.tree.map(np.array, jax.device_get(tuple(run)))
    if np.ndim(stats.get("status", 0)) and "plan" in stats:
        raise InputError("The run is of several data sets. Take one: jax.tree.map(lambda a: a[i], run).")
    raise_for_status(np.max(stats.pop("status", 0)) if "plan" not in stats else stats["status"])
    sizes: set[tuple[int, ...]] = {a.shape[:2] if a.ndim > 1 else () for a in draws.values()}
    if len(sizes) != 1 or () in sizes:
        raise InputError("The draws need axes (chain, draw, ...). For one chain, add a first axis: a[None].")
    first = point(model, rows, {name: a[0, 0] for name, a in draws.items()})
    roomy = sized(model, packed)
    if "plan" in stats:
        index, warmup, thin = stats.pop("plan").tolist()
        method = choose_method(roomy, packed, METHODS[index])
    else:
        method, warmup, thin = choose_method(roomy, packed, method or "auto", lambda offered: offered.chain), 0, 1
        if method not in CHAIN_METHODS:
            raise InputError(f"Draws of the method {method!r} need their statistics. Give the whole run of sample.")
        draws, stats = jax.device_get(
            _concluded(method, roomy, packed, {"tau": np.zeros((*min(sizes), 0)), **draws}, stats)
        )
        raise_for_status(stats["status"])
    if "tau_range" in stats and first["tau"].size != len(jax.eval_shape(_fixed, roomy, packed)["tau_range"]):
        raise InputError("The draws have another number of change points than the model. Give the model of the run.")
    chains, count = min(sizes)
    settings = {"seed": None, "chains": chains, "draws": count, "warmup": warmup, "thin": thin}
    return Posterior(model, data, method, draws, stats, settings)


def _fixed(model: Model, rows: Lifetimes) -> Stats:
    return parts(model).fixed(parts(model).prepare(rows))


@partial(host_jit, static=(0,))
def _concluded(method: str, model: Model, rows: Lifetimes, draws: Params, stats: Stats) -> Run:
    return conclude(model, parts(model).prepare(rows), draws, stats, method)
