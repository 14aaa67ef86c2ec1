"""The priors of a fit, in words."""

import numpy as np

from ...data._few_events import ENOUGH_EVENTS
from ...models import _findings as claims
from ...models._dispersion import AUTO
from ...models._priors import DEFAULT_SHAPE, BetaPrior, GammaPrior, NormalPrior, NumPyroPrior, Prior
from ...models._regression import DEFAULT_SD
from ...models.general._defaults import GROWTH_SD, LOG_SD
from ...results._views import for_stratum
from ...results.effects._kinds import EFFECT_SD, of_effect
from ...results.evidence._average import of_baseline
from .._words import Words, number
from ._causes import each_cause

_SCALE = f"scale: log-normal about the exposure for each event, with log sd {LOG_SD:g}"
_SHAPE = "Gamma(shape 2, rate 1)"


def prior_lines(words: Words) -> list[str]:
    """Each prior in a line. Those of a cause or of a stratum begin with its name, unless all have the same."""
    fit = words.fit
    if fit.method == "mle":
        return []
    if fit.causes:
        return _by_name({cause: prior_lines(own) for cause, own in each_cause(words)})
    if fit.claim(claims.Strata) is not None and not fit.members:
        return _by_name({name: prior_lines(Words(for_stratum(fit, k))) for k, name in enumerate(fit.labels.strata)})
    return [_line(note, words) for note in fit.findings.priors]


def _by_name(lines: dict[str, list[str]]) -> list[str]:
    shared = [line for line in next(iter(lines.values())) if all(line in own for own in lines.values())]
    return [*shared, *(f"{name}.{line}" for name, own in lines.items() for line in own if line not in shared)]


