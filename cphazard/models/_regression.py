"""Covariates inside a model: centred and scaled for the sampler, in the user's units everywhere else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data._errors import InputError
from ..data._floats import tiny
from ..data._lifetimes import Lifetimes
from ._priors import NormalPrior, Prior

DEFAULT_SD = 2.5  # of the log hazard ratio for one standard deviation of a covariate


class Design(NamedTuple):
    """The covariates as the samplers see them."""

    x: Array  # (row, covariate), with mean 0 and standard deviation 1
    centre: Array
    spread: Array

    @property
    def lever(self) -> Array:
        """The covariate means on the scaled axis: scaled coefficients times this is the log hazard ratio there."""
        return self.centre / self.spread


def standardise(rows: Lifetimes) -> Design:
    """The covariates centred and scaled by their weighted means and standard deviations."""
    x = jnp.zeros((rows.time.size, 0)) if rows.covariates is None else rows.covariates
    share = rows.weight / jnp.maximum(rows.weight.sum(), tiny())
    centre = share @ x
    spread = jnp.sqrt(share @ (x - centre[None]) ** 2)
    spread = jnp.where(spread > 0, spread, 1.0)
    return Design(jnp.where(rows.weight[:, None] > 0, (x - centre[None]) / spread[None], 0.0), centre, spread)


def is_named(wanted: bool | tuple[str, ...], name: str) -> bool:
    """Whether ``wanted`` includes this column. A category's name stands for the columns of all its levels."""
    return wanted if isinstance(wanted, bool) else name in wanted or name.split("[")[0] in wanted


def marked(wanted: bool | tuple[str, ...], names: tuple[str, ...]) -> np.ndarray:
    """Which covariates have ``segment_effects``."""
    for name in () if isinstance(wanted, bool) else wanted:
        if not any(is_named((name,), column) for column in names):
            raise InputError(f"`segment_effects` names {name!r}, which is not among the covariates {names}.")
    return np.array([is_named(wanted, name) for name in names], bool)


def coef_log_prior(prior: Prior | None, scaled: Array, spread: Array) -> Array:
    """The log density of scaled coefficients. A user's prior is for the unscaled ones."""
    if prior is None:
        return NormalPrior(0.0, DEFAULT_SD).log_density(scaled).sum()
    return jnp.sum(prior.log_density(scaled / spread) - jnp.log(spread))


def coef_prior_draw(key: Array, prior: Prior | None, spread: Array) -> Array:
    """Scaled coefficients drawn from their prior."""
    if prior is None:
        return DEFAULT_SD * jax.random.normal(key, spread.shape)
    return jax.vmap(prior.draw)(jax.random.split(key, spread.size)) * spread


def coef_scale(prior: Prior | None, spread: Array, information: Any) -> Array:
    """A guess at the posterior standard deviation of each scaled coefficient."""
    sd = prior.sd * spread if isinstance(prior, NormalPrior) else DEFAULT_SD
    return 1 / jnp.sqrt(information + jnp.ones_like(spread) / sd**2)


def coef_start(key: Array, prior: Prior | None, spread: Array, scale: Array) -> Array:
    """A start several posterior standard deviations from 0, or from the prior where it rules that out."""
    start = jnp.minimum(3 * scale, 0.5) * jax.random.normal(key, spread.shape)
    if prior is None or not prior.proper:
        return start
    return jnp.where(jnp.isfinite(prior.log_density(start / spread)), start, coef_prior_draw(key, prior, spread))


def coef_columns(draws: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """The draws of each coefficient under its printed name."""
    return {f"coef[{name}]": draws["coef"][..., k] for k, name in enumerate(names)}
