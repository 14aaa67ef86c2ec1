"""Arithmetic on long power series: the exponential, and a Toeplitz product over an unbounded range."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

BLOCK = 32
_ALIASING = 1e-12


def exp_series(c: Float[Array, "... power"]) -> Float[Array, "... power"]:
    """The coefficients of exp(sum of c[m] z^m), for c[0] = 0 and 0 <= m c[m] <= 2.

    The terms of second order and above come from an FFT on a circle just inside the unit one. The bound keeps
    their range, and so their relative error, small.
    """
    size = c.shape[-1]
    damping = _ALIASING ** (np.arange(size) / (4 * size))
    z = jnp.fft.rfft(c * damping, 4 * size) / 64
    rest = jnp.zeros_like(z)  # exp(z) - 1 - z, by a Taylor series and six doublings
    for k in range(11, 1, -1):
        rest = rest * z + 1 / math.factorial(k)
    rest = rest * z * z
    for _ in range(6):
        rest, z = 2 * rest + (rest + z) * (rest + z), 2 * z
    higher = jnp.maximum(jnp.fft.irfft(rest, 4 * size)[..., :size] / damping, 0.0)
    return jnp.where(np.arange(size) == 0, 1.0, c + jnp.where(np.arange(size) > 1, higher, 0.0))


def log_correlate(w: Float[Array, " k"], log_a: Float[Array, " k"]) -> Float[Array, " k"]:
    """log of the sum over m of w[m] a[k + m], for w[0] = 1 and a length that is a multiple of ``BLOCK``.

    It is one matrix product. Each block of the result is scaled by the largest value that reaches it, so values
    may differ by any factor from block to block. Where even that underflows, a[k] itself dominates the sum.
    """
    blocks = log_a.reshape(-1, BLOCK)
    count = blocks.shape[0]
    own = jnp.maximum(blocks.max(axis=1), -1e300)
    reach = lax.cummax(own, reverse=True)
    later = np.arange(count)[:, None] + np.arange(count)  # block i + d, for block i of the result
    factor = jnp.where(later < count, jnp.exp(own[np.minimum(later, count - 1)] - reach[:, None]), 0.0)
    stacked = jnp.exp(blocks - own[:, None])[np.minimum(later, count - 1)] * factor[..., None]
    padded = jnp.pad(w, (BLOCK, 0))
    kernel = jnp.stack([padded[BLOCK - p : BLOCK - p + w.size] for p in range(BLOCK)])
    product = stacked.reshape(count, -1) @ kernel.T
    return jnp.maximum((jnp.log(product) + reach[:, None]).ravel(), log_a)
