"""Special functions that JAX lacks, most of them in logs."""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Float

from ..data._depth import is_shallow
from ..data._floats import by_precision, huge, tiny

# Past this size of both shapes the saddlepoint formula is good to about 1e-5, and the fraction is slow.
# In 32 bits it takes over sooner, since the gamma functions before the fraction lose more than that.
_LARGE_SHAPE = (5000.0, 200.0)
_FEWEST_TERMS = 16  # at a whole shape the fraction ends early, but its derivative in that shape does not


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def log_factorials(count: int) -> np.ndarray:
    """log(k!) for k from 0 to ``count`` - 1."""
    return np.array([math.lgamma(k + 1) for k in range(count)])


@jax.custom_jvp
def log_or_nothing(x: Array) -> Array:
    """log(x) of a weight. At 0 its derivative is 0, so that a term that is absent makes no NaN."""
    return jnp.log(x)


log_or_nothing.defjvps(lambda change, _, x: change / jnp.where(x > tiny(), x, jnp.inf))


@jax.custom_jvp
def log_add(a: Array, b: Array) -> Array:
    """logaddexp, with derivative 0 where both terms are absent."""
    return jnp.logaddexp(a, b)


log_add.defjvps(
    lambda change, total, a, _: change * jnp.exp(a - jnp.maximum(total, -huge())),
    lambda change, total, _, b: change * jnp.exp(b - jnp.maximum(total, -huge())),
)


def log_diff_exp(a: Any, b: Any) -> Array:
    """log(exp(a) - exp(b)), and -inf where b >= a."""
    return jnp.where(a > b, a + jnp.log(-jnp.expm1(b - a)), -jnp.inf)


def log_sum_exp(x: Array, axis: int = -1) -> Array:
    """A lean logsumexp for values in [-inf, inf)."""
    largest = lax.stop_gradient(jnp.maximum(jnp.max(x, axis=axis, keepdims=True), -huge()))
    return log_or_nothing(jnp.sum(jnp.exp(x - largest), axis=axis)) + jnp.squeeze(largest, axis)


def log_matmul(a: Float[Array, "i k"], b: Float[Array, "j k"]) -> Float[Array, "i j"]:
    """The log of the sum over k of exp(a[i, k] + b[j, k]), for finite b.

    It is a matrix product, unless some sum is so far below the largest terms of its two rows that it could underflow.
    """
    tops = [lax.stop_gradient(jnp.maximum(x.max(axis=1, keepdims=True), -huge())) for x in (a, b)]
    product = jnp.exp(a - tops[0]) @ jnp.exp(b - tops[1]).T

    def row_by_row() -> Array:
        return lax.map(lambda row: log_sum_exp(row[None] + b), a, batch_size=len(a) if is_shallow() else None)

    return lax.cond(
        jnp.all((product > 1e-280) | (tops[0] <= -huge())),
        lambda: log_or_nothing(product) + tops[0] + tops[1].T,
        jax.checkpoint(row_by_row),
    )


def log_gamma_integral(a: Any, b: Any) -> Array:
    """log of the integral of x^(a-1) exp(-b x) over x > 0."""
    return gammaln(a) - a * jnp.log(b)


def log_poisson(count: Array, mean: Array) -> Array:
    """log(mean^count exp(-mean) / count!), for any count that is not negative.

    It is taken about its peak at mean = count, so that no large terms cancel, which 32 bits could not bear.
    """
    some = jnp.where(count > 0, count, 1.0)
    large = jnp.maximum(some, 10.0)
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * large**2)) / large**2) / large**2) / large
    peak = jnp.where(
        some < 10, some * jnp.log(some) - some - gammaln(some + 1), -jnp.log(2 * np.pi * large) / 2 - stirling
    )
    ratio = jnp.where(count > 0, mean, 1.0) / some
    return jnp.where(count > 0, peak + count * jnp.log(ratio) - (mean - count), -mean)


def log_betainc(a: Any, b: Any, x: Any, y: Any) -> Array:
    """log I_x(a, b), right far into the tail. ``y`` is 1 - x, given apart to keep its digits."""
    return _log_betainc(*jnp.broadcast_arrays(*(jnp.asarray(values, float) for values in (a, b, x, y))))


def _log_betainc_value(a: Array, b: Array, x: Array, y: Array) -> Array:
    large = jnp.minimum(a, b) > by_precision(*_LARGE_SHAPE)
    flip = x * (b + 1) > y * (a + 1)
    p, q, u, v = (jnp.where(flip, flipped, kept) for flipped, kept in ((b, a), (a, b), (y, x), (x, y)))
    front = p * jnp.log(u) + q * jnp.log(v) + gammaln(p + q) - gammaln(p + 1) - gammaln(q)
    tail = front + jnp.log(_beta_fraction(p, q, jnp.where(large, 0.0, u)))
    return jnp.where(large, _beta_saddlepoint(a, b, x, y), jnp.where(flip, log_diff_exp(0.0, tail), tail))


