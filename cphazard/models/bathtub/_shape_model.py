"""The hazard's shape: Ho's two sides on a positive floor, each of which may be absent."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data._errors import InputError, one_of
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...data._pytree import is_traced
from .._model import Model
from .._parts import Likelihood, Method, Parts
from .._priors import number_pair
from .._simulation import simulate_lifetimes
from ._likelihood import FLOORED
from ._settings import arguments, exact_method, exact_refusal, make_spec, shared_parts
from ._spec import SHAPES, Spec
from .exact import _shapes as exact
from .exact._shape_draws import draws
from .samplers import _shape_chain as sampler


class ShapeHazard(Model):
    """A hazard that may fall, stay on a floor, and rise, with no parametric form. See docs/bathtub.md.

    h(t) is ``floor`` plus the mass that a gamma process puts between t and ``tau``, on each side of ``tau`` that the
    shape has. With covariates it is multiplied by exp(coef . x). A draw is ``floor``, ``tau``, ``atom_time``,
    ``atom_mass``, and ``sides``, which is 1 for a side that is there.

    Args:
        shape: ``"constant"``, ``"decreasing"`` (then flat), ``"increasing"`` (after a flat start), ``"bathtub"``, or
            ``"auto"``, which gives each a prior probability of a quarter and averages over them.
        floor_prior: A gamma (shape, rate) pair. The default is exponential, with the overall rate as its mean.
        process_prior: (c, b). The default takes its scale from the data and does not depend on the time unit.
        tau: A number (known) or a (low, high) tuple (uniform). The default is all of follow-up.
        process_breaks, process_index, coef_prior, max_events, max_mass: As for ``Bathtub``.

    >>> params = {"floor": 0.125, "tau": [2.0], "atom_time": [1.0, 3.0], "atom_mass": [0.5, 0.25]}
    >>> ShapeHazard().hazard(params, [0.5, 2.0, 4.0]).tolist()
    [0.625, 0.125, 0.375]
    """

    def __init__(
        self,
        shape: str = "auto",
        floor_prior: Any = None,
        process_prior: Any = None,
        tau: Any = None,
        *,
        process_breaks: Any = None,
        process_index: float = 0.0,
        coef_prior: Any = None,
        max_events: int | None = None,
        max_mass: int = 8,
    ) -> None:
        floor = None if floor_prior is None else number_pair("floor_prior", floor_prior, "a gamma shape and rate")
        if floor is not None and not is_traced(floor) and not (floor[0] >= 0.01 and floor[1] > 0):
            raise InputError(f"`floor_prior` is {tuple(floor.tolist())}. Give a shape from 0.01 and a positive rate.")
        spec = make_spec(tau, process_prior, process_breaks, process_index, coef_prior, max_events, max_mass)
        self._set(_spec=replace(spec, shape=one_of("shape", shape, ("auto", *SHAPES)), floor=floor))

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return FLOORED

    def _parts(self) -> Parts:
        spec = self._spec
        return shared_parts(
            self, partial(_arguments, spec), partial(_methods, spec), exact.DENSITY, sampler.chain
        )._replace(draw_size=lambda rows: 2 * sum(sampler.slots(spec.sizes(rows))) + 2 * spec.sizes(rows).sticks)


def _arguments(spec: Spec) -> dict[str, Any]:
    floor = None if spec.floor is None else tuple(np.asarray(spec.floor).tolist())
    return {"shape": spec.shape, "floor_prior": floor, **arguments(spec)}


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    plain = rows.covariates is None
    events = 0 if spec.shape == "constant" else spec.sizes(rows).events
    chain = Method(chain=sampler.chain, flags=("overflow",) if plain else ("overflow", "diverging"))
    refusal = "it needs the exact times of the events" if recorded(rows) else exact_refusal(plain, events)
    return {
        "exact": exact_method(refusal, events, draws, exact.log_evidence),
        **dict.fromkeys(("gibbs", "hmc-gibbs") if plain else ("hmc-gibbs", "gibbs"), chain),
    }
