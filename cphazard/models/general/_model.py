"""One change between any two hazard families, and a hazard of the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...data._checks import refuse_events_at_zero
from ...data._errors import InputError, one_of, whole_number
from ...data._lifetimes import Lifetimes
from .. import _findings as findings
from .._model import Model
from .._parts import Baseline, Likelihood, Method, Params, Parts, Stats, Summary, indexed
from .._simulation import simulate_lifetimes
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._block import continuous
from ..changepoint._change_points import ORDERS, SIGNS, past_last, tau_findings
from ..changepoint._target import density, draw_from_prior
from ..changepoint._tau import TauPrior
from ._defaults import STANDARD_NAMES, scaled_form
from ._families import Curve, Family, form_of
from ._likelihood import SIDES, Spec, likelihood
from ._posterior import prepare, target, update


class _FromFamilies(Model):
    """A model whose hazard is that of one family, or of two."""

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return likelihood(self._spec)

    def _parts(self) -> Parts:
        return _parts(self._spec)

    def _with_snapshots(self) -> Self:
        spec = self._spec
        takes_tau = spec.tau.count > 0 and not spec.paired
        further_shapes = {"tau": (spec.tau.count,)} if takes_tau else {}
        forms = tuple(form.snapshot(further_shapes) for form in spec.forms)
        return self._with(replace(spec, forms=forms))


class ChangePointHazard(_FromFamilies):
    """h(t) = h0(t) up to tau and h1(t) after it, for two families: Ebrahimi et al. (1997), equation (1.1).

    Parameters are named ``before.NAME`` and ``after.NAME``; a shared one keeps its plain name.

    Args:
        before, after: The two ``Family`` objects, with their priors.
        shared: Names of parameters that both families have in common. Their priors come from ``before``.
        order: ``"decreasing"`` asks for h0(t) >= h1(t), ``"increasing"`` for the reverse. It is checked at 66
            times that span follow-up.
        tau, tau_on, boundary: As for ``StepHazard``.

    >>> model = ChangePointHazard(Family.weibull(rate=(1, 1)), Family.weibull(rate=(1, 1)), shared=["shape"])
    >>> model.hazard({"tau": [2.0], "before.rate": 1.0, "after.rate": 0.25, "shape": 2.0}, [1.0, 4.0]).tolist()
    [2.0, 2.0]
    """

    def __init__(
        self,
        before: Family,
        after: Family,
        shared: Sequence[str] = (),
        order: str = "any",
        tau: Any = None,
        *,
        tau_on: str = "continuous",
        boundary: str = "before",
    ) -> None:
        if not isinstance(before, Family) or not isinstance(after, Family):
            raise InputError("`before` and `after` must be Family objects, such as Family.weibull(rate=(1, 100)).")
        shared = (shared,) if isinstance(shared, str) else tuple(shared)
        for name in shared:
            if name not in form_of(before).names or name not in form_of(after).names:
                raise InputError(f"The shared parameter {name!r} is not in both families. Name one that is.")
        sign = SIGNS[one_of("order", order, tuple(SIGNS))]
        self._set(_spec=Spec((form_of(before), form_of(after)), TauPrior(tau, 1, tau_on, boundary), shared, sign))


class CustomHazard(_FromFamilies):
    """A model of your own: two JAX functions of ``(t, **parameters)``, and a proper prior for each parameter.

    Args:
        hazard, cumulative_hazard, priors, name: As for ``Family``.
        changes: The number of change points. If there are any, both functions also take the vector ``tau``. The
            hazard may jump at them, and may depend on them in any way.
        tau: Their prior, as for ``StepHazard``.

    >>> wear = CustomHazard(lambda t, slope: slope * t, lambda t, slope: slope * t**2 / 2, {"slope": (1, 1)})
    >>> wear.cumulative_hazard({"slope": 3.0}, [1.0, 2.0]).tolist()
    [1.5, 6.0]
    """

    def __init__(
        self,
        hazard: Curve,
        cumulative_hazard: Curve,
        priors: Mapping[str, Any],
        name: str = "custom",
        *,
        changes: int = 0,
        tau: Any = None,
    ) -> None:
        if not callable(hazard) or not callable(cumulative_hazard) or not isinstance(priors, Mapping) or not priors:
            raise InputError("A custom hazard needs two functions, and a dict with the prior of each parameter.")
        if taken := [parameter for parameter in priors if parameter in _RESERVED or not str(parameter).isidentifier()]:
            raise InputError(
                f"A parameter cannot be called {taken[0]!r}. Rename it; for tau, give `changes` and `tau`."
            )
        form = form_of(Family(hazard, cumulative_hazard, priors, name))
        self._set(_spec=Spec((form,), TauPrior(tau, whole_number("changes", changes, 0, 50))))


class ParametricHazard(_FromFamilies):
    """One of the families that assessors of treatments ask for, with priors that take their scale from the data.

    The families and their parameters are those of ``Family``, which takes priors of your own.

    Args:
        family: ``"gompertz"``, ``"log_normal"``, ``"log_logistic"`` or ``"generalised_gamma"``; or a ``Family``. The
            exponential is ``StepHazard(0)``, and the Weibull is ``WeibullHazard(0)``.

    >>> risk = ParametricHazard("log_normal").cumulative_hazard({"scale": 7.0, "sigma": 0.5}, 7.0)
    >>> np.exp(-risk).round(6).item()
    0.5
    """

    def __init__(self, family: str | Family) -> None:
        if isinstance(family, Family):
            self._set(_spec=Spec((form_of(family),), TauPrior(None, 0)))
        else:
            name = one_of("family", str(family).replace("-", "_").replace("ized", "ised"), STANDARD_NAMES)
            self._set(_spec=Spec((scaled_form(name, 1.0, 1.0),), TauPrior(None, 0), is_scaled=True))

    def _parts(self) -> Parts:
        form = self._spec.forms[0]
        family = form.name if self._spec.is_scaled else Family._of(_form=form)
        return _parts(self._spec)._replace(arguments=lambda: {"family": family})


_RESERVED = ("t", "tau", "changes", "status", "log_likelihood")
_ANY_FORM = "its hazard may depend on tau in any way. Use ChangePointHazard for two hazards that meet, or tau_step"


def _parts(spec: Spec) -> Parts:
    return Parts(
        likelihood(spec),
        partial(_arguments, spec),
        partial(prepare, spec),
        partial(_methods, spec),
        Summary(partial(_columns, spec), partial(_findings, spec), past_last),
        density=density(target),
        continuous=continuous(prepare, target, likelihood(spec)),
        prior_draw=partial(draw_from_prior, target),
        target=target,
        not_summable=None if spec.paired or spec.tau.known.all() else _ANY_FORM,
        fixed=lambda setup: {"tau_range": setup.change_points.window},
        baseline=Baseline(target, None, spec.tau.not_accelerated, spec.is_scaled, needs_slices=bool(spec.sign)),
        check=partial(_check, spec),
    )


def _profile(spec: Spec, rows: Lifetimes) -> mle.Profile:
    replicate = partial(mle.replicate_lifetimes, likelihood(spec))
    return mle.Profile(prepare, target, replicate, len(spec.forms[0].names) if spec.paired else None)


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    searchable = spec.paired or spec.tau.known.all()
    return {
        # NUTS is often refused next to an order constraint, so a slice sweep follows it there.
        "hmc-gibbs": sweeps.hmc_gibbs(target, update if spec.sign else None),
        "gibbs": sweeps.gibbs(target, update),
        "mle": mle.method(_profile, spec, rows, spec.tau)
        if searchable
        else Method("it needs a known tau in a custom hazard"),
    }


def _arguments(spec: Spec) -> dict[str, Any]:
    if spec.paired:
        families = {side: Family._of(_form=form) for side, form in zip(SIDES, spec.forms, strict=True)}
        return {**families, "shared": list(spec.shared), "order": ORDERS[spec.sign], **spec.tau.arguments()}
    form = spec.forms[0]
    return {
        "hazard": form.hazard,
        "cumulative_hazard": form.cumulative,
        "priors": {name: prior.argument() for name, prior in spec.priors.items()},
        "name": form.name,
        "changes": spec.tau.count,
        "tau": spec.tau.argument(),
    }


def _check(spec: Spec, rows: Lifetimes) -> None:
    if spec.forms[0].name in ("weibull", "log_logistic", "log_normal", "generalised_gamma"):
        refuse_events_at_zero(rows, f"A {spec.forms[0].name} hazard is 0 or infinite at time 0")


def _columns(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    return {**indexed("tau", draws["tau"]), **{name: draws[name] for name in spec.priors}}


def _findings(spec: Spec, rows: Lifetimes) -> findings.Findings:
    notes: list[findings.Note] = [findings.PriorNote(name, prior) for name, prior in spec.priors.items()]
    notes = [findings.ScaledNote(spec.forms[0].name)] if spec.is_scaled else notes
    notes += [findings.OrderNote(ORDERS[spec.sign], of_rates=False)] if spec.sign else []
    names = [form.name for form in spec.forms]
    if spec.paired:
        return tau_findings((spec.tau,), [findings.FamilyChange(*names), findings.Values(tuple(spec.priors))], notes)
    taus = [f"tau[{change}]" for change in range(spec.tau.count)]
    return tau_findings((spec.tau,), [findings.Values((*taus, *spec.priors), names[0])], notes)
