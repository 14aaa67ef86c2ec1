"""Two treatments that share an early rate: Achcar and Loibel (1997), section 4."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from .. import _findings as findings
from .._model import Model, one_set
from .._parts import Baseline, Likelihood, Method, Params, Parts, Stats, Summary, indexed
from .._priors import GammaPrior, argument, positive_prior, real_prior, segment_priors
from .._simulation import simulate
from ..changepoint import _mle as mle, _sweeps as sweeps
from ..changepoint._block import continuous
from ..changepoint._change_points import past_last, tau_findings
from ..changepoint._target import density, draw_from_prior
from ..changepoint._tau import TauPrior, split_entries
from ._likelihood import likelihood
from ._posterior import FREE_RATES, Spec, prepare, target, update


class TwoArm(Model):
    """In arm x (0 or 1) the hazard is rate up to tau[x], and rate * ratio * exp(effect * x) after it.

    See Achcar and Loibel (1997), equation (12). Arms are the two sorted values of the data's ``group``.

    Args:
        tau: A number, a (low, high) tuple or a NumPyro distribution for both arms, or a list with one for each.
        rate_prior: The prior of the shared early rate, as for ``StepHazard``.
        ratio_prior: A gamma (shape, rate) pair or a NumPyro distribution. The default is Gamma(0.5, 0.1).
        effect_prior: A normal (mean, sd) pair, ``"flat"`` or a NumPyro distribution. The default is (0, 5).
        tau_on, boundary: As for ``StepHazard``.

    >>> params = {"tau": [1.0, 2.0], "rate": [2.0], "ratio": 0.5, "effect": 0.0}
    >>> TwoArm().hazard(params, 1.5, [0, 1]).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        tau: Any = None,
        rate_prior: Any = None,
        ratio_prior: Any = None,
        effect_prior: Any = None,
        *,
        tau_on: str = "continuous",
        boundary: str = "before",
    ) -> None:
        entries = split_entries(tau, 2)
        spec = Spec(
            tuple(TauPrior([entry], 1, tau_on, boundary) for entry in entries * (2 // len(entries))),
            None if rate_prior is None else segment_priors("rate_prior", rate_prior, 1)[0],
            positive_prior("ratio_prior", (0.5, 0.1) if ratio_prior is None else ratio_prior),
            real_prior("effect_prior", (0.0, 5.0) if effect_prior is None else effect_prior),
        )
        self._set(_spec=spec)

    def simulate(
        self,
        key: Array,
        params: Params,
        n: int,
        censor_at: Any = None,
        entry: Any = None,
        group: Any = None,
        **recording: Any,
    ) -> Lifetimes:
        """Draw ``n`` lifetimes. ``group`` holds each row's arm, 0 or 1; by default the arms alternate.

        ``censor_at``, ``entry``, ``resolution``, ``rounded`` and ``inspections`` are as for the other models.
        """
        group = jnp.asarray(np.arange(n) % 2 if group is None else group, float)
        params = one_set(self, params, None)
        return simulate(self._likelihood(), key, params, n, censor_at, entry, group, {"group": group}, **recording)

    def _likelihood(self) -> Likelihood:
        return likelihood(self._spec.taus[0].boundary)

    def _parts(self) -> Parts:
        return Parts(
            self._likelihood(),
            partial(_arguments, self._spec),
            partial(prepare, self._spec),
            partial(_methods, self._spec),
            Summary(_columns, partial(_findings, self._spec), _extras, rescaled=_rescaled),
            density=density(target, tabulated=True),
            continuous=continuous(prepare, target, self._likelihood()),
            prior_draw=partial(draw_from_prior, target),
            target=target,
            not_summable=None,
            fixed=lambda setup: {
                "tau_range": setup.change_points.window,
                "prior_shape": setup.context.anchor.shape,
                "prior_rate": setup.context.anchor.rate,
            },
            proper=self._spec.proper,
            baseline=Baseline(
                target,
                not_accelerated=self._spec.taus[0].not_accelerated,
                has_default_level=self._spec.rate_prior is None,
            ),
            check=_check,
        )


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    conjugate = all(prior is None or isinstance(prior, GammaPrior) for prior in (spec.rate_prior, spec.ratio_prior))
    return {
        "gibbs": sweeps.gibbs(
            target, update, None if conjugate or recorded(rows) else "it needs gamma priors on the rate and the ratio"
        ),
        "hmc-gibbs": sweeps.hmc_gibbs(target),
        "mle": mle.method(_profile, spec, rows, *spec.taus),
    }


def _profile(spec: Spec, rows: Lifetimes) -> mle.Profile:
    replicate = partial(mle.replicate_lifetimes, likelihood(spec.taus[0].boundary))
    return mle.Profile(prepare, target, replicate, 1, rates=FREE_RATES)


def _arguments(spec: Spec) -> dict[str, Any]:
    priors = {name: argument(getattr(spec, name)) for name in ("rate_prior", "ratio_prior", "effect_prior")}
    first = spec.taus[0]
    return {"tau": [tau.argument() for tau in spec.taus], **priors, "tau_on": first.on, "boundary": first.boundary}


def _check(rows: Lifetimes) -> None:
    arms = np.unique(rows.group[rows.weight > 0])
    if arms.tolist() != [0, 1]:
        names = [rows._labels.groups[int(arm)] for arm in arms[:6]] if rows._labels.groups else arms[:6]
        column = dict(rows._labels.columns).get("group", "group")
        raise InputError(
            f"The two-arm model needs exactly two values in column {column!r}, which has {arms.size} "
            f"({', '.join(map(str, names))}). Keep two arms, or give the column as a covariate."
        )


def _columns(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    scalars = {name: draws[name] for name in ("ratio", "effect")}
    return {**indexed("tau", draws["tau"]), **indexed("rate", draws["rate"]), **scalars}


def _rescaled(draws: Params, log_risk: np.ndarray, log_speed: np.ndarray) -> Params:
    rate = draws["rate"] * np.exp(log_risk + log_speed)[..., None]
    return {**draws, "rate": rate, "tau": draws["tau"] * np.exp(-log_speed)[..., None]}


def _extras(draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, Any]:
    negative = {} if "estimate" in stats else {"prob_effect_negative": float(np.mean(draws["effect"] < 0))}
    return {**past_last(draws, rows, stats), **negative}


def _findings(spec: Spec, rows: Lifetimes) -> findings.Findings:
    rate = (
        findings.DefaultRate("rate[0]", False)
        if spec.rate_prior is None
        else findings.PriorNote("rate[0]", spec.rate_prior)
    )
    others = findings.PriorNote("ratio", spec.ratio_prior), findings.PriorNote("effect", spec.effect_prior)
    return tau_findings(spec.taus, [findings.Arms()], [rate, *others])
