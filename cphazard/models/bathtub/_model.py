"""Ho's bathtub hazard: a gamma process on both sides of a turning point."""

from dataclasses import replace
from functools import partial
from typing import Any

from ...data._errors import InputError, one_of
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from .._model import Model
from .._parts import Likelihood, Method, Parts
from .._simulation import simulate_lifetimes
from ._likelihood import LIKELIHOOD
from ._settings import AUTO_EVENTS, arguments, exact_method, exact_refusal, make_spec, shared_parts
from ._spec import Spec
from .exact import _bathtub as exact
from .samplers import (
    _accelerated as accelerated,
    _data_augmentation as data_augmentation,
    _gibbs as gibbs,
    _importance as importance,
)

PATH_EVENTS = 6_142  # Ho's samplers keep a table that is quadratic in the events


class Bathtub(Model):
    """A hazard that falls to 0 at ``tau`` and then rises, with no parametric form: Ho, equation (1).

    h(t) is the mass that a gamma process, with Levy measure c exp(-b x) / x dx du, puts between t and tau. With
    covariates it is multiplied by exp(coef . x). A draw is ``tau``, ``atom_time`` and ``atom_mass``.

    Args:
        tau: A number (known) or a (low, high) tuple (uniform). The default runs from 0 to past the last event.
        process_prior: (c, b), or ``"paper"`` for Ho's c = 1 / (4 end), b = 1, which depends on the time unit.
            The default, c = 2 / (top of the default range) and b = 1 / (highest rate in the data), does not.
        order: ``"any"`` for a bathtub; ``"increasing"`` puts tau at 0 and ``"decreasing"`` past the last event.
        process_breaks: Times at which c and b change. Each of them is then one number, or a list with one for each
            piece of time.
        process_index: sigma of a generalised gamma process, with Levy measure c x^(-1 - sigma) exp(-b x) /
            Gamma(1 - sigma). Above 0 it has many more small atoms, which suits a smooth hazard and costs more.
        coef_prior: A normal (mean, sd) pair or a NumPyro distribution, for every coefficient.
        max_events: Room for events in the JAX layer. The default is the number of rows.
        max_mass: Room for c (b + exposure)^sigma times the top of the range, in the JAX layer. ``fit`` sets both.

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
        process_breaks: Any = None,
        process_index: float = 0.0,
        coef_prior: Any = None,
        max_events: int | None = None,
        max_mass: int = 4,
    ) -> None:
        spec = make_spec(tau, process_prior, process_breaks, process_index, coef_prior, max_events, max_mass)
        spec = replace(spec, order=one_of("order", order, ("any", "decreasing", "increasing")))
        if order != "any" and tau is not None:
            raise InputError(f"A hazard that is only {order} has no turning point. Leave out `tau` or `order`.")
        self._set(_spec=spec)

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return LIKELIHOOD

    def _parts(self) -> Parts:
        spec = self._spec
        return shared_parts(
            self,
            lambda: {**arguments(spec), "order": spec.order},
            partial(_methods, spec),
            exact.DENSITY,
            data_augmentation.chain_of_measures,
        )


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    """The methods for these rows, best first."""
    events = spec.sizes(rows).events
    plain = rows.covariates is None
    quadratic = f"its memory is quadratic in the events, of which the limit is {PATH_EVENTS:,}"
    lattice = Method(chain=gibbs.chain, flags=("overflow",) if plain else ("overflow", "diverging"), costly_draw=True)
    large = events > AUTO_EVENTS
    if recorded(rows):
        needs_times = Method("it needs the exact times of the events")
        lattice = lattice._replace(chain=data_augmentation.chain, costly_draw=False)
        return {
            **dict.fromkeys(("gibbs", "hmc-gibbs") if plain else ("hmc-gibbs", "gibbs"), lattice),
            "exact": needs_times,
            "sis": needs_times,
        }
    by_path = spec.known and plain and events <= PATH_EVENTS
    sis_refusal = quadratic if events > PATH_EVENTS else None
    if not plain:
        sis_refusal = "it takes no covariates"
    samplers = {
        "gibbs": (accelerated.METHOD if by_path else lattice)._replace(slow=large and spec.known),
        "hmc-gibbs": lattice,
    }
    return {
        "exact": exact_method(exact_refusal(plain, events), events, exact.draws, exact.log_evidence),
        **(samplers if plain else dict(reversed(samplers.items()))),
        "sis": Method(sis_refusal, direct=importance.draws, tabulated=True),
    }
