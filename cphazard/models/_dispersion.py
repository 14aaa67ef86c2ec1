"""The dispersion of counts: its prior, and the likelihood with it summed out. See docs/counts.md.

The dispersion is the coefficient of variation of the rate from one period to the next. Its prior has a few values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._lifetimes import Lifetimes
from ..data._periods import counted
from ..kernels._select import choose_log
from ..kernels._special import log_sum_exp

Total: TypeAlias = Callable[[dict[str, Any]], Array]  # the log likelihood of all rows, of the parameters

_DEFAULT_VALUES = (0.03, 0.05, 0.075, 0.11, 0.16, 0.22, 0.3, 0.4, 0.55, 0.75, 1.05, 1.5)
_CHANCE_OF_POISSON = 0.5
_MOST_VALUES = 64
_LARGEST = 10.0


class Dispersion(NamedTuple):
    """The prior: its values, and their probabilities."""

    values: tuple[float, ...]
    chances: tuple[float, ...]

    @property
    def is_known(self) -> bool:
        return len(self.values) == 1

    def argument(self) -> Any:
        """What a model takes to get this prior."""
        if self == AUTO:
            return "auto"
        return self.values[0] if self.is_known else list(self.values)


AUTO = Dispersion(
    (0.0, *_DEFAULT_VALUES),
    (_CHANCE_OF_POISSON, *[(1 - _CHANCE_OF_POISSON) / len(_DEFAULT_VALUES)] * len(_DEFAULT_VALUES)),
)


def dispersion_prior(argument: Any) -> Dispersion | None:
    """The prior that a model's argument ``dispersion`` stands for."""
    if argument is None:
        return None
    if isinstance(argument, str) and argument == "auto":
        return AUTO
    try:
        values = np.unique(np.asarray(argument, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if (
        isinstance(argument, bool)
        or not 0 < values.size <= _MOST_VALUES
        or not np.all((values >= 0) & (values <= _LARGEST))
    ):
        raise InputError(
            f"`dispersion` is {argument!r}. Give 'auto'; or the coefficient of variation of the rate between periods,"
            f" from 0 to {_LARGEST:g}, such as 0.3; or a list of such values."
        )
    return Dispersion(tuple(values.tolist()), (1 / values.size,) * values.size)


def dispersion_column(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    """Its draws, as a column of a fit's table; or no column."""
    return {"dispersion": draws["dispersion"]} if "dispersion" in draws else {}


def need_counts(prior: Dispersion | None, rows: Lifetimes) -> None:
    if prior is not None and not counted(rows):
        raise InputError(
            "`dispersion` is for counts per period. Leave it out; or for a log of events, give the length of a period"
            " as `resolution`."
        )


def summed_out(prior: Dispersion | None, log_likelihood: Total, params: dict[str, Any]) -> Array:
    """The log likelihood of all rows. Where the parameters lack the dispersion, it is summed over its prior."""
    if prior is None or "dispersion" in params:
        return log_likelihood(params)
    return log_sum_exp(_log_joint(prior, log_likelihood, params))


def with_dispersion(
    key: Array, prior: Dispersion | None, log_likelihood: Total, params: dict[str, Any]
) -> dict[str, Any]:
    """The parameters, with a dispersion that is drawn given them."""
    if prior is None:
        return params
    chosen = choose_log(jax.random.uniform(key), _log_joint(prior, log_likelihood, params))
    return {**params, "dispersion": jnp.asarray(prior.values)[chosen]}


def with_prior_dispersion(key: Array, prior: Dispersion | None, params: dict[str, Any]) -> dict[str, Any]:
    """The same for a draw from the prior. ``key`` may be the one that drew the others."""
    return (
        params if prior is None else with_dispersion(jax.random.fold_in(key, 1), prior, lambda _: jnp.zeros(()), params)
    )


def _log_joint(prior: Dispersion, log_likelihood: Total, params: dict[str, Any]) -> Array:
    each = jax.vmap(lambda value: log_likelihood({**params, "dispersion": value}))(jnp.asarray(prior.values))
    return each + np.log(prior.chances)
