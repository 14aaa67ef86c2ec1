"""The exponential mixture of Joshi and MacEachern (1997), section 4, and the study's other estimators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data._errors import InputError
from ...data._floats import require_x64
from ...data._lifetimes import Lifetimes, masked
from ...data._periods import recorded
from ...data._risk import kaplan_meier, risk_table, sample_quantile
from ...runtime._transforms import sealed
from .._likelihood import pointwise, refuse_covariates
from .._model import Hazard
from .._parts import Likelihood, Params
from .._simulation import simulate_lifetimes

_GRID = 24
_REFINEMENTS = 7


class ExponentialMixture(Hazard):
    """A share p of units fails at rate alpha, and the rest at rate alpha + beta.

    The hazard is alpha + q beta / (p exp(beta t) + q), with q = 1 - p: Joshi and MacEachern (1997), section 4.

    >>> params = {"alpha": 0.5, "beta": 15.0, "p": 0.85}
    >>> round(float(ExponentialMixture().tau_epsilon(params, 0.05)), 4)
    0.3107
    """

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return _LIKELIHOOD

    def tau_epsilon(self, params: Params, epsilon: Any = 0.05) -> Array:
        """The time at which the hazard falls to (1 + ``epsilon``) alpha, or 0 if it starts below that."""
        alpha = params["alpha"]
        beta = params["beta"]
        p = params["p"]
        return jnp.log(jnp.maximum((1 - p) * (beta - alpha * epsilon) / (p * alpha * epsilon), 1.0)) / beta

    def mle(self, data: Lifetimes, alpha: Any, p: Any) -> Params:
        """The parameters with beta at its maximum likelihood, given ``alpha`` and ``p``.

        The likelihood can have several peaks, so a grid over log beta picks one, and optax's L-BFGS refines it.
        """
        require_x64("This estimate")
        return sealed(_mle)(data, alpha, p)


def _hazard(params: Params, t: Array, x: Any) -> Array:
    weak = (1 - params["p"]) * jnp.exp(-params["beta"] * t)
    return params["alpha"] + params["beta"] * weak / (params["p"] + weak)


def _cumulative_hazard(params: Params, t: Array, x: Any) -> Array:
    return params["alpha"] * t - jnp.log1p((1 - params["p"]) * jnp.expm1(-params["beta"] * t))


def _draw_times(key: Array, params: Params, start: Array, x: Any) -> Array:
    u = jax.random.uniform(key, (2, *start.shape))
    weak = u[0] * params["beta"] < _hazard(params, start, x) - params["alpha"]
    return start - jnp.log1p(-u[1]) / (params["alpha"] + weak * params["beta"])


_RANKS = {"alpha": 0, "beta": 0, "p": 0}
_LIKELIHOOD = Likelihood(
    _RANKS, _hazard, _cumulative_hazard, lambda params, x: refuse_covariates(x), tuple(_RANKS), draw_times=_draw_times
)


def _mle(data: Lifetimes, alpha: Any, p: Any) -> Params:
    import optax

    rows, _ = masked(data._as_lifetimes())

    def log_likelihood(log_beta: Array) -> Array:
        beta = jnp.exp(log_beta)
        if recorded(rows) or rows.log_risk is not None:
            return rows.weight @ pointwise(_LIKELIHOOD, {"alpha": alpha, "beta": beta, "p": p}, rows)
        terms = jnp.log(p + (1 - p) * jnp.exp(-beta * rows.time) * (1 + rows.event * beta / alpha))
        terms -= 0.0 if rows.entry is None else jnp.log(p + (1 - p) * jnp.exp(-beta * rows.entry))
        return rows.weight @ terms

    # Past a few times 1 / (the first time) the likelihood only falls.
    low = jnp.log(0.02 * alpha)
    high = jnp.log(4 / jnp.min(jnp.where(rows.time > 0, rows.time, 1 / alpha)))
    grid = low + (high - low) * np.linspace(0, 1, _GRID)
    step = (high - low) / (_GRID - 1)
    values = jax.vmap(log_likelihood)(grid)
    start = grid[values.argmax()]
    solver = optax.lbfgs(memory_size=1, linesearch=None)

    def refine(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
        log_beta, solver_state, left, right = state
        slope = jax.jvp(log_likelihood, (log_beta,), (jnp.ones(()),))[1]
        left = jnp.where(slope > 0, log_beta, left)
        right = jnp.where(slope > 0, right, log_beta)
        update, solver_state = solver.update(-slope, solver_state, log_beta)
        inside = (log_beta + update >= left) & (log_beta + update <= right) & (update * slope >= 0)
        return jnp.where(inside, log_beta + update, (left + right) / 2), solver_state, left, right

    state = (start, solver.init(start), jnp.maximum(start - step, low), start + step)
    return {"alpha": alpha, "beta": jnp.exp(lax.fori_loop(0, _REFINEMENTS, refine, state)[0]), "p": p}


def bgj1(
    data: Lifetimes, epsilon: Any = 0.05, flat_quantile: Any = 0.5, slack: Any = 0.01, window: Any = None
) -> Array:
    """Basu, Ghosh and Joshi's first estimator of ``tau_epsilon``, as Joshi and MacEachern (1997) modify it.

    It is the first t at which -log S rises by at most ``window`` * (1 + ``epsilon``) * rate + ``slack`` over
    (t, t + window], cut off at the ``flat_quantile``; rate is events over exposure past that. The default window,
    n^(-1/4), is the paper's, and depends on the time unit.
    """
    require_x64("This estimate")
    if recorded(data):
        raise InputError("bgj1 needs exact times. For intervals use Isotonic().estimate.")
    return sealed(_bgj1)(data, epsilon, flat_quantile, slack, window)


def _bgj1(data: Lifetimes, epsilon: Any, flat_quantile: Any, slack: Any, window: Any) -> Array:
    rows, _ = masked(data)
    table = risk_table(rows)
    window = rows.weight.sum() ** -0.25 if window is None else window
    cut = jnp.minimum(sample_quantile(table, flat_quantile), table.end)
    survival = kaplan_meier(table)
    rate = (table.events[-1] - table.events_to(cut)) / (table.exposure[-1] - table.exposure_to(cut))
    quiet = survival[table.cell(table.knots + window)] >= survival * jnp.exp(-window * (1 + epsilon) * rate - slack)
    return jnp.min(jnp.where(quiet, jnp.minimum(table.knots, cut), cut))
