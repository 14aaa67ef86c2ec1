"""A hazard ratio that changes, over a baseline that is learnt from the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data._checks import check_positive, is_number
from ...data._errors import InputError, one_of, whole_number
from ...data._lifetimes import Lifetimes
from ...data._periods import recorded
from ...data._pytree import as_floats, is_traced
from .. import _findings as findings
from .._model import Model
from .._parts import Baseline, Likelihood, Method, Params, Parts, Stats, Summary, indexed
from .._priors import NormalPrior, argument, real_prior
from .._simulation import simulate_lifetimes
from ..changepoint import _sweeps as sweeps
from ..changepoint._block import continuous
from ..changepoint._change_points import past_last, tau_findings
from ..changepoint._embedded_hmm import allows_joint_move
from ..changepoint._target import density, draw_from_prior
from ..changepoint._tau import TauPrior
from . import _sweeps as moves
from ._likelihood import likelihood, smooth_basis
from ._posterior import prepare
from ._spec import CHANGING_SD, CONCENTRATION, EFFECTS, LEVEL_SD, STEP, TREND, Spec

_MOST_CHANGES = 10
_MOST_PIECES = 200
_FEW_COEFFICIENTS = 8


class ChangingEffect(Model):
    """A hazard ratio with change points of its own: h(t) = baseline(t) * exp(coef[j] . x) for tau[j-1] < t <= tau[j].

    The baseline is constant between knots, and held towards a Weibull's, with perhaps one step, as far as the data
    allow. So a change in the baseline is not taken for a change in the effect. The other covariates keep one
    coefficient each.

    Args:
        segment_effects: The name or names of the covariates whose effect changes; True for all.
        changes: The number of change points. 0 is proportional hazards.
        effect: ``"free"``; ``"delayed"`` for no effect before the first change; ``"waning"`` for none after the last.
            Two more have no change points: ``"smooth"``, whose log ratio follows a parabola, and ``"none"``.
        tau, tau_on: As for ``StepHazard``.
        knots: The number of the baseline's knots, which are placed mostly by the events; or their times.
        coef_prior: A normal (mean, sd) pair for every coefficient. The default sd, for one standard deviation of
            the covariate, is ``effect_sd`` for a changing effect and 2.5 for any other.
        level_prior: A normal (mean, sd) pair for the mean log baseline. The default is about the overall rate.
        effect_sd: That default for a changing effect.
        baseline_step: Whether the baseline may take that step. Without it, a jump of the baseline can misdate a change.

    >>> params = {"tau": [4.0], "coef": np.log([[1.0], [0.5]]), "knots": [10.0], "baseline": [0.1, 0.4]}
    >>> ChangingEffect("arm").hazard(params, [2.0, 6.0, 12.0], [1.0]).round(9).tolist()
    [0.1, 0.05, 0.2]
    """

    def __init__(
        self,
        segment_effects: Any = True,
        changes: int = 1,
        effect: str = "free",
        tau: Any = None,
        *,
        tau_on: str = "continuous",
        knots: Any = 31,
        coef_prior: Any = None,
        level_prior: Any = None,
        effect_sd: float = CHANGING_SD,
        baseline_step: bool = True,
    ) -> None:
        if isinstance(changes, str):
            raise InputError("The effect model needs a fixed number of changes. Fit each, and use compare.")
        changes = whole_number("changes", changes, 0, _MOST_CHANGES)
        if one_of("effect", effect, EFFECTS) in ("smooth", "none"):
            if changes > 1:
                raise InputError(f"With `effect={effect!r}` there are no change points. Leave out `changes`.")
            changes = 0
        elif effect != "free" and not changes:
            raise InputError(f"An effect that is {effect} needs a change. Give `changes=1`.")
        names = [segment_effects] if isinstance(segment_effects, str) else segment_effects
        if not names:
            raise InputError("Name the covariate whose effect changes, with `segment_effects`.")
        times = None if is_number(knots) else _checked_knots(knots)
        spec = Spec(
            TauPrior(tau, changes, tau_on),
            times,
            _normal("coef_prior", coef_prior),
            _normal("level_prior", level_prior),
            varying=True if names is True else tuple(names),
            effect=effect,
            pieces=1 + (whole_number("knots", knots, 1, _MOST_PIECES) if times is None else times.size),
            effect_sd=float(check_positive("effect_sd", effect_sd)),
            has_step=bool(baseline_step),
        )
        self._set(_spec=spec)

    simulate = simulate_lifetimes

    def _likelihood(self) -> Likelihood:
        return likelihood(self._spec)

    def _parts(self) -> Parts:
        return _parts(self._spec, self._with)


def _checked_knots(knots: Any) -> Any:
    times = as_floats(knots)
    usable = is_traced(times) or (np.isfinite(times).all() and np.all(np.diff(np.append(0.0, times)) > 0))
    if times.ndim != 1 or not 0 < times.size <= _MOST_PIECES or not usable:
        raise InputError(f"`knots` is {knots!r}. Give their number, or up to {_MOST_PIECES} ascending times above 0.")
    return times


def _normal(name: str, value: Any) -> NormalPrior | None:
    prior = None if value is None else real_prior(name, value)
    if prior is not None and not isinstance(prior, NormalPrior):
        raise InputError(f"The effect model needs a normal `{name}`. Give its mean and standard deviation.")
    return prior


def _parts(spec: Spec, rebuild: Callable[[Spec], Model]) -> Parts:
    curve = likelihood(spec)
    proportional = replace(spec, tau=TauPrior(None, 0), effect="free")
    ranks = {**curve.ranks, "level": 0, "trend": 0, "concentration": 0}
    return Parts(
        curve,
        partial(_arguments, spec),
        partial(prepare, spec),
        partial(_methods, spec),
        Summary(partial(_columns, spec), partial(_findings, spec), past_last, nonparametric=True),
        density=density(moves.target, tabulated=True)._replace(ranks=ranks),
        continuous=continuous(prepare, moves.target, curve),
        prior_draw=partial(draw_from_prior, moves.target),
        not_summable=None,
        target=moves.target,
        evidence_target=moves.evidence_target,
        fixed=lambda setup: {"tau_range": setup.change_points.window, "prior_level": setup.context.level.mean},
        without_change=(lambda: rebuild(proportional)) if spec.terms > 1 else None,
        unconstrained=spec.tau.count <= 1 and spec.tau.uniform and not spec.tau.discrete,
        baseline=Baseline(moves.target, keeps_covariates=True),
        covariates=True,
        about_covariates=True,
        draw_size=lambda rows: 8 * spec.pieces,
        check=partial(_check, spec),
    )


def _check(spec: Spec, rows: Lifetimes) -> None:
    spec.varies(rows.covariate_names)


def _methods(spec: Spec, rows: Lifetimes) -> dict[str, Method]:
    joint_move = sweeps.JointMove(moves.with_guide, moves.joint_move) if allows_joint_move(spec.tau) else None
    varies = spec.varies(rows.covariate_names)
    many = np.sum(~varies) + varies.sum() * spec.free.size > _FEW_COEFFICIENTS
    gibbs = sweeps.gibbs(moves.target, moves.update, "it needs exact times" if recorded(rows) else None, joint_move)
    return {"gibbs": gibbs._replace(slow=many), "hmc-gibbs": sweeps.hmc_gibbs(moves.target, joint_move=joint_move)}


def _arguments(spec: Spec) -> dict[str, Any]:
    return {
        "segment_effects": spec.varying if isinstance(spec.varying, bool) else list(spec.varying),
        "changes": spec.tau.count,
        "effect": spec.effect,
        "tau": spec.tau.argument(),
        "tau_on": spec.tau.on,
        "knots": spec.pieces - 1 if spec.knots is None else np.asarray(spec.knots).tolist(),
        "coef_prior": argument(spec.coef_prior),
        "level_prior": argument(spec.level_prior),
        **({} if spec.effect_sd == CHANGING_SD else {"effect_sd": spec.effect_sd}),
        **({} if spec.has_step else {"baseline_step": False}),
    }


def _columns(spec: Spec, draws: Params, rows: Lifetimes, stats: Stats) -> dict[str, np.ndarray]:
    columns = indexed("tau", draws["tau"])
    coef = draws["coef"]
    if spec.is_smooth:
        coef = smooth_basis(spec.pieces)[[0, -1]] @ coef
    segments = range(coef.shape[-2])
    for column, (name, varies) in enumerate(zip(rows.covariate_names, spec.varies(rows.covariate_names), strict=True)):
        labels = [f"coef[{name},{segment}]" for segment in segments] if varies and spec.terms > 1 else [f"coef[{name}]"]
        columns.update({label: coef[..., segment, column] for segment, label in enumerate(labels)})
    return columns


def _findings(spec: Spec, rows: Lifetimes) -> findings.Findings:
    names = tuple(np.array(rows.covariate_names)[spec.varies(rows.covariate_names)].tolist())
    level_sd = LEVEL_SD if spec.level_prior is None else float(spec.level_prior.sd)
    baseline = findings.BaselineNote(spec.pieces, level_sd, TREND, CONCENTRATION, STEP if spec.has_step else None)
    notes: list[findings.Note] = [findings.CoefNote(spec.coef_prior, spec.effect_sd), baseline]
    return tau_findings((spec.tau,), [findings.Effect(names, spec.effect)], notes)
