"""How a failure is reported: an exception on the host, a status value under a transform.

A message names a Python argument in backticks, as `draws` or `method='exact'`. The command shows those as its flags.
"""

from enum import IntEnum
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """A ``ValueError``: the data or the options cannot be used. The message names the cause and the remedy."""


class Status(IntEnum):
    """The values of ``run.stats["status"]``. Anything but ``OK`` means that the draws are not usable.

    They are then NaN, except that they are kept to look at under ``COLLAPSED`` (an importance sample whose weights
    collapsed) and ``NOT_CONVERGED`` (a search that stopped short of the maximum).
    """

    OK = 0
    INVALID_DATA = 1
    EMPTY_RANGE = 2
    IMPROPER = 3
    NOT_FINITE = 4
    CAPACITY = 5
    ZERO_LIKELIHOOD = 6
    TOO_FEW_EVENTS = 7
    COLLAPSED = 8
    BAD_START = 9
    NO_GRID = 10
    NOT_CONVERGED = 11
    PRECISION = 12


def fatal(status: Any) -> Any:
    """Whether a status leaves no results."""
    return (status != Status.OK) & (status != Status.COLLAPSED) & (status != Status.NOT_CONVERGED)


_EXPLANATIONS = {
    Status.INVALID_DATA: "The data hold a negative, missing or infinite value. Correct or remove those rows.",
    Status.EMPTY_RANGE: (
        "There is no place for the change points: the range of tau is empty, or it holds too few usable "
        "times. Widen the range (`tau=(low, high)`), ask for fewer changes, or lower any `min_events`."
    ),
    Status.IMPROPER: (
        "The posterior is improper: under a 1/rate or flat prior every segment needs an event and some "
        "exposure, wherever tau falls. Use a proper prior (leave out `rate_prior`), narrow the range of tau "
        "to lie between events (`tau=(low, high)`), or put tau on observed times (`tau_on='observed'`)."
    ),
    Status.NOT_FINITE: (
        "The computation left the range of floating point. Use the default priors, or priors on the scale of "
        "the data, and centre large covariates."
    ),
    Status.CAPACITY: (
        "The data hold more events or periods, or the prior more atoms, than the model has room for. Raise "
        "`max_events` or `max_periods`, or lower the first number of the process prior."
    ),
    Status.ZERO_LIKELIHOOD: (
        "The hazard is 0 at tau, and an event lies exactly there. Move tau off the event time, or give it a "
        "range (`tau=(low, high)`)."
    ),
    Status.TOO_FEW_EVENTS: (
        "There are too few events for this estimate: maximum likelihood needs events and exposure in every "
        "segment (two events where tau is unknown), with the rates in the stated order. Use a Bayesian method "
        "(`method='auto'`), fewer changes, or `order='any'`."
    ),
    Status.NO_GRID: (
        "The exact sum over change points needs intervals that do not overlap, and ends of `tau` that lie inside none "
        "of them. Use `method='gibbs'`, or tau_step."
    ),
    Status.PRECISION: (
        "The result would not be accurate. In 32-bit floats the data are too many, or their rates too far apart: call "
        "jax.config.update('jax_enable_x64', True). For the exact method on intervals, the `log_risk` of failures in "
        "one period spans more than 14: use `method='gibbs'`."
    ),
    Status.BAD_START: (
        "The start is impossible: the prior or the data rule it out. Give `init` values inside the priors' ranges "
        "and in their order, or leave it out."
    ),
}


def raise_for_status(status: Any) -> None:
    """Turn a concrete status into the analyst's error, unless it leaves draws, which then get a warning."""
    if fatal(int(status)):
        raise InputError(_EXPLANATIONS[Status(int(status))])


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` is {value!r}. Use one of: {', '.join(choices)}.")
    return value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise InputError(f"`{name}` is {value:,}, past the limit of {most:,}. Give a smaller number.")
    return int(value)


def too_new(path: Any, version: Any, newest: int) -> InputError:
    return InputError(
        f"{str(path)!r} has format version {version}, and this cphazard reads up to {newest}. Upgrade cphazard."
    )
