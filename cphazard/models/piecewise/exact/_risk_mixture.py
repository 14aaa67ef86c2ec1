"""The failures of each period, where they differ in their risks, as a mixture over a few risks.

A unit of log risk x that meets the hazard m in a period fails there with probability 1 - exp(-m exp(x)). The log of
that is smooth in x, so it is interpolated at Chebyshev points that span the period's failures. Its sum over any number
of them is then a weighted sum over those points.

Axes: ``cell`` is a period, and ``point`` a Chebyshev point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....data._turnbull import Cells

_POINTS = 32
_WIDEST = 14.0  # over this range of log risks the interpolation is off by about 1e-4 for a failure, and at 6 by 1e-8
_ANGLES = np.pi * (np.arange(_POINTS) + 0.5) / _POINTS


class RiskMixture(NamedTuple):
    """For each cell, the log risks at the points and the failures that each stands for. Some of those are negative."""

    log_risk: Float[Array, "cell point"]
    failures: Float[Array, "cell point"]
    typical_risk: Float[Array, " cell"]

    @property
    def is_too_wide(self) -> Array:
        return jnp.any(self.log_risk[..., 0] - self.log_risk[..., -1] > _WIDEST)

    def log_failing(self, mass: Array) -> Array:
        """The log probability that all the failures happen, where a unit of risk 1 meets the hazard ``mass``.

        The cells run along the first axis of ``mass``, unless the mixture is that of one cell.
        """

        @jax.checkpoint
        def of_point(risk: Array, failures: Array) -> Array:
            shape = risk.shape + (1,) * (mass.ndim - risk.ndim)
            return failures.reshape(shape) * jnp.log(-jnp.expm1(-risk.reshape(shape) * mass))

        by_point = jnp.exp(self.log_risk).T, self.failures.T
        return lax.scan(lambda total, point: (total + of_point(*point), None), jnp.zeros_like(mass), by_point)[0]


def risk_mixture(data: Cells, log_risk: Float[Array, " row"]) -> RiskMixture:
    """The mixture that stands for the unseen failures, each of which lies in the one cell where its interval starts."""
    cells = data.knots.size
    failed = data.unseen > 0
    fixed = lax.stop_gradient(log_risk)
    lowest = jnp.full(cells, jnp.inf).at[data.low].min(jnp.where(failed, fixed, jnp.inf))
    highest = jnp.full(cells, -jnp.inf).at[data.low].max(jnp.where(failed, fixed, -jnp.inf))
    has_failures = highest >= lowest
    middle = jnp.where(has_failures, (lowest + highest) / 2, 0.0)
    reach = jnp.maximum((highest - lowest) / 2, 0.5)
    place = jnp.where(failed, (log_risk - middle[data.low]) / reach[data.low], 0.0)

    def next_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """The sum of one Chebyshev polynomial over each cell's failures, and the recurrence for the next."""
        polynomial, following = pair
        moment = jnp.zeros(cells).at[data.low].add(data.unseen * polynomial)
        return (following, 2 * place * following - polynomial), moment

    moments = lax.scan(next_degree, (jnp.ones_like(place), place), length=_POINTS)[1]
    to_points = 2 * np.cos(np.outer(np.arange(_POINTS), _ANGLES)) / _POINTS
    to_points[0] /= 2
    log_risk_sums = jnp.zeros(cells).at[data.low].add(data.unseen * fixed)
    return RiskMixture(
        log_risk=middle[:, None] + reach[:, None] * np.cos(_ANGLES)[None],
        failures=moments.T @ to_points,
        typical_risk=jnp.exp(log_risk_sums / jnp.where(has_failures, moments[0], 1.0)),
    )
