"""Arithmetic on long power series: the exponential, and a Toeplitz product over an unbounded range."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....kernels._special import log_or_nothing

BLOCK = 64
_ALIASING = 1e-9
_RANK = 14


def exp_series(c: Float[Array, "... power"]) -> Float[Array, "... power"]:
    """The coefficients of exp(sum of c[m] z^m), for c[0] = 0 and 0 <= m c[m] <= 2.

    The terms of second order and above come from an FFT on a circle just inside the unit one. The bound keeps
    their range, and so their relative error, small.
    """
    size = c.shape[-1]
    power = np.arange(size).reshape((1,) * (c.ndim - 1) + (size,))
    damping = _ALIASING ** (power / (2 * size))
    z = jnp.fft.rfft(c * damping / 16, 2 * size)
    rest = jnp.zeros_like(z)  # exp(z) - 1 - z, by a Taylor series and four doublings
    for order in range(13, 1, -1):
        rest = rest * z + 1 / math.factorial(order)
    rest = rest * z * z
    for _ in range(4):
        rest = 2 * rest + (rest + z) * (rest + z)
        z = 2 * z
    higher = jnp.maximum(jnp.fft.irfft(rest, 2 * size)[..., :size] / damping, 0.0)
    return jnp.where(power == 0, 1.0, c + jnp.where(power > 1, higher, 0.0))


def log_correlate(w: Float[Array, " k"], log_a: Float[Array, " k"]) -> Float[Array, " k"]:
    """log of the sum over m of w[m] a[k + m], for w[0] = 1 and a length that is a multiple of ``BLOCK``.

    Each block of the result is scaled by the largest value that reaches it, so values may differ by any factor
    from block to block. Where even that underflows, a[k] itself dominates the sum. A block and the next one act
    through a plain matrix product. Further off, w must be smooth in m, as the coefficients of ``exp_series``
    are: it is interpolated at Chebyshev points, to about 1e-11 of those terms.
    """
    blocks = log_a.reshape(-1, BLOCK)
    count = blocks.shape[0]
    place = np.arange(BLOCK)
    block_scale = lax.stop_gradient(jnp.maximum(blocks.max(axis=1), -1e300))
    reach = lax.cummax(block_scale, reverse=True)
    later = np.arange(count)[:, None] + np.arange(max(count, 2))  # block i + d, for block i of the result
    source = np.minimum(later, count - 1)
    factor = jnp.where(later < count, jnp.exp(block_scale[source] - reach[:, None]), 0.0)[..., None]
    values = jnp.exp(blocks - block_scale[:, None])
    padded = jnp.pad(w, BLOCK)

    near = (values[source[:, :2]] * factor[:, :2]).reshape(count, -1)
    total = near @ padded[BLOCK + np.arange(2 * BLOCK)[:, None] - place]
    if count > 2:
        points, basis = _interpolation()
        far = ((values @ basis)[source[:, 2:]] * factor[:, 2:]).reshape(count, -1)
        kernel = w[BLOCK * np.arange(2, count)[:, None, None] + points[:, None] - points]
        total += far @ kernel.reshape(-1, _RANK) @ basis.T
    return jnp.maximum((log_or_nothing(jnp.maximum(total, 0.0)) + reach[:, None]).ravel(), log_a)


def _interpolation() -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers near the Chebyshev points of a block, and their Lagrange polynomials at every place."""
    points = np.round((BLOCK - 1) * (1 - np.cos(np.linspace(0, np.pi, _RANK))) / 2).astype(int)
    every = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, BLOCK), _RANK - 1)
    return points, every @ np.linalg.inv(every[points])
