"""Ho's bathtub hazard: a gamma process on both sides of a turning point."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...data._errors import InputError, one_of, whole_number
from ...data._lifetimes import Lifetimes
from ...data._padding import size_class
from ...data._periods import recorded
from ...data._pytree import is_traced
from .._model import Model
from .._parts import Likelihood, Method, Parts
from .._priors import argument, number_pair, real_prior
from .._simulation import simulate_lifetimes
from ..changepoint._tau import TauPrior
from . import (
    _accelerated as accelerated,
    _exact as exact,
    _gibbs as gibbs,
    _importance as importance,
    _imputed as imputed,
)
from ._likelihood import LIKELIHOOD
from ._posterior import DEFAULT_MASS, Spec, prepare
from ._summary import summary

EXACT_EVENTS = 6_142  # time is cubic and memory quadratic in the events
AUTO_EVENTS = 4_094
PATH_EVENTS = 6_142  # Ho's samplers keep a table that is quadratic in the events
MAX_MASS = 64


class Bathtub(Model):
    """A hazard that falls to 0 at ``tau`` and then rises, with no parametric form: Ho, equation (1).

    h(t) is the mass that a gamma process, with Levy measure c exp(-b x) / x dx du, puts between t and tau. With
    covariates it is multiplied by exp(coef . x). A draw is ``tau``, ``atom_time`` and ``atom_mass``.

    Args:
        tau: A number (known) or a (low, high) tuple (uniform). The default runs from 0 to past the last event.
        process_prior: (c, b), or ``"paper"`` for Ho's c = 1 / (4 end), b = 1, which depends on the time unit.
            The default, c = 2 / (top of the default range) and b = 1 / (highest rate in the data), does not.
        order: ``"any"`` for a bathtub; ``"increasing"`` puts tau at 0 and ``"decreasing"`` past the last event.
        coef_prior: A normal (mean, sd) pair or a NumPyro distribution, for every coefficient.
        max_events: Room for events in the JAX layer. The default is the number of rows.
        max_mass: Room for c times the top of the range in the JAX layer. ``fit`` sets both from the data.

    >>> params = {"tau": [2.0], "atom_time": [1.0, 3.0], "atom_mass": [0.5, 0.25]}
    >>> Bathtub().hazard(params, [0.5, 2.0, 4.0]).tolist()
    [0.5, 0.0, 0.25]
    """

    def __init__(
        self,
        tau: Any = None,
        process_prior: Any = None,
        order: str = "any",
        *,
        coef_prior: Any = None,
        max_events: int | None = None,
        max_mass: int = 4,
    ) -> None:
        paper = isinstance(process_prior, str) and process_prior == "paper"
        process = None if paper or process_prior is None else number_pair("process_prior", process_prior, "c and b")
        if process is not None and not is_traced(process) and (process <= 0).any():
            raise InputError(f"`process_prior` is {tuple(process.tolist())}. Both c and b must be positive.")
        spec = Spec(
            TauPrior(tau, 1),
            process,
            None if coef_prior is None else real_prior("coef_prior", coef_prior),
            np.zeros(0),
            one_of("order", order, ("any", "decreasing", "increasing")),
            paper,
            None if max_events is None else whole_number("max_events", max_events, 1),
            whole_number("max_mass", max_mass, 2, MAX_MASS),
        )
        if not spec.tau.uniform:
            raise InputError("The bathtub model takes a known or a uniform `tau`. Give a number or a range.")
        if order != "any" and tau is not None:
            raise InputError(f"A hazard that is only {order} has no turning point. Leave out `tau` or `order`.")
        self._set(_spec=spec)

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return LIKELIHOOD

    def _parts(self) -> Parts:
        spec = self._spec
        return Parts(
            LIKELIHOOD,
            partial(_arguments, spec),
            partial(prepare, spec),
            partial(_methods, spec),
            summary(spec, partial(_sized, spec)),
            density=exact.DENSITY,
            fixed=lambda setup: {"tau_range": setup.window[None], "process_prior": jnp.array([setup.c, setup.b])},
            covariates=True,
            draw_size=lambda rows: 6 * spec.sizes(rows).room + 2 * spec.sizes(rows).sticks,
            check=_check,
            sized=lambda rows, at: self._with(_sized(spec, rows, at)),
        )


def _arguments(spec: Spec) -> dict[str, Any]:
    process = "paper" if spec.paper else None if spec.process is None else tuple(map(float, spec.process))
    priors = {"tau": spec.tau.argument(), "process_prior": process, "coef_prior": argument(spec.coef_prior)}
    return {**priors, "order": spec.order}


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    events, plain = spec.sizes(rows).events, rows.covariates is None
    cubic = f"its cost is cubic in the events, of which the limit is {EXACT_EVENTS:,}"
    quadratic = f"its memory is quadratic in the events, of which the limit is {PATH_EVENTS:,}"

    def refusal(limit: int, reason: str) -> str | None:
        return "it takes no covariates" if not plain else reason if events > limit else None

    lattice, large = (
        Method(chain=gibbs.chain, flags=("overflow",) if plain else ("overflow", "diverging")),
        events > AUTO_EVENTS,
    )
    if recorded(rows):
        unseen, lattice = Method("it needs the exact times of the events"), lattice._replace(chain=imputed.chain)
        return {
            **dict.fromkeys(("gibbs", "hmc-gibbs") if plain else ("hmc-gibbs", "gibbs"), lattice),
            "exact": unseen,
            "sis": unseen,
        }
    by_path = spec.known and plain and events <= PATH_EVENTS
    samplers = {
        "gibbs": (accelerated.METHOD if by_path else lattice)._replace(slow=large and spec.known),
        "hmc-gibbs": lattice,
    }
    return {
        "exact": Method(refusal(EXACT_EVENTS, cubic), large, direct=exact.draws, log_evidence=exact.log_evidence),
        **(samplers if plain else dict(reversed(samplers.items()))),
        "sis": Method(refusal(PATH_EVENTS, quadratic), direct=importance.draws),
    }


def _check(rows: Lifetimes) -> None:
    counts = rows.weight * rows.event
    if np.any(counts != np.round(counts)):
        raise InputError(
            f"Row {np.argmax(counts != np.round(counts)) + 1} is an event with a fractional weight. The "
            "bathtub model counts events: use whole weights, or the step or isotonic model."
        )
    if not np.any(rows.time[rows.weight > 0] > 0):
        raise InputError("Every time is 0, so there is no follow-up. Check the time column.")


def _sized(spec: Spec, rows: Lifetimes, at: np.ndarray) -> Spec:
    # Two short of a size class, so that the walk's state has a length that suits the FFT.
    events = size_class(int(np.sum(rows.weight * rows.event)) + 2, 16) - 2
    c = DEFAULT_MASS / spec.top(rows, np, default=True) if spec.process is None else spec.process[0]
    c = 0.25 / rows.time[rows.weight > 0].max() if spec.paper else c
    mass = float(spec.top(rows, np) * c) * (1 - 1e-12)
    if mass > MAX_MASS:
        raise InputError(
            f"The process prior's c times the span of follow-up and tau is {mass:.3g}, past the limit of "
            f"{MAX_MASS}. c is per unit of time: give a smaller one, or a shorter range for `tau`."
        )
    queries = np.pad(at, (0, -at.size % 160))  # a fixed length, which holds the default times and a few more
    return replace(spec, max_events=events, max_mass=max(2, math.ceil(mass)), queries=queries)
