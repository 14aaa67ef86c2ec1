"""How a failure is reported: an exception on the host, a status value under a transform."""

from enum import IntEnum
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A fit was made but should not be trusted as it stands. The message names the remedy."""


class Status(IntEnum):
    """The values of ``run.stats["status"]``. Anything but ``OK`` means that the draws are not usable."""

    OK = 0
    INVALID_DATA = 1
    EMPTY_RANGE = 2
    IMPROPER = 3
    NOT_FINITE = 4
    CAPACITY = 5
    ZERO_LIKELIHOOD = 6
    TOO_FEW_EVENTS = 7


_EXPLANATIONS = {
    Status.INVALID_DATA: "The data hold a negative, missing or infinite value. Correct or remove those rows.",
    Status.EMPTY_RANGE: (
        "There is no place for the change points: the range of tau is empty, or it holds too few usable "
        "times. Widen the range (--tau LO:HI) or ask for fewer changes."
    ),
    Status.IMPROPER: (
        "The posterior is improper: under a 1/rate or flat prior every segment needs an event and some "
        "exposure, wherever tau falls. Use a proper prior (leave out --rate-prior), narrow the range of tau "
        "to lie between events (--tau LO:HI), or put tau on observed times (--tau-on observed)."
    ),
    Status.NOT_FINITE: (
        "The computation left the range of floating point. Use the default priors, or priors on the scale of "
        "the data, and centre large covariates."
    ),
    Status.CAPACITY: (
        "The data hold more events, or the prior more atoms, than the model has room for. Raise max_events, "
        "or lower the first number of the process prior."
    ),
    Status.ZERO_LIKELIHOOD: (
        "The hazard is 0 at tau, and an event lies exactly there. Move tau off the event time, or give it a "
        "range (--tau LO:HI)."
    ),
    Status.TOO_FEW_EVENTS: (
        "There are too few events for this estimate: maximum likelihood needs events and exposure in every "
        "segment (two events where tau is unknown), with the rates in the stated order. Use a Bayesian method "
        "(--method auto), fewer changes, or --order any."
    ),
}


def raise_for_status(status: Any) -> None:
    """Turn a concrete status into the analyst's error."""
    if int(status) != Status.OK:
        raise InputError(_EXPLANATIONS[Status(int(status))])


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Use one of: {', '.join(choices)}.")
    return value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value:,}, past the limit of {most:,}. Give a smaller number.")
    return int(value)