def _log_betainc_change(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The value and its change, in a form that reverse mode can use, which the loop of the fraction is not."""
    a, b, x, y = primals
    value = _log_betainc(a, b, x, y)
    of_a, of_b, of_x, of_y = (None if isinstance(tangent, SymbolicZero) else tangent for tangent in tangents)
    change = jnp.zeros_like(value)
    if of_a is not None:
        change += jax.jvp(lambda a: _log_betainc_value(a, b, x, y), (a,), (jnp.ones_like(a),))[1] * of_a
    if of_b is not None:
        change += jax.jvp(lambda b: _log_betainc_value(a, b, x, y), (b,), (jnp.ones_like(b),))[1] * of_b
    if of_x is not None and of_y is not None:
        log_density = a * jnp.log(x) + b * jnp.log(y) + gammaln(a + b) - gammaln(a) - gammaln(b)  # of the logit
        change += jnp.where(value > -jnp.inf, jnp.exp(log_density - value), 0.0) * (of_x / x - of_y / y)
    return value, change


_log_betainc = jax.custom_jvp(_log_betainc_value)
_log_betainc.defjvp(_log_betainc_change, symbolic_zeros=True)


def log_gamma_order(sign: int, shape: Any, rate: Any) -> Array:
    """The log probability that of two gamma variables the first is larger (sign 1) or smaller (-1); 0 for sign 0."""
    if not sign:
        return jnp.zeros(())
    high, low = (0, 1) if sign > 0 else (1, 0)
    total = rate[0] + rate[1]
    return log_betainc(shape[low], shape[high], rate[low] / total, rate[high] / total)


class _Lentz(NamedTuple):
    term: Array
    upper: Array  # the ratio of successive numerators
    lower: Array  # and the inverse of that of the denominators
    value: Array
    moving: Array


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The continued fraction of DLMF 8.17.22, by Lentz's method."""

    def step(state: _Lentz) -> _Lentz:
        m, upper, lower, value, _ = state
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            lower = 1 / (1 + term * lower)
            upper = 1 + term / upper
            value = value * lower * upper
        return _Lentz(m + 1, upper, lower, value, jnp.any(jnp.abs(lower * upper - 1) > by_precision(1e-12, 1e-6)))

    first = 1 / (1 - (a + b) * x / (a + 1))
    start = _Lentz(jnp.ones(()), jnp.ones_like(first), first, first, jnp.bool_(True))
    return lax.while_loop(
        lambda so_far: (so_far.moving | (so_far.term < _FEWEST_TERMS)) & (so_far.term < 1000), step, start
    ).value


def _beta_saddlepoint(a: Array, b: Array, x: Array, y: Array) -> Array:
    """Barndorff-Nielsen's r* formula."""
    spread = jnp.sqrt(a * b / (a + b))
    excess = b * x - a * y
    score = excess / spread
    root = jnp.sign(score) * jnp.sqrt(jnp.abs(2 * (a * jnp.log1p(excess / a) + b * jnp.log1p(-excess / b))))
    central = score + (b - a) / (3 * (a + b) * spread)
    return log_ndtr(jnp.where(jnp.abs(score) < by_precision(1e-3, 0.2), central, root + jnp.log(score / root) / root))


def _coth_fraction(depth: int) -> tuple[Any, Any]:
    """Lambert's continued fraction for x coth(x), as two polynomials in x^2, highest power first."""
    numerator = np.poly1d([2.0 * depth + 1])
    denominator = np.poly1d([1.0])
    for k in range(depth - 1, -1, -1):
        numerator, denominator = (2 * k + 1) * numerator + np.poly1d([1.0, 0.0]) * denominator, numerator
    return numerator.coeffs / denominator.coeffs[-1], denominator.coeffs / denominator.coeffs[-1]


# For each precision: the x from which coth x is 1, and the fraction that serves up to there.
_COTH = {"float64": (12.0, _coth_fraction(18)), "float32": (8.0, _coth_fraction(10))}


def mean_decay(z: Array, scale: Any = 1.0) -> Array:
    """``scale`` (1 - exp(-z)) / z for z >= 0, to 1e-10 in 64 bits. With x = z / 2 it needs only x coth x."""
    limit, fraction = _COTH[z.dtype.name]
    x = jnp.minimum(z / 2, limit)
    numerator, denominator = (reduce(lambda total, term: total * (x * x) + term, terms.tolist()) for terms in fraction)
    return scale * denominator / (numerator + (z - x) * denominator)