def _line(note: claims.Note, words: Words) -> str:
    stats = words.fit.stats
    match note:
        case claims.TauNote(name, change, kind, observed, prior, counts_ties, min_events):
            low, high = map(words.when, stats["tau_range"][change])
            uniform = f"uniform on {'the observed times from ' * observed}{low} to {high}"
            ties = ", with each time counted as often as it was observed" * counts_ties
            room = f", where each segment holds at least {min_events} events" * (min_events > 1)
            room += ", where each segment holds an event" * (min_events == 1)
            if prior:
                return f"{name}: {_law(prior)}{ties}"
            return f"{name}: fixed at {low}" if kind == "known" else f"{name}: {uniform}{ties}{room}"
        case claims.PriorNote(name, prior):
            return f"{name}: {_law(prior)}"
        case claims.DefaultRate(name, explained):
            is_wrapped = words.fit.parts.summary.of_wrappers is not None
            shape = stats.get("prior_shape", DEFAULT_SHAPE)
            meaning = ": half an event at the highest rate in the data"
            meaning = meaning if shape == DEFAULT_SHAPE else " for few events, which keeps upper limits high"
            meaning += ", at the mean covariates" if words.fit.labels.effects and not is_wrapped else ""
            meaning += f", with time in units of {words.when(stats['time_scale'])}" if words.fit.is_weibull else ""
            return f"{name}: {_law(GammaPrior(shape, stats['prior_rate']))}, the default{meaning * explained}"
        case claims.CoefNote(prior, changing):
            sd = (
                DEFAULT_SD if changing is None else f"{changing:g} where the effect changes and otherwise {DEFAULT_SD},"
            )
            default = f"Normal(mean 0, sd {sd} per standard deviation of the covariate), the default"
            return f"coefficients: {default if prior is None else _law(prior)}"
        case claims.BaselineNote(pieces, level, trend, concentration, step):
            return (
                f"baseline: {pieces} gamma pieces about a line in log time. Its log level is"
                f" {_law(NormalPrior(stats['prior_level'], level))}, its slope {_law(trend)}, and the log of"
                f" the pieces' shape {_law(concentration)}"
                + ("" if step is None else f". As likely as not, the line takes one step, {_law(step)}")
            )
        case claims.OrderNote(list(orders), _):
            verbs = {"decreasing": "falls", "increasing": "rises", "any": "may fall or rise"}
            moves = (f"{verbs[order]} at tau[{change}]" for change, order in enumerate(orders))
            return f"order: the rate {', then '.join(moves)}"
        case claims.OrderNote(order, of_rates):
            return f"order: the rates are {order}" if of_rates else f"order: the change is {order} at every time"
        case claims.ProcessNote(source, sigma, breaks):
            c, b = (" then ".join(map(number, np.ravel(values))) for values in stats["process_prior"])
            places = f", with breaks at {', '.join(map(words.when, breaks))}" if breaks else ""
            sources = {"paper": "the paper's", "default": "the default"}
            name = f"generalised gamma process of index {sigma:g}" if sigma else "gamma process"
            return f"{name}: c = {c}, b = {b}{places} ({sources.get(source, 'as given')})"
        case claims.FloorNote(default, any_shape):
            line = f"floor: {_law(GammaPrior(*stats['floor_prior']))}"
            line += f", the default: its mean is {_centre(words)}" * default
            return line + "; each of the four shapes has probability 0.25" * any_shape
        case claims.SplineNote(level, trend, hump, roughness):
            return (
                f"log hazard: its mean has sd {level:g} about {_centre(words)}, its change from end to end sd"
                f" {trend:g}, an even hump or dip sd {hump:g}, and its other second differences an sd"
                f" (the roughness) of {', '.join(map('{:g}'.format, roughness))}, equally likely"
            )
        case claims.ScaledNote(family):
            own = {
                "gompertz": f"rate: log-normal about {_centre(words)}, with log sd {LOG_SD:g}; growth: normal about 0,"
                f" with sd {GROWTH_SD:g} over the length of follow-up",
                "log_logistic": f"{_SCALE}; shape: {_SHAPE}",
                "log_normal": f"{_SCALE}; sigma: {_SHAPE}",
                "generalised_gamma": f"{_SCALE}; sigma: {_SHAPE}; q: Normal(mean 0.5, sd 1)",
            }
            return f"{own[family]} (the defaults)"
        case claims.AverageNote():
            odds = "; ".join(f"{member.name}, {member.prior:.2g}" for member in of_baseline(words.fit.members))
            line = f"candidates, with their prior weights: {odds}. Their own priors take their scale from the data"
            if effects := "; ".join(f"{name}, {one.prior:.2g}" for name, one in of_effect(words.fit.members).items()):
                line += (
                    f". Kinds of effect: {effects}. Each log hazard ratio of theirs is Normal(mean 0, sd"
                    f" {EFFECT_SD:g} per"
                    " standard deviation of the covariate)"
                )
            return line
        case claims.DispersionNote(dispersion):
            values = ", ".join(f"{value:g}" for value in dispersion.values if value or dispersion != AUTO)
            if dispersion.is_known:
                return f"dispersion: fixed at {values}"
            poisson = "0 with probability 0.5, or else " * (dispersion == AUTO)
            return f"dispersion: {poisson}one of {values}, equally likely"
        case claims.CountNote(weights):
            listed = ", ".join(f"{weight:.2g}" for weight in weights)
            return f"changes: 0 to {len(weights) - 1} with probabilities {listed}"


def _centre(words: Words) -> str:
    return "the overall rate" + " (raised, as events are few)" * (words.fit.events < ENOUGH_EVENTS)


def _law(prior: Prior) -> str:
    if isinstance(prior, GammaPrior):
        text = f"Gamma(shape {number(prior.shape)}, rate {number(prior.rate)})"
        return text if prior.proper else "1/x (improper)" if prior.shape == prior.rate else f"{text} (improper)"
    if isinstance(prior, BetaPrior):
        return f"Beta({number(prior.successes)}, {number(prior.failures)})"
    if isinstance(prior, NormalPrior):
        return f"Normal(mean {number(prior.mean)}, sd {number(prior.sd)})"
    if isinstance(prior, NumPyroPrior):
        values = {name: getattr(prior.distribution, name, None) for name in prior.distribution.arg_constraints}
        shown = [
            f"{name} {number(value)}" for name, value in values.items() if value is not None and np.ndim(value) == 0
        ]
        return f"{type(prior.distribution).__name__}({', '.join(shown)})"
    return "flat (improper)"
