"""Data as a fit takes them: checked against the model, with their ties read."""

import json
from typing import Any

import jax
import numpy as np

from ..data._checks import check_covariates
from ..data._compact import compact
from ..data._errors import InputError
from ..data._events import Events
from ..data._labels import STRATUM
from ..data._lifetimes import Lifetimes
from ..data._pytree import is_traced
from ..data._recording import interpreted
from ..models._findings import Speeds
from ..models._model import Model, parts, rows_for
from ..models.competing._model import split_by_cause
from ..models.wrappers._adapt import adapted


def arms_as_covariate(data: Any) -> Any:
    """The data with their ``group`` as indicator covariates."""
    if getattr(data, "group", None) is None:
        return data
    if data.covariates is not None:
        raise InputError("The data have both a `group` and covariates. Give the arm as one of the `covariates`.")
    levels = data._labels.groups or tuple(str(arm) for arm in range(int(np.max(data.group)) + 1))
    name = dict(data._labels.columns).get("group", "group")
    coding = json.dumps({"levels": {name: levels}, "formula": None})
    names = tuple(f"{name}[T.{level}]" for level in levels[1:])
    columns = 1.0 * (np.asarray(data.group)[:, None] == np.arange(1, len(levels))) if names else None
    return data._replace(group=None, covariates=columns)._labelled(groups=(), covariates=names, coding=coding)


def checked_by_cause(model: Model, data: Any, interpret: bool) -> tuple[Any, dict[str, tuple[Model, Any]] | None]:
    """Data with several causes as NumPy arrays, and each cause's model and data; or other data as they are, and None.

    Ties are read once for all the causes, so that they agree.
    """
    if split_by_cause(model, data) is None:
        return data, None
    if is_traced((model, data)):
        raise InputError("A Fit is made outside jit and vmap. Inside them, use sample.")
    data = jax.tree.map(lambda a: np.array(a, float), data)
    data._check()
    data = interpreted(data)[0] if interpret else data
    return data, split_by_cause(model, data)


def checked_data(model: Model, data: Lifetimes | Events, interpret: bool) -> tuple[Lifetimes | Events, Lifetimes]:
    """The data as NumPy arrays, and their compact rows; refused if the model cannot fit them.

    With ``interpret``, ties are read as the intervals that they stand for.
    """
    if is_traced((model, data)):
        raise InputError("A Fit is made outside jit and vmap. Inside them, use sample.")
    model, data = adapted(model, data)
    rows_for(model, data)
    data = jax.tree.map(lambda a: np.array(a, float), data)
    if isinstance(data, Lifetimes):
        data._check()
    data, compact_rows = interpreted(data) if interpret else (data, compact(data._as_lifetimes()))
    if not np.any(
        (compact_rows.weight > 0) & (compact_rows.time > (0 if compact_rows.entry is None else compact_rows.entry))
    ):
        raise InputError("The data hold no time at risk: every row has weight 0 or no length. Check the columns.")
    if (check := parts(model).check) is not None:
        check(data._as_lifetimes())
    _check_effects(model, data)
    return data, compact_rows


def _check_effects(model: Model, data: Lifetimes | Events) -> None:
    """Refuse effects that the baseline or the strata would absorb, and a stress that changes within a unit."""
    rows = data._as_lifetimes()
    labels = rows._labels
    if not labels.effects:
        return
    places = [*labels.places(STRATUM), *range(len(labels.effects))]
    check_covariates(rows.covariates[:, places], rows.weight, tuple(labels.covariates[place] for place in places))
    speeds = [claim for claim in parts(model).summary.findings(rows).claims if isinstance(claim, Speeds)]
    if speeds and data.id is not None:
        real = rows.weight > 0
        stress = rows.covariates[real][:, list(map(labels.covariates.index, speeds[0].names))]
        if len(np.unique(np.column_stack([data.id[real], stress]), axis=0)) > np.unique(data.id[real]).size:
            raise InputError(
                "A covariate that speeds the clock changes within a unit, as in a step-stress test, and acceleration"
                " needs it fixed. Let it multiply the hazard instead."
            )
