"""The fits of several causes as one; and a fit of one outcome together with those that compete with it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data._compact import compact
from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..inference._by_cause import merged
from ..inference._host import run_on_host
from ..inference._sample import make_plan
from ..models._members import member_params, prefixed
from ..models._model import Model, sized
from ..models._parts import Params, Stats
from ..models.competing._model import Competing, split_by_cause
from ..models.smooth._model import SmoothHazard
from ..models.two_arm._model import TwoArm
from ..models.wrappers._adapt import adapted
from ..runtime.interpreter._function import FEW_DRAWS, FEW_ROWS
from ._posterior import Posterior
from ._precision import in_x64

OWN = "the event"  # where the data do not name it
OTHERS = "other outcomes"
_WARMUP = 500


def of_causes(causes: dict[str, Posterior], data: Lifetimes) -> Posterior:
    """One posterior of all the causes. Theirs are independent, so their draws simply stand side by side."""
    first = next(iter(causes.values()))
    methods = {fit.method for fit in causes.values()}
    draws = {name: values for cause, fit in causes.items() for name, values in prefixed(cause, fit.draws).items()}
    stats = merged({cause: _without_estimate(fit.stats) for cause, fit in causes.items()})
    if all("estimate" in fit.stats for fit in causes.values()):
        stats["estimate"] = merged({cause: fit.stats["estimate"] for cause, fit in causes.items()})
    whole = Posterior(
        model=Competing({cause: fit.model for cause, fit in causes.items()}),
        data=data._labelled(arm_is_column=first.labels.arm_is_column),
        method=first.method if len(methods) == 1 else "mixed",
        draws=draws,
        stats=stats,
        settings={name: value for name, value in first.settings.items() if not name.startswith("clock_")},
        given_model=Competing({cause: fit.given_model or fit.model for cause, fit in causes.items()}),
        causes=causes,
    )
    for fit in causes.values():
        fit.cache["with rivals"] = whole
    return whole


def _without_estimate(stats: Stats) -> Stats:
    return {name: value for name, value in stats.items() if name != "estimate"}


def assembled(model: Model, data: Any, method: str, draws: Params, stats: Stats, settings: dict[str, Any]) -> Posterior:
    """The posterior of draws that are at hand. Those of several causes have prefixed names."""
    each = split_by_cause(model, data)
    if each is None:
        return Posterior(model, data, method, draws, stats, settings)
    causes = {
        cause: Posterior(*own, method, member_params(draws, cause), member_params(stats, cause), settings)
        for cause, own in each.items()
    }
    return of_causes(causes, data)


def of_cause(fit: Posterior, cause: Any) -> Posterior:
    """The fit of one cause; or with None, the fit itself."""
    if cause is None or str(cause) == fit.labels.own_cause:
        return fit
    if str(cause) not in fit.causes:
        known = f"Give one of: {', '.join(fit.causes)}." if fit.causes else "Read the data with `cause`."
        raise InputError(f"The fit has no cause {cause!r}. {known}")
    return fit.causes[str(cause)]


def has_rivals(fit: Posterior) -> bool:
    """Whether some of the fit's censored rows in truth ended otherwise."""
    rival = getattr(fit.data, "_rival", None)
    return rival is not None and bool(np.any(rival * fit.data.weight > 0))


@in_x64
def with_rivals(fit: Posterior) -> Posterior:
    """The fit among the causes that compete with it. Unless it came with those, they get one smooth hazard now."""
    if "with rivals" not in fit.cache:
        data: Any = fit.data._without("_rival")
        rival = fit.data._rival  # type: ignore[union-attr]
        own = fit.labels.own_cause or OWN
        others = _fitted_like(fit, data._replace(event=rival, _rival=data.event)._labelled(own_cause=OTHERS))
        both = data._replace(event=data.event + rival, cause=data.event + 2 * rival)
        alone = replace(fit, cache=dict(fit.cache))
        fit.cache["with rivals"] = of_causes(
            {own: alone, OTHERS: others}, both._labelled(causes=(own, OTHERS), own_cause=None)
        )
    return fit.cache["with rivals"]


def _fitted_like(fit: Posterior, data: Lifetimes) -> Posterior:
    """A flexible fit of these data, with as many draws."""
    model, data = adapted(SmoothHazard() if data.group is None else TwoArm(), data)
    rows = compact(data._as_lifetimes())
    model = sized(model, rows)
    plan = make_plan(model, rows, "auto", *fit.shape, _WARMUP, 1)
    is_large = rows.time.size > FEW_ROWS or fit.size > FEW_DRAWS
    run = run_on_host(fit.settings["seed"] or 0, model, rows, plan, compiled=is_large or plan.method != "importance")
    return Posterior(model, data, plan.method, run.draws, run.stats, fit.settings, {"compact": rows})
