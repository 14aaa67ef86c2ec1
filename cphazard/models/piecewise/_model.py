"""The step, Weibull and event models: their arguments, checked and turned into a spec."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._checks import checked_log_risk
from ...data._errors import InputError, whole_number
from ...data._events import Events
from ...data._pytree import as_floats, is_traced
from ...runtime._transforms import on_any_mesh, sealed
from .._dispersion import dispersion_prior
from .._model import Model, one_set
from .._parts import Likelihood, Params, Parts
from .._priors import positive_prior, real_prior, segment_priors
from .._simulation import simulate_lifetimes
from ..changepoint._tau import TauPrior
from ._likelihood import cumulative_hazard, time_at
from ._parts import likelihood_of, parts_of
from ._rate_order import RateOrder
from ._spec import Spec
from .exact._periods import CUTS

MAX_CHANGES = 50
_LEAST_VARIANCE = 1e-12  # of the factor on a simulated count's rate


def _spec(
    changes: int, order: Any, rate_prior: Any, tau: Any, tau_on: str, boundary: str, coef_prior: Any, min_events: int
) -> Spec:
    """The spec from the arguments that the three models share."""
    changes = whole_number("changes", changes, 0, MAX_CHANGES)
    return Spec(
        TauPrior(tau, changes, tau_on, boundary, min_events),
        None if rate_prior is None else segment_priors("rate_prior", rate_prior, changes + 1),
        None if coef_prior is None else real_prior("coef_prior", coef_prior),
        order=RateOrder.parse(order, changes),
    )


def _init_steps(
    self: Model,
    changes: int | str = 1,
    order: str | Sequence[str] = "any",
    rate_prior: Any = None,
    tau: Any = None,
    *,
    tau_on: str = "continuous",
    boundary: str = "before",
    ratio_prior: Any = None,
    coef_prior: Any = None,
    segment_effects: Any = False,
    max_changes: int = 10,
    changes_prior: Any = None,
    max_periods: int | None = None,
    min_events: int = 0,
    dispersion: Any = None,
) -> None:
    """The constructor of ``StepHazard`` and of ``EventRate``."""
    if dispersion is not None and not isinstance(self, EventRate):
        raise InputError("`dispersion` is for counts per period. Leave it out, or use `EventRate`.")
    auto = isinstance(changes, str) and changes == "auto"
    if auto and isinstance(order, list | tuple) and len(order) > 1:
        raise InputError("`changes='auto'` takes one `order` for all the changes. Give one, or fix their number.")
    weights = _count_weights(changes_prior, max_changes) if auto else None
    count: Any = changes if weights is None else weights.size - 1
    names = [segment_effects] if isinstance(segment_effects, str) else segment_effects or ()
    spec = replace(
        _spec(count, order, rate_prior, tau, tau_on, boundary, coef_prior, min_events),
        ratio_prior=None if ratio_prior is None else positive_prior("ratio_prior", ratio_prior),
        changes_prior=weights,
        varying=True if names is True else tuple(names),
        process=isinstance(self, EventRate),
        dispersion=dispersion_prior(dispersion),
        max_periods=None if max_periods is None else whole_number("max_periods", max_periods, 1) + 2 * count + CUTS + 2,
    )
    if ratio_prior is not None and (changes != 1 or len(spec.rate_priors or ()) > 1):
        raise InputError("A ratio prior needs one change and one rate prior, which is for the early rate.")
    alike = spec.tau.shared and spec.tau.uniform and len(spec.rate_priors or ()) <= 1
    if auto and (not alike or spec.needs_events):
        raise InputError(
            "`changes='auto'` compares evidence, so it needs one range for all change points and one proper prior for"
            " all rates. Drop the other options, or fix the number of changes."
        )
    if auto and spec.tau.counts_ties:
        raise InputError(
            "`changes='auto'` weighs all observed times alike. Use `tau_on='observed'`, or fix the number."
        )
    self._set(_spec=spec)


def _count_weights(weights: Any, most: int) -> Any:
    """The prior probabilities of 0, 1, 2, ... changes."""
    if weights is None:
        weights = 0.5 ** np.arange(whole_number("max_changes", most, 1, MAX_CHANGES) + 1)
    weights = as_floats(weights)
    usable = is_traced(weights) or (np.isfinite(weights).all() and (weights >= 0).all() and weights.any())
    if weights.ndim != 1 or weights.size < 2 or not usable:
        raise InputError("`changes_prior` needs a weight for 0, 1, 2, ... changes. None may be negative.")
    return weights / weights.sum()


class StepHazard(Model):
    """A hazard that is constant between change points: h(t) = rate[j] for tau[j-1] < t <= tau[j].

    See Ebrahimi, Gelfand, Ghosh and Ghosh (1997), sections 2, 3 and 5, and Achcar and Loibel (1997), section 3.
    With covariates the hazard is multiplied by exp(coef . x).

    Args:
        changes: The number of change points, or ``"auto"`` for its posterior.
        order: ``"any"``, ``"decreasing"`` or ``"increasing"`` rates; or a list with one of these for each change,
            such as ``["decreasing", "increasing"]`` for a fall and then a rise.
        rate_prior: A gamma (shape, rate) pair or a NumPyro distribution, or a list with one for each segment.
            ``(0, 0)`` is the 1/rate prior. The default is half an event at the highest rate in the data.
        tau: A number (known), a (low, high) tuple (uniform), a NumPyro distribution, or a list with one of
            these for each change point. The default is uniform over follow-up, and ``"between"`` is uniform from the
            first observed time to the last.
        tau_on: ``"continuous"``; ``"observed"`` for distinct observed times only; or ``"observations"`` for the same
            times, with each observation counted, ties too.
        boundary: The segment that gets an event exactly at ``tau``: ``"before"`` or ``"after"``.
        ratio_prior: The prior of rate[1] / rate[0], for one change. ``rate_prior`` is then for rate[0].
        coef_prior: A normal (mean, sd) pair or a NumPyro distribution, for every coefficient.
        segment_effects: True, or the names of the covariates whose effect differs by segment.
        max_changes: The most changes that ``"auto"`` considers.
        changes_prior: Weights of 0, 1, 2, ... changes for ``"auto"``. The default halves with each change.
        max_periods: Room for periods, for ``exact`` on interval data under a transform. The default is about 200.
        min_events: The least number of events in each segment. The prior of ``tau`` is then spread over the placings
            that leave so many.
        dispersion: Only for ``EventRate``.

    >>> model = StepHazard(changes=1)
    >>> model.hazard({"tau": [2.0], "rate": [1.0, 0.25]}, [1.0, 3.0]).tolist()
    [1.0, 0.25]
    """

    __init__ = _init_steps
    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return likelihood_of(self._spec)

    def _parts(self) -> Parts:
        return parts_of(self._spec, self._with)


class WeibullHazard(Model):
    """h(t) = rate[j] * shape * t^(shape - 1) in segment j, with one shape for all segments.

    See Ebrahimi, Gelfand, Ghosh and Ghosh (1997), section 3. The prior of ``tau`` is on ``tau`` itself, and not
    on ``tau ** shape``. Arguments are those of ``StepHazard``, and:

    Args:
        shape_prior: A gamma (shape, rate) pair or a NumPyro distribution. The default is Gamma(2, 1).

    >>> params = {"tau": [2.0], "rate": [1.0, 0.25], "shape": 2.0}
    >>> WeibullHazard().cumulative_hazard(params, [1.0, 4.0]).round(9).tolist()
    [1.0, 7.0]
    """

    def __init__(
        self,
        changes: int = 1,
        order: str | Sequence[str] = "any",
        rate_prior: Any = None,
        tau: Any = None,
        *,
        shape_prior: Any = None,
        tau_on: str = "continuous",
        boundary: str = "before",
        coef_prior: Any = None,
        min_events: int = 0,
    ) -> None:
        if isinstance(changes, str):
            raise InputError("The weibull model needs a fixed number of changes. Fit each, and use compare.")
        spec = _spec(changes, order, rate_prior, tau, tau_on, boundary, coef_prior, min_events)
        shape = positive_prior("shape_prior", (2.0, 1.0) if shape_prior is None else shape_prior)
        self._set(_spec=replace(spec, shape_prior=shape))

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return likelihood_of(self._spec)

    def _parts(self) -> Parts:
        return parts_of(self._spec, self._with)


@StepHazard.register
class EventRate(Model):
    """A Poisson process whose rate is constant between change points. It takes ``Events``.

    The likelihood is the product over segments of rate^events * exp(-rate * length): Achcar, Loibel and
    Andrade (2007), equation (2.7). With ``tau_on="observed"`` change points sit on events and every segment
    holds at least one. Arguments are those of ``StepHazard``; a list for ``tau`` gives each change its window.

    Args:
        dispersion: For counts that vary more than Poisson's: ``"auto"``; or the coefficient of variation of the rate
            from one period to the next, or a list of equally likely values of it. See docs/counts.md.

    >>> import cphazard as cph
    >>> fit = cph.fit(cph.EventRate(tau_on="observed", rate_prior=(0.1, 0.1)), cph.datasets.mine_explosions())
    >>> round(fit.log_evidence, 3)
    -704.867
    """

    __init__ = _init_steps

    def simulate(
        self,
        key: Array,
        params: Params,
        n: int | None = None,
        end: Any = None,
        *,
        edges: Any = None,
        exposure: Any = None,
        log_risk: Any = None,
    ) -> Events:
        """Watch the process up to its ``n``-th event, or to ``end`` if that comes first; the rest is padding.

        With ``edges`` and ``exposure`` in place of those, as ``Events.from_counts`` takes them, draw counts.
        They have the ``dispersion`` of the parameters, or else the model's if that is known.
        ``log_risk`` is the log of a factor on the rate: one for each period of counts, or one number for a log.
        """
        if (n is None) == (edges is None) or (exposure if edges is None else end) is not None:
            raise InputError("Give `n` and perhaps `end` for a log, or `edges` and perhaps `exposure` for counts.")

        shape = np.shape(edges[1:]) if n is None else ()
        each = "period" if n is None else "log"
        risk = 1.0 if log_risk is None else jnp.exp(checked_log_risk(log_risk, shape, each))

        def draw_counts(key: Array, params: Params, edges: Array, exposure: Array) -> Array:
            mean = exposure * jnp.diff(cumulative_hazard(params, edges, None))
            prior = self._spec.dispersion
            if prior is None:
                return jax.random.poisson(key, mean)
            if "dispersion" not in params and not prior.is_known:
                raise InputError("The parameters lack 'dispersion'. Give it, or 0 for Poisson counts.")
            gamma_shape = 1 / jnp.maximum(params.get("dispersion", prior.values[0]) ** 2, _LEAST_VARIANCE)
            factor_key, count_key = jax.random.split(key)
            return jax.random.poisson(
                count_key, mean * jax.random.gamma(factor_key, gamma_shape, mean.shape) / gamma_shape
            )

        if n is None:
            edges = jnp.asarray(edges, float)
            exposure = jnp.asarray(1.0 if exposure is None else exposure, float)
            counts = Events.from_counts(
                sealed(draw_counts)(key, one_set(self, params, None), edges, exposure * risk), edges, exposure
            )
            return counts.with_log_risk(log_risk)

        if self._spec.dispersion is not None:
            raise InputError("`dispersion` is for counts per period. Give `edges` in place of `n`.")

        def draw_log(key: Array, params: Params, end: Array, risk: Any) -> Events:
            epochs = time_at(params, jnp.cumsum(jax.random.exponential(key, (n,))) / risk, None)
            stop = jnp.minimum(epochs[-1], end)
            return Events(jnp.minimum(epochs, stop), weight=epochs <= stop, end=stop)

        log = on_any_mesh(draw_log)(key, one_set(self, params, None), jnp.inf if end is None else end, risk)
        return log.with_log_risk(log_risk)

    def _likelihood(self) -> Likelihood:
        return likelihood_of(self._spec)

    def _parts(self) -> Parts:
        return parts_of(self._spec, self._with)
