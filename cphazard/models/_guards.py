"""Gradients that would be wrong: those that are refused, and the one that gets a warning."""

from functools import partial
from typing import Any, NoReturn

from ..data._errors import InputError
from ..data._events import Events
from ..data._lifetimes import Lifetimes
from ..data._warnings import Code, warn
from ..runtime._gradients import watched
from ._parts import Likelihood, Params

TIMES = ("time", "entry", "_ends")
ALL_BUT_RISKS = (*TIMES, "event", "weight", "_exposure", "covariates")
ALL_DATA = (*ALL_BUT_RISKS, "log_risk")
_WORDS = {
    **dict.fromkeys(TIMES, "times"),
    "event": "events",
    "weight": "weights",
    "_exposure": "exposures",
    "covariates": "covariates",
    "log_risk": "`log_risk`",
}


def constant_in(rows: Lifetimes, names: tuple[str, ...], subject: str) -> Lifetimes:
    """The same rows, which refuse a gradient in these leaves. ``subject`` is the function that has none."""

    def refuse(name: str) -> NoReturn:
        remedy = "Use log_evidence, which has one" if name == "log_risk" else "Let a `log_risk` carry what varies"
        raise InputError(
            f"{subject} has no gradient in the data's {_WORDS[name]}. {remedy}, or hold them fixed with"
            " jax.lax.stop_gradient. A model's log_likelihood has a gradient in all the data."
        )

    present = [name for name in names if getattr(rows, name) is not None]
    return rows._replace(**{name: watched(getattr(rows, name), partial(refuse, name)) for name in present})


def guarded_tau(likelihood: Likelihood, params: Params, data: Lifetimes | Events) -> Params:
    """The same parameters, which warn of a gradient in ``tau`` if the likelihood of these data jumps in it."""
    has_exact_times = data._ends is None if isinstance(data, Lifetimes) else data._starts is None
    if not (likelihood.jumps_at_tau and has_exact_times and params["tau"].size):
        return params
    return {**params, "tau": warning_of_gradient(params["tau"])}


def warning_of_gradient(tau: Any) -> Any:
    """The same change points, which warn if a gradient in them is taken."""
    message = (
        "A gradient in `tau` is being taken. Where the hazard jumps at tau, the likelihood jumps at every event, and"
        " the gradient leaves those jumps out: NUTS, SVI or an optimiser that follows it gives a wrong answer. Sum tau"
        " out with marginal_log_likelihood, or move it with tau_step."
    )
    return watched(tau, partial(warn, Code.GRADIENT_IN_TAU, message, 1))
