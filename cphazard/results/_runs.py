"""From a run of the JAX layer to the numbers of a fit."""

from functools import partial

import jax
import numpy as np

from ..data._errors import InputError, raise_for_status
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced
from ..inference._methods import CHAIN_METHODS, METHODS, choose_method, point
from ..inference._sample import Run, conclude
from ..models._members import member_params
from ..models._model import Model, as_of_now, parts, sized
from ..models._parts import Params, Stats
from ..models.competing._model import params_of
from ..models.wrappers._adapt import adapted
from ..runtime._compile import host_jit
from ._causes import of_causes
from ._checked_data import checked_by_cause, checked_data
from ._posterior import Posterior
from ._precision import in_x64


@in_x64
def from_run(model: Model, data: Lifetimes | Events, run: Run, method: str | None) -> Posterior:
    """The posterior of a run, or of the user's own draws, after checking them against the model and the data."""
    if not isinstance(run, tuple) or len(run) != 2 or is_traced(run):
        raise InputError("`run` must be what sample returned, or Run(draws, {}), outside jit and vmap.")
    data, each = checked_by_cause(model, data, interpret=False)
    if each is not None:
        runs = {cause: Run(params_of(run[0], cause), member_params(run[1], cause)) for cause in each}
        return of_causes({cause: from_run(*own, runs[cause], method) for cause, own in each.items()}, data)  # type: ignore[arg-type]
    data, compact_rows = checked_data(model, data, interpret=False)
    model = adapted(model, data)[0]
    rows = data._as_lifetimes()
    draws, stats = jax.tree.map(np.array, jax.device_get(tuple(run)))
    if np.ndim(stats.get("status", 0)) and "plan" in stats:
        raise InputError("The run is of several data sets. Take one: jax.tree.map(lambda a: a[i], run).")
    raise_for_status(np.max(stats.pop("status", 0)) if "plan" not in stats else stats["status"])
    sizes: set[tuple[int, ...]] = {array.shape[:2] if array.ndim > 1 else () for array in draws.values()}
    if len(sizes) != 1 or () in sizes:
        raise InputError("The draws need axes (chain, draw, ...). For one chain, add a first axis: a[None].")
    first = point(model, rows, {name: array[0, 0] for name, array in draws.items()})
    sized_model = sized(as_of_now(model), compact_rows)
    if "plan" in stats:
        index, warmup, thin = stats.pop("plan").tolist()
        method = choose_method(sized_model, compact_rows, METHODS[index])
    else:
        method = choose_method(sized_model, compact_rows, method or "auto", lambda offered: offered.chain)
        warmup = 0
        thin = 1
        if method not in CHAIN_METHODS:
            raise InputError(f"Draws of the method {method!r} need their statistics. Give the whole run of sample.")
        draws, stats = jax.device_get(
            _concluded(method, sized_model, compact_rows, {"tau": np.zeros((*min(sizes), 0)), **draws}, stats)
        )
        raise_for_status(stats["status"])
    if "tau_range" in stats and first["tau"].size != len(
        jax.eval_shape(_fixed, sized_model, compact_rows)["tau_range"]
    ):
        raise InputError("The draws have another number of change points than the model. Give the model of the run.")
    chains, count = min(sizes)
    settings = {"seed": None, "chains": chains, "draws": count, "warmup": warmup, "thin": thin}
    return Posterior(model, data, method, draws, stats, settings)


def _fixed(model: Model, rows: Lifetimes) -> Stats:
    return parts(model).fixed(parts(model).prepare(rows))


@partial(host_jit, static=(0,))
def _concluded(method: str, model: Model, rows: Lifetimes, draws: Params, stats: Stats) -> Run:
    return conclude(model, parts(model).prepare(rows), draws, stats, method)
