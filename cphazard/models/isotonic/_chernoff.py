"""Chernoff's distribution: that of the place where two-sided Brownian motion less a parabola has its maximum.

Its density is g(z) g(-z) / 2, where g has the Fourier transform 2^(1/3) / Ai(i 2^(-1/3) w): Groeneboom (1989),
"Brownian motion with a parabolic drift and Airy functions".
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

_REACH = 3.0  # past it both tails together hold less than 1e-10


@cache
def _log_tails() -> tuple[np.ndarray, np.ndarray]:
    """Points from 0 upwards, and the log probability that the variable lies further from 0 than each."""
    from scipy.integrate import cumulative_simpson
    from scipy.special import airy

    step = 0.05
    frequency = np.arange(-30, 30, step)
    transform = 2 ** (1 / 3) / airy(1j * 2 ** (-1 / 3) * frequency)[0]
    z = np.linspace(0.0, _REACH + 0.2, 1601)
    g_above, g_below = (
        step / (2 * np.pi) * (np.exp(sign * np.outer(z, frequency)) @ transform).real for sign in (-1j, 1j)
    )
    tails = cumulative_simpson((g_above * g_below)[::-1], dx=z[1], initial=0.0)[::-1]
    return z[z <= _REACH], np.log(tails[z <= _REACH])


def two_sided_p_value(z: Array) -> Array:
    """The probability of a value further from 0 than ``z``; or 0, where that is below 1e-10."""
    points, log_tails = _log_tails()
    return jnp.minimum(jnp.exp(jnp.interp(jnp.abs(z), points, log_tails, right=-jnp.inf)), 1.0)
